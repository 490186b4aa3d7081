"""Every field of the model file, in the file's order. docs/model-file.md says what each means.

A new field is one line, `name: type | None = None`. Files without it still open.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from numpy import ndarray

from streamsub.model_file.records import MaybeInfinite, MaybeNaN, Record, Symmetric, require

FORMAT_VERSION = 1
Level = str | float | bool
_COVARIANCES = {
    "model": "model-based",
    "robust": "robust (HC0)",
    "HC1": "robust (HC1)",
    "quasi": "quasi-likelihood",
    "cluster": "clustered",
}


class Coefficient(Record):
    model: int | None = None  # among several
    term: str
    class_: Level | None = None
    estimate: MaybeNaN
    std_error: MaybeNaN
    sampling_error: MaybeNaN
    full_estimate: float | None = None  # this and the next are an average's
    full_std_error: float | None = None


class Input(Record):
    data: str
    format: str
    files: int
    rows: int
    fingerprint: str | None


class Stratum(Record):
    rows: int
    mass: float
    draws: int


class SampleSummary(Record):
    rows: int
    drawn: int
    pooled: int
    whole: int  # certainty units
    strata: Sequence[Stratum]
    weight_quantiles: Sequence[float]

    def check(self) -> None:
        require(self.weight_quantiles, "weight_quantiles", "at least one number")


class Statistics(Record):
    deviance: float | None
    deviance_error: float | None
    log_likelihood: float | None
    aic: float | None
    dispersion: MaybeNaN
    rank: MaybeNaN
    df_resid: MaybeNaN
    aic_error: float | None = None  # that of the log-likelihood is half of it
    dispersion_error: float | None = None
    null_deviance: float | None = None
    rsquared: float | None = None
    alpha_error: float | None = None  # its standard error, if it was estimated
    sampling_share: float | None = None  # a lasso's largest sampling error, in unpenalised standard errors


class CalibrationBin(Record):
    predicted: MaybeNaN
    observed: MaybeNaN
    error: MaybeNaN
    weight: MaybeNaN


class Diagnostics(Record):
    condition_number: MaybeInfinite
    information_condition_number: MaybeInfinite
    residual_norm: MaybeInfinite
    parameters: int
    calibration: Sequence[CalibrationBin]


class DesignVariable(Record):
    label: str
    source: str
    levels: Sequence[Level] | None
    state: Mapping[str, Any] | None = None  # what a transform learnt
    inner_states: Mapping[str, Mapping[str, Any]] | None = None  # the same for calls within it, by their text
    rows: Sequence[int] | None = None  # of each level
    span: Sequence[float] | None = None  # of a number or a transform's operand: low, median and high
    clocks: Mapping[str, str] | None = None  # by column of an expression: a zone, "local" or "date"

    def check(self) -> None:
        require(self.rows is None or len(self.rows) == len(self.levels or ()), "rows", "one for each level")
        require(self.span is None or len(self.span) == 3, "span", "three numbers")


class Design(Record):
    variables: Sequence[DesignVariable]
    terms: Sequence[Sequence[int]]
    offsets: Sequence[int]

    def check(self) -> None:
        known = set(range(len(self.variables)))
        require(self.terms and all(map(known.issuperset, self.terms)), "terms", "positions of variables")
        numbers = {n for n in known if self.variables[n].levels is None}
        require(numbers.issuperset(self.offsets), "offsets", "positions of variables without levels")


class Internal(Record):
    """Only the rebuilt design can tell the shapes, so they are checked on predicting."""

    shifts: ndarray
    whitening: ndarray | None
    coefficients: ndarray
    covariance: Symmetric


class AbsorbedFactor(Record):
    """It has either the next three, or the digest of the file that has them."""

    label: str
    source: str
    count: int  # of the levels that have an effect
    levels: Sequence[Level] | None = None
    keys: Sequence[int] | None = None
    effects: ndarray | None = None  # a row for each linear predictor
    digest: str | None = None

    def check(self) -> None:
        if self.digest is None:
            keys, shape = self.keys or (), getattr(self.effects, "shape", ())
            require(
                len(set(keys)) == len(keys) and all(0 <= x < 2**64 for x in keys), "keys", "distinct words"
            )
            require(shape[1:] == (len(keys),) == (len(self.levels or ()),), "effects", "one for each level")


class Absorbed(Record):
    factors: Sequence[AbsorbedFactor]
    singletons: int  # rows, as are the next. Both count in `rows_dropped`.
    without_events: int
    redundant: int  # effects that the others determine, beyond one for each factor


class CandidateModel(Record):
    formula: str
    aic: MaybeNaN
    weight: float
    aic_error: MaybeNaN


class Failure(Record):
    formula: str
    reason: str


class Traits(NamedTuple):
    """What the names in a file imply. Showing it must not wait for the objects that they name."""

    multinomial: bool  # as in Family
    has_margin: bool
    covariance: str  # in words
    fitted_whole: bool  # there was no sample
    unweighted: bool  # so it relies on the model, and not on the chances of the draws
    subsample_aic: bool  # candidates were compared on the sample, and not on all rows
    has_bound: bool  # the finite-sample bound holds
    bound_has_information: bool  # it has the condition number of the information
    has_null_model: bool  # the file is of a version that fits one
    selected: bool  # by a lasso, so there are no standard errors
    estimated_shape: bool
    has_ratios: bool  # exponentiated coefficients are ratios of means, odds or hazards
    has_files: bool  # the data is a set of files, rather than one store or table


class JobRecord(Record):
    """What every kind of file has."""

    format_version: int
    kind: str
    formula: str | Sequence[str]
    family: str
    link: str
    alpha: float | None = None
    power: float | None = None
    method: str
    estimator: str
    cov: str
    seed: int
    rows_used: int
    rows_dropped: int
    rows_excluded: int
    missing_by_column: Mapping[str, int]
    reads: float
    warnings: Sequence[str]
    notes: Sequence[str]
    coefficients: Sequence[Coefficient]
    options: Mapping[str, Any]
    input: Input
    created: str
    versions: Mapping[str, str]
    timings: Mapping[str, float]
    sample: SampleSummary

    @property
    def traits(self) -> Traits:
        """A name that is not listed here has the traits of an ordinary one."""
        multinomial = any(each.class_ is not None for each in self.coefficients[:1])
        has_margin, whole = self.family == "svm", self.estimator in ("full", "absorbed")
        return Traits(
            multinomial=multinomial,
            has_margin=has_margin,
            covariance=_COVARIANCES.get(self.cov, self.cov),
            fitted_whole=whole,
            unweighted=self.estimator == "unweighted",
            subsample_aic=self.estimator == "weighted",
            has_bound=self.method in ("remainder", "mV", "mVc") and not (whole or multinomial or has_margin),
            bound_has_information=self.method in ("remainder", "mV"),
            has_null_model="level_order" in self.options,  # which came with it
            selected=bool(self.options.get("lasso")),
            estimated_shape=self.options.get("alpha") == "estimate",
            has_ratios=self.link in ("log", "logit", "cloglog"),
            has_files=self.input.files > 0 and self.input.format != "zarr",
        )


class FitRecord(JobRecord):
    formula: str
    response: str | None
    classes: Sequence[Level] | None
    statistics: Statistics
    covariance: Symmetric
    diagnostics: Diagnostics
    design: Design
    internal: Internal
    prior: float | None = None  # among several
    clusters: Mapping[str, int] | None = None
    absorbed: Absorbed | None = None

    def check(self) -> None:
        require(len(self.covariance) == len(self.coefficients), "covariance", "one row a coefficient")
        require(self.classes is None or len(self.classes) > 1, "classes", "null, or two or more levels")
        found = [each.class_ for each in self.coefficients]
        blocks = (self.classes or ())[1:] if self.traits.multinomial else [None]
        for factor in self.absorbed.factors if self.absorbed else ():
            rows = 1 if factor.effects is None else len(factor.effects)
            require(rows == len(blocks), "absorbed.factors", "of as many classes as the coefficients")
        expected = [name for name in blocks for _ in range(len(found) // len(blocks))]
        require(found == expected, "coefficients", "as many for each of the classes but the first, in order")


class AverageRecord(FitRecord):
    candidates: str
    models: Sequence[CandidateModel]
    term_weights: Mapping[str, float]
    failed: Sequence[Failure]
    best: FitRecord

    def check(self) -> None:
        super().check()
        require(self.models, "models", "at least one")


class PathRecord(FitRecord):
    """The fit at the best penalty, and the rest of the path."""

    l1_ratio: float
    folds: int
    penalties: Sequence[float]
    cv_deviance: Sequence[MaybeNaN]
    cv_error: Sequence[MaybeNaN]
    sampling_shares: Sequence[MaybeInfinite]
    estimates: ndarray
    sampling_errors: ndarray
    best_penalty: float
    sparse_penalty: float
    sparse: FitRecord

    def check(self) -> None:
        super().check()
        count = len(self.penalties)
        for name in ("cv_deviance", "cv_error", "sampling_shares"):
            require(len(getattr(self, name)) == count, name, "one for each penalty")
        for name in ("estimates", "sampling_errors"):
            require(
                getattr(self, name).shape == (count, len(self.coefficients)), name, "a row for each penalty"
            )
        require(min(self.penalties) > 0, "penalties", "above 0")


class ManyRecord(JobRecord):
    formula: Sequence[str]
    failed: Sequence[Failure]
    fits: Sequence[FitRecord]

    def check(self) -> None:
        priors = [each.prior for each in self.fits]
        require(priors and None not in priors, "fits", "at least one, each with its prior")


KINDS: dict[str, type[JobRecord]] = {
    "fit": FitRecord,
    "average": AverageRecord,
    "many": ManyRecord,
    "path": PathRecord,
}
