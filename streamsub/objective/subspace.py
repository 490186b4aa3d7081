"""The coefficients that a fit may use: those of some of the user's columns."""

from typing import Any

import numpy as np
from numpy import ndarray
from scipy import linalg, sparse

from streamsub.design.compact import Compact, Square, congruent, for_each, selection, submatrix, times
from streamsub.design.model import Model
from streamsub.errors import listing
from streamsub.lazy import cached_property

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
        whole = model.to_internal
        rows = np.repeat(~kept, np.diff(whole.indptr))
        if whole.data[rows & kept[whole.indices]].any():
            columns = whole[:, np.flatnonzero(kept)]
            # Orthonormal in order, so that the k-th direction still belongs to the k-th kept column.
            directions = linalg.qr(scale[:, None] * columns.toarray(), mode="economic")[0]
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

    def restrict(self, array: Square) -> Square:
        """A gradient or a Hessian, in this space's own coordinates."""
        if self._chosen is not None:
            return array[self._chosen] if array.ndim == 1 else submatrix(array, self._chosen)
        if self._basis is not None:
            return self._basis.T @ array if array.ndim == 1 else self._basis.T @ array @ self._basis
        return array

    def embed(self, array: Square) -> Square:
        """A step or a covariance in this space's coordinates, as internal coefficients."""
        if self._chosen is not None:
            if isinstance(array, Compact):
                return congruent(selection(self._chosen, self.model.parameters), array)
            whole = np.zeros((self.model.parameters,) * array.ndim)
            whole[self._chosen if array.ndim == 1 else (self._chosen[:, None], self._chosen)] = array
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
        classes = self.model.family.predictors
        if self.model.parameters < _WIDTH_WORTH_SPARSE and not self.model.gram_shape.compact:
            return for_each(classes, self.kept[:, None] * self.model.to_user.toarray())
        single = sparse.diags_array(1.0 * self.kept) @ self.model.to_user
        return sparse.kron(sparse.eye_array(classes), single, format="csr")

    def to_user(self, array: Square) -> Square:
        """Internal coefficients, or each column of a matrix of them, as the user's."""
        return times(self._to_user, array)

    def covariance_to_user(self, covariance: Square) -> Square:
        return self.to_user(self.to_user(covariance).T)

    def variances(self, covariance: Square) -> ndarray:
        """Of the user's coefficients, given the covariance of the internal ones."""
        if isinstance(covariance, Compact):
            return np.maximum(self.covariance_to_user(covariance).diagonal(), 0.0)
        return np.maximum((self._to_user * self.to_user(covariance)).sum(axis=1), 0.0)
