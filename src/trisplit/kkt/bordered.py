"""The KKT equations for a few dense columns beside many that are banded, as lifting a maximum or a sum gives.

The banded variables are eliminated first, which leaves a small dense system. A row that adds up many of them, such
as a cap on their total, would fill the band, so its multiplier joins the dense unknowns.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dgetrf, dgetrs, dpbtrf, dtbtrs

from trisplit._checks import Array
from trisplit.kkt.solver import KKTSolver
from trisplit.linalg.clock import CALL, DENSE_FLOP, PASS, Clock
from trisplit.linalg.derivatives import Derivative, Product
from trisplit.model.form import Form

_SHORT = 8  # Entries. A longer column or row is dense, and a wider band is not worth having.
_FILLED = 0.1  # Of the border. With less of it filled, a sparse factorisation is the quicker.
_NUDGE = 1e-14  # Of the band's diagonal. Without it rounding could leave a stiff chain indefinite.


class BorderedKKT(KKTSolver):
    name = "banded factorisations with a dense border"
    direct = True
    most_products = 100
    least_regularisation = 1e-10

    def __init__(self, form: Form, clock: Clock, weights: Sequence[Derivative], limit: float) -> None:
        """The cost is infinite if the structure is not there, or would cost more than ``limit``."""
        super().__init__(form, clock)
        self.cost, couplings = math.inf, [b.coupling[1] for b in form.atoms if b.coupling[1] is not None]
        if any(atom.opaque for atom in form.atoms) or not all(weight.is_diagonal for weight in weights):
            return
        if all(isinstance(matrix, np.ndarray) for matrix in couplings):
            return
        counts = sum((_column_counts(matrix) for matrix in couplings), np.zeros(form.size))
        self._border, self._band = np.flatnonzero(counts > _SHORT), np.flatnonzero(counts <= _SHORT)
        width, height = len(self._border), sum(matrix.shape[0] for matrix in couplings)
        cost = DENSE_FLOP * width**2 * (height + form.size) + 12 * PASS * width * (height + form.size) + 200 * CALL
        is_dense = counts[self._border].sum() > _FILLED * width * height
        if not (width > _SHORT and is_dense and len(self._band) and cost < limit):
            return
        K = scipy.sparse.vstack([scipy.sparse.csr_array(matrix) for matrix in couplings], "csr").astype(
            float, copy=False
        )
        banded, bordering = K[:, self._band], K[:, self._border]
        is_long = np.diff(banded.indptr) > _SHORT
        self._long, self._short = np.flatnonzero(is_long), np.flatnonzero(~is_long)
        if len(self._long) > width or not self._order_the_band(banded[self._short]):
            return
        self._thick = np.flatnonzero((np.diff(bordering.indptr) > 0) & ~is_long)
        banded = K[:, self._band]
        self._rows, self._links = bordering[self._thick].toarray(), banded[self._thick].T.tocsr()
        self._long_rows = bordering[self._long].toarray(), banded[self._long].toarray()
        self.cost, self.memory = cost, 32.0 * width * (height + form.size)

    def _order_the_band(self, rows: scipy.sparse.csr_array) -> bool:
        """Finds a narrow band, and the linear map from the rows' weights to its diagonals."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        order = reverse_cuthill_mckee(scipy.sparse.csr_array(abs(rows).T @ abs(rows)), symmetric_mode=True)
        rows, self._band = rows[:, order], self._band[order]
        pattern = (abs(rows).T @ abs(rows)).tocoo()
        reach, size = int((pattern.row - pattern.col).max(initial=0)), len(order)
        columns = rows.T.tocsr()
        self._diagonals = [columns[: size - k].multiply(columns[k:]).tocsr() for k in range(min(reach, _SHORT) + 1)]
        return reach <= _SHORT

    def _factorise(self, weights: Sequence[Derivative], regularisation: Array) -> tuple[Product, bool]:
        atoms, border, band = self.form.atoms, self._border, self._band
        on_rows = [w.diagonal[b.coupling[0]] for b, w in zip(atoms, weights) if b.coupling[1] is not None]
        row_weights, diagonal = np.maximum(np.concatenate(on_rows), 0), self._singles_diagonal(weights, regularisation)
        bands = np.zeros((len(self._diagonals), len(band)))
        for k, products in enumerate(self._diagonals):
            bands[k, : len(band) - k] = products @ row_weights[self._short]
        bands[0] = (1 + _NUDGE) * (bands[0] + diagonal[band])
        factor, failed = dpbtrf(bands, lower=True)
        if failed:
            return super()._factorise(weights, regularisation)

        roots, long_roots = np.sqrt(row_weights[self._thick]), np.sqrt(row_weights[self._long])[:, None]
        rows, (long_border, long_band) = self._rows * roots[:, None], (part * long_roots for part in self._long_rows)
        links = scipy.sparse.csr_array(
            (self._links.data * roots[self._links.indices], self._links.indices, self._links.indptr), self._links.shape
        )
        pulled = links @ rows
        pulled = dtbtrs(factor, np.hstack([pulled, long_band.T]) if len(long_band) else pulled, uplo="L")[0]
        size = len(border)
        corner = -(pulled.T @ pulled)
        corner[:size, :size] += rows.T @ rows + np.diag(diagonal[border])
        corner[size:, :size] += long_border
        corner[:size, size:] += long_border.T
        corner[size:, size:] -= np.eye(len(long_band))
        lengths = np.sqrt(np.abs(corner.diagonal()) + np.append(diagonal[border], np.ones(len(long_band))))
        lu, pivots, failed = dgetrf(corner / lengths / lengths[:, None])
        if failed:
            return super()._factorise(weights, regularisation)

        def inverse(right: Array) -> Array:
            forward = dtbtrs(factor, right[band], uplo="L")[0]
            reduced = -(forward @ pulled)
            reduced[:size] += right[border]
            solved, result = dgetrs(lu, pivots, reduced / lengths)[0] / lengths, np.empty(len(right))
            result[border], result[band] = (
                solved[:size],
                dtbtrs(factor, forward - pulled @ solved, uplo="L", trans="T")[0],
            )
            return result

        return inverse, False


def _column_counts(matrix: Array | scipy.sparse.csr_array) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.asarray(np.count_nonzero(matrix, axis=0))
    return np.bincount(matrix.indices, minlength=matrix.shape[1])
