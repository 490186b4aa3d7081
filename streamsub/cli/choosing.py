"""`--model`: which of a file's models to predict with."""

from streamsub.errors import UsageError, listing
from streamsub.results.fit import Fit
from streamsub.results.path import PenaltyPath
from streamsub.results.several import AveragedFit, Fits


def choose(result: Fit | Fits | PenaltyPath, choice: str | None) -> Fit:
    """Models are numbered from 1, as the summary shows them."""
    if isinstance(result, Fits):
        numbered = {str(number): fit for number, fit in enumerate(result, 1)}
        if choice in numbered:
            return numbered[choice]
        models = listing(f"({number}) {fit.formula}" for number, fit in numbered.items())
        raise UsageError(f"The file holds {len(result)} models. Choose one with --model N: {models}.")
    if isinstance(result, PenaltyPath):
        if choice not in (None, "best", "sparse"):
            raise UsageError("The file holds a path. Give --model best, which is the default, or sparse.")
        return result.sparse if choice == "sparse" else result.best
    if choice is None:
        return result
    if not isinstance(result, AveragedFit):
        raise UsageError("The file holds one model. Leave --model out.")
    if choice != "best":
        raise UsageError("The file holds an average. Give --model best, or leave it out for the average.")
    return result.best
