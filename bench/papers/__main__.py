"""Rerun the papers' simulations, print the tables and draw the figures."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from bench.papers import glm, mass, model_robust, mvrs, softmax
from bench.papers.plots import draw
from bench.papers.report import report
from bench.papers.runner import Runner
from bench.workloads import DATA

PAPERS = {"glm": glm, "mvrs": mvrs, "softmax": softmax, "model-robust": model_robust, "mass": mass}


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m bench.papers", description=__doc__)
    add = parser.add_argument
    add("--papers", nargs="+", choices=PAPERS, default=list(PAPERS), help="default: all")
    add("--repeats", type=_positive, help="of each method at each size, with no doubling")
    add("--doublings", type=int, default=6, help="of the repeats, for a comparison that is not settled")
    add("--studies", nargs="+", help="only those of these names")
    add("--processes", type=_positive, default=1)
    add("--data", type=Path, metavar="DIR", help="has the public tables")
    add("--cache", type=Path, metavar="DIR", default=DATA / "papers", help="finished runs, to resume from")
    add("--plots", type=Path, metavar="DIR", help="default: the cache's directory")
    add("--no-run", action="store_true", help="report on what the cache holds")
    given = parser.parse_args(arguments)

    studies = [study for name in given.papers for study in PAPERS[name].studies(given.data)]
    studies = [study for study in studies if study.name in (given.studies or [study.name])]
    runner = Runner(given.cache, given.repeats, given.processes, 0 if given.repeats else given.doublings)
    if not given.no_run:
        runner.run(studies)
    plots = given.plots or given.cache
    plots.mkdir(parents=True, exist_ok=True)
    for study in studies:
        runs = runner.runs(study)
        if any(len(each) > 1 for each in runs.values()):
            print(report(study, runs), end="\n\n")
            draw(study, runs, plots / f"papers-{study.name}.png")


if __name__ == "__main__":
    main()
