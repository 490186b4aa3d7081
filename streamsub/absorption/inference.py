"""The last pass: the groups' effects, the statistics, and the covariance with pyfixest's corrections."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray

from streamsub.absorption.panel import PanelData, PanelPart, RowBlock
from streamsub.absorption.profile import Profiled, fitted, group_effects
from streamsub.covariance.base import Covariance
from streamsub.covariance.cluster_sums import ClusterMeat, ClusterSums, Gradients, Nesting, ways
from streamsub.covariance.clustered import corrected_meat
from streamsub.design.variables import Variable
from streamsub.objective.null_model import ROWS_A_BATCH, NullRows, bounded_null

_CALIBRATED_ROWS = 100_000


@dataclass
class FitTotals:
    """Over the rows that are kept."""

    rows: Any = 0
    weight: Any = 0.0
    loss: Any = 0.0
    pearson: Any = 0.0
    squares: Any = 0.0  # of the residuals
    constant: Any = 0.0  # of the log-likelihood
    meat: Any = 0.0  # of the shown coefficients, with the bread in it already
    level_rows: dict[Variable, ndarray] = field(default_factory=dict)
    null: list[NullRows] = field(default_factory=list)
    calibration: list[ndarray] = field(default_factory=list)  # some rows' mean, response and weight

    def add(self, other: "FitTotals") -> None:
        for name, value in vars(other).items():
            own = getattr(self, name)
            summed = (
                {k: own.get(k, 0) + v for k, v in value.items()} if isinstance(value, dict) else own + value
            )
            setattr(self, name, summed)


@dataclass(frozen=True)
class Inference:
    totals: FitTotals
    keys: ndarray  # of the groups
    effects: ndarray  # beside the internal columns. NaN for a group that is dropped.
    meats: list[ClusterMeat]
    nested: set[Variable]  # the absorbed factors whose levels each lie within one cluster


@dataclass
class _Part:
    keys: ndarray
    effects: ndarray
    blocks: Iterable[tuple[FitTotals, list[ndarray], Gradients | None]]
    nestings: dict[Variable, list[Nesting]]  # complete once the blocks have been taken


class _LastPass:
    def __init__(self, panel: PanelData, fit: Profiled, covariance: Covariance, rows: int) -> None:
        self._panel, self._coefficients, self._covariance = panel, fit.coefficients, covariance
        # Row i moves the shown coefficients by these times its gradient.
        self.bread = np.ascontiguousarray(fit.space.to_user(fit.inverse)[panel.model.shown])
        self._step = 1 + rows // _CALIBRATED_ROWS

    def nestings(self) -> dict[Variable, list[Nesting]]:
        model, clusters = self._panel.model, self._panel.stored.clusters
        return {x: [Nesting(len(model.levels[x.key])) for _ in clusters] for x in self._panel.others}

    def __call__(self, partition: PanelPart) -> _Part:
        """A large partition's blocks are left to the caller, who takes them one at a time."""
        effects, stored = group_effects(partition, self._coefficients), self._panel.stored
        nestings = self.nestings() | {stored.largest: [Nesting(len(effects)) for _ in stored.others]}
        blocks = self._blocks(partition, effects, nestings)
        found = np.where(partition.dropped, np.nan, effects - partition.at_origins(self._coefficients))
        return _Part(partition.table.keys, found, list(blocks) if partition.is_small else blocks, nestings)

    def _blocks(
        self, partition: PanelPart, effects: ndarray, nestings: dict[Variable, list[Nesting]]
    ) -> Iterator[tuple[FitTotals, list[ndarray], Gradients | None]]:
        stored, sandwich = self._panel.stored, self._covariance.sandwich
        # A group's gradients add up to zero, so its mean drops out where the groups are the clusters.
        by_group = bool(stored.clusters) and not stored.others
        means = self._means(partition, effects) if sandwich and not by_group else None
        for block in partition:
            eta, losses = fitted(block, self._panel, self._coefficients, effects)
            totals, gradient = self._totals(block, eta, losses), block.rows.weighted(losses.gradient[0])
            keys, scores = ways(self._cluster_keys(block, nestings)), None
            if by_group:
                sums, kept = np.zeros((len(effects), len(self.bread))), ~partition.dropped
                Gradients.dense(gradient, block.rows.matrix.times(self.bread)).add_to(sums, block.group)
                keys, scores = [partition.table.keys[kept]], Gradients.dense(1.0, sums[kept].T)
            elif means is not None:
                moves = block.of_kept(block.rows.matrix.times(self.bread) - means.take(block.group, axis=1))
                if stored.clusters:
                    scores = Gradients.dense(block.of_kept(gradient), moves)
                else:  # a frequency counts so many observations, and any other weight scales one
                    squares = gradient * (losses.gradient[0] if self._covariance.frequency else gradient)
                    totals.meat = (moves * block.of_kept(squares)) @ moves.T
            yield totals, keys, scores

    def _cluster_keys(self, block: RowBlock, nestings: dict[Variable, list[Nesting]]) -> list[ndarray]:
        """Of the kept rows. The nestings learn from them."""
        stored = self._panel.stored
        keys = {each: block.of_kept(block.cluster_keys(each)) for each in stored.clusters}
        for factor, own in nestings.items():
            is_largest = factor == stored.largest
            for nesting, cluster in zip(own, stored.others if is_largest else stored.clusters, strict=True):
                nesting.add(block.of_kept(block.group if is_largest else block.codes[factor]), keys[cluster])
        return list(keys.values())

    def _means(self, partition: PanelPart, effects: ndarray) -> ndarray:
        """Of each group's moves, weighted by the curvature."""
        sums, curvatures = np.zeros((len(effects), len(self.bread))), np.zeros(len(effects))
        for block in partition:
            curvature = block.rows.weighted(
                fitted(block, self._panel, self._coefficients, effects)[1].curvature[0]
            )
            Gradients.dense(curvature, block.rows.matrix.times(self.bread)).add_to(sums, block.group)
            curvatures += np.bincount(block.group, curvature, len(effects))
        return np.divide(sums.T, curvatures, out=np.zeros(sums.T.shape), where=curvatures > 0)

    def _totals(self, block: RowBlock, eta: ndarray, losses: Any) -> FitTotals:
        model, rows, family = self._panel.model, block.rows, self._panel.model.family
        y, weight, offset = (
            None if x is None else block.of_kept(x) for x in (block.y, rows.weight, rows.offset)
        )
        if y is None or not len(y):
            return FitTotals()
        null, gradient = NullRows.of(y, offset, weight), block.of_kept(losses.gradient[0])
        wanted = self._covariance.estimates_dispersion and not family.pearson_is_deviance
        loss, some = rows.weighted(losses.loss).sum(), slice(None, None, self._step)
        shown = (each for each in block.codes if each not in model.formula.absorbed)
        return FitTotals(
            len(y),
            null.weight.sum(),
            loss,
            rows.weighted(family.pearson(eta, block.y, losses)).sum() if wanted else 2 * loss,
            gradient @ gradient,  # which is the residual, with these links
            family.likelihood_constant(y, weight, self._covariance.frequency),
            level_rows={
                x: np.bincount(block.of_kept(block.codes[x]), minlength=len(model.levels[x.key]))
                for x in shown
            },
            null=[null.thinned(family, ROWS_A_BATCH)],
            calibration=[np.array([y[some] + gradient[some], y[some], null.weight[some]])],
        )


def infer(panel: PanelData, fit: Profiled, covariance: Covariance, rows: int, room: int) -> Inference:
    last, totals, stored = _LastPass(panel, fit, covariance, rows), FitTotals(), panel.stored
    count, keys, effects = 2 ** len(stored.clusters) - 1, [], []
    nestings, within = last.nestings(), np.ones(len(stored.others), bool)
    with contextlib.ExitStack() as stack:
        opened = partial(ClusterSums, len(last.bread), room // max(count, 1))
        every = [stack.enter_context(contextlib.closing(opened())) for _ in range(count)]
        for part in panel.map(last):
            for own, clusters, scores in part.blocks:
                totals.add(own)
                for sums, each in zip(every, clusters, strict=True):
                    sums.add(each, scores) if scores is not None else None
                totals.null = bounded_null(totals.null, panel.model.family)
            keys.append(part.keys)
            effects.append(part.effects)
            within &= np.array([each.holds for each in part.nestings.pop(stored.largest)], bool)
            for factor, others in part.nestings.items():
                for nesting, other in zip(nestings[factor], others, strict=True):
                    nesting.merge(other)
        meats = [each.meat() for each in every]
    nested = {factor for factor, each in nestings.items() if any(x.holds for x in each)}
    nested |= {stored.largest} if within.any() or len(stored.others) < len(stored.clusters) else set()
    return Inference(totals, np.concatenate(keys), np.concatenate(effects), meats, nested)


def covariance_of(
    inference: Inference, bread: ndarray, covariance: Covariance, count: float, parameters: float, nested: int
) -> tuple[ndarray, float]:
    """Of the shown coefficients, with the dispersion. `bread` is their part of the inverse Hessian."""
    totals, spare = inference.totals, count - parameters if count > parameters else np.nan
    dispersion = totals.pearson / spare if covariance.estimates_dispersion else 1.0
    if inference.meats:
        return corrected_meat(inference.meats, count, parameters - nested, fewest=True), dispersion
    if covariance.sandwich:
        return totals.meat * covariance.correction(count, parameters), dispersion
    return bread * (dispersion if covariance.estimates_dispersion else (count - 1) / spare), dispersion
