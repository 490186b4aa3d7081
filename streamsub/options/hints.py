"""Advice for those who write what statsmodels, glum, scikit-learn or R taught them.

Options are spelled as in Python, which is also valid in a job file. The command respells them as flags.
"""

import os
import re
from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import Any

from streamsub.errors import UsageError, suggest

# Among a few dozen short names, difflib's usual 0.6 takes 'normal' for 'binomial'.
_CLOSE_NAME = 0.75


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _by_name(advice: Mapping[str, str]) -> dict[str, str]:
    return {_key(name): text for names, text in advice.items() for name in names.split()}


_WEIGHTS = 'Name a column of the data, as in weights="w".'
_FREQUENCY = 'Name a column of counts, as in weights="n" with weight_type="frequency".'
_RIDGE = "The penalties are on the mean loss: L2 as in ridge=0.01, and L1 as in lasso=0.01."
_COV = 'Use cov="robust" for HC0, cov="HC1", cov="quasi" for a Pearson dispersion, or cluster="user".'
_CLUSTERS = 'Name the column of the clusters, as in cluster="user".'
_SOLVER = "The solver is always Newton's method. For the full-data fit to precision, use exact=True."
_WHERE = 'Give the condition as text, as in where="year >= 2024".'
_ARRAYS = 'Give a table and a formula. For arrays, that is fit({"y": y, "X": X}, "y ~ X", family).'

FIT_OPTIONS = _by_name(
    {
        "offset offsets": "Put it in the formula, as in y ~ x + offset(column).",
        "exposure": "Put it in the formula, as in y ~ x + offset(log(exposure)).",
        "sample_weight sample_weights var_weights case_weights prior_weights aweights trials w": _WEIGHTS,
        "freq_weights fweights": _FREQUENCY,
        "cov_type vcov robust se se_type": _COV,
        "cov_kwds clusters groups": _CLUSTERS,
        "scale dispersion": 'The dispersion is estimated where the family has one, or with cov="quasi".',
        "subset filter query": _WHERE,
        "random_state random_seed rng": "Use a whole number, as in seed=1.",
        "n_jobs jobs nthreads n_threads num_threads cores ncores cpus workers": "Use threads=4, for example. "
        "The default is all cores.",
        "fit_intercept intercept no_intercept add_constant hasconst": "The formula decides: there is an "
        "intercept unless it has 0 + or - 1, as in y ~ 0 + x.",
        "l1_ratio L1_wt l1 P1": f"{_RIDGE} glum's l1_ratio is lasso / (lasso + ridge).",
        "penalty l2 P2 lambda lam reg_param regularization": _RIDGE,
        "alphas alpha_search n_alphas cv": "To choose a penalty by cross-validation, use path.",
        "C": f"{_RIDGE} It equals 1 / (C * rows).",
        "solver max_iter maxiter max_iters start_params start warm_start control": _SOLVER,
        "tol gradient_tol epsilon": "Use tolerance=0.01, for example, which is in standard errors; or "
        "exact=True.",
        "na_action na_rm dropna drop_na": 'Use missing="drop" (the default) or missing="error".',
        "var_power variance_power": 'Use family="tweedie" with power=1.5, for example.',
        "theta": 'Use family="negative-binomial" with alpha, which is 1 / theta.',
        "class_weight": f"Give each row its class's weight. {_WEIGHTS}",
        "multi_class": 'Use family="softmax".',
        "drop_first contrasts categorical reference": "The first level is the reference. To choose another, "
        "write C(g, Treatment('level')) in the formula.",
        "normalize scale_predictors standardise": "Use standardize=True, or write scale(x) in the formula.",
        "X y endog exog target features": _ARRAYS,
        "distribution dist loss": 'Name the family, as in family="poisson".',
        "chunksize chunk_size batch_size memory mem max_memory": 'Use memory_limit="2GB", for example.',
        "n_samples sample_size subsample frac": "Give the rows to draw, as in size=10000.",
        "output o": 'Use out="FILE".',
    }
)
PREDICT_OPTIONS = _by_name(
    {
        "type which linear": 'Use kind="mean" for the response, kind="linear" for the link, or kind="class".',
        "offset exposure": "The offset comes from the data, by the model's formula.",
        "alpha level se_fit conf_int": "For confidence limits, use interval=0.95.",
    }
) | {_key(name): FIT_OPTIONS[_key(name)] for name in ("subset", "filter", "n_jobs", "jobs", "output")}
EVALUATE_OPTIONS = _by_name(
    {
        "weights sample_weight offset exposure y": "The response, weights and offsets are the model's, from "
        "the data.",
        "at method atexog count": "Marginal effects are derivatives, averaged over the rows. Choose those "
        "with where.",
        "group groups groupby": 'Use by="column".',
    }
) | {_key(name): FIT_OPTIONS[_key(name)] for name in ("subset", "filter", "n_jobs", "jobs")}
STRAY_PARAMETERS = {"alpha": "For the penalty that glum and scikit-learn call alpha, use ridge or lasso."}

_VALUES = {
    "family": _by_name(
        {
            "gauss ols wls lm linear least_squares": 'Use family="gaussian".',
            "logit bernoulli binary binom": 'Use family="binomial", whose usual link is the logit.',
            "probit": 'Use family="binomial" with link="probit".',
            "cloglog": 'Use family="binomial" with link="cloglog".',
            "quasi": 'Name the family with that variance, and add cov="quasi".',
            "multinomial multinom mnlogit mlogit multiclass categorical": 'Use family="softmax".',
            "nb nb2 negbin nbinom nbinom2 negbinomial": 'Use family="negative-binomial".',
            "invgauss wald": 'Use family="inverse-gaussian".',
            "exponential": 'Use family="gamma".',
            "lognormal": 'Use family="gaussian" with log(y) as the response.',
            "hinge squared_hinge svc linearsvc": 'Use family="svm".',
            "ridge": f'Use family="gaussian". {_RIDGE}',
        }
    ),
    "link": _by_name(
        {
            "inverse_power reciprocal": 'Use link="inverse".',
            "1/mu^2": 'Use link="inverse-squared".',
            "logistic sigmoid": 'Use link="logit".',
            "auto canonical default": "Leave it out for the family's usual link.",
        }
    ),
    "cov": _by_name(
        {
            "HC sandwich white hetero": 'Use cov="robust", which is HC0.',
            "HC2 HC3": 'There is cov="HC1", which differs little when rows far outnumber terms.',
            "nonrobust iid classical": 'Use cov="model", the default.',
            "clustered CRV1 CRV3": _CLUSTERS,
            "HAC": 'There are no HAC errors. For units over time, use cluster="unit".',
        }
    ),
    "method": _by_name(
        {
            "irls irls-ls irls-cd newton newton-cholesky bfgs lbfgs nm cg pinv qr glm.fit": "It says how "
            f"rows are sampled, so leave it out. {_SOLVER}"
        }
    ),
    "missing": _by_name(
        {"raise none na.fail": 'Use missing="error".', "omit na.omit na.exclude": 'Use missing="drop".'}
    ),
    "kind": _by_name(
        {
            "response proba probs probability": 'Use kind="mean".',
            "link lp eta": 'Use kind="linear".',
        }
    ),
}
# For a value of the wrong type.
_TYPES = {
    "weights": f"{_WEIGHTS} Add an array to the data first.",
    "where": _WHERE,
    "formula": _ARRAYS,
    "cov": _COV,
    "family": 'Give its name, as in family="poisson".',
    "link": 'Give its name, as in link="log".',
}
# The classes of statsmodels, glum and scikit-learn, and R's functions, without any "Distribution".
_FAMILY_CLASSES = {
    "normal": "gaussian",
    "inversegaussian": "inverse-gaussian",
    "negativebinomial": "negative-binomial",
    **{name: name for name in ("gaussian", "binomial", "poisson", "gamma", "tweedie")},
}
_LINK_CLASSES = {"inversepower": "inverse"} | {
    name: name for name in ("identity", "log", "logit", "probit", "cloglog", "inverse")
}


def option_advice(name: str, advice: Mapping[str, str] = FIT_OPTIONS) -> str | None:
    return advice.get(_key(name))


def unknown_option(name: str, known: Collection[str], advice: Mapping[str, str] = FIT_OPTIONS) -> str:
    """What to write in place of an option that does not exist."""
    return option_advice(name, advice) or suggest(name, known, _CLOSE_NAME)


def refuse_unknown(given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise UsageError(f"There is no option {name!r}. {unknown_option(name, known)}")


def refuse_foreign_value(name: str, value: Any, choices: Collection[str] = ()) -> None:
    """Raise for what another library calls one of the option's values."""
    if isinstance(value, str) and (advice := _VALUES.get(name, {}).get(_key(value))):
        listed = f" The choices are {', '.join(choices)}." if choices else ""
        raise UsageError(f"{name} cannot be {value!r}. {advice}{listed}")


def wrong_type(name: str, wanted: str, value: Any) -> UsageError:
    shown = repr(value)
    if len(shown) > 60 or "\n" in shown or shown.startswith("<"):
        shown = f"an object of type {_class_name(value)}"
    quoted = isinstance(value, str) and re.fullmatch(r"[\d.eE+-]+|true|false", value, re.IGNORECASE)
    advice = "Leave out the quotes." if quoted else _spelled_out(name, value) or _TYPES.get(name, "")
    return UsageError(f"{name} must be {wanted}, not {shown}. {advice}".rstrip())


def unknown_family(text: str, known: Collection[str]) -> str:
    """Also for R's binomial(link = "probit") and inverse.gaussian, and glum's "tweedie (1.5)"."""
    name, _, inside = text.partition("(")
    family = _FAMILY_CLASSES.get(_key(name))
    if family is None:
        choices = f"The choices are {', '.join(known)}."
        close = option_advice(name, _VALUES["family"]) or suggest(name, known, _CLOSE_NAME)
        return choices if close.startswith("The choices") else f"{close} {choices}"
    link = _LINK_CLASSES.get(_key(inside).removeprefix("link"))
    power = re.search(r"\d+(\.\d+)?", inside) if family == "tweedie" else None
    return _call(family=family, link=link, power=power and float(power[0]))


def refuse_swapped(data: Any, formula: Any) -> None:
    """statsmodels and R take the formula first."""
    if _is_formula(data) and not _is_formula(formula):
        raise UsageError("The data and the formula are swapped. Give the data first, and then the formula.")


def _is_formula(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and _is_formula(value[0])
    return isinstance(value, str) and "~" in value and value[:2] != "~/" and not os.path.exists(value)


def _spelled_out(name: str, value: Any) -> str | None:
    """The options that stand for another library's family or link object."""
    if name == "link" and (link := _link_name(value)):
        return _call(link=link)
    family = _FAMILY_CLASSES.get(_key(_class_name(value)).removesuffix("distribution"))
    if name != "family" or family is None:
        return None
    own = {key.lstrip("_"): each for key, each in getattr(value, "__dict__", {}).items()}
    shape = {
        "tweedie": {"power": own.get("var_power", own.get("power"))},
        "negative-binomial": {"alpha": own.get("alpha", own.get("theta"))},  # glum's theta is alpha
    }
    return _call(family=family, link=_link_name(own.get("link")), **shape.get(family, {}))


def _link_name(link: Any) -> str | None:
    return _LINK_CLASSES.get(_key(_class_name(link)).removesuffix("link"))


def _class_name(value: Any) -> str:
    return (value if isinstance(value, type) else type(value)).__name__


def _call(**options: Any) -> str:
    given = {name: value for name, value in options.items() if isinstance(value, str | Real)}
    first, *others = (f'{name}="{v}"' if isinstance(v, str) else f"{name}={v:g}" for name, v in given.items())
    return f"Use {first}{' with ' * bool(others)}{' and '.join(others)}."
