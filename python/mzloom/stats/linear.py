"""One linear model, fitted to many rows of values that each have their own gaps."""

import numpy as np
from numpy.typing import NDArray

from mzloom import _core
from mzloom._frozen import frozen
from mzloom._native import pool

Floats = NDArray[np.float64]


@frozen
class Fits:
    estimates: Floats
    """By row and contrast; NaN where the row's values do not determine it."""
    unit_errors: Floats
    """Their standard errors, if the variance were 1."""
    variances: Floats
    degrees: Floats
    """Of freedom that each row's variance has."""


@frozen
class Design:
    """Values have a column for each observation, and NaN for the missing."""

    matrix: Floats
    blocks: NDArray[np.int64]
    """Observations with the same number, such as a subject's, have their own intercept."""
    contrasts: Floats
    """A row for each, with a weight for each column of the matrix."""
    shared: Floats | float = 0.0
    """By contrast: the variance that errors which observations have in common add to it, in units
    of one observation's."""

    def fit(self, values: Floats) -> Fits:
        found = _core.fit_rows(pool(), {"values": values.ravel()}, self._flat())
        estimates, errors = (
            found[name].reshape(-1, len(self.contrasts)) for name in ("estimates", "unit_errors")
        )
        return Fits(
            estimates, np.sqrt(errors**2 + self.shared), found["variances"], found["degrees"]
        )

    def without(self, contrasts: range) -> "Design":
        """The model in which these contrasts are zero."""
        weights = self.contrasts[contrasts]
        free = np.linalg.svd(weights)[2][np.linalg.matrix_rank(weights) :]
        matrix = np.column_stack([np.zeros(len(self.matrix)), self.matrix @ free.T])
        return Design(matrix, self.blocks, np.zeros((1, matrix.shape[1])))

    def shared_residuals(
        self, values: Floats, weights: Floats, bounds: NDArray[np.int64]
    ) -> Floats:
        """For the rows between each two `bounds`, the residuals that they have in common."""
        rows = {"values": values.ravel(), "weights": weights, "bounds": bounds}
        return _core.shared_residuals(pool(), rows, self._flat()).reshape(-1, len(self.blocks))

    def _flat(self) -> dict[str, NDArray[np.generic]]:
        return {
            "columns": self.matrix.T.ravel(),
            "blocks": self.blocks.astype(np.uint32),
            "contrasts": self.contrasts.T.ravel(),
        }
