"""An atom with the structure of its rows, which the scaling and the KKT solvers exploit."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from trisplit._checks import Array, Entries, Shape
from trisplit._linalg import DOUBLE, ROUNDING, cancelled, norm
from trisplit.linalg.derivatives import Derivative
from trisplit.linalg.equilibration import Coupling
from trisplit.linalg.linear_maps import SMALL, LinearMap
from trisplit.terms.atom import Atom
from trisplit.terms.decomposition import domain_atom
from trisplit.terms.function import Function, PiecewiseQuadratic, StepSize, value_off_domain

_LARGE = 2**18  # Entries. A dense matrix this large is not searched for structure, nor copied.
_SPARSE_SHARE = 0.1  # Of the entries, below which a dense matrix is handled as a sparse one.
_TYPICAL_COSINE = 0.5  # Between a column's absolute values and those of a multiplier.
_STEEP = 2.0**200  # A slope outside any dual ball, whose square is still finite.


class Singles(NamedTuple):
    """The rows of a matrix that hold one entry. They bound or penalise one variable each."""

    rows: Array | slice
    columns: Array | slice
    values: Array | float


class StructuredAtom(Atom):
    """Smooth terms act by their gradient, and others by their prox."""

    def __init__(self, term: Function, K: LinearMap | None, variable: Shape, precision: float | None = None) -> None:
        super().__init__(term, K, variable, precision)
        self.smooth, self._steepest, self._scaled = term.smooth, 0.0, self._last

    @staticmethod
    def of(atom: Atom) -> "StructuredAtom":
        return StructuredAtom(atom.term, atom.K, atom.variable, atom.precision)

    def with_term(self, term: Function) -> "StructuredAtom":
        """Another term of the same map."""
        return self if term is self.term else StructuredAtom(term, self.K, self.variable, self.precision)

    @functools.cached_property
    def domain(self) -> Function:
        return domain_atom(self).term

    def hessian(self, v: Array, penalty: StepSize) -> Derivative:
        """A smooth term's Hessian at v; or else that of the term's Moreau envelope, σ(I − the prox's derivative)."""
        if self.smooth:
            return Derivative.of(self.term.hessian_at(v), self.shape)
        factor = penalty.ravel() if isinstance(penalty, np.ndarray) else penalty
        return Derivative.of(self.term.prox_derivative(v, 1 / penalty), self.shape).affine(factor, -factor)

    @functools.cached_property
    def has_step_pattern(self) -> bool:
        return self.term.entrywise or self.term.step_pattern(np.ones(self.shape)) is not None

    def scaled(self, y: Array, share: float) -> Array:
        """share·y, whose product with Kᵀ is not taken again if that of y is at hand."""
        if y is not self._last[0]:
            return share * y
        self._last = self._scaled = share * y, share * self._last[1]
        return self._last[0]

    def forget_scaled(self) -> None:
        """A product that was scaled rounds otherwise than a fresh one."""
        if self._last[1] is self._scaled[1]:
            self._last = np.zeros(0), np.zeros(0)

    @functools.cached_property
    def matrix(self) -> Entries | None:
        """K's entries, if they are at hand, stored in whichever way is quicker."""
        if self.K is None or not self.K.explicit:
            return None
        matrix = self.K.matrix
        if not isinstance(matrix, np.ndarray):
            return matrix.toarray() if math.prod(matrix.shape) <= SMALL else matrix
        sample = matrix[:: max(1, len(matrix) // 16)]
        mostly_zero = matrix.size > SMALL and np.count_nonzero(sample) < _SPARSE_SHARE * sample.size
        return scipy.sparse.csr_array(matrix).astype(float) if mostly_zero else matrix

    @property
    def _is_searched(self) -> bool:
        if self.K is not None and self.K.is_stencil and self.size > _LARGE:
            return False
        return not self.is_large_fit and self.matrix is not None

    @property
    def is_large_fit(self) -> bool:
        """Whether it is a smooth term of a map whose entries are not worth a look."""
        return self.smooth and self.K is not None and (self.opaque or self.K.cost > _LARGE)

    @functools.cached_property
    def singles(self) -> Singles:
        if self.K is None:
            return Singles(slice(None), slice(None), 1.0)
        matrix, none = self.matrix if self._is_searched else None, np.zeros(0, np.intp)
        if matrix is None:
            return Singles(none, none, 1.0)
        if isinstance(matrix, np.ndarray):
            rows = np.flatnonzero(np.count_nonzero(matrix, axis=1) == 1)
            columns = (matrix[rows] != 0).argmax(axis=1)
            return Singles(rows, columns, matrix[rows, columns].astype(float))
        rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
        rows = rows[matrix.data[matrix.indptr[rows]] != 0]
        return Singles(rows, matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]])

    @functools.cached_property
    def coupling(self) -> tuple[Array | slice, Entries | None]:
        """The other rows, and their matrix: ``None`` if there are none, or K is an operator."""
        singles = self.singles.rows
        if isinstance(singles, slice) or len(singles) == self.size or self.matrix is None:
            return slice(0), None
        if not len(singles):
            return slice(None), self.matrix
        others = np.ones(self.size, bool)
        others[singles] = False
        return np.flatnonzero(others), self.matrix[others]

    @property
    def absorbs(self) -> bool:
        """Whether its multiplier can change one column of the dual residual and no other."""
        rows = self.singles.rows
        movable = not self.smooth or bool(np.any(self.row_curvature))
        return movable and (isinstance(rows, slice) or len(rows) > (0 if self.term.entrywise else self.size - 1))

    def absorbing(self, y: Array, residual: Array) -> Array:
        """y, changed on one single row for each column so as to cancel the residual there."""
        rows, columns, values = self.singles
        if isinstance(rows, slice) or isinstance(columns, slice):
            return cancelled(y, -residual, ROUNDING * DOUBLE)
        chosen, changed = np.unique(columns, return_index=True)[1], y.flatten()
        change = -residual.ravel()[columns[chosen]] / np.asarray(values)[chosen]
        changed[rows[chosen]] = cancelled(changed[rows[chosen]], change, ROUNDING * DOUBLE)
        return changed.reshape(y.shape)

    def clipped(self, x: Array, nearest: Array) -> Array:
        """x, changed so that its single rows take these values."""
        rows, columns, values = self.singles
        if isinstance(columns, slice):
            return nearest
        changed, wanted = x.flatten(), nearest.ravel()[rows]
        missed = changed[columns] * values != wanted
        changed[columns[missed]] = (wanted / values)[missed]
        return changed.reshape(x.shape)

    @functools.cached_property
    def is_linear(self) -> bool:
        return self.term.constant_hessian and self.row_curvature is not None and not np.any(self.row_curvature)

    @functools.cached_property
    def is_barrier(self) -> bool:
        """Whether it is infinite on the edge of its domain, as far as the point nearest to 0 shows."""
        if self.term.indicator or not (self.term.constrains and self.term.has_value):
            return False
        corner = self.domain.prox_at(np.zeros(self.shape), 1.0)
        return value_off_domain(self.term, self.domain.prox_at(corner - np.abs(corner).max(), 1.0)) == math.inf

    @property
    def steepens(self) -> bool:
        """Whether it is smooth with a typical curvature, but no bound on it."""
        return self.row_curvature is not None and self.term.entrywise and self.term.lipschitz is None

    @property
    def has_single_rows(self) -> bool:
        return isinstance(self.singles.rows, slice) or bool(len(self.singles.rows))

    @functools.cached_property
    def piecewise(self) -> PiecewiseQuadratic | None:
        return self.term.corners()

    @property
    def opaque(self) -> bool:
        return self.K is not None and not self.K.explicit

    @functools.cached_property
    def row_curvature(self) -> Array | float | None:
        return self.term.curvature(self.shape) if self.smooth else None

    @functools.cached_property
    def _row_weights(self) -> Array | float:
        curvature = self.row_curvature
        return 1.0 if curvature is None or not np.any(curvature) else curvature

    @functools.cached_property
    def column_squares(self) -> Array:
        """The diagonal of KᵀWK, flattened, where W bounds a smooth term's curvature and is otherwise 1."""
        if self.K is None:
            return np.ravel(self._row_weights + np.zeros(self.shape))
        return self.K.column_squares(self._row_weights)

    @functools.cached_property
    def _absolute(self) -> tuple[Entries, Entries] | None:
        if not self._is_searched:
            return None
        absolute = abs(self.matrix).astype(float, copy=False)  # type: ignore[arg-type]
        return absolute, absolute.T

    def adjoint_estimate(self, y: Array) -> Array:
        """|K|ᵀ|y|; or, where that takes a pass over a large matrix, about as much by the Cauchy–Schwarz inequality."""
        if self.K is None or self.K.is_sparse or (self.K.explicit and self.K.cost <= _LARGE):
            return self.adjoint_magnitude(y)
        weights = self._row_weights
        length = norm(y / np.sqrt(np.where(np.asarray(weights) > 0, weights, np.inf)))
        return np.reshape(np.sqrt(self.column_squares) * (_TYPICAL_COSINE * length), self.variable)

    def row_scaling(self, columns: Array) -> Array | float:
        """How far each row moves when every variable moves by its scale; one figure, unless the term is entrywise."""
        if self.K is None:
            scaling = columns
        elif self._absolute is not None:
            scaling = np.sqrt(self._absolute[0] ** 2 @ columns.ravel() ** 2).reshape(self.shape)
        else:
            scaling = self.image_magnitude(columns)
        typical = math.sqrt(np.mean(scaling**2)) or 1.0
        if self.term.entrywise or not self.has_step_pattern:
            return np.where(scaling > 0, scaling, typical) if self.term.entrywise else typical
        return np.asarray(self.term.step_pattern(scaling))

    def steepness(self, dual: Array, scaling: Array | float) -> float:
        """The longest subgradient seen so far."""
        self._steepest = max(self._steepest, norm(dual * scaling))
        return self._steepest

    def slopes(self) -> Array | None:
        """A smooth term's gradient at 0, if it surely has one; or the steepest slopes of a penalty."""
        zeros = np.zeros(self.shape)
        if self.smooth:
            everywhere = self.term.constant_hessian or self.term.exact_minorants or self.term.conjugate_near(zeros)
            return self.term.gradient_at(zeros) if everywhere and self.row_curvature is not None else None
        if self.piecewise is not None:
            return zeros + np.maximum(np.abs(self.piecewise.below), np.abs(self.piecewise.above))
        found = None if self.term.constrains else self.term.conjugate_near(zeros + _STEEP)
        return None if found is None else np.where(np.abs(found[0]) < math.sqrt(_STEEP), found[0], 0.0)

    def couplings(self) -> list[Coupling]:
        """What this atom says about the scales of the variables."""
        if self.smooth and (self.row_curvature is None or not np.any(self.row_curvature)):
            return []
        if self.smooth or not self.has_step_pattern or self.opaque:  # Its rows share one scale, so they count as one.
            return [Coupling(np.sqrt(self.column_squares)[None], self.size)]
        return [] if self.coupling[1] is None else [Coupling(self.coupling[1], 1)]
