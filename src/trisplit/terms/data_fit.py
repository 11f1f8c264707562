"""Smooth terms that fit a linear model to rows of data."""

import functools
from collections.abc import Callable

import numpy as np

from trisplit._checks import (
    Array,
    ArrayLike,
    MatrixLike,
    Shape,
    non_negative_array,
    positive,
    real_array,
    real_or_complex,
)
from trisplit._linalg import DOUBLE, eigh
from trisplit.linalg.clock import READ
from trisplit.linalg.complex import as_pairs
from trisplit.linalg.derivatives import Jacobian
from trisplit.linalg.linear_maps import LinearMap
from trisplit.linalg.matrix import Matrix
from trisplit.terms import losses
from trisplit.terms.base import Composition, Expression, Scaled, Sum
from trisplit.terms.complex import Whole, holds_complex
from trisplit.terms.composition import Composed, composed_on_pairs, hessian_through
from trisplit.terms.distributed import DistributedRows, as_dask, gathered
from trisplit.terms.function import Function, Minorant, StepSize
from trisplit.terms.incremental import is_worth_narrowing, updated_products
from trisplit.terms.losses import Loss, PredictionLoss, weighted
from trisplit.terms.term import Term

Gradient = Callable[[Array], Array]

_LARGEST_GRAM = 2000  # Columns. Beyond it AᵀA is too slow to decompose for a prox.
_ROUND_TRIP = 0.02  # Seconds, to a cluster and back.
_SURE_CALLS = 4  # Of the gradient, that any run makes to find its step.
_COLUMNS_PER_GRADIENT = 40  # Forming AᵀA takes as long as a gradient for every 40 columns.


class _DataFit(Term):
    """Σ weightsᵢ loss(aᵢᵀx, targetᵢ). A is dense, sparse, a linear operator, or a Dask array."""

    smooth = True
    proximable = False
    shape: Shape

    def __init__(
        self,
        A: MatrixLike,
        target: Array,
        name: str,
        loss: Loss,
        weights: ArrayLike | None,
        outputs: Shape | None = None,
    ) -> None:
        spread = as_dask(A)
        self._matrix = Matrix(A, "A", allow_complex=isinstance(loss, losses.SquaredError)) if spread is None else None
        rows, columns = DistributedRows.shape_of(spread) if self._matrix is None else self._matrix.data.shape
        in_shape = (columns,) if self._matrix is None else self._matrix.in_shape
        if self._matrix is not None and target.ndim > 1 and len(target) != rows and target.size == rows:
            # An image as the target of an operator on flattened images.
            in_shape = target.shape if rows == columns and len(in_shape) == 1 else in_shape
            target = target.ravel()
        if target.ndim not in (1, 2) or len(target) != rows:
            raise ValueError(f"A has {rows} rows, but {name} has shape {target.shape}")
        if weights is not None:
            weights = non_negative_array(gathered(weights), "weights")
            if weights.shape != (rows,):
                raise ValueError(f"A has {rows} rows, but weights has shape {weights.shape}")
        self._dtype = np.dtype(np.float32 if (self._matrix or A).dtype == np.float32 else np.float64)
        if np.iscomplexobj(target) or (self._matrix and self._matrix.is_complex):
            if self._matrix is None:
                raise TypeError(f"{name} must hold real numbers when A is a Dask array")
            self._dtype = np.result_type(self._matrix.dtype, np.complex64)
        self.precision = DOUBLE if self._matrix is None else self._matrix.precision
        target, weights = (
            target.astype(np.result_type(target, float), copy=False),
            None if weights is None else weights.astype(float),
        )
        outputs = target.shape[1:] if outputs is None else outputs
        self._coefficients: Shape = (columns, *outputs)
        self.shape = self._coefficients if outputs else in_shape
        self._maps: dict[Shape, LinearMap] = {}
        self._outer = PredictionLoss(loss, target, weights)
        self._data = self._matrix or DistributedRows(spread, loss, target, weights)
        self.constant_hessian, self.exact_minorants = self._outer.constant_hessian, self._matrix is None

    def _check_shape(self, shape: Shape) -> None:
        if len(self._coefficients) > 1 or np.prod(shape) != self._coefficients[0]:
            super()._check_shape(shape)

    @functools.cached_property
    def lipschitz(self) -> float | None:
        bound = self._outer.loss.curvature
        return float(bound * self._data.squared_norm(self._outer.weights)) if bound < np.inf else None

    def value_at(self, x: Array) -> float:
        coefficients = x.reshape(self._coefficients)
        if isinstance(self._data, DistributedRows):
            return self._data.value(coefficients)
        return self._outer.value_at(self._data.times(coefficients))

    def gradient_at(self, x: Array) -> Array:
        coefficients = x.reshape(self._coefficients)
        if isinstance(self._data, DistributedRows):
            return self._data.gradient(coefficients).reshape(x.shape)
        slopes = self._outer.gradient_at(self._data.times(coefficients))
        return self._data.transposed_times(slopes).reshape(x.shape)

    def hessian_at(self, x: Array) -> Jacobian:
        if isinstance(self._data, DistributedRows):
            return self._data.hessian(x.reshape(self._coefficients))
        return hessian_through(self._outer, self._map(self._data, x.shape), x)

    def minorant(self, x: Array, move: Array) -> Minorant:
        if isinstance(self._data, Matrix):
            return super().minorant(x, move)
        slope, conjugate, magnitude = self._data.minorant(
            x.reshape(self._coefficients), move.reshape(self._coefficients)
        )
        return Minorant(slope.reshape(x.shape), conjugate, magnitude.reshape(x.shape))

    def _map(self, matrix: Matrix, shape: Shape) -> LinearMap:
        if shape not in self._maps:
            K, predictions = matrix.acting_on(shape), (matrix.rows, *self._coefficients[1:])
            self._maps[shape] = K if K.out_shape == predictions else K.reshaped(predictions)
        return self._maps[shape]

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_maps": {}}  # Closures do not pickle.

    def _running_gradient(self) -> Gradient | None:
        if self._matrix is None or not is_worth_narrowing(self._matrix):
            return None
        times, transposed_times = updated_products(self._matrix)

        def gradient(x: Array) -> Array:
            return transposed_times(self._outer.gradient_at(times(x.reshape(self._coefficients)))).reshape(x.shape)

        return gradient

    @functools.cached_property
    def _column_squares(self) -> Array | None:
        return self._data.column_squares(self._outer.weights)

    def curvature(self, shape: Shape) -> Array | float | None:
        if self._column_squares is None or self._outer.loss.curvature == np.inf:
            return self.lipschitz
        squares = self._outer.loss.curvature * self._column_squares
        return squares[:, None] if len(self._coefficients) > 1 else squares.reshape(shape)

    def _rows(self, shape: Shape) -> Composition | None:
        return None if self._matrix is None else Composition(self._outer, self._map(self._matrix, shape))

    def _recession(self, shape: Shape) -> Expression | None:
        K = self._map(self._data, shape) if isinstance(self._data, Matrix) else self._data.as_map(shape)
        return Composed(self._outer._recession(K.out_shape), K)

    def restricted(self, kept: Array, shape: Shape) -> Expression | None:
        rows = self._rows(shape)
        return Composed(rows.outer, rows.K.on_columns(kept)) if rows and rows.K.has_columns else None

    def cost(self, shape: Shape) -> float:
        return 2 * READ * self._outer.target.size * self._coefficients[0] + _ROUND_TRIP * (self._matrix is None)


def running_gradient(term: Function) -> Gradient | None:
    """A quicker gradient for one run of iterates, which is not quite exact, if the term's data allow one."""
    if isinstance(term, Sum):
        quick = [running_gradient(part) for part in term.terms]
        gradients = [gradient or part.gradient_at for gradient, part in zip(quick, term.terms)]
        return (lambda x: np.asarray(sum(gradient(x) for gradient in gradients))) if any(quick) else None
    if isinstance(term, Scaled):
        inner = running_gradient(term.term)
        return None if inner is None else lambda x: term.factor * inner(x)
    return term._running_gradient() if isinstance(term, _DataFit) else None


def _signs(y: ArrayLike) -> Array:
    labels = real_array(gathered(y), "y", ndim=1)
    wrong = np.abs(labels) != 1
    if wrong.any():
        raise ValueError(f"y must hold -1 and +1, but holds {labels[wrong][0]:g}; for 0/1 labels pass 2*y - 1")
    return labels


class LeastSquares(_DataFit):
    """½ Σ weightsᵢ ‖aᵢᵀx − bᵢ‖². With a column of b for each of several outputs, x has one too.

    Parameters
    ----------
    A
        A dense or sparse matrix, or a linear operator, with a row for each sample.
    b
        A target for each row.
    weights
        A non-negative weight for each row; by default 1.

    Examples
    --------
    >>> LeastSquares([[1.0, 0.0], [0.0, 2.0]], [1.0, 0.0])([0.0, 1.0])
    2.5
    """

    def __init__(self, A: MatrixLike, b: ArrayLike, weights: ArrayLike | None = None) -> None:
        super().__init__(A, real_or_complex(gathered(b), "b"), "b", losses.SquaredError(), weights)
        matrix = self._matrix
        dense = matrix is not None and isinstance(matrix.data, np.ndarray) and not holds_complex(self)
        self.proximable = dense and self._coefficients[0] <= _LARGEST_GRAM
        # With more rows than columns AᵀA is cheaper to apply than A, once enough calls repay forming it.
        tall = self.proximable and len(self._outer.target) >= self._coefficients[0]
        self._calls_before_gram = self._coefficients[0] / _COLUMNS_PER_GRADIENT - _SURE_CALLS if tall else np.inf

    @functools.cached_property
    def _normal_equations(self) -> tuple[Array, Array]:
        outer, matrix = self._outer, self._matrix
        assert matrix is not None
        return matrix.gram(outer.weights), matrix.transposed_times(weighted(outer.target, outer.weights))

    @functools.cached_property
    def _decomposition(self) -> tuple[Array, Array]:
        return eigh(self._normal_equations[0])

    def strong_convexity(self) -> float:
        if not self.proximable:
            return 0.0
        values = self._decomposition[0]
        return float(values[0]) if values[0] > len(values) * DOUBLE * values[-1] else 0.0

    def gradient_at(self, x: Array) -> Array:
        self._calls_before_gram -= 1
        if self._calls_before_gram > 0:
            return super().gradient_at(x)
        gram, moment = self._normal_equations
        return np.asarray(gram @ x.reshape(self._coefficients) - moment).reshape(x.shape)

    def _running_gradient(self) -> Gradient | None:
        return super()._running_gradient() if self._calls_before_gram == np.inf else None

    def prox_at(self, v: Array, step: StepSize) -> Array:
        values, vectors = self._decomposition
        rotated = vectors.T @ (v.reshape(self._coefficients) + step * self._normal_equations[1])
        return np.asarray(vectors @ weighted(rotated, 1 / (1 + step * np.maximum(values, 0)))).reshape(v.shape)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        origin = self.prox_at(np.zeros(v.shape), step)
        return lambda direction: self.prox_at(direction, step) - origin  # The prox is affine.

    def _on_pairs(self, shape: Shape) -> Expression | None:
        if self._matrix is None:
            return None
        outer = PredictionLoss(self._outer.loss, as_pairs(self._outer.target), self._outer.weights)
        return Whole(composed_on_pairs(outer, self._map(self._matrix, shape), self._matrix))


class HuberLoss(_DataFit):
    """Σ weightsᵢ huber(aᵢᵀx − bᵢ), where huber(r) is r²/2 up to |r| = threshold and linear beyond.

    Parameters
    ----------
    A
        A dense or sparse matrix, or a linear operator, with a row for each sample.
    b
        A target for each row.
    threshold
        A positive number.
    weights
        A non-negative weight for each row; by default 1.

    Examples
    --------
    >>> HuberLoss([[1.0]], [0.0], threshold=1.0)([3.0])
    2.5
    """

    def __init__(self, A: MatrixLike, b: ArrayLike, threshold: float = 1.0, weights: ArrayLike | None = None) -> None:
        loss = losses.HuberError(positive(threshold, "threshold"))
        super().__init__(A, real_array(gathered(b), "b"), "b", loss, weights)


class Logistic(_DataFit):
    """Σ weightsᵢ log(1 + exp(−yᵢ aᵢᵀx)), for labels y = ±1.

    Parameters
    ----------
    A
        A dense or sparse matrix, or a linear operator, with a row for each sample.
    y
        A label for each sample.
    weights
        A non-negative weight for each row; by default 1.

    Examples
    --------
    >>> round(Logistic([[1.0]], [1])([0.0]), 4)
    0.6931
    """

    def __init__(self, A: MatrixLike, y: ArrayLike, weights: ArrayLike | None = None) -> None:
        super().__init__(A, _signs(y), "y", losses.LogisticError(), weights)


class SquaredHinge(_DataFit):
    """Σ weightsᵢ max(0, 1 − yᵢ aᵢᵀx)², for labels y = ±1.

    Parameters
    ----------
    A
        A dense or sparse matrix, or a linear operator, with a row for each sample.
    y
        A label for each sample.
    weights
        A non-negative weight for each row; by default 1.

    Examples
    --------
    >>> SquaredHinge([[1.0]], [-1])([1.0])
    4.0
    """

    def __init__(self, A: MatrixLike, y: ArrayLike, weights: ArrayLike | None = None) -> None:
        super().__init__(A, _signs(y), "y", losses.SquaredHingeError(), weights)


class Multinomial(_DataFit):
    """Σ weightsᵢ (log Σₖ exp(aᵢᵀXₖ) − aᵢᵀX_yᵢ), for classes y = 0, 1, …; X has a column for each class.

    Parameters
    ----------
    A
        A dense or sparse matrix, or a linear operator, with a row for each sample.
    y
        A label for each sample.
    weights
        A non-negative weight for each row; by default 1.

    Examples
    --------
    >>> round(Multinomial([[1.0], [2.0]], [0, 1])([[0.0, 0.0]]), 4)
    1.3863
    """

    def __init__(self, A: MatrixLike, y: ArrayLike, weights: ArrayLike | None = None) -> None:
        labels = real_array(gathered(y), "y", ndim=1)
        if labels.min() < 0 or labels.max() < 1 or (labels % 1).any():
            raise ValueError("y must hold the class numbers 0, 1, 2, …, with at least two classes")
        super().__init__(A, labels, "y", losses.CrossEntropy(), weights, (int(labels.max()) + 1,))


class Poisson(_DataFit):
    """Σ weightsᵢ (exp(aᵢᵀx) − countsᵢ·aᵢᵀx), the negative log-likelihood of Poisson regression up to a constant.

    Parameters
    ----------
    A
        The rows aᵢ: dense, sparse, a linear operator, or a Dask array.
    counts
        One for each row, non-negative. They need not be whole numbers.
    weights
        One for each row, non-negative. For counts over exposures t, give the rates counts/t with the weights t.

    Examples
    --------
    >>> Poisson([[1.0], [2.0]], [3, 0]).gradient([0.0])
    array([0.])
    """

    def __init__(self, A: MatrixLike, counts: ArrayLike, weights: ArrayLike | None = None) -> None:
        super().__init__(A, non_negative_array(gathered(counts), "counts"), "counts", losses.PoissonError(), weights)
