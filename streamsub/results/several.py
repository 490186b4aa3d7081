"""Results that cover several models: fitted side by side, or averaged."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd
from scipy import special

from streamsub.errors import UsageError
from streamsub.model_file.schema import AverageRecord, ManyRecord
from streamsub.report.charts import Charts, Weights
from streamsub.report.tables import Page, Table, number, total
from streamsub.results.base import Result
from streamsub.results.fit import SELECTED, Fit
from streamsub.results.summary import Summary, accuracy, error_of_totals, fit_facts, job_facts

_MODELS_SHOWN = 10
_MODELS_ACROSS = 4
_IN_PARENTHESES = {
    False: "Standard errors are in parentheses.",
    True: "These are ratios, with 95% intervals.",
}


class Fits(Result, list[Fit]):
    """A list of the models that were fitted on one sample, in the order of their formulas."""

    _record: ManyRecord

    def __init__(self, record: ManyRecord) -> None:
        self._record = record
        list.__init__(self, map(Fit, record.fits))

    def __repr__(self) -> str:
        return f"<streamsub.Fits {self.family}: {len(self)} models, {self.nobs:,} rows>"

    @property
    def failed(self) -> dict[str, str]:
        """The formulas that were left out, each with the reason."""
        return {each.formula: each.reason for each in self._record.failed}

    def table(self, value: Literal["params", "bse", "sampling_se", "pvalues"] = "params") -> pd.DataFrame:
        """A column for each model of `params`, `bse`, `sampling_se` or `pvalues`."""
        return pd.concat([getattr(fit, value) for fit in self], axis=1, keys=[fit.formula for fit in self])

    def predict(self, *_: object, **__: object) -> NoReturn:
        """Predictions come from one of the fits, as in `fits[0].predict(data)`."""
        raise UsageError(f"These are {len(self)} models. Choose one, as in fits[0].predict(data).")

    def evaluate(self, *_: object, **__: object) -> NoReturn:
        """An evaluation is of one of the fits, as in `fits[0].evaluate(data)`."""
        raise UsageError(f"These are {len(self)} models. Choose one, as in fits[0].evaluate(data).")

    def tidy(self, exponentiate: bool = False, alpha: float = 0.05, references: bool = False) -> pd.DataFrame:
        """Each fit's `tidy`, one below the other, after a column `model` that counts from 1."""
        frames = {n: fit.tidy(exponentiate, alpha, references) for n, fit in enumerate(self, 1)}
        return pd.concat(frames, names=["model", None]).reset_index(level=0).reset_index(drop=True)

    def _page(self, exponentiate: bool) -> Page:
        fits = self._record.fits
        rows = [
            [
                f"({n}) {fit.formula}",
                f"{fit.prior:.3f}",
                total(fit.statistics.deviance),
                total(fit.statistics.aic),
            ]
            for n, fit in enumerate(fits, 1)
        ]
        models = Table(["model", "prior", "deviance", "AIC"], rows, about_models=True)
        tables, frame = _coefficients(dict(enumerate(self, 1)), exponentiate)
        worst = max(fit._worst_relative_error() for fit in self)
        errors = [each for fit in fits for each in (fit.statistics.deviance_error, fit.statistics.aic_error)]
        remarks = [
            SELECTED if self._record.traits.selected else _IN_PARENTHESES[exponentiate],
            *self[0]._caveats(exponentiate),
            *error_of_totals(errors),
            *accuracy(self._record, worst),
        ]
        warnings = [f"Warning: {text}" for text in self.warnings]
        return Page(
            "streamsub model comparison",
            [*job_facts(self._record), *filter(None, [_clustering(self[0])])],
            [models, *tables],
            remarks + warnings,
            frame.copy,
        )

    def _charts(self) -> Charts:
        effects = {f"({n})": (fit._record, fit._effects(f"({n})")) for n, fit in enumerate(self, 1)}
        fits = {f"({n})": fit._record for n, fit in enumerate(self, 1)}
        shares = {"prior": [fit.prior or 0.0 for fit in fits.values()]}
        aics = np.array([fit.aic for fit in self])
        if np.isfinite(aics).all():
            shares["AIC weight"] = list(special.softmax(-aics / 2))
        labels = [f"{name} {fit.formula}" for name, fit in fits.items()]
        return Charts.of(self._record, effects, Weights.of(labels, shares))


def side_by_side(fits: Iterable[Fit] | Mapping[str, Fit], exponentiate: bool = False) -> Summary:
    """Several models in one table, however they were fitted.

    Parameters
    ----------
    fits
        Results of `fit`, `average` or `load`. They are numbered, unless a dict gives them names.
    exponentiate
        Show ratios with their intervals, and each factor's reference level.

    Examples
    --------
    >>> fits = [streamsub.fit("claims/", "n_claims ~ age", each) for each in ("poisson", "quasipoisson")]
    >>> print(streamsub.side_by_side(fits).as_markdown())
    """
    listed: Any = enumerate(fits if isinstance(fits, Iterable) else (), 1)
    models: dict[Any, Fit] = dict(fits.items() if isinstance(fits, Mapping) else listed)
    if not models or not all(isinstance(each, Fit) for each in models.values()):
        raise UsageError("side_by_side takes a list of fits, or a dict of them by name.")
    rows = [
        [f"({n}) {fit.formula}", fit.family, f"{fit.nobs:,}", total(fit.deviance), total(fit.aic)]
        for n, fit in models.items()
    ]
    ranking = Table(["model", "family", "rows", "deviance", "AIC"], rows, about_models=True)
    remarks = [
        _IN_PARENTHESES[exponentiate],
        *(f"({n}) {text}" for n, fit in models.items() for text in fit._caveats(exponentiate)),
        *_other_references(models),
        *(f"Warning: ({n}) {text}" for n, fit in models.items() for text in fit.warnings),
    ]
    tables, frame = _coefficients(models, exponentiate)
    facts = [(f"({n})", text) for n, fit in models.items() if (text := _settings(fit))]
    return Summary.of(Page("streamsub model comparison", facts, [ranking, *tables], remarks, frame.copy))


def _clustering(fit: Fit) -> tuple[str, str] | None:
    return ("Clustered by", " and ".join(clusters)) if (clusters := fit._record.clusters) else None


def _settings(fit: Fit) -> str:
    """What tells models apart, besides their formulas and families."""
    facts = [each for each in job_facts(fit._record) if each[0] in ("Weights", "Where", "Lasso", "Ridge")]
    return "; ".join(f"{name.lower()} {value}" for name, value in filter(None, [*facts, _clustering(fit)]))


def _other_references(fits: Mapping[Any, Fit]) -> Iterator[str]:
    found: dict[str, dict[Any, Any]] = defaultdict(dict)
    for n, outline in ((n, each._outline) for n, each in fits.items()):
        for term in outline.terms:
            for each in (each for each in outline.levels(term) if each.position is None):
                found[term.name][n] = each.level
    for name, levels in found.items():
        if len(set(levels.values())) > 1:
            listed = ", ".join(f"{level!r} in ({n})" for n, level in levels.items())
            yield f"Warning: the rows of {name} are contrasts with different levels: {listed}."


def _coefficients(fits: Mapping[Any, Fit], exponentiate: bool) -> tuple[list[Table], pd.DataFrame]:
    """Each term's estimates over their errors or intervals, a few models to a table; and all as one frame."""
    frames, cells = {}, []
    for n, fit in fits.items():
        frame = fit.tidy(exponentiate, references=exponentiate)
        names = frame.pop("class").astype(str) + ": " + frame["term"] if "class" in frame else frame["term"]
        frames[n] = frame = frame.set_axis(names).loc[lambda x: ~x.index.duplicated()]
        cells.append({row.Index: _cells(row, exponentiate) for row in frame.itertuples()})
    terms = list(dict.fromkeys(term for each in cells for term in each))
    across = _MODELS_ACROSS - exponentiate
    tables = [
        Table(
            ["", *(f"({n})" for n in list(fits)[start : start + across])],
            [
                [
                    term * (line == 0),
                    *(each.get(term, ("", ""))[line] for each in cells[start : start + across]),
                ]
                for term in terms
                for line in (0, 1)
                if any(term in each for each in cells[start : start + across])
            ],
        )
        for start in range(0, len(cells), across)
    ]
    columns = {
        f"{name}_{n}": frame[name]
        for n, frame in frames.items()
        for name in ("estimate", "std_error", "p_value", "conf_low", "conf_high")
    }
    return tables, pd.DataFrame(columns).reindex(terms).rename_axis("term").reset_index()


def _cells(row: Any, exponentiate: bool) -> tuple[str, str]:
    if not exponentiate:
        return number(row.estimate) + " ", f"({number(row.std_error)})"
    return number(
        row.estimate, 4
    ) + " ", "(reference)" if row.reference else f"({number(row.conf_low, 4)}, {number(row.conf_high, 4)})"


class AveragedFit(Fit):
    """The smoothed-AIC average of candidate models.

    The average is not normal. Each interval therefore reaches as far as the full model's does too, which
    keeps its level whichever candidate is true (Hjort and Claeskens); p-values agree with the intervals.
    """

    _record: AverageRecord

    @property
    def models(self) -> pd.DataFrame:
        """Each candidate's formula, aic and weight, and the standard error of its AIC gap to the best."""
        rows = [(each.formula, each.aic, each.weight, each.aic_error) for each in self._record.models]
        table = pd.DataFrame(rows, columns=["formula", "aic", "weight", "aic_error"])
        return table.astype(dict.fromkeys(table.columns[1:], float))

    @property
    def best(self) -> Fit:
        """The fit of the candidate with the lowest AIC. Its intervals ignore that it was chosen."""
        return Fit(self._record.best)

    @property
    def term_weights(self) -> pd.Series:
        """For each term, the summed weight of the candidates that have it."""
        return pd.Series(self._record.term_weights, dtype=float)

    @property
    def failed(self) -> dict[str, str]:
        """The candidates that were left out, each with the reason."""
        return {each.formula: each.reason for each in self._record.failed}

    def _intervals(self, quantile: float) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = super()._intervals(quantile)
        full, reach = self._column("full_estimate"), quantile * self._column("full_std_error")
        known = np.isfinite(lower) & np.isfinite(reach)
        return np.where(known, np.fmin(lower, full - reach), lower), np.where(
            known, np.fmax(upper, full + reach), upper
        )

    def _pvalues(self) -> np.ndarray:
        own = self._scores()
        with np.errstate(all="ignore"):
            full = self._column("full_estimate") / self._column("full_std_error")
        weaker = np.where(own * full > 0, np.minimum(np.abs(own), np.abs(full)), 0.0)
        scores = np.where(np.isfinite(full), weaker, np.abs(own))
        return np.where(np.isnan(self._column("estimate")), np.nan, 2 * special.ndtr(-scores))

    def _tester(self) -> NoReturn:
        raise UsageError(
            "An average is not normal, so a Wald test of it would not keep its level. Test the fit of the "
            "full formula, or see term_weights."
        )

    def _page(self, exponentiate: bool) -> Page:
        models = sorted(self._record.models, key=lambda model: model.aic)[:_MODELS_SHOWN]
        count, weights = len(self._record.models), self._record.term_weights
        kind = "subsample AIC" if self._record.traits.subsample_aic else "AIC"
        facts = [
            *fit_facts(self._record),
            ("Candidates", f"{count} ({self._record.candidates})"),
            ("Best model", self.best.formula),
        ]
        ranking = Table(
            ["model" if count <= _MODELS_SHOWN else f"the {_MODELS_SHOWN} best models", kind, "weight"],
            [[model.formula, total(model.aic), f"{model.weight:.4f}"] for model in models],
            about_models=True,
        )
        terms = Table(
            ["term", "summed weight"],
            [[term, f"{weight:.4f}"] for term, weight in weights.items()],
            about_models=True,
        )
        remarks = ["Intervals and p-values allow for the choice of model.", *self._remarks()]
        if not self._record.traits.subsample_aic:
            best = self._record.best.statistics.aic_error or 0.0
            remarks[1:1] = error_of_totals(best + each.aic_error for each in models)
        return Page(
            "streamsub model average",
            facts,
            [*self._tables(exponentiate), ranking, terms],
            remarks,
            super()._page(exponentiate).frame,
        )

    def _charts(self) -> Charts:
        models = sorted(self._record.models, key=lambda model: model.aic)
        weights = Weights.of([m.formula for m in models], {"weight": [m.weight for m in models]})
        return Charts.of(self._record, {"": (self._record, self._effects())}, weights)
