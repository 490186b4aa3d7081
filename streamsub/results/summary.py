"""Results as text and as HTML."""

import abc
import html
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from scipy import special

from streamsub.errors import UsageError
from streamsub.model_file.schema import FitRecord, JobRecord
from streamsub.report.tables import Page, Table, number, total
from streamsub.results import documents
from streamsub.results.terminal import as_text
from streamsub.text import printable

_HALF_A_DIGIT = 0.005  # of a total, which has two decimals
# In standard errors. A sampling error below this is rounding.
_NEGLIGIBLE = 1e-5


class Summary(str):
    """A result's summary: text that also shows well at a prompt and in a notebook."""

    _page: Page

    @classmethod
    def of(cls, page: Page) -> "Summary":
        summary = cls(as_text(page))
        summary._page = page
        return summary

    def __repr__(self) -> str:
        return str(self)

    def __getstate__(self) -> dict[str, Any]:
        """A function would not pickle, so its figures are worked out now."""
        page = self._page
        return {"_page": replace(page, frame=page.frame and page.frame().copy)}

    def as_text(self) -> str:
        return str(self)

    def as_html(self) -> str:
        return _html(self._page)

    def as_markdown(self) -> str:
        return documents.as_markdown(self._page)

    def as_latex(self) -> str:
        return documents.as_latex(self._page)

    def as_csv(self) -> str:
        """The main table alone, with every digit."""
        return documents.as_csv(self._page)

    _repr_html_ = as_html


class Printed(abc.ABC):
    """Shows as its summary."""

    @abc.abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def table_page(title: str, table: Table, frame: Any, remarks: Sequence[str] = ()) -> Page:
    return Page(title, [], [table], remarks, lambda: frame)


def level_quantile(alpha: float) -> float:
    """The standard errors that an interval of level 1 - alpha reaches on either side."""
    if not 0 < alpha < 1:
        raise UsageError(f"alpha must be between 0 and 1, not {alpha}.")
    return -float(special.ndtri(alpha / 2))


def no_ratios(record: JobRecord) -> list[str]:
    """The remark that an exponentiated table needs, if any."""
    remark = f"With the {record.link} link, exp(coef) is no ratio of rates or of odds."
    return [remark] * (not record.traits.has_ratios)


def shape_words(alpha: float | None, power: float | None) -> str:
    shapes = {"alpha": alpha, "power": power}
    return "".join(f", {name} {value:g}" for name, value in shapes.items() if value is not None)


def job_facts(record: JobRecord) -> list[tuple[str, str]]:
    shape = shape_words(record.alpha, record.power)
    if record.traits.estimated_shape:
        error = getattr(getattr(record, "statistics", None), "alpha_error", None)
        shape = (shape or ", alpha") + (
            " (estimated)" if error is None or math.isnan(error) else f" (standard error {error:.3g})"
        )
    dropped = f"{record.rows_dropped:,} dropped"
    if record.missing_by_column:
        dropped += " (missing: " + ", ".join(f"{k} {n:,}" for k, n in record.missing_by_column.items()) + ")"
    if absorbed := getattr(record, "absorbed", None):
        causes = {"singletons": absorbed.singletons, "without events": absorbed.without_events}
        dropped += "".join(f" ({count:,} {cause})" for cause, count in causes.items() if count)
    if record.rows_excluded:
        dropped += f", {record.rows_excluded:,} filtered out"
    facts = [
        ("Family", f"{record.family}, {record.link} link{shape}"),
        ("Rows", f"{record.rows_used:,} used, {dropped}"),
    ]
    options = record.options
    if options.get("weights"):
        facts.append(("Weights", f"{options['weights']} ({options.get('weight_type')} weights)"))
    facts += [("Where", str(options["where"]))] if options.get("where") else []
    units = ", on standardised columns" * bool(options.get("standardize"))
    facts += [(x.capitalize(), f"{options[x]:g}{units}") for x in ("lasso", "ridge") if options.get(x)]
    if not record.traits.fitted_whole:
        sample = record.sample
        certain = "certainty unit" + "s" * (sample.whole != 1)
        counts = {"drawn": sample.drawn, "from the pilot": sample.pooled, certain: sample.whole}
        parts = [f"{count:,} {words}" for words, count in counts.items() if count]
        facts.append(("Sample", f"{record.method}: {', '.join(parts)}; seed {record.seed}"))
    return facts


def fit_facts(record: FitRecord) -> list[tuple[str, str]]:
    facts = [("Formula", record.formula), *job_facts(record)]
    if classes := record.classes:
        against = f"{', '.join(map(repr, classes[1:]))} against {classes[0]!r}"
        facts.insert(2, ("Response", f"{record.response}: models {against}"))
    if record.absorbed:
        facts.append(
            ("Absorbed", ", ".join(f"{x.label} ({x.count:,} levels)" for x in record.absorbed.factors))
        )
    statistics, covariance = record.statistics, record.traits.covariance
    if record.clusters:
        covariance += " by " + " and ".join(
            f"{name} ({count:,} clusters)" for name, count in record.clusters.items()
        )
    if statistics.dispersion != 1:
        covariance += f", dispersion {number(statistics.dispersion, 4)}"
        covariance += _sampling_error(statistics.dispersion_error, _HALF_A_DIGIT / 100)
    if record.traits.selected:
        kept = sum(each.estimate != 0 for each in record.coefficients)
        facts.append(("Not zero", f"{kept:,} of {len(record.coefficients):,} coefficients"))
    else:
        facts.append(("Covariance", covariance))
    if statistics.deviance is not None:
        name = "Twice the loss" if record.traits.has_margin else "Deviance"
        facts.append((name, total(statistics.deviance) + _sampling_error(statistics.deviance_error)))
    if statistics.null_deviance is not None and not record.traits.has_margin:
        explained = "" if statistics.rsquared is None else f"; R-squared {number(statistics.rsquared, 4)}"
        if explained:
            error = (
                (statistics.deviance_error or 0.0) / statistics.null_deviance
                if statistics.null_deviance
                else 0
            )
            explained += _sampling_error(error, _HALF_A_DIGIT / 100)
        facts.append(("Null deviance", total(statistics.null_deviance) + explained))
    if statistics.aic is not None:
        error = statistics.aic_error or 0.0
        facts.append(("Log-likelihood", total(statistics.log_likelihood) + _sampling_error(error / 2)))
        facts.append(("AIC", total(statistics.aic) + _sampling_error(error)))
    return facts


def error_of_totals(errors: Iterable[float | None]) -> list[str]:
    """A remark on a table of several models' totals, given the sampling errors of those."""
    largest = max((each for each in errors if each is not None and each >= _HALF_A_DIGIT), default=None)
    return (
        []
        if largest is None
        else [f"Largest sampling standard deviation of a deviance or an AIC: {largest:.2g}."]
    )


def _sampling_error(error: float | None, least: float = _HALF_A_DIGIT) -> str:
    """Nothing where it would not show in the figure's decimals."""
    if error is None or not error >= least:
        return ""
    return f" (sampling standard deviation {error:{',.0f' if 99.5 <= error < 1e15 else '.2g'}})"


def accuracy(record: JobRecord, worst: float) -> list[str]:
    """`worst` is the largest of the sampling standard deviations, each over its full-data standard error."""
    reads = f"It took {record.reads:.2f} reads of the data."
    share = float(f"{worst:.2g}")
    spread = f"Largest sampling standard deviation of a coefficient: {share:g} standard errors."
    if record.traits.selected:
        spread = spread.replace("standard errors", "unpenalised standard errors")
    if record.traits.fitted_whole:
        how = "every row was held in memory" if record.sample.rows else "no sample was drawn"
        return [f"This is the full-data fit: {how}.", reads]
    if record.traits.unweighted:
        caveat = (
            f"This unweighted {record.method} fit relies on the model being right: otherwise it does not "
            "approach the full-data fit."
        )
        return [caveat, spread, reads]
    if worst < _NEGLIGIBLE:
        return ["This is the full-data fit to numerical precision.", reads]
    chance = f"The {record.estimator} estimate's gap to the full-data fit can be 2 or 3 times that."
    return [spread, chance, reads]


def _html(page: Page) -> str:
    def cell(tag: str, text: str, side: str) -> str:
        return f'<{tag} style="text-align:{side}">{html.escape(printable(text))}</{tag}>'

    def row(tag: str, cells: Sequence[str]) -> str:
        return (
            "<tr>"
            + "".join(cell(tag, text, "right" if n else "left") for n, text in enumerate(cells))
            + "</tr>"
        )

    facts = "".join(
        f"<tr>{cell('th', name, 'left')}{cell('td', value, 'left')}</tr>" for name, value in page.facts
    )
    tables = "".join(
        f"<table><thead>{row('th', table.header)}</thead>"
        f"<tbody>{''.join(row('td', cells) for cells in table.rows)}</tbody></table>"
        for table in page.tables
    )
    remarks = "".join(cell("p", remark, "left") for remark in page.remarks)
    return f'<div class="streamsub"><table class="facts">{facts}</table>{tables}{remarks}</div>'
