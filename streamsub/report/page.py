"""The report: one HTML page with no scripts, and nothing to fetch."""

import html
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from streamsub.report.charts import MOST_SERIES, Charts
from streamsub.report.style import STYLE
from streamsub.report.tables import Page, Table, number
from streamsub.text import printable

INSTALL_HINT = (
    'Plots need matplotlib. To install it, run this in your checkout of streamsub: pip install ".[plot]"'
)
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_LONG_TABLE = 30

# Gives the named plot as SVG.
Draw = Callable[[Charts, str], str]


def render(page: Page, charts: Charts, draw: Draw | None) -> str:
    record = charts.record

    def plot(name: str, *caption: str) -> str:
        if draw is None or name not in charts.available:
            return ""
        text = _tag("figcaption", " ".join(caption)) if caption else ""
        return f'<figure aria-label="{name}">{draw(charts, name)}{text}</figure>'

    title = page.title.removeprefix("streamsub ").capitalize()
    formula = record.formula if isinstance(record.formula, str) else f"{len(record.formula)} models"
    remarks = [text for text in page.remarks if not text.startswith("Warning: ")]
    folded = draw is not None
    sections = {
        "Warnings": [_list(record.warnings, "warnings")],
        "Summary": [
            _facts(fact for fact in page.facts if fact[0] != "Formula"),
            _tag("p", " ".join(remarks), "remark"),
            "" if draw else _tag("p", INSTALL_HINT, "remark"),
        ],
        "Models": [
            plot("models", *_models_caption(charts)),
            *(_table(table) for table in page.tables if table.about_models),
        ],
        "Coefficients": [
            plot("coefficients", *charts.omissions),
            *(_table(table) for table in page.tables if not table.about_models),
        ],
        "Calibration": [plot("calibration", *_calibration_caption(charts)), _calibration(charts, folded)],
        "Strata and weights": [plot("sample", _SAMPLE_CAPTION), _sample(charts, folded)],
        "Notes": [_list(record.notes, "notes")],
        "Run": [_facts(_run(charts))],
    }
    body = "\n".join(
        f"<section><h2>{name}</h2>\n{''.join(parts)}</section>"
        for name, parts in sections.items()
        if any(parts)
    )
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"{_tag('title', f'{title}: {formula[:80]}')}\n<style>{STYLE}</style></head>\n"
        f"<body><main><header>{_tag('p', 'streamsub', 'brand')}{_tag('h1', title)}"
        f"{_tag('p', formula, 'formula')}</header>\n{body}\n</main></body></html>\n"
    )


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
        return _tag("p", "There are too few rows to group by their prediction.")
    rows = [
        [f"{name} {position}".strip(), *map(number, (predicted, observed, error)), f"{share:.1%}"]
        for name, bins in charts.calibration.items()
        for position, (predicted, observed, error, share) in enumerate(
            zip(bins.predicted, bins.observed, bins.error, _shares(bins.weight), strict=True), 1
        )
    ]
    return _details(_table(Table(["bin", "predicted", "observed", "std err", "share"], rows)), folded)


def _sample(charts: Charts, folded: bool) -> str:
    strata, quantiles = charts.strata, charts.weight_quantiles
    if quantiles is None:
        return _tag("p", "Every row was fitted, so there are no strata and no sampling weights.")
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
    return _details("".join(map(_table, tables)), folded)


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


def _tag(name: str, text: str, style: str = "") -> str:
    """The one way that text gets into the page."""
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{html.escape(printable(text))}</{name}>"


def _list(items: Sequence[str], style: str) -> str:
    return f'<ul class="{style}">{"".join(_tag("li", item) for item in items)}</ul>' if items else ""


def _facts(facts: Iterable[tuple[str, str]]) -> str:
    return f"<dl>{''.join(_tag('dt', name) + _tag('dd', value) for name, value in facts)}</dl>"


def _table(table: Table) -> str:
    header = "".join(_tag("th", cell) for cell in table.header)
    rows = "\n".join(f"<tr>{''.join(_tag('td', cell) for cell in row)}</tr>" for row in table.rows)
    style = "table long" if len(table.rows) > _LONG_TABLE else "table"
    return f'<div class="{style}"><table><thead><tr>{header}</tr></thead><tbody>{rows}</tbody></table></div>'


def _details(content: str, folded: bool) -> str:
    return f"<details><summary>The numbers</summary>{content}</details>" if folded else content
