"""Losses summed over the row blocks of a Dask array, on the workers that hold them."""

import math
import sys
from collections.abc import Callable

import numpy as np

from trisplit._checks import Array, ArrayLike, Entries, MatrixLike, Shape
from trisplit.linalg.derivatives import Derivative, Jacobian
from trisplit.linalg.linear_maps import LinearMap, largest_eigenvalue
from trisplit.terms.function import Minorant
from trisplit.terms.losses import Loss, PredictionLoss

_WIDEST_ROOT = 500  # Beyond this many columns, a factor of the Hessian is too large to send.


def as_dask(value: object) -> MatrixLike | None:
    """The Dask array that this is, or that an xarray wraps; ``None`` for anything else."""
    dask_array, xarray = sys.modules.get("dask.array"), sys.modules.get("xarray")
    if xarray is not None and isinstance(value, xarray.DataArray):
        value = value.data
    return value if dask_array is not None and isinstance(value, dask_array.Array) else None


def gathered(value: ArrayLike) -> ArrayLike:
    """Targets and weights, one number a row, are checked on the client. The matrix never comes there."""
    spread = as_dask(value)
    return value if spread is None else spread.compute()


def _in_double(
    task: Callable[..., Array], block: Entries, target: Array, weights: Array, loss: Loss, *rest: Array
) -> Array:
    """Narrow types would overflow or round in the products. A masked entry becomes NaN, which is refused."""
    if isinstance(block, np.ma.MaskedArray):
        block = np.where(np.ma.getmaskarray(block), np.nan, block.data)
    return task(
        block if block.dtype == np.float64 else block.astype(float), PredictionLoss(loss, target, weights), *rest
    )


def _value(block: Entries, outer: PredictionLoss, x: Array) -> Array:
    return np.array(outer.value_at(block @ x))


def _gradient(block: Entries, outer: PredictionLoss, x: Array) -> Array:
    return np.asarray(block.T @ outer.gradient_at(block @ x))


def _hessian_product(block: Entries, outer: PredictionLoss, x: Array, direction: Array) -> Array:
    return np.asarray(block.T @ outer.hessian_at(block @ x)(block @ direction))


def _hessian_root(block: Entries, outer: PredictionLoss, x: Array) -> Array:
    rows = block.toarray() if hasattr(block, "toarray") else block
    return np.asarray(np.linalg.qr(np.sqrt(outer.hessian_at(block @ x).diagonal)[:, None] * rows, "r"))


def _stacked_root(*roots: Array) -> Array:
    return np.asarray(np.linalg.qr(np.vstack(roots), "r"))


def _minorant(block: Entries, outer: PredictionLoss, x: Array, move: Array) -> Array:
    z = block @ x
    slopes, conjugate = outer.conjugate_near(outer.gradient_at(z) + outer.hessian_at(z)(block @ move))
    return np.concatenate([[conjugate], np.ravel(block.T @ slopes), np.ravel(abs(block).T @ np.abs(slopes))])


def _gram_product(block: Entries, outer: PredictionLoss, x: Array) -> Array:
    return np.asarray(block.T @ (outer.weights * (block @ x)))


def _column_squares(block: Entries, outer: PredictionLoss) -> Array:
    return np.asarray((block.multiply(block) if hasattr(block, "multiply") else block * block).T @ outer.weights)


def _sum(*arrays: Array) -> Array:
    return np.asarray(sum(arrays))


class DistributedRows:
    """The rows of a Dask array with their targets. Only x and sums over the rows travel."""

    def __init__(self, A: MatrixLike, loss: Loss, target: Array, weights: Array | None) -> None:
        import dask.array

        self._loss, self._columns = loss, A.shape[1]
        A = A.rechunk({1: -1})
        beside = [
            dask.array.from_array(values, chunks=(A.chunks[0], *values.shape[1:]))
            for values in (target, np.ones(len(target), target.dtype) if weights is None else weights)
        ]
        # The scheduler keeps the recipe of a persisted block, and so rebuilds it if its worker is lost.
        self._persisted = dask.persist(A, *beside)
        self._blocks = list(zip(*(array.to_delayed().ravel() for array in self._persisted)))
        self._squares = self._total(_column_squares)
        if not np.isfinite(self._squares).all():
            column = int(np.flatnonzero(~np.isfinite(self._squares))[0])
            raise ValueError(f"A holds NaN or an infinite value in column {column}")

    @staticmethod
    def shape_of(A: MatrixLike) -> tuple[int, int]:
        if A.ndim != 2:
            raise ValueError(f"A must have 2 dimensions, but has shape {A.shape}")
        if A.dtype.kind not in "fiub":
            raise TypeError(f"A must hold real numbers, but its type is {A.dtype}")
        if math.isnan(sum(A.shape)):
            raise ValueError("the chunk sizes of A are unknown; call A.compute_chunk_sizes() first")
        return int(A.shape[0]), int(A.shape[1])

    def _total(self, task: Callable[..., Array], *arguments: Array, combine: Callable[..., Array] = _sum) -> Array:
        import dask

        delayed = dask.delayed(_in_double, pure=False)
        parts = [delayed(task, *block, self._loss, *arguments) for block in self._blocks]
        return np.asarray(dask.delayed(combine, pure=False)(*parts).compute(optimize_graph=False))

    def value(self, x: Array) -> float:
        return float(self._total(_value, x))

    def gradient(self, x: Array) -> Array:
        return self._total(_gradient, x)

    def as_map(self, shape: Shape) -> LinearMap:
        """A, as an operator on coefficients of this shape. Its images, one number a row, come to the client."""
        A = self._persisted[0].astype(float)
        return LinearMap(
            lambda x: np.asarray((A @ x).compute()),
            lambda y: np.asarray((A.T @ y).compute()),
            shape,
            (A.shape[0], *shape[1:]),
        )

    def hessian(self, x: Array) -> Jacobian:
        if x.ndim == 1 and len(x) <= _WIDEST_ROOT:
            return Derivative(np.zeros(x.size), self._total(_hessian_root, x, combine=_stacked_root).T)
        return lambda direction: self._total(_hessian_product, x, direction.reshape(x.shape))

    def minorant(self, x: Array, move: Array) -> Minorant:
        total = self._total(_minorant, x, move)
        slope, magnitude = total[1:].reshape(2, *x.shape)
        return Minorant(slope, float(total[0]), magnitude)

    # The blocks already carry the weights; these two take them only to match Matrix.
    def column_squares(self, weights: Array | None) -> Array:
        return self._squares

    def squared_norm(self, weights: Array | None) -> float:
        return largest_eigenvalue(lambda x: self._total(_gram_product, x), (self._columns,))
