"""Every field of an evaluation's JSON, in order. docs/evaluation.md says what each means."""

from collections.abc import Sequence

from streamsub.model_file.records import MaybeInfinite, MaybeNaN, Record
from streamsub.model_file.schema import Level


class GroupSums(Record):
    group: Level | None  # a band of the predictions, or a level; None for the rows that have none
    class_: Level | None = None
    rows: int
    weight: float
    exposure: float
    actual: float
    expected: float


class EvaluationRecord(Record):
    formula: str
    family: str
    link: str
    alpha: float | None = None
    power: float | None = None
    data: str
    where: str | None
    nobs: int
    rows_dropped: int
    rows_excluded: int
    weight: float
    deviance: MaybeInfinite
    null_deviance: MaybeNaN
    d2: MaybeNaN
    rmse: float
    gini: MaybeNaN
    auc: MaybeNaN
    lift: Sequence[GroupSums]
    by: str | None
    levels: Sequence[GroupSums]
    # For each mean, two cumulative shares from the lowest prediction up: of the other rows and of the events,
    # or of the exposure and of the response.
    curves: Sequence[Sequence[Sequence[float]] | None]
    warnings: Sequence[str]
