"""Results that cover several models: fitted side by side, or averaged."""

from collections.abc import Sequence
from typing import Literal, NoReturn

import numpy as np
import pandas as pd
from scipy import special

from streamsub.errors import UsageError
from streamsub.model_file.schema import AverageRecord, Coefficient, FitRecord, ManyRecord
from streamsub.report.charts import Charts, Weights
from streamsub.report.tables import Page, Table, number, total
from streamsub.results.base import Result
from streamsub.results.fit import Fit
from streamsub.results.summary import accuracy, error_of_totals, fit_facts, job_facts

_MODELS_SHOWN = 10
_MODELS_ACROSS = 4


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

    def _page(self) -> Page:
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
        starts = range(0, len(fits), _MODELS_ACROSS)
        tables = [models, *(_side_by_side(fits[start : start + _MODELS_ACROSS], start) for start in starts)]
        worst = max(fit._worst_relative_error() for fit in self)
        errors = [each for fit in fits for each in (fit.statistics.deviance_error, fit.statistics.aic_error)]
        remarks = [
            "Standard errors are in parentheses.",
            *error_of_totals(errors),
            *accuracy(self._record, worst),
        ]
        warnings = [f"Warning: {text}" for text in self.warnings]
        return Page("streamsub model comparison", job_facts(self._record), tables, remarks + warnings)

    def _charts(self) -> Charts:
        effects = [effect for n, fit in enumerate(self, 1) for effect in fit._effects(f"({n})")]
        fits = {f"({n})": fit._record for n, fit in enumerate(self, 1)}
        shares = {"prior": [fit.prior or 0.0 for fit in fits.values()]}
        aics = np.array([fit.aic for fit in self])
        if np.isfinite(aics).all():
            shares["AIC weight"] = list(special.softmax(-aics / 2))
        labels = [f"{name} {fit.formula}" for name, fit in fits.items()]
        return Charts.of(self._record, effects, fits, Weights.of(labels, shares))


def _side_by_side(fits: Sequence[FitRecord], before: int) -> Table:
    def name(row: Coefficient) -> str:
        return row.term if row.class_ is None else f"{row.class_}: {row.term}"

    by_name = [{name(row): row for row in fit.coefficients} for fit in fits]
    rows = []
    for term in dict.fromkeys(term for known in by_name for term in known):
        rows.append(
            [term, *(number(known[term].estimate) + " " if term in known else "" for known in by_name)]
        )
        rows.append(
            ["", *(f"({number(known[term].std_error)})" if term in known else "" for known in by_name)]
        )
    return Table(["", *(f"({before + n + 1})" for n in range(len(fits)))], rows)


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

    def _page(self) -> Page:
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
        return Page("streamsub model average", facts, [*self._tables(), ranking, terms], remarks)

    def _charts(self) -> Charts:
        models = sorted(self._record.models, key=lambda model: model.aic)
        weights = Weights.of([m.formula for m in models], {"weight": [m.weight for m in models]})
        return Charts.of(self._record, self._effects(), {"": self._record}, weights)
