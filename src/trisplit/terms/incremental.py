"""Products with a large dense matrix, updated from the last one in single precision.

Reading the matrix is what a gradient costs. Only the change in the input meets the narrow copy, so
the rounding error is relative to that change, and falls as the iterates settle.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import norm
from trisplit.linalg.matrix import Matrix

Product = Callable[[Array], Array]

_SMALLEST = 2**18  # Entries. A smaller matrix stays in the cache anyway.
_LARGEST_COPY = 2**26  # 256 MiB.
_CALLS_BEFORE_COPYING = 20  # The copy costs as much as about ten gradients, and saves half of each.
_MOST_UPDATES = 300  # Then every product is exact, so the errors have a finite sum.
_ROUNDING = 2e-7
_TOLERATED = 1e-4  # The error built up, as a share of the latest change in the product.


class _Narrow:
    """The copy in single precision, made once the run has gone on for long enough to repay it."""

    def __init__(self, data: Array) -> None:
        self._data = data
        self.wait = 0 if data.dtype == np.float32 else _CALLS_BEFORE_COPYING

    @functools.cached_property
    def copy(self) -> tuple[Array, float] | None:
        """With its Frobenius norm; ``None`` near the ends of single precision's range."""
        with np.errstate(all="ignore"):
            narrow = self._data.astype(np.float32, copy=False)
            frobenius = float(np.linalg.norm(narrow))
        return (narrow, frobenius) if 1e-12 < frobenius < 1e18 else None


class _Updated:
    def __init__(self, exact: Product, narrow: _Narrow, *, is_transposed: bool) -> None:
        self._exact, self._narrow, self._is_transposed = exact, narrow, is_transposed
        self._last: tuple[Array, Array] | None = None
        self._error, self._calls = 0.0, 0

    def __call__(self, x: Array) -> Array:
        self._calls += 1
        is_due = self._narrow.wait < self._calls <= _MOST_UPDATES
        product = self._update(x, *self._last) if self._last and is_due else None
        if product is None:
            product, self._error = self._exact(x), 0.0
        self._last = x.copy(), product
        return product

    def _update(self, x: Array, last_x: Array, last_product: Array) -> Array | None:
        move = x - last_x
        length = norm(move)
        if not 0 < length < math.inf or self._narrow.copy is None:
            return None
        narrow, frobenius = self._narrow.copy
        narrow = narrow.T if self._is_transposed else narrow
        change = length * (narrow @ (move / length).astype(np.float32)).astype(float)
        self._error += _ROUNDING * frobenius / math.sqrt(len(x)) * length
        return last_product + change if self._error < _TOLERATED * norm(change) < math.inf else None


def is_worth_narrowing(matrix: Matrix) -> bool:
    data = matrix.data
    is_large = isinstance(data, np.ndarray) and data.size >= _SMALLEST
    return is_large and (data.size <= _LARGEST_COPY or data.dtype == np.float32)


def updated_products(matrix: Matrix) -> tuple[Product, Product]:
    """x ↦ Ax and y ↦ Aᵀy, for one run of nearby inputs."""
    narrow = _Narrow(matrix.data)
    return _Updated(matrix.times, narrow, is_transposed=False), _Updated(
        matrix.transposed_times, narrow, is_transposed=True
    )
