"""The rank of Ax = b, and whether its redundant rows agree with the others."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from trisplit._checks import Array
from trisplit._errors import InfeasibleError
from trisplit._linalg import DOUBLE, norm, svd

_ROWS_CHECKED = 100  # Those that miss most.
_LOOSEST = 2e-5  # Of its levels, by which a row may miss, even in single precision.
_CANCELLATION = 1e4  # A level that was computed as Ax may have lost this many roundings of the others.
_BALANCING_SWEEPS = 8  # Each about halves the decades between the longest and the shortest column.


def _balancing(A: Array) -> tuple[Array, Array]:
    """Factors, as a column and a row, that even out the sizes of A's rows and of its columns."""
    roots, counts = np.sqrt(np.abs(A)), A != 0
    rows, columns = np.ones(A.shape[0]), np.ones(A.shape[1])
    for _ in range(_BALANCING_SWEEPS):
        rows = np.maximum(counts.sum(axis=1), 1) / np.where(counts.any(axis=1), roots @ columns, 1)
        columns = np.maximum(counts.sum(axis=0), 1) / np.where(counts.any(axis=0), rows @ roots, 1)
    return rows[:, None] ** 2, columns**2


class Equations(NamedTuple):
    """A truncated SVD of the equations, balanced first so that no unit makes a row look redundant."""

    rows: Array
    columns: Array
    matrix: Array  # rows · A · columns
    levels: Array  # rows · b
    left: Array
    values: Array
    right: Array

    @classmethod
    def of(cls, A: Array, b: Array) -> "Equations":
        rows, columns = _balancing(A.astype(float))
        matrix = A * rows * columns
        left, values, right = svd(matrix)
        # What the SVD's own rounding could leave of a zero, and what the rounding of A's entries could.
        noise = max(DOUBLE * max(A.shape) * values[0], 2 * float(np.finfo(A.dtype).eps) * norm(values))
        rank = int((values > noise).sum())
        return cls(rows, columns, matrix, b.reshape(len(b), -1) * rows, left[:, :rank], values[:rank], right[:rank])

    def rows_to_keep(self, precision: float) -> Array | None:
        """Independent rows, if the others differ from their combinations by rounding; ``None`` keeps them all.

        Rows are dropped and never mixed, so that a proof is about the user's own rows. It raises ``InfeasibleError``
        for a plain contradiction, and leaves a doubtful one to the solver.
        """
        basis, levels = self.left, self.levels
        if len(self.values) == len(levels):
            return None
        misses = np.abs(levels - basis @ (basis.T @ levels))
        worst = np.argsort(-misses.max(axis=1))[:_ROWS_CHECKED]
        combinations = -basis[worst] @ basis.T
        combinations[np.arange(len(worst)), worst] += 1
        excess = misses[worst] - min(math.sqrt(precision), _LOOSEST) * np.abs(combinations) @ np.abs(levels)
        rounding = max(_CANCELLATION * DOUBLE, 8 * precision)
        if norm(misses) > math.sqrt(precision) * norm(levels) or (excess > rounding * norm(levels)).any():
            raise InfeasibleError("Ax = b has no solution: some rows of A contradict each other")
        if not self.values.size or (precision == DOUBLE and norm(misses) <= len(levels) * DOUBLE * norm(levels)):
            return None
        solution = self.right.T @ (basis.T @ levels / self.values[:, None])
        sums = np.abs(combinations) @ (np.abs(self.matrix) @ np.abs(solution))
        if (excess > rounding * sums + len(levels) * DOUBLE * norm(levels)).any():
            return None
        return np.sort(scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: len(self.values)])
