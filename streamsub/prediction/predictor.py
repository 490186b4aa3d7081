"""From a batch's values to its predictions."""

import itertools
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy import ndarray

from streamsub.covariance import COVARIANCES, Covariance
from streamsub.design.frame import ModelFrame
from streamsub.design.levels import LevelFinder
from streamsub.design.matrix import Forms, Matrix
from streamsub.design.model import Model, Rows, UnseenLevelError
from streamsub.design.nodes import Lookup
from streamsub.design.values import Coded, Decoded
from streamsub.design.variables import Transformed, Variable
from streamsub.errors import UsageError, listing
from streamsub.families.base import pairs
from streamsub.model_file.schema import FitRecord
from streamsub.prediction.effects import EffectFinder
from streamsub.prediction.kinds import PREDICTION_KINDS, PredictionKind
from streamsub.prediction.request import PredictionRequest
from streamsub.prediction.restore import Restored, wrong_kind

# Newton stops along a direction of separation with means some 1e-9 from their bound, and variances of 1e7.
_AT_BOUND = 1e-6
_UNDETERMINED = 1e4
_ROUNDING = 1e-9  # a row's product with the probe is of order 1 unless it is zero
OUTSIDE = "outside: "  # starts the keys of the counts that `ModelFrame.outside` gives


@dataclass(frozen=True)
class Predictor:
    model: Model
    inputs: tuple[Variable, ...]
    coefficients: ndarray
    kind: PredictionKind
    refuse_unseen: bool
    forms: Forms | None  # the covariance's block for each pair of linear predictors
    probe: ndarray | None  # its product with a row is zero unless the row has a separated term
    sandwich: bool  # the covariance is one, so its size says nothing along a direction of separation
    effects: tuple[EffectFinder, ...]

    @classmethod
    def of(cls, restored: Restored, record: FitRecord, request: PredictionRequest) -> "Predictor":
        model, separated = restored.model, restored.separated.any(axis=0)
        kind = PREDICTION_KINDS[request.kind](model.family, record.classes or (), request.interval)
        if record.traits.selected and request.interval is not None:
            raise UsageError("A lasso fit has no standard errors, so its predictions have no intervals.")
        if restored.absorbed and request.interval is not None:
            raise UsageError(
                "Absorbed effects have no standard errors, so their predictions have no intervals."
            )
        effects = tuple(itertools.starmap(EffectFinder, zip(restored.absorbed, request.effects, strict=True)))
        forms = probe = None
        if separated.any():
            # Unequal weights, so that the entries of a row do not cancel.
            weights = np.random.default_rng(0).uniform(1, 2, int(separated.sum()))
            probe = (model.to_internal[:, np.flatnonzero(separated)] @ weights)[None]
        if request.interval is not None or probe is not None:
            count = model.family.predictors
            blocks = record.internal.covariance.matrix.reshape(count, model.width, count, model.width)
            forms = model.forms(np.stack([blocks[j, :, k] for j, k in pairs(count)]))
        sandwich = COVARIANCES.get(record.cov, Covariance).sandwich
        return cls(
            model,
            restored.inputs,
            restored.coefficients,
            kind,
            request.refuse_unseen,
            forms,
            probe,
            sandwich,
            effects,
        )

    @cached_property
    def _finders(self) -> dict[str, LevelFinder]:
        return {key: LevelFinder(levels) for key, levels in self.model.levels.items()}

    @property
    def values_per_row(self) -> int:
        """About how many numbers are held for each row of a batch."""
        width = self.model.family.predictors
        return self.model.row_bytes // 8 + 4 * width + (0 if self.forms is None else 2 * (width + 1) ** 2)

    def columns(self, frame: ModelFrame, counts: Counter[str]) -> list[pa.Array]:
        """The kind's columns for every row of the batch. `counts` gains the reasons for nulls."""
        counts["missing"] += frame.dropped
        counts.update({OUTSIDE + outcome: count for outcome, count in frame.outside.items()})
        frame = self.known_rows(frame, counts)
        values = np.full((len(self.kind.schema), len(frame.batch)), np.nan)
        if len(frame):
            values[:, slice(None) if frame.kept is None else frame.kept] = self._values(frame, counts)
        return self.kind.to_arrow(values)

    def known_rows(self, frame: ModelFrame, counts: Counter[str]) -> ModelFrame:
        """Those whose levels the model has, with its names for them."""
        for each in self.effects:
            frame = each.known_rows(frame, self.refuse_unseen, counts)
        unseen, relabelled = np.zeros(len(frame), bool), {}
        for variable in (each for each in self.inputs if each.categorical):
            levels, labels = self.model.levels[variable.key], frame.values.categories(variable.key)[1].labels
            column = variable.node.column if isinstance(variable.node, Lookup) else None
            known = [self._finders[variable.key].stored(label, column) for label in labels]
            if known == list(labels):
                continue
            found = frame.values[variable.key]
            unknown = np.array([level is None for level in known], bool)
            labels = [
                label if level is None else level for label, level in zip(found.labels, known, strict=True)
            ]
            frame.values[variable.key] = relabelled[variable.key] = Coded(found.codes, labels)
            if not unknown.any() or not (rows := unknown[found.codes]).any():
                continue
            row = int(rows.argmax())
            label = found.labels[found.codes[row]]
            # Not judged from the type, since a column that is null throughout passes for numbers.
            if (
                isinstance(levels[0], str)
                and not isinstance(label, str)
                and not (column and column.storage.key_texts)
            ):
                name = next(iter(variable.node.columns), variable.label)
                held = "true and false" if isinstance(label, bool) else "numbers"
                raise wrong_kind(name, frame.origin.file, held, "text, categories or dates")
            if self.refuse_unseen:
                raise UnseenLevelError(
                    f"{variable.label} has the level {label!r}{_given(variable, frame, row)} in "
                    f"{frame.locate(row)}, which the fit never "
                    f"saw. Its levels are {listing(map(repr, levels))}. Use unseen='null' (--unseen null) "
                    "to give such rows no prediction."
                )
            unseen |= rows
        if not unseen.any():
            return frame
        counts["unseen"] += int(unseen.sum())
        used = np.zeros(len(frame.batch), bool)
        used[frame.positions(np.flatnonzero(~unseen))] = True
        frame = frame.using(used)
        frame.values.update(
            {key: Coded(each.codes[~unseen], each.labels) for key, each in relabelled.items()}
        )
        return frame

    def encode(self, frame: ModelFrame) -> Rows:
        # A variable that a candidate leaves out has no effect. A typical value keeps rounding small.
        _fill_typical(self.model, frame, self.inputs)
        return self.model.encode(frame)

    def rate(self, frame: ModelFrame, rows: Rows) -> ndarray:
        """The linear predictors without the offsets."""
        return sum((each.of(frame) for each in self.effects), rows.matrix.times(self.coefficients))

    def separated(self, matrix: Matrix) -> ndarray | None:
        """The rows that have a separated term, if the model has any."""
        return None if self.probe is None else np.abs(matrix.times(self.probe)[0]) > _ROUNDING

    def at_a_bound(self, eta: ndarray) -> ndarray:
        family = self.model.family
        if family.has_margin:
            return np.abs(eta[0]) > 1 - _AT_BOUND
        mean = family.mean(eta)
        return (
            np.min([np.abs(mean - bound).min(axis=0) for bound in family.bounds or (0.0,)], axis=0)
            < _AT_BOUND
        )

    def _values(self, frame: ModelFrame, counts: Counter[str]) -> ndarray:
        rows = self.encode(frame)
        eta = rows.with_offset(self.rate(frame, rows))
        covariance = self._covariance(rows.matrix)
        values = point = self.kind.point(eta)
        if self.kind.level is not None:
            values = np.concatenate([point, *self.kind.interval(eta, covariance)])
        if (touched := self.separated(rows.matrix)) is not None:
            infinite, settled = self._separation(touched, eta, covariance)
            # Even where diverging terms cancel, their variances are too large to cancel with any precision.
            values[len(point) :, touched] = np.nan
            values[:, infinite & ~(settled & self.kind.has_limit)] = np.nan
            counts["separated"] += int((infinite if self.kind.level is None else touched).sum())
        return values

    def _covariance(self, matrix: Matrix) -> ndarray:
        """Of each row's linear predictors, as (width, width, rows); empty where it is not needed."""
        if self.forms is None:
            return np.zeros(0)
        width = self.model.family.predictors
        covariance = np.empty((width, width, matrix.rows))
        for (first, second), entry in zip(pairs(width), matrix.per_row(forms=self.forms)[2], strict=True):
            covariance[first, second] = covariance[second, first] = entry
        return covariance

    def _separation(self, touched: ndarray, eta: ndarray, covariance: ndarray) -> tuple[ndarray, ndarray]:
        """The rows whose linear predictor has no finite value, and the rows whose mean has a limit.

        Having a separated term is not enough. If the reference level has no events, the intercept and the
        other levels all diverge, yet their sums stand.
        """
        settled = self.at_a_bound(eta)
        vague = False if self.sandwich else covariance.diagonal().max(axis=1) > _UNDETERMINED
        return touched & (settled | vague), settled


def _given(variable: Variable, frame: ModelFrame, row: int) -> str:
    """The value that a transform made a row's level of."""
    if not isinstance(variable, Transformed):
        return ""
    codes, labels = variable.node.operand.levels(Decoded(frame.arrays, len(frame.batch)), [])
    return f" for the value {labels[codes[frame.positions(np.array(row))]]!r}"


def _fill_typical(model: Model, frame: ModelFrame, present: tuple[Variable, ...]) -> None:
    absent = set(model.formula.variables) - set(present)
    if not absent:
        return
    typical = {
        block.numeric: shift for block, shift in zip(model.layout.blocks, model.basis.shifts, strict=True)
    }
    for variable in (output for each in absent for output in each.outputs):
        frame.values[variable.key] = (
            Coded(np.zeros(len(frame), np.int32), [model.levels[variable.key][0]])
            if variable.categorical
            else np.full(len(frame), typical.get((variable,), 0.0))
        )
