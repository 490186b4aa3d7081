"""One model on one sample, with what the scan found of it exactly."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy import ndarray

from streamsub.covariance.base import Covariance
from streamsub.design.compact import Square, submatrix
from streamsub.design.frame import ModelFrame
from streamsub.design.model import Model
from streamsub.errors import DataError
from streamsub.estimators.separation import flag_separation
from streamsub.lazy import cached_property
from streamsub.objective.calibration import Calibration
from streamsub.objective.cells import CellCounts
from streamsub.objective.control_variate import ControlVariate
from streamsub.objective.expansion import Expansion
from streamsub.objective.linear_algebra import dependent_columns
from streamsub.objective.loss import Objective, Smooth
from streamsub.objective.moments import Moments
from streamsub.objective.null_model import NullRows
from streamsub.objective.set_aside import Counts, SetAside
from streamsub.objective.subspace import Subspace
from streamsub.objective.variance import StratifiedVariance
from streamsub.objective.weighted_design import WeightedDesign
from streamsub.penalties.base import Penalties
from streamsub.sampling.rows import Sample
from streamsub.solvers import Solution, minimise


@dataclass(frozen=True)
class FitInputs:
    design: WeightedDesign
    variance: StratifiedVariance
    covariance: Covariance
    penalty: Penalties
    count: float  # observations in the data: its rows, or the sum of their frequencies
    exact: Moments  # at the latest anchor, or at any point where there is none
    chunk: ndarray  # of each row
    counts: Counts | None
    cells: CellCounts
    frame: ModelFrame  # of the sample
    null: NullRows  # that stand for all the data
    expansions: Sequence[Expansion] = ()  # none where the sample is the whole data
    # The same model with further certainty units after the sample's rows, and without expansions.
    joined: Callable[[Sample], "FitInputs"] | None = None
    calibration: Calibration | None = None  # that the design's weights have had
    allowed_aic_error: float = np.inf  # from sampling
    _asides: dict[bytes, SetAside] = field(default_factory=dict)

    @property
    def model(self) -> Model:
        return self.design.model

    @property
    def pilot_estimate(self) -> ndarray | None:
        return self.expansions[0].anchor.coefficients if self.expansions else None

    @cached_property
    def penalties(self) -> tuple[Smooth, ...]:
        return self.penalty.on(self.model, self.exact.weight)

    def control_variate(self, expansion: Expansion) -> ControlVariate:
        certain = ~self.variance.random
        return ControlVariate(
            self.design, certain, self.chunk, self.covariance.wanted, self.penalties, expansion
        )

    def calibrated(self, expansion: Expansion, rough: bool = False) -> "FitInputs":
        """With the weights that suit these exact sums."""
        plain = self
        if self.calibration is not None:
            plain = replace(self, design=self.design.reweighted(1 / self.calibration.ratio), calibration=None)
        if (found := Calibration.of(plain.control_variate(expansion), rough)) is None:
            return plain
        return replace(plain, design=plain.design.reweighted(found.ratio), calibration=found)

    def residuals(self, values: ndarray) -> ndarray:
        """Weighted values, as they bear on the sampling variance of their total."""
        return (
            values if self.calibration is None else self.calibration.residuals(values * self.variance.random)
        )

    def gradient_variance(self, gradient: ndarray) -> Square:
        if self.calibration is None:
            return self.variance.of_gradient(self.design.rows.matrix, gradient)
        return self.calibration.gradient_variance(
            self.model, self.design.rows.matrix, gradient * self.variance.random
        )

    def set_aside(self, space: Subspace) -> SetAside:
        """A penalty gives every level an estimate."""
        counts = None if self.penalties else self.counts
        if (key := space.kept.tobytes() if counts and counts.one_sided else b"") not in self._asides:
            self._asides[key] = SetAside.of(self.design, counts, space.kept)
        return self._asides[key]

    def objective(self, space: Subspace, near: ndarray, *corrections: Smooth) -> Objective:
        """Directions that only rows set aside have a say on are held as they are in `near`."""
        design, aside = self.design, self.set_aside(space)
        held: list[Smooth] = [*corrections, *aside.pinned_at(near)]
        return Objective(self.model, design.rows, design.total_weight, held, self.penalties, aside.push)

    def solve(self, objective: Objective, start: ndarray, space: Subspace, **rules: Any) -> Solution | None:
        return minimise(objective, start, space, self.design.loss_scale, **rules)

    def checked(self, solution: Solution | None, space: Subspace) -> Solution | None:
        """With separation flagged. A penalty rules it out."""
        return (
            solution if solution is None or self.penalties else flag_separation(self.design, solution, space)
        )

    def estimable(self, kept: ndarray | None = None) -> Subspace:
        """The subspace of the kept columns, less those that earlier ones explain in the data."""
        design, space = self.design, self.design.subspace(kept)
        if self.penalties:
            return space
        first = np.arange(space.kept.sum())

        def dependent(gram: Square) -> ndarray:
            return dependent_columns(submatrix(space.restrict(design.for_each_predictor(gram)), first))

        found = dependent(design.robust_gram)
        if found.any() and self.expansions:
            # Columns may differ only in rows that the sample lacks. The information is never indefinite.
            gram = submatrix(self.exact.information, np.arange(self.model.width))
            sizes = np.abs(gram.diagonal()) / design.scale**2
            found &= dependent(design.robust_gram + gram / max(np.median(sizes) or 1.0, sizes[0]))
        if not found.any():
            return space
        usable = space.kept.copy()
        usable[np.flatnonzero(usable)[found]] = False
        if not usable.any():
            raise DataError(f"Every column of {self.model.formula.text!r} is zero in the rows used.")
        return design.subspace(usable)

    def fit_sample(self, space: Subspace, guess: ndarray | None = None) -> Solution | None:
        """Minimise the weighted loss of the sample."""
        design = self.design
        starts = [design.null] if guess is None else [guess, design.null]
        start = design.best_of(*design.projections(starts, space))
        objective = self.objective(space, start)
        first = self.checked(self.solve(objective, start, space), space)
        # The loss need not be convex, and a few far rows can make a second minimum near the start.
        if (guess is None and not self.model.family.canonical) or self.is_stalled(first):
            return self.better(first, objective, self.central_fit(space, start), space)
        return first

    def is_stalled(self, solution: Solution | None) -> bool:
        """A far row that is fitted ever better looks like separation, until its curvature has gone."""
        return (solution is None or bool(solution.diverging.any())) and self.design.has_far_rows

    def central_fit(self, space: Subspace, start: ndarray) -> Solution | None:
        """Of the sample without its far rows."""
        central = replace(self.objective(space, start), weight=self.design.central_weight)
        return self.solve(central, start, space, loose=True)

    def better(
        self,
        first: Solution | None,
        objective: Objective,
        start: Solution | None,
        space: Subspace,
        **rules: Any,
    ) -> Solution | None:
        second = start and self.checked(self.solve(objective, start.coefficients, space, **rules), space)
        return min(filter(None, (first, second)), key=lambda each: each.point.value, default=None)
