"""Products with a large dense matrix, updated from the last one in single precision.

Reading the matrix is what a gradient costs. Only the change in the input meets the narrow copy, so
the rounding error is relative to that change, and falls as the iterates settle.
"""

import math
from collections.abc import Callable

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import norm
from trisplit.linalg.matrix import Matrix

Product = Callable[[Array], Array]

_SMALLEST = 2**18  # Entries. A smaller matrix stays in the cache anyway.
_LARGEST_COPY = 2**26  # 256 MiB.
_MOST_UPDATES = 300  # Then every product is exact, so the errors have a finite sum.
_ROUNDING = 2e-7
_TOLERATED = 1e-4  # The error built up, as a share of the latest change in the product.


class _Updated:
    def __init__(self, exact: Product, narrow: Array, frobenius: float) -> None:
        self._exact, self._narrow = exact, narrow
        self._rounding = _ROUNDING * frobenius / math.sqrt(narrow.shape[1])
        self._last: tuple[Array, Array] | None = None
        self._error, self._calls = 0.0, 0

    def __call__(self, x: Array) -> Array:
        self._calls += 1
        product = self._update(x, *self._last) if self._last and self._calls <= _MOST_UPDATES else None
        if product is None:
            product, self._error = self._exact(x), 0.0
        self._last = x.copy(), product
        return product

    def _update(self, x: Array, last_x: Array, last_product: Array) -> Array | None:
        move = x - last_x
        length = norm(move)
        if not 0 < length < math.inf:
            return None
        change = length * (self._narrow @ (move / length).astype(np.float32)).astype(float)
        self._error += self._rounding * length
        return last_product + change if self._error < _TOLERATED * norm(change) < math.inf else None


def updated_products(matrix: Matrix) -> tuple[Product, Product] | None:
    """x ↦ Ax and y ↦ Aᵀy, for one run of nearby inputs; ``None`` where that would not pay."""
    data = matrix.data
    if not isinstance(data, np.ndarray) or data.size < _SMALLEST:
        return None
    if data.size > _LARGEST_COPY and data.dtype != np.float32:
        return None
    with np.errstate(all="ignore"):
        narrow = data.astype(np.float32, copy=False)
        frobenius = float(np.linalg.norm(narrow))
    if not 1e-12 < frobenius < 1e18:  # Near the ends of single precision's range.
        return None
    return _Updated(matrix.times, narrow, frobenius), _Updated(matrix.transposed_times, narrow.T, frobenius)
