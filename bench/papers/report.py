"""A study's results as Markdown."""

import math
from collections import Counter

from bench.papers.estimates import Curves, Estimate, curves, ratio
from bench.papers.markdown import table, with_error
from bench.papers.study import Runs, Study
from bench.papers.trials import COUNTED, FAILED, FELL_BACK, READ_AGAIN


def report(study: Study, runs: Runs) -> str:
    panels = {panel.name: curves(study, panel, runs) for panel in study.panels}
    parts = [
        f"## {study.name}",
        *([study.own_table(runs)] if study.own_table else []),
        f"{study.label}:",
        _values(panels),
        "Ratios, as geometric means over the sizes. Those in bold are two standard errors from 1 or more:",
        _orderings(study, panels),
        "Runs:",
        _statuses(runs),
    ]
    return "\n\n".join(parts)


def _values(panels: dict[str, Curves]) -> str:
    rows = [
        [panel, name, *map(with_error, curve.values())]
        for panel, each in panels.items()
        for name, curve in each.items()
    ]
    sizes = next(curve for each in panels.values() for curve in each.values())
    return table(["Data", "Method", *(f"r = {size:,}" for size in sizes)], rows)


def _orderings(study: Study, panels: dict[str, Curves]) -> str:
    groups = {name: [each] for name, each in panels.items()}
    if len(groups) > 1:
        groups["All"] = list(panels.values())
    rows = [
        [f"{first} / {second}", *(_marked(ratio(group, first, second)) for group in groups.values())]
        for first, second in study.orderings
    ]
    return table(["Ratio", *groups], rows)


def _marked(estimate: Estimate) -> str:
    value, error = estimate
    return (
        f"**{with_error(estimate)}**" if abs(math.log(value)) >= 2 * error / value else with_error(estimate)
    )


def _statuses(runs: Runs) -> str:
    statuses = [COUNTED, FELL_BACK, READ_AGAIN, FAILED]
    counts: dict[str, Counter[str]] = {}
    for key, each in runs.items():
        counts.setdefault(key.arm, Counter()).update(run["status"] for run in each)
    rows = [[arm, *(f"{count[status]:,}" for status in statuses)] for arm, count in counts.items()]
    return table(["Method", *statuses], rows)
