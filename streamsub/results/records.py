"""From an estimator's outcome to the record that a result and its model file hold."""

import numpy as np

from streamsub.design.model import Model
from streamsub.errors import listing
from streamsub.estimation.convergence import names_of
from streamsub.estimation.diagnostics import diagnose
from streamsub.estimation.outcome import Outcome
from streamsub.results.model_file import Record, Symmetric
from streamsub.sampling.moments import Moments


def fit_record(
    outcome: Outcome,
    exact: Moments,
    shared: Record,
    formula: str | None = None,
    shown: np.ndarray | None = None,
) -> Record:
    """`shared` describes the job. `shown` picks the columns of a candidate out of the full model's."""
    space, model = outcome.space, outcome.space.model
    family, classes = model.family, model.classes
    shown = np.ones(model.width, bool) if shown is None else shown
    rows = np.flatnonzero(np.tile(shown, family.width))
    unknown = ~np.tile(space.kept, family.width) | outcome.diverging
    estimates = np.where(unknown, np.nan, space.to_user(outcome.coefficients))
    covariance = space.covariance_to_user(outcome.covariance)
    covariance[unknown] = covariance[:, unknown] = np.nan
    errors = np.sqrt(np.maximum(covariance.diagonal(), 0))
    sampling = np.where(unknown, np.nan, np.sqrt(outcome.sampling_variance))
    coefficients = [
        {
            "term": model.layout.names[row % model.width],
            **({"class": classes[1 + row // model.width]} if classes and family.name == "softmax" else {}),
            "estimate": float(estimates[row]),
            "std_error": float(errors[row]),
            "sampling_error": float(sampling[row]),
        }
        for row in rows
    ]
    likelihood = outcome.log_likelihood(exact)
    statistics = {
        "deviance": None if outcome.loss is None else 2 * outcome.loss,
        "deviance_error": None if outcome.loss is None else 2 * outcome.loss_error,
        "log_likelihood": likelihood,
        "aic": None if likelihood is None else 2 * (outcome.rank - likelihood),
        "dispersion": outcome.dispersion,
        "rank": outcome.rank,
        "df_resid": outcome.problem.count - outcome.rank,
    }
    return shared | {
        "formula": formula or model.formula.text,
        "estimator": outcome.estimator,
        "response": model.formula.response and model.formula.response.label,
        "classes": classes,
        "warnings": [*shared["warnings"], *_warnings(outcome, shown)],
        "coefficients": coefficients,
        "statistics": statistics,
        "covariance": Symmetric(covariance[np.ix_(rows, rows)]),
        "diagnostics": diagnose(outcome),
        "design": design_record(model),
        "internal": {
            "shifts": model.basis.shifts,
            "whitening": model.basis.whitening,
            "coefficients": outcome.coefficients,
            "covariance": Symmetric(outcome.covariance),
        },
    }


def design_record(model: Model) -> Record:
    """Enough to build the same columns from other data."""
    formula = model.formula
    variables = [
        each
        for each in formula.variables
        if each != formula.response or any(each in t for t in formula.terms)
    ]
    return {
        "variables": [
            {
                "label": each.label,
                "source": each.source,
                "levels": model.levels[each.key] if each.categorical else None,
            }
            for each in variables
        ],
        "terms": [[variables.index(each) for each in term] for term in formula.terms],
        "offsets": [variables.index(each) for each in formula.offsets],
    }


def sample_record(weight: np.ndarray, stratum: np.ndarray, rows: np.ndarray, mass: np.ndarray) -> Record:
    """How the sample is made up."""
    draws = np.bincount(stratum[stratum >= 0], minlength=len(rows))
    # Neighbours are joined, so that thousands of strata stay a short table.
    groups = np.array_split(np.arange(len(rows)), min(len(rows), 50)) if len(rows) else []
    shares = np.linspace(0, 1, 21)
    return {
        "rows": len(weight),
        "drawn": int(draws.sum()),
        "pooled": int(np.count_nonzero(stratum == -1)),
        "whole": int(np.count_nonzero(stratum == -2)),
        "strata": [
            {
                "rows": int(np.take(rows, group).sum()),
                "mass": np.take(mass, group).sum(),
                "draws": draws[group].sum(),
            }
            for group in groups
        ],
        "weight_quantiles": np.quantile(weight[weight > 0], shares),
    }


def _warnings(outcome: Outcome, shown: np.ndarray) -> list[str]:
    model, found = outcome.space.model, []
    if (dropped := shown & ~outcome.space.kept).any():
        names = listing(np.array(model.layout.names)[dropped], 12)
        found.append(
            f"Dropped as constant or collinear with earlier columns, so without an estimate: {names}."
        )
    if outcome.diverging.any():
        found.append(
            f"Separation, such as a level with no events: {names_of(outcome.space, outcome.diverging)} "
            "would grow "
            "without bound and have no estimate. The other coefficients stand. --ridge gives them all a "
            "value."
        )
    single = [
        each.label
        for each in model.formula.variables
        if each.categorical and len(model.levels[each.key]) == 1
    ]
    if single:
        found.append(f"Constant, with one level only in the rows used: {listing(single)}.")
    if np.isnan(outcome.dispersion):
        found.append("There are no more rows than parameters, so there are no standard errors.")
    return found
