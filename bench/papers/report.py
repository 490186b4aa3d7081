"""A study's results as Markdown."""

from collections import Counter

from bench.papers.estimates import Curves, curves, ratio, verdict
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
        "Ratios, as geometric means over the sizes.",
        _orderings(study, runs),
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


def _orderings(study: Study, runs: Runs) -> str:
    rows = []
    for pair in study.orderings:
        whole = ratio(study, study.panels, runs, *pair)
        each = [with_error(ratio(study, [panel], runs, *pair)) for panel in study.panels]
        counts = [
            sum(
                len(own) for key, own in runs.items() if key.arm == study.curve(study.panels[0], name)[0].name
            )
            for name in pair
        ]
        rows.append([" / ".join(pair), with_error(whole), verdict(whole), f"{min(counts):,}", *each])
    return table(["Ratio", "All", "Verdict", "Pairs", *(panel.name for panel in study.panels)], rows)


def _statuses(runs: Runs) -> str:
    statuses = [COUNTED, FELL_BACK, READ_AGAIN, FAILED]
    counts: dict[str, Counter[str]] = {}
    for key, each in runs.items():
        counts.setdefault(key.arm, Counter()).update(run["status"] for run in each)
    rows = [[arm, *(f"{count[status]:,}" for status in statuses)] for arm, count in counts.items()]
    return table(["Method", *statuses], rows)
