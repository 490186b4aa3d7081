"""Fits that ask for further reads, run side by side so that they share them."""

from collections.abc import Generator, Mapping, Sequence
from typing import NamedTuple, TypeVar

from streamsub.design.matrix import for_each_model
from streamsub.errors import FitError
from streamsub.execution.footprint import FOOTPRINT
from streamsub.execution.passes import Collector, Runner, Visit

_Key = TypeVar("_Key")
_Result = TypeVar("_Result")


class Reread(NamedTuple):
    collectors: Sequence[Collector]  # filled by the time that the fit resumes
    chunks: Mapping[int, int]  # each with its group
    purpose: str


Fitting = Generator[Reread, None, _Result]


def _resume(fit: Fitting[_Result]) -> Reread | _Result | FitError:
    try:
        return next(fit)
    except StopIteration as stop:
        return stop.value
    except FitError as error:
        return error


def run_together(runner: Runner, fits: Mapping[_Key, Fitting[_Result]]) -> dict[_Key, _Result | FitError]:
    results: dict[_Key, _Result | FitError] = {}
    while len(results) < len(fits):
        running, asked = [key for key in fits if key not in results], []
        for key, step in zip(running, for_each_model(_resume, [fits[key] for key in running]), strict=True):
            if isinstance(step, Reread):
                asked.append(step)
            else:
                results[key] = step
        if asked:
            wanted = {index for each in asked for index in each.chunks}
            chunks = sorted(wanted, key=lambda index: (asked[0].chunks.get(index, -1), index))
            share = sum(runner.source.chunks[index].rows for index in chunks) / runner.rows
            runner.progress.note(f"Reading again to {asked[0].purpose}: {share:.0%} of the rows.", once=False)
            FOOTPRINT.change_step()
            with runner.progress.stage("check"):
                collectors = [collector for each in asked for collector in each.collectors]
                runner.run("check", collectors, list(map(Visit, chunks)))
    return results
