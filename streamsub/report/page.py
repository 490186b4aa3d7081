"""The report of a fit."""

import importlib
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsub.report import markup
from streamsub.report.charts import MOST_NAMED_LEVELS, MOST_SERIES, Charts
from streamsub.report.tables import Page, Table, number

if TYPE_CHECKING:
    from streamsub.report.terms import Panel

INSTALL_HINT = (
    'Plots need matplotlib. To install it, run this in your checkout of streamsub: pip install ".[plot]"'
)


def drawing(module: str) -> Any:
    """One of the modules that draw, or None without matplotlib."""
    try:
        importlib.import_module("matplotlib.figure")
    except ImportError:
        return None
    return importlib.import_module(f"streamsub.report.{module}")


def render(page: Page, charts: Charts) -> str:
    record, draw = charts.record, drawing("figures")

    def plot(name: str, *caption: str) -> str:
        drawn = draw is not None and name in charts.available
        return markup.figure(name, draw.as_svg(charts, name), " ".join(caption)) if drawn else ""

    title = page.title.removeprefix("streamsub ").capitalize()
    formula = record.formula if isinstance(record.formula, str) else f"{len(record.formula)} models"
    remarks = [text for text in page.remarks if not text.startswith("Warning: ")]
    folded = draw is not None
    sections = {
        "Warnings": [markup.bullets(record.warnings, "warnings")],
        "Summary": [
            markup.facts(fact for fact in page.facts if fact[0] != "Formula"),
            markup.tag("p", " ".join(remarks), "remark"),
            "" if draw else markup.tag("p", INSTALL_HINT, "remark"),
        ],
        "Models": [
            plot(
                "path",
                "The solid line marks the best penalty, and the dashed one that within a standard error.",
            ),
            plot("models", *_models_caption(charts)),
            *(markup.table(table) for table in page.tables if table.about_models),
        ],
        "Terms": _terms(charts, draw) if draw else [],
        "Coefficients": [
            *(markup.table(table) for table in page.tables if not table.about_models),
        ],
        "Calibration": [plot("calibration", *_calibration_caption(charts)), _calibration(charts, folded)],
        "Strata and weights": [plot("sample", _SAMPLE_CAPTION), _sample(charts, folded)],
        "Notes": [markup.bullets(record.notes, "notes")],
        "Run": [markup.facts(_run(charts))],
    }
    return markup.document(title, formula, sections)


def _terms(charts: Charts, draw: Any) -> list[str]:
    figures = (
        markup.figure(
            name, draw.panel_as_svg(panel, charts.exponentiate), " ".join(panel.notes), _levels(panel)
        )
        for name, panel in charts.by_term.items()
    )
    return [markup.grid(figures), *(markup.tag("p", each, "remark") for each in charts.omissions)]


def _levels(panel: "Panel") -> str:
    """Whole, where the plot has no room for every name."""
    if not panel.rows or len(panel.rows) <= MOST_NAMED_LEVELS:
        return ""
    rows = [
        [name + " (reference)" * (name in panel.references), f"{count:,}"]
        for name, count in panel.rows.items()
    ]
    return markup.details(markup.table(Table(["level", "rows"], rows)), True)


_SAMPLE_CAPTION = "Rows that say more about the coefficients are drawn more often, and so weigh less."


def _models_caption(charts: Charts) -> list[str]:
    weights = charts.weights
    if weights is None or len(weights.labels) == weights.models:
        return []
    return [f"The {len(weights.labels)} heaviest of {weights.models:,} models."]


def _calibration_caption(charts: Charts) -> list[str]:
    record = charts.record
    rows = "The rows" if record.traits.fitted_whole else "The sampled rows, weighted to stand for all,"
    caption = [f"{rows} are grouped by their prediction. Bars are 95% intervals."]
    if record.traits.has_margin:
        caption.append("The classes count as -1 and 1. A decision value need not match their mean.")
    else:
        caption.append("A curve away from the grey line points to a missing term or the wrong link.")
    if record.traits.multinomial:
        caption.append("All classes are pooled.")
    if len(charts.calibration) > MOST_SERIES:
        caption.append(f"The first {MOST_SERIES} models are drawn.")
    return caption


def _calibration(charts: Charts, folded: bool) -> str:
    if not charts.calibration:
        return markup.tag("p", "There are too few rows to group by their prediction.")
    rows = [
        [f"{name} {position}".strip(), *map(number, (predicted, observed, error)), f"{share:.1%}"]
        for name, bins in charts.calibration.items()
        for position, (predicted, observed, error, share) in enumerate(
            zip(bins.predicted, bins.observed, bins.error, _shares(bins.weight), strict=True), 1
        )
    ]
    return markup.details(
        markup.table(Table(["bin", "predicted", "observed", "std err", "share"], rows)), folded
    )


def _sample(charts: Charts, folded: bool) -> str:
    strata, quantiles = charts.strata, charts.weight_quantiles
    if quantiles is None:
        return markup.tag("p", "Every row was fitted, so there are no strata and no sampling weights.")
    tables = []
    if strata is not None:
        columns = zip(strata.rows, _shares(strata.mass), strata.draws, strict=True)
        rows = [
            [str(position), f"{count:,.0f}", f"{share:.1%}", f"{draws:,.0f}"]
            for position, (count, share, draws) in enumerate(columns, 1)
        ]
        tables.append(Table(["stratum", "rows", "probability", "draws"], rows))
    spread = [number(value, 2) for value in np.quantile(quantiles, [0, 0.25, 0.5, 0.75, 1])]
    tables.append(Table(["", "least", "25%", "median", "75%", "most"], [["sampling weight", *spread]]))
    return markup.details("".join(map(markup.table, tables)), folded)


def _shares(values: np.ndarray) -> np.ndarray:
    return values / (values.sum() or 1)


def _run(charts: Charts) -> list[tuple[str, str]]:
    record = charts.record
    data, timings = record.input, record.timings
    files = f" in {data.files:,} file(s)" if record.traits.has_files else ""
    stages = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in timings.items())
    return [
        ("Data", f"{data.data}: {data.rows:,} rows{files}"),
        ("Fitted", f"{record.created}, seed {record.seed}"),
        ("Seconds", f"{sum(timings.values()):.2f} ({stages})"),
        ("Versions", ", ".join(f"{name} {version}" for name, version in record.versions.items())),
    ]
