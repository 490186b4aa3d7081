"""What a sampler is: from the pilot's estimates to a sample and exact moments."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy import ndarray

from streamsub.design.model import Model, Rows
from streamsub.errors import UsageError
from streamsub.execution.passes import Runner
from streamsub.families.base import Family
from streamsub.objective.contributions import WantedSums
from streamsub.objective.expansion import Reach
from streamsub.penalties.base import Penalties
from streamsub.sampling.certainty import Priority
from streamsub.sampling.draw import DrawPlan
from streamsub.sampling.history import History, Wave
from streamsub.sampling.ledger import Ledger
from streamsub.sampling.pilot import PilotDesign
from streamsub.sampling.pilot_fit import PilotFit
from streamsub.sampling.rows import Sample
from streamsub.sampling.scores.base import Score, ScoreInputs
from streamsub.sampling.sizes import Sizes, choose_sizes
from streamsub.sampling.strata import Stratifier


@dataclass(frozen=True)
class Method:
    """A way to choose rows, as `--method` names it."""

    name: str
    sampler: type["Sampler"]
    score: Callable[[ScoreInputs], Score] | None = None
    aliases: tuple[str, ...] = ()
    suits: Callable[[Family], bool] = lambda family: True
    by_residual: bool = False  # a row that the pilot fits perfectly is all but never drawn
    # Given its rows and the pilot's estimate, the rows that are consistent without weights, if there are
    # such.
    unweighted: Callable[[Rows, ndarray], Rows] | None = None


class ScanInputs(NamedTuple):
    runner: Runner
    pilots: Sequence[PilotFit]
    priors: ndarray  # of the models; they add up to 1
    wanted: WantedSums
    sizes: Sizes
    seed: int
    prefetch: bool
    penalty: Penalties
    history: History
    # Gives the named total as an earlier run of the job found it, or else calls for it.
    remember: Callable[[str, Callable[[], ndarray]], ndarray]

    def open_ledger(self) -> Ledger:
        models, null_at = [each.model for each in self.pilots], [each.null_intercepts for each in self.pilots]
        return Ledger(
            self.runner,
            models,
            null_at,
            self.wanted,
            self.history,
            self.seed,
            self.penalty.spreads is not None,
        )


@dataclass(frozen=True)
class Scanned:
    sample: Sample
    ledger: Ledger
    stratum_rows: Sequence[float] | ndarray = ()
    stratum_mass: Sequence[float] | ndarray = ()
    reach: Sequence[Reach] = ()  # for each model, where the certainty units bound it
    # Where anchors moved: the waves, and each model's linear predictors at which the sample was expanded.
    waves: Sequence[Wave] = ()
    eta: Sequence[ndarray] = ()


@dataclass(frozen=True)
class Sampler(abc.ABC):
    method: Method
    pilot: PilotDesign
    size: int | None  # None to choose it from the data
    pilot_size: int | None
    strata: int
    stratify: Stratifier
    shrinkage: float
    pools_pilot: bool
    priority: Callable[[PilotFit, int], Priority | None]  # of certainty units, for a sample of this size
    single_precision_scores: bool
    single_precision_hessian: bool

    random: ClassVar[bool] = True  # so its rows have probabilities, and weights that make sums unbiased
    moves_anchor: ClassVar[bool] = False  # so it serves the anchored estimator alone
    pilot_serves: ClassVar[float] = 1.0  # the share of the rows whose anchor rests on the pilot
    scan_kernels: ClassVar[tuple[object, ...]] = ()  # worth compiling while the pilot's are

    def __post_init__(self) -> None:
        if self.size is not None and self.strata > self.size:
            raise UsageError(
                "There are more strata than draws. Every stratum needs one: lower strata or raise size."
            )

    @property
    def chooses_sizes(self) -> bool:
        return self.size is None and self.pilot_size is None

    def sizes(self, runner: Runner, models: Sequence[Model]) -> Sizes:
        chosen = choose_sizes(runner.rows, runner.row_filter.columns, models, self.pilot_serves)
        parameters = max(model.parameters for model in models)
        least, most = self.size_range(models[0], parameters)
        if self.size is not None and self.size < least:
            raise UsageError(
                f"A size of {self.size:,} is too small for {parameters:,} parameters. Use {least:,} or more."
            )
        return Sizes(self.pilot_size or chosen.pilot, self.size or int(min(chosen.sample, most)), runner.rows)

    def size_range(self, model: Model, parameters: int) -> tuple[int, float]:
        """The least size that can work, and the most to choose."""
        return parameters + 1, np.inf

    def most_kept(self, model: Model, priors: ndarray, sizes: Sizes) -> int:
        """Rows that the scan holds at once."""
        return self.draw_plan(priors, sizes).most_kept

    def draw_plan(self, priors: ndarray, sizes: Sizes, seed: int = 0, prefetch: bool = False) -> DrawPlan:
        if self.strata > sizes.sample:
            raise UsageError(
                f"{self.strata:,} strata need at least as many draws, not {sizes.sample:,}. Raise size."
            )
        scored = self.method.score or self.moves_anchor
        shares = np.append(self.shrinkage, (1 - self.shrinkage) * priors) if scored else np.ones(1)
        return DrawPlan(
            (seed, "sample"), sizes.sample, shares, self.strata, 0 * shares, prefetch, sizes.certain
        )

    @abc.abstractmethod
    def scan(self, given: ScanInputs) -> Scanned: ...
