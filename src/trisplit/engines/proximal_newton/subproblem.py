"""The quadratic model of a data fit on some columns, minimised together with the penalty."""

import math

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dpotrf

from trisplit._checks import Array, Entries
from trisplit.engines.proximal_newton.loops import descend_on_face, sweep_columns, sweep_hessian
from trisplit.linalg.clock import CALL, DENSE_FLOP, READ, SPARSE_FLOP
from trisplit.linalg.linear_maps import SPARSE_READS, column_squares, dense
from trisplit.model.separable_fit import Penalty

_REGULARISATION = 1e-11  # Of the diagonal. It keeps a singular Hessian's factor clear of its rounding.
_ROUNDS = 40  # Of sweeps and a Newton step. The next model goes on from wherever they end.
_FEWEST_SWEEPS, _ENTRIES_PER_SWEEP = 4, 30  # A factorisation costs about one sweep for every 30 entries.
_CACHED_ENTRIES = 2**16  # A block of rows that stays in the processor's cache.
_MOST_SPARSE_SWEEPS = 2000
_MEMORY = 5  # Sweeps from one extrapolation to the next.
_SPARSE_SET_UP, _SPARSE_PRODUCT = 1000 * CALL, 10 * SPARSE_FLOP  # SciPy's product of matrices, and each term in it.
_LARGEST_HESSIAN = 3000  # Rows.


def _gram(columns: Entries, weights: Array) -> Array:
    """CWCᵀ, where C has a row for each column of the data."""
    if not isinstance(columns, np.ndarray):
        return dense(columns @ (scipy.sparse.diags_array(weights) @ columns.T))
    if weights.min() == weights.max():
        return np.asarray(weights[0] * (columns @ columns.T))
    width, roots = max(len(columns), _CACHED_ENTRIES // len(columns)), np.sqrt(weights)
    blocks = (columns[:, i : i + width] * roots[i : i + width] for i in range(0, len(weights), width))
    return np.asarray(sum(block @ block.T for block in blocks))


def _or_typical(curvatures: Array) -> Array:
    """An entry with no curvature moves as far as a typical one would."""
    return np.where(curvatures > 0, curvatures, curvatures.mean() or 1.0)


def _extrapolated(past: Array) -> Array:
    """Anderson's: the mix of the iterates whose mix of moves is shortest."""
    moves = np.diff(past, axis=0)
    gram = moves @ moves.T
    shares = np.linalg.solve(gram + (_REGULARISATION * gram.trace() or 1.0) * np.eye(len(gram)), np.ones(len(gram)))
    return np.asarray(past[-1] + shares @ (past[1:] - past[-1]) / shares.sum())


class Subproblem:
    """The Hessian is kept for as long as the rows' curvatures stay, and grows with the set of columns."""

    def __init__(self, by_columns: Entries) -> None:
        self._all = by_columns
        self._entries, self._columns = np.zeros(0, np.intp), by_columns[:0]
        self._kept: tuple[Array, Array, Array] | None = None  # The entries and the weights, with their Hessian.

    def choose(self, entries: Array) -> None:
        """They are in order."""
        if not np.array_equal(entries, self._entries):
            columns = self._all if len(entries) == self._all.shape[0] else self._all[entries]
            self._entries, self._columns = entries, columns.astype(float, copy=False)

    def image(self, move: Array) -> Array:
        return np.asarray(self._columns.T @ move)

    def gradient(self, slopes: Array) -> Array:
        return np.asarray(self._columns @ slopes)

    def _hessian(self, weights: Array) -> Array:
        entries, columns = self._entries, self._columns
        if self._kept is None or self._kept[1] is not weights or not isinstance(columns, np.ndarray):
            hessian = _gram(columns, weights)
        else:
            places = np.minimum(np.searchsorted(self._kept[0], entries), len(self._kept[0]) - 1)
            new = np.flatnonzero(self._kept[0][places] != entries)
            hessian = self._kept[2].take(places, 0).take(places, 1)
            hessian[new] = block = (columns[new] * weights) @ columns.T
            hessian[:, new] = block.T
        np.fill_diagonal(hessian, _or_typical(hessian.diagonal()))
        self._kept = entries, weights, hessian
        return hessian

    def _sweeps_worth_a_hessian(self) -> int:
        size, columns = len(self._entries), self._columns
        if size > _LARGEST_HESSIAN:
            return _MOST_SPARSE_SWEEPS
        cost = _SPARSE_SET_UP + _SPARSE_PRODUCT * np.sum(np.bincount(columns.indices) ** 2.0) + DENSE_FLOP * size**3
        return int(min(_FEWEST_SWEEPS + cost / (READ * SPARSE_READS * (columns.nnz + 1)), _MOST_SPARSE_SWEEPS))

    def _swept(
        self, x: Array, slopes: Array, weights: Array, penalty: Penalty, wanted: float
    ) -> tuple[Array, Array, float]:
        """x, its slopes and the residual after sweeps of sparse columns, extrapolated (Bertrand and Massias, 2021)."""
        columns, table, past, residual = self._columns, np.array(penalty), [x], math.inf
        rows, entries = np.array([slopes, weights]), np.array([x, _or_typical(column_squares(columns.T, weights))])
        parts = columns.indptr.astype(np.uint64), columns.indices.astype(np.uint32), columns.data
        for _ in range(self._sweeps_worth_a_hessian()):
            if (residual := sweep_columns(parts, rows, entries, table)) <= wanted:
                break
            past.append(x := entries[0].copy())
            if len(past) > _MEMORY:
                trial = np.clip(_extrapolated(np.array(past)), penalty.lower, penalty.upper)
                change = self.image(trial - x)
                if (rows[0] + 0.5 * weights * change) @ change + penalty.value(trial) < penalty.value(x):
                    entries[0], rows[0] = trial, rows[0] + weights * change
                past = [entries[0].copy()]
        return entries[0], rows[0], residual

    def minimiser(
        self, x: Array, slopes: Array, weights: Array, gradient: Array, penalty: Penalty, wanted: float
    ) -> Array:
        """From x, where the fit has these slopes and curvatures in its rows, and this gradient in the entries."""
        table, x = np.array(penalty), x.copy()
        if not isinstance(self._columns, np.ndarray):
            x, slopes, residual = self._swept(x, slopes, weights, penalty, wanted)
            if residual <= wanted or len(x) > _LARGEST_HESSIAN:
                return x
            gradient = self.gradient(slopes)
        hessian, gradient = self._hessian(weights), gradient.copy()
        for _ in range(_ROUNDS):
            if (
                sweep_hessian(hessian, gradient, x, table, _FEWEST_SWEEPS + len(x) // _ENTRIES_PER_SWEEP, wanted)
                <= wanted
            ):
                break
            _newton_step(hessian, gradient, x, penalty)
        return x


def _newton_step(hessian: Array, gradient: Array, x: Array, penalty: Penalty) -> None:
    """On the entries that are at no bound or kink. It changes x and the gradient."""
    least, most = penalty.subdifferential(x)
    free = np.flatnonzero(least == most)
    if not len(free):
        return
    own, moved, block = penalty.on(free), x[free], hessian.take(free, 0).take(free, 1)
    block.flat[:: len(free) + 1] = block.diagonal() * (1 + _REGULARISATION) + own.quadratic
    factor, failure = dpotrf(block.T, lower=True, overwrite_a=True)
    if failure:
        return
    has_kink = own.left < own.right
    lowest = np.where(has_kink & (moved > own.kink), np.maximum(own.kink, own.lower), own.lower)
    highest = np.where(has_kink & (moved < own.kink), np.minimum(own.kink, own.upper), own.upper)
    descend_on_face(factor.T, -gradient[free] - least[free], moved, lowest, highest)
    move = np.zeros(len(x))
    move[free], x[free] = moved - x[free], moved
    gradient += hessian @ move
