"""A low-rank model of the columns, by matrix completion."""

from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit._errors import DataWarning, recast
from trisplit._linalg import svd
from trisplit.problems.completion.complete import complete_matrix
from trisplit.solve.options import Keywords
from trisplit.solve.result import was_interrupted

_FEWEST_CELLS = 5  # With fewer, no penalty can be chosen.
_BATCH = 2**22  # Entries that are worked on together.


class Components(NamedTuple):
    """For the completion USVᵀ, ``vectors`` is √S·Vᵀ."""

    vectors: Array
    penalty: float
    n_iter: int

    def fill(self, table: Array) -> Array:
        """Each row is uᵀ·vectors, for the u that minimises ½‖observed error‖² + ½·penalty·‖u‖²."""
        gaps, vectors = np.isnan(table), self.vectors
        filled, wanted = np.where(gaps, 0.0, table), np.flatnonzero(gaps.any(axis=1))
        step, ridge = max(_BATCH // max(vectors.size, 1), 1), self.penalty * np.eye(len(vectors))
        for rows in (wanted[start : start + step] for start in range(0, len(wanted), step)):
            grams = (vectors * ~gaps[rows, None]) @ vectors.T + ridge
            scores = np.linalg.solve(grams, (filled[rows] @ vectors.T)[..., None])[..., 0]
            filled[rows] = np.where(gaps[rows], scores @ vectors, filled[rows])
        return filled


def fit_components(table: Array, penalty: float | None, keywords: Keywords) -> Components:
    count = np.count_nonzero(~np.isnan(table))
    if not count:
        return Components(table[:0], penalty or 1.0, 0)
    with recast(DataWarning, None):  # Empty rows and columns are ordinary here.
        result = complete_matrix(
            table, penalty=penalty or (1.0 if count < _FEWEST_CELLS else None), biases=False, **keywords
        )
    if was_interrupted(result):
        raise KeyboardInterrupt
    _, values, right = svd(np.asarray(result.x))
    return Components(np.sqrt(values[: result.rank, None]) * right[: result.rank], result.penalty, result.n_iter)
