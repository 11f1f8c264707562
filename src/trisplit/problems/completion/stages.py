"""A fit in stages. Each is one thresholding step, which sets the rank, and then steps on the factors at that rank.

The thresholding acts where factors are slow: on the smallest singular values, and on the directions outside Z in
which the residual is largest.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import dot, norm, singular_values, svd
from trisplit.engines.lbfgs import LBFGS
from trisplit.engines.splitting.map import Operators, State, splitting_map
from trisplit.engines.step import Step
from trisplit.linalg.linear_maps import lanczos
from trisplit.problems.completion.factors import Data, Descent, Point
from trisplit.problems.completion.observations import BIAS_RIDGE
from trisplit.problems.completion.passes import entries, sparse_times
from trisplit.problems.completion.thresholding import amplified, orthonormal

_SPARE = 16  # Directions outside Z that are followed. There are twice as many while nearly all of them get in.
_POWER_STEPS = 5
_UNWANTED = 0.95  # Of the penalty. Singular values below it are damped.
# The higher the rank, the dearer the steps on the factors, and the denser the edge of the residual's spectrum.
_RANK_PER_SPARE, _RANK_PER_DEGREE, _HIGHEST_DEGREE = 4, 20, 12
_SMALL = 0.1  # A singular value is small if the data's curvature in its factors is below this share of the penalty.
_TOO_LONG = 1.5  # A step that meets this many times the curvature that it expected is taken again.
_LARGE = 20_000  # Cells. From here on single precision pays, and a long memory does not.
_CELLS_PER_LINE = 4  # A row or column costs a step about as much as this many cells.
_MEMORY = {True: 3, False: 16}
_FRUGAL = 20
_EDGE, _LANCZOS_STEPS = 1e-4, 100
_BLUR = 1e-6  # Keeps directions distinct where the residual vanishes.


class Snapshot:
    """A balanced point with its residual, in double precision."""

    def __init__(self, data: Data, point: Point) -> None:
        self.point, self.values = point, _ = point.balanced()
        self.left, self.right = data.prior.rows.times(point.left), data.prior.columns.times(point.right)
        self.residual = self.at(data.cells.rows, data.cells.columns)
        np.subtract(data.values, self.residual, out=self.residual)

    def objective(self, penalty: float) -> float:
        squares = [dot(part, part) for part in self.point]
        return 0.5 * (dot(self.residual, self.residual) + penalty * sum(squares[:2]) + BIAS_RIDGE * sum(squares[2:]))

    def at(self, rows: Array, columns: Array) -> Array:
        left = np.column_stack([self.left, self.point.row_biases, np.ones(len(self.left))])
        right = np.column_stack([self.right, np.ones(len(self.right)), self.point.column_biases])
        return entries(left, right, rows, columns)


class Stages:
    """``snapshot`` is the point at the last stage's start, and ``norm`` is ‖Fᵀ·residual·F‖₂ there, from below."""

    def __init__(self, data: Data, point: Point | None = None) -> None:
        self.data, self._rng, sizes = data, np.random.default_rng(0), (data.prior.rows.size, data.prior.columns.size)
        self.point = point or Point(*(np.zeros((size, 0)) for size in sizes), *map(np.zeros, data.cells.shape))
        self._spare: Array = np.zeros((sizes[1], 0))
        self._is_large, self._wanted = len(data.values) + _CELLS_PER_LINE * sum(sizes) > _LARGE, 2 * _SPARE
        self._values = data.values.astype(np.float32) if self._is_large else data.values
        self.norm, self.is_growing, self.is_cut = 0.0, False, False
        self._pictured: Point | None = None
        self._descent: tuple[Descent, Array] | None = None

    def use_double(self) -> None:
        self._values = self.data.values

    def latest(self) -> Point:
        if self._descent is not None:
            self.point, self._descent = self._descent[0].point(self._descent[1]), None
        return self.point

    def _outside(self, bases: list[Array], residual: Array, penalty: float) -> list[Array]:
        """The largest singular vectors of Fᵀ·residual·F outside the bases, by power steps from the last stage's."""
        cells, sides, dtype = self.data.cells, self.data.prior[1:], residual.dtype

        def across(block: Array, to: int) -> Array:
            image = sides[to].transposed_times(sparse_times(cells, residual, sides[1 - to].times(block), bool(to)))
            return np.asarray(image - bases[to] @ (bases[to].T @ image))

        def cleaned(block: Array, axis: int) -> Array:
            if not self._is_large:
                block = block + _BLUR * (norm(block) or 1.0) / len(block) * self._rng.standard_normal(block.shape)
                block -= bases[axis] @ (bases[axis].T @ block)
            return orthonormal(block - bases[axis] @ (bases[axis].T @ block))

        width = min(self._wanted, *(len(basis) - basis.shape[1] for basis in bases))
        if width <= 0:
            return [basis[:, :0] for basis in bases]
        known = self._spare[:, : width - width // _SPARE].astype(dtype)  # Some always start afresh.
        right = np.hstack([known, self._rng.standard_normal((len(known), width - known.shape[1]), dtype)])
        unwanted, steps = (_UNWANTED * min(penalty, self.norm)) ** 2, _POWER_STEPS
        if unwanted > 0 and self._is_large:
            degree, steps = min(steps + len(self.snapshot.values) // _RANK_PER_DEGREE, _HIGHEST_DEGREE), 1
            right = amplified(lambda block: across(across(block, 0), 1), cleaned(right, 1), unwanted, degree)
        for _ in range(steps):
            right = cleaned(right, 1)
            left = across(right, 0)
            right = across(left, 1) - 0.5 * unwanted * right  # Centring the unwanted values on 0 doubles the rate.
        return [cleaned(left, 0), cleaned(right, 1)]

    def take_snapshot(self) -> Snapshot:
        if self.latest() is not self._pictured:
            self.snapshot = Snapshot(self.data, self.point)
            self.point = self._pictured = self.snapshot.point
        return self.snapshot

    def look(self, penalty: float) -> None:
        """Begin a stage."""
        snapshot, dtype = self.take_snapshot(), self._values.dtype
        residual = snapshot.residual.astype(dtype, copy=False)
        bases = [(factor / np.sqrt(snapshot.values)).astype(dtype) for factor in snapshot.point[:2]]
        self._bases = [np.hstack(pair) for pair in zip(bases, self._outside(bases, residual, penalty))]
        self._images = left, right = [side.times(basis) for side, basis in zip(self.data.prior[1:], self._bases)]
        self._core = (left.T @ sparse_times(self.data.cells, residual, right)).astype(float)
        self.norm = float(singular_values(self._core)[0])

    def threshold(self, penalty: float, most_rank: int, *, frugal: bool = False) -> State:
        """A forward–backward step on the part of Z that lies between the small and the spare directions.

        A ``frugal`` step leaves only so much room for values that the data hardly determine.
        """
        cells, (left, right), values = self.data.cells, self._images, np.zeros(len(self._core))
        values[: len(self.snapshot.values)] = self.snapshot.values
        curvatures = (left**2).T @ sparse_times(cells, np.ones(len(cells.values), left.dtype), right**2)
        small = curvatures.diagonal() * values < _SMALL * penalty
        small[-1] = True
        determined = int(np.count_nonzero(curvatures.diagonal() * values > penalty))
        room = max(min(most_rank, _FRUGAL + 2 * determined if frugal else most_rank) - int(np.count_nonzero(~small)), 0)
        part, found = np.ix_(small, small), list[Array]()

        def shrink(v: Array, step: float) -> Array:
            a, sizes, b = svd(v)
            found[:] = a, np.maximum(sizes - step * penalty, 0), b.T
            return np.asarray((a * found[1]) @ b)

        operators, curvature = (
            Operators(shrink, None, lambda _: -self._core[part]),
            float(curvatures[part].mean()) or 1.0,
        )
        while True:
            state = splitting_map(operators, np.diag(values[small]), 1 / curvature)
            change = entries(left[:, small] @ state.move.astype(left.dtype), right[:, small], cells.rows, cells.columns)
            if not dot(change, change) > _TOO_LONG * curvature * state.residual**2:
                break
            curvature = dot(change, change) / state.residual**2
        self.is_cut = bool(found[1][room:].any())
        found[1][room:] = 0
        kept, turned = found[1] > 0, [basis[:, small] @ turn for basis, turn in zip(self._bases, found[::2])]
        large = np.flatnonzero(~small)
        factors = [
            np.hstack([factor[:, large], new[:, kept] * np.sqrt(found[1][kept])])
            for factor, new in zip(self.point, turned)
        ]
        self.point, self._spare = self.point._replace(left=factors[0], right=factors[1]), turned[1][:, ~kept]
        has_spare = self._spare.shape[1] >= _SPARE // 4 or self.point.rank >= min(most_rank, *map(len, self._bases))
        self.is_growing = not has_spare and not (frugal and self.is_cut)
        share = 2 if self.is_growing else _RANK_PER_SPARE
        self._wanted = max(_SPARE * (1 + self.is_growing), self.point.rank // share)
        return state

    def full_norm(self, tol: float = _EDGE) -> float:
        """Of Fᵀ·residual·F, by Lanczos' method, which finds the edge of a dense spectrum far sooner."""
        (rows, columns), matrix = self.data.prior[1:], self.data.cells.sparse(self.snapshot.residual)

        def squared(vector: Array) -> Array:
            image = rows.times(rows.transposed_times(matrix @ columns.times(vector)))
            return columns.transposed_times(matrix.T @ image)

        return math.sqrt(lanczos(squared, (columns.size, 1), tol, _LANCZOS_STEPS))

    def descend(self, penalty: float, length: int) -> Iterator[Step]:
        """L-BFGS steps on the factors, to which the stopping test does not apply."""
        descent = Descent(self.data, self._values, penalty, self.latest())
        steps = LBFGS(descent, descent.start, _MEMORY[self._is_large], descent.precision).steps()
        for state in itertools.islice(steps, length):
            state.partial, self._descent = True, (descent, state.x) if state.accepted else self._descent
            yield state
