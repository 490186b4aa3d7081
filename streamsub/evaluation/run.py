"""An evaluation from start to end."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsub.design.expression import Parsed
from streamsub.design.nodes import Fault, Node, Type
from streamsub.design.responses import parse_weights, response_of, successes_and_trials
from streamsub.design.transforms.base import Action
from streamsub.design.values import Coded, Decoded, Level
from streamsub.design.variables import Variable, column_variable, parse_variable
from streamsub.errors import DataError, UsageError
from streamsub.evaluation import ranking
from streamsub.evaluation.reading import Reading, open_reading
from streamsub.evaluation.record import EvaluationRecord, GroupSums
from streamsub.evaluation.scoring import Judge, Scores, ScoreSums
from streamsub.families.base import Family
from streamsub.model_file.schema import FitRecord
from streamsub.objective.null_model import NullRows
from streamsub.prediction.request import PredictionRequest
from streamsub.sources import Column

_LIFT_BANDS = 10
_ROUNDING = 1e-12  # of the loss: a null loss below it is that of rows that are all alike
_VALUES_A_MEAN = 8  # that a pass holds for each row


def evaluate(record: FitRecord, data: Any, request: PredictionRequest, by: str | None) -> EvaluationRecord:
    with open_reading(record, data, request, record.response, record.options.get("weights"), by) as reading:
        family, columns = reading.predictor.model.family, reading.source.columns
        response, weights = _response_and_weights(record, family, reading)
        groups = [] if by is None else [_grouping(by, columns)]
        row_filter = reading.choose_rows(
            [response, *groups],
            _VALUES_A_MEAN * family.predictors,
            weights=weights,
            response=response,
            family=family,
        )
        grouping = next((each for each in row_filter.variables if each in groups), None)
        tally = reading.run(scores := Scores(Judge(reading.predictor, response, record.classes, grouping)))
        if not (sums := scores.sums).counts["rows"]:
            raise DataError(f"Every row of {reading.source.label} has a level that the fit never saw.")
        warnings = reading.warnings(sums.counts)
        if impossible := sums.counts["impossible"]:
            cause = (
                "a response that the model rules out, as in a level that had no events in the fit. Join such "
                "levels with lump, or fit with --ridge"
                if reading.restored.separated.any()
                else f"a linear predictor for which the {record.link} link gives no valid mean"
            )
            warnings.append(f"The deviance is infinite: {impossible:,} row(s) have {cause}.")
        classes = list(record.classes or ()) if family.multinomial else [None]
        points = list(map(ranking.joined, sums.points))
        (weight, loss, squares), null = sums.totals, NullRows.join(sums.null).fit(family).loss
        gini, auc, curves = _discrimination(family, points, sums.lowest)
        return EvaluationRecord(
            formula=record.formula,
            family=record.family,
            link=record.link,
            alpha=record.alpha,
            power=record.power,
            data=reading.source.label,
            where=request.options.where,
            nobs=sums.counts["rows"],
            rows_dropped=tally.dropped + sums.counts["unseen"] + sums.counts["no effect"],
            rows_excluded=reading.source.rows - tally.used - tally.dropped,
            weight=weight,
            deviance=2 * loss if math.isfinite(loss) else math.inf,
            null_deviance=2 * null,
            d2=1 - loss / null if null > (_ROUNDING * loss if math.isfinite(loss) else 0) else math.nan,
            rmse=math.sqrt(squares / weight),
            gini=gini,
            auc=auc,
            lift=[
                _sums(band, name, each)
                for name, own in zip(classes, points, strict=True)
                for band, each in enumerate(ranking.lift(own, _LIFT_BANDS), 1)
            ],
            by=by,
            levels=_levels(sums, grouping, classes),
            curves=[None if each is None else [part.tolist() for part in each.coarse()] for each in curves],
            warnings=warnings,
        )


def _response_and_weights(
    record: FitRecord, family: Family, reading: Reading
) -> tuple[Variable, Variable | None]:
    text, columns, weighted = record.response or "", reading.source.columns, record.options.get("weights")
    try:
        if (
            text not in columns
            and text.startswith("cbind(")
            and (counts := successes_and_trials(text, columns, family))
        ):
            return counts
        plain = text in columns or not set(text) & set("(+-*/<>=`")
        given = column_variable(text, columns) if plain else parse_variable(text, text, columns)
        response = replace(given, categorical=True) if record.classes else response_of([given], family)
        if response.categorical and not record.classes:
            raise UsageError(f"{text!r} holds text here, and held numbers in the fit.")
        return response, None if weighted is None else parse_weights(str(weighted), columns)
    except UsageError as error:
        raise DataError(
            f"An evaluation needs the model's response and weights, which cannot be taken from "
            f"{reading.source.label}. {error}"
        ) from None


def _grouping(text: str, columns: Mapping[str, Column]) -> Variable:
    parsed = Parsed(f"Q({text!r})" if text in columns else text, columns)
    node = parsed.node(parsed.root)
    if not node.columns:
        raise UsageError(f"by must name a column, and {text!r} does not.")
    return Variable(text, f"groups of {text}", _WithMissing(Type.TEXT, node), True)


@dataclass(frozen=True)
class _WithMissing(Node):
    """Another node's levels, with None for the rows that have none. Grouping must leave every row in."""

    subject: Node

    @property
    def children(self) -> tuple[Node, ...]:
        return (self.subject,)

    @property
    def required(self) -> tuple[str, ...]:
        return ()

    def exact_columns(self, exact: bool) -> set[str]:
        return self.subject.exact_columns(True)

    def levels(self, batch: Decoded, faults: list[Fault]) -> Coded:
        codes, labels = self.subject.levels(batch, own := list[Fault]())
        faults += [each for each in own if not each.domain or each.domain.action is not Action.DROP]
        return Coded(np.where(codes < 0, np.int32(len(labels)), codes), [*labels, None])


def _sums(group: Level | None, class_: Level | None, sums: np.ndarray) -> GroupSums:
    rows, weight, exposure, actual, expected = sums.tolist()
    return GroupSums(
        group=group,
        class_=class_,
        rows=round(rows),
        weight=weight,
        exposure=exposure,
        actual=actual,
        expected=expected,
    )


def _levels(sums: ScoreSums, grouping: Variable | None, classes: Sequence[Level | None]) -> list[GroupSums]:
    if grouping is None:
        return []
    known = grouping.node.children[0].order(sorted(each for each in sums.by if each is not None))
    order = [*known, *([None] if None in sums.by else [])]
    return [_sums(level, name, sums.by[level][n]) for n, name in enumerate(classes) for level in order]


def _discrimination(
    family: Family, points: Sequence[np.ndarray], lowest: float
) -> tuple[float, float, list[ranking.RankCurve | None]]:
    """Gini, AUC and their curves. With several classes they are the means of each against the rest."""
    if not family.has_classes:
        curve = ranking.lorenz(points[0]) if lowest >= 0 else None
        return math.nan if curve is None else 1 - 2 * curve.area, math.nan, [curve]
    curves = [ranking.roc(each, float(family.observed(np.zeros(1))[-1, 0])) for each in points]
    areas = [each.area for each in curves if each is not None]
    auc = 1 - float(np.mean(areas)) if areas else math.nan
    return 2 * auc - 1, auc, curves
