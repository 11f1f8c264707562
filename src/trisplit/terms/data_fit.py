"""Smooth terms that fit a linear model to rows of data."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from trisplit._checks import Array, Shape, non_negative_array, positive, real_array
from trisplit._linalg import DOUBLE, eigh
from trisplit.terms import losses
from trisplit.terms.base import QuadraticForm, Scaled, Step, Sum, Term
from trisplit.terms.distributed import DistributedRows, gathered, is_dask
from trisplit.terms.incremental import updated_products
from trisplit.terms.linear_maps import Matrix
from trisplit.terms.losses import Loss, weighted

Gradient = Callable[[Array], Array]

_LARGEST_GRAM = 2000


class _PredictionLoss(Term):
    """Σ weightsᵢ loss(zᵢ, targetᵢ), as a term of the predictions z."""

    smooth = True

    def __init__(self, loss: Loss, target: Array, weights: Array | None) -> None:
        self.loss, self.target, self.weights = loss, target, weights
        self._entrywise = not isinstance(loss, losses.CrossEntropy)

    @property
    def lipschitz(self) -> float:
        return self.loss.curvature * (1.0 if self.weights is None else float(self.weights.max()))

    def _value(self, x: Array) -> float:
        return float(weighted(self.loss.values(x, self.target), self.weights).sum(dtype=float))

    def _gradient(self, x: Array) -> Array:
        return weighted(self.loss.derivative(x, self.target), self.weights)

    def _prox(self, v: Array, step: Step) -> Array:
        return self.loss.prox(v, self.target, weighted(step + np.zeros(v.shape), self.weights))


class _DataFit(Term):
    """Σ weightsᵢ loss(aᵢᵀx, targetᵢ). A is dense, sparse, a linear operator, or a Dask array."""

    smooth = True
    _proximable = False
    shape: Shape

    def __init__(
        self, A: Any, target: Array, name: str, loss: Loss, weights: Any, outputs: Shape | None = None
    ) -> None:
        self._matrix = None if is_dask(A) else Matrix(A, "A")
        rows, columns = DistributedRows.shape_of(A) if self._matrix is None else self._matrix.data.shape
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
        self._precision = DOUBLE if self._matrix is None else self._matrix.precision
        target, weights = target.astype(float, copy=False), None if weights is None else weights.astype(float)
        outputs = target.shape[1:] if outputs is None else outputs
        self._coefficients: Shape = (columns, *outputs)
        self.shape = self._coefficients if outputs else in_shape
        self._outer = _PredictionLoss(loss, target, weights)
        self._rows: Any = self._matrix or DistributedRows(A, loss, target, weights)

    def _check_shape(self, shape: Shape) -> None:
        if len(self._coefficients) > 1 or np.prod(shape) != self._coefficients[0]:
            super()._check_shape(shape)

    @functools.cached_property
    def lipschitz(self) -> float:
        return float(self._outer.loss.curvature * self._rows.squared_norm(self._outer.weights))

    def _value(self, x: Array) -> float:
        coefficients = x.reshape(self._coefficients)
        if self._matrix is None:
            return float(self._rows.value(coefficients))
        return self._outer._value(self._matrix.times(coefficients))

    def _gradient(self, x: Array) -> Array:
        coefficients = x.reshape(self._coefficients)
        if self._matrix is None:
            return np.reshape(self._rows.gradient(coefficients), x.shape)
        slopes = self._outer._gradient(self._matrix.times(coefficients))
        return self._matrix.transposed_times(slopes).reshape(x.shape)

    def _running_gradient(self) -> Gradient | None:
        products = None if self._matrix is None else updated_products(self._matrix)
        if products is None:
            return None
        times, transposed_times = products
        return lambda x: transposed_times(self._outer._gradient(times(x.reshape(self._coefficients)))).reshape(x.shape)

    @functools.cached_property
    def _column_squares(self) -> Any:
        return self._rows.column_squares(self._outer.weights)

    def _curvature(self, shape: Shape) -> Any:
        if self._column_squares is None:
            return self.lipschitz
        squares = self._outer.loss.curvature * self._column_squares
        return squares[:, None] if len(self._coefficients) > 1 else squares.reshape(shape)

    def _as_composition(self, shape: Shape) -> tuple[Term, Any] | None:
        if self._matrix is None or len(self._matrix.out_shape) > 1:
            return None
        return self._outer, self._matrix.acting_on(shape)


def running_gradient(term: Term) -> Gradient | None:
    """A quicker gradient for one run of iterates, which is not quite exact, if the term's data allow one."""
    if isinstance(term, Sum):
        quick = [running_gradient(part) for part in term.terms]
        gradients = [gradient or part._gradient for gradient, part in zip(quick, term.terms)]
        return (lambda x: np.asarray(sum(gradient(x) for gradient in gradients))) if any(quick) else None
    if isinstance(term, Scaled):
        inner = running_gradient(term.term)
        return None if inner is None else lambda x: term.factor * inner(x)
    return term._running_gradient() if isinstance(term, _DataFit) else None


def _signs(y: Any) -> Array:
    labels = real_array(gathered(y), "y", ndim=1)
    wrong = np.abs(labels) != 1
    if wrong.any():
        raise ValueError(f"y must hold -1 and +1, but holds {labels[wrong][0]:g}; for 0/1 labels pass 2*y - 1")
    return labels


class LeastSquares(_DataFit):
    """½ Σ weightsᵢ ‖aᵢᵀx − bᵢ‖². With a column of b for each of several outputs, x has one too.

    >>> LeastSquares([[1.0, 0.0], [0.0, 2.0]], [1.0, 0.0])([0.0, 1.0])
    2.5
    """

    def __init__(self, A: Any, b: Any, weights: Any = None) -> None:
        super().__init__(A, real_array(gathered(b), "b"), "b", losses.SquaredError(), weights)
        matrix = self._matrix
        dense = matrix is not None and isinstance(matrix.data, np.ndarray)
        self._proximable = dense and self._coefficients[0] <= _LARGEST_GRAM
        # With more rows than columns AᵀA is cheaper to apply than A, once enough calls repay forming it.
        tall = self._proximable and self._rows.rows >= self._rows.columns
        self._calls_before_gram = self._coefficients[0] / 40 if tall else np.inf

    @functools.cached_property
    def _normal_equations(self) -> tuple[Array, Array]:
        outer = self._outer
        return self._rows.gram(outer.weights), self._rows.transposed_times(weighted(outer.target, outer.weights))

    @functools.cached_property
    def _decomposition(self) -> tuple[Array, Array]:
        return eigh(self._normal_equations[0])

    def _strong_convexity(self) -> float:
        if not self._proximable:
            return 0.0
        values = self._decomposition[0]
        return float(values[0]) if values[0] > 1e-12 * values[-1] else 0.0

    def _gradient(self, x: Array) -> Array:
        self._calls_before_gram -= 1
        if self._calls_before_gram > 0:
            return super()._gradient(x)
        gram, moment = self._normal_equations
        return np.asarray(gram @ x.reshape(self._coefficients) - moment).reshape(x.shape)

    def _running_gradient(self) -> Gradient | None:
        return super()._running_gradient() if self._calls_before_gram == np.inf else None

    def _prox(self, v: Array, step: Step) -> Array:
        values, vectors = self._decomposition
        rotated = vectors.T @ (v.reshape(self._coefficients) + step * self._normal_equations[1])
        return np.asarray(vectors @ weighted(rotated, 1 / (1 + step * np.maximum(values, 0)))).reshape(v.shape)

    def _quadratic_form(self, shape: Shape) -> QuadraticForm | None:
        if self._matrix is None:
            return None
        gram, moment = self._normal_equations
        return np.kron(gram, np.eye(moment.size // len(gram))), -moment.ravel()


class HuberLoss(_DataFit):
    """Σ weightsᵢ huber(aᵢᵀx − bᵢ), where huber(r) is r²/2 up to |r| = threshold and linear beyond.

    >>> HuberLoss([[1.0]], [0.0], threshold=1.0)([3.0])
    2.5
    """

    def __init__(self, A: Any, b: Any, threshold: float = 1.0, weights: Any = None) -> None:
        loss = losses.HuberError(positive(threshold, "threshold"))
        super().__init__(A, real_array(gathered(b), "b"), "b", loss, weights)


class Logistic(_DataFit):
    """Σ weightsᵢ log(1 + exp(−yᵢ aᵢᵀx)), for labels y = ±1.

    >>> round(Logistic([[1.0]], [1])([0.0]), 4)
    0.6931
    """

    def __init__(self, A: Any, y: Any, weights: Any = None) -> None:
        super().__init__(A, _signs(y), "y", losses.LogisticError(), weights)


class SquaredHinge(_DataFit):
    """Σ weightsᵢ max(0, 1 − yᵢ aᵢᵀx)², for labels y = ±1.

    >>> SquaredHinge([[1.0]], [-1])([1.0])
    4.0
    """

    def __init__(self, A: Any, y: Any, weights: Any = None) -> None:
        super().__init__(A, _signs(y), "y", losses.SquaredHingeError(), weights)


class Multinomial(_DataFit):
    """Σ weightsᵢ (log Σₖ exp(aᵢᵀXₖ) − aᵢᵀX_yᵢ), for classes y = 0, 1, …; X has a column for each class.

    >>> round(Multinomial([[1.0], [2.0]], [0, 1])([[0.0, 0.0]]), 4)
    1.3863
    """

    def __init__(self, A: Any, y: Any, weights: Any = None) -> None:
        labels = real_array(gathered(y), "y", ndim=1)
        if labels.min() < 0 or labels.max() < 1 or (labels % 1).any():
            raise ValueError("y must hold the class numbers 0, 1, 2, …, with at least two classes")
        super().__init__(A, labels, "y", losses.CrossEntropy(), weights, (int(labels.max()) + 1,))
