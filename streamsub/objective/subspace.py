"""The coefficients that a fit may use: those of some of the user's columns."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import linalg, sparse

from streamsub.design.model import Model
from streamsub.errors import listing

# The map to the user's coefficients is nearly the identity. Below this size, dense products are still
# quicker.
_WIDTH_WORTH_SPARSE = 300


class Subspace:
    """The internal coefficients for which every user column that is not kept has the coefficient zero."""

    def __init__(self, model: Model, kept: ndarray, scale: ndarray) -> None:
        """`scale` is each internal column's usual size."""
        self.model, self.kept = model, kept
        self._basis: ndarray | None = None
        self._chosen: ndarray | None = None
        if kept.all():
            return
        classes = model.family.predictors
        if model.to_internal[np.ix_(~kept, kept)].any():
            # Orthonormal in order, so that the k-th direction still belongs to the k-th kept column.
            directions = linalg.qr(scale[:, None] * model.to_internal[:, kept], mode="economic")[0]
            self._basis = np.kron(np.eye(classes), directions / scale[:, None])
            self._dual = np.kron(np.eye(classes), directions * scale[:, None])
        else:
            self._chosen = np.flatnonzero(np.tile(kept, classes))

    @property
    def size(self) -> int:
        return int(self.kept.sum()) * self.model.family.predictors

    def names(self, chosen: ndarray) -> str:
        """The user's names of the columns that are chosen for any class."""
        return listing(
            np.array(self.model.layout.names)[chosen.reshape(-1, self.model.width).any(axis=0)], 12
        )

    def restrict(self, array: ndarray) -> ndarray:
        """A gradient or a Hessian, in this space's own coordinates."""
        if self._chosen is not None:
            return array[np.ix_(*[self._chosen] * array.ndim)]
        if self._basis is not None:
            return self._basis.T @ array if array.ndim == 1 else self._basis.T @ array @ self._basis
        return array

    def embed(self, array: ndarray) -> ndarray:
        """A step or a covariance in this space's coordinates, as internal coefficients."""
        if self._chosen is not None:
            whole = np.zeros((self.model.parameters,) * array.ndim)
            whole[np.ix_(*[self._chosen] * array.ndim)] = array
            return whole
        if self._basis is not None:
            return self._basis @ array if array.ndim == 1 else self._basis @ array @ self._basis.T
        return array

    def lift(self, hessian: ndarray) -> ndarray:
        """A Hessian in internal coefficients that restricts to this one."""
        if self._basis is None:
            return self.embed(hessian)
        return self._dual @ hessian @ self._dual.T

    @cached_property
    def _to_user(self) -> Any:
        single = self.model.to_user * self.kept[:, None]
        classes = self.model.family.predictors
        if self.model.parameters < _WIDTH_WORTH_SPARSE:
            return single if classes == 1 else np.kron(np.eye(classes), single)
        return sparse.kron(sparse.eye_array(classes), sparse.csr_array(single), format="csr")

    def to_user(self, array: ndarray) -> ndarray:
        """Internal coefficients, or each column of a matrix of them, as the user's."""
        return self._to_user @ array

    def covariance_to_user(self, covariance: ndarray) -> ndarray:
        return self.to_user(self.to_user(covariance).T)

    def variances(self, covariance: ndarray) -> ndarray:
        """Of the user's coefficients, given the covariance of the internal ones."""
        return np.maximum((self._to_user * self.to_user(covariance)).sum(axis=1), 0.0)
