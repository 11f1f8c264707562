"""The product |K||x|, which measures the rounding of Kx, without a copy of a large K."""

from collections.abc import Callable

import numpy as np

from trisplit._checks import Array, Entries
from trisplit._compiled import compiled

_CACHED_ENTRIES = 2**15  # A block of rows that stays in the processor's cache.
_FEW = 8  # Where at most one row or column in this many counts, gathering those is quicker than a pass.
_LARGE = 2**22  # Entries. From here a compiled loop, which reads each once, is worth its loading.
_PROBES = 2


@compiled
def _add_absolute_product(lines: Array, x: Array, are_columns: bool, result: Array) -> None:
    for i in range(lines.shape[0]):
        if are_columns:
            for j in range(lines.shape[1]):
                result[j] += abs(lines[i, j]) * x[i]
        else:
            total = 0.0
            for j in range(lines.shape[1]):
                total += abs(lines[i, j]) * x[j]
            result[i] = total


def absolute_product(matrix: Entries, x: Array, wanted: Array | None = None) -> Array:
    """|matrix|·x, for x ≥ 0. Rows outside the mask ``wanted`` may be left at 0."""
    if not isinstance(matrix, np.ndarray):
        return np.asarray(abs(matrix) @ x)
    result, used = np.zeros((len(matrix), *x.shape[1:])), x != 0 if x.ndim == 1 else x.any(axis=1)
    if wanted is not None and _FEW * np.count_nonzero(wanted) < len(matrix):
        result[wanted] = np.abs(matrix[wanted]) @ x
    elif _FEW * np.count_nonzero(used) < len(x):
        result = np.abs(matrix[:, used]) @ x[used]
    elif matrix.size > _LARGE and x.ndim == 1 and (matrix.flags.f_contiguous or matrix.flags.c_contiguous):
        _add_absolute_product(matrix.T if matrix.flags.f_contiguous else matrix, x, matrix.flags.f_contiguous, result)
    elif matrix.flags.f_contiguous:
        width = max(1, _CACHED_ENTRIES // len(matrix))
        for start in range(0, len(x), width):
            result += np.abs(matrix[:, start : start + width]) @ x[start : start + width]
    else:
        height = max(1, _CACHED_ENTRIES // len(x))
        for start in range(0, len(matrix), height):
            result[start : start + height] = np.abs(matrix[start : start + height]) @ x
    return result


def alternating(x: Array, axes: int) -> Array:
    """|x| with the signs of a chessboard on its last axes. A difference stencil then adds up |K||x|."""
    signed = np.abs(x)
    for axis in range(x.ndim - axes, x.ndim):
        signed.swapaxes(0, axis)[1::2] *= -1
    return signed


def probed_product(apply: Callable[[Array], Array], x: Array, precision: float) -> Array:
    """What stands for |K||x| where K is an operator.

    The images of random shares of x show how much cancels within a row. What their sum leaves of the image of x is
    the operator's own rounding, which in a transform such as the FFT spreads to every row.
    """
    rng, whole = np.random.default_rng(0), apply(x)
    total = np.zeros(whole.shape)
    for _ in range(_PROBES):
        share = x * rng.uniform(-1, 2, x.shape)
        first, second = apply(share), apply(x - share)
        total += np.abs(first) + np.abs(second) + np.abs(first + second - whole) / precision
    return total / _PROBES
