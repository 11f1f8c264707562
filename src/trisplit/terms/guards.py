"""Checks on what a user's own functions return."""

import math

import numpy as np

from trisplit._checks import Array, ArrayLike
from trisplit._errors import NonFiniteError, OverflowedError


def checked_output(output: ArrayLike | None, like: Array, source: str) -> Array:
    """A private copy of what a user's function returned, which may be a buffer that it reuses."""
    if output is None or np.iscomplexobj(output):
        raise TypeError(f"{source} must return a real array, not {'None' if output is None else 'complex'}")
    result = np.array(output, dtype=like.dtype)
    if result.shape != like.shape:
        raise ValueError(f"{source} returned shape {result.shape} for a variable of shape {like.shape}")
    if np.isnan(result).any():
        raise NonFiniteError(f"{source} returned NaN")
    if np.isinf(result).any():
        raise OverflowedError(f"{source} returned infinity")
    return result


def checked_value(output: ArrayLike, source: str) -> float:
    value = np.asarray(output)
    if value.size != 1 or value.dtype.kind not in "fiub":
        raise TypeError(f"{source} must return one real number")
    result = float(value.item())
    if math.isnan(result) or result == -math.inf:
        raise NonFiniteError(f"{source} returned {'NaN' if result != result else result}")
    return result
