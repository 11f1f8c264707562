"""Losses summed over the row blocks of a Dask array, on the workers that hold them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from trisplit._checks import Array
from trisplit.terms.linear_maps import largest_eigenvalue
from trisplit.terms.losses import Loss, weighted


def is_dask(value: Any) -> bool:
    return hasattr(value, "__dask_graph__") and hasattr(value, "chunks")


def gathered(value: Any) -> Any:
    """Targets and weights, one number a row, are checked on the client. The matrix never comes there."""
    return value.compute() if is_dask(value) else value


def _value(block: Any, target: Array, weights: Array, loss: Loss, x: Array) -> Any:
    return weighted(loss.values(block @ x, target), weights).sum(dtype=float)


def _gradient(block: Any, target: Array, weights: Array, loss: Loss, x: Array) -> Any:
    return block.T @ weighted(loss.derivative(block @ x, target), weights)


def _gram_product(block: Any, target: Array, weights: Array, x: Array) -> Any:
    return block.T @ (weights * (block @ x))


def _column_squares(block: Any, target: Array, weights: Array) -> Any:
    return (block.multiply(block) if hasattr(block, "multiply") else block * block).T @ weights


class DistributedRows:
    """The rows of a Dask array with their targets. Only x and one sum for each block travel."""

    def __init__(self, A: Any, loss: Loss, target: Array, weights: Array | None) -> None:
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
    def shape_of(A: Any) -> tuple[int, int]:
        if A.ndim != 2:
            raise ValueError(f"A must have 2 dimensions, but has shape {A.shape}")
        if A.dtype.kind not in "fiub":
            raise TypeError(f"A must hold real numbers, but its type is {A.dtype}")
        if math.isnan(sum(A.shape)):
            raise ValueError("the chunk sizes of A are unknown; call A.compute_chunk_sizes() first")
        return int(A.shape[0]), int(A.shape[1])

    def _total(self, task: Callable[..., Any], *arguments: Any) -> Array:
        import dask

        delayed = dask.delayed(task, pure=False)
        parts = dask.compute(*(delayed(*block, *arguments) for block in self._blocks), optimize_graph=False)
        return np.asarray(sum(parts))

    def value(self, x: Array) -> Array:
        return self._total(_value, self._loss, x)

    def gradient(self, x: Array) -> Array:
        return self._total(_gradient, self._loss, x)

    # The blocks already carry the weights; these two take them only to match Matrix.
    def column_squares(self, weights: Array | None) -> Array:
        return self._squares

    def squared_norm(self, weights: Array | None) -> float:
        return largest_eigenvalue(lambda x: self._total(_gram_product, x), (self._columns,))
