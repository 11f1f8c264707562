"""Argument checks whose errors name the argument and the cause."""

import contextlib
import functools
import math
import numbers
import os
import sys
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike as ArrayLike
from numpy.typing import NDArray

from trisplit._frames import as_pandas, is_pandas

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
# SciPy and pandas ship no types, so to a type checker these three say no more than their names.
Entries: TypeAlias = Any  # A dense or sparse matrix.
MatrixLike: TypeAlias = Any  # What users give for one: that, nested lists, a frame or a linear operator.
Labelled: TypeAlias = Any  # An array, or the pandas object that keeps the input's labels.

_ALWAYS_FITS = 2**28  # Bytes.


def _numbers_in(table: Labelled) -> Array:
    """Of a frame or Series, with NaN for pandas' other gaps. A column of dates or text is refused by name."""
    columns = []
    for title, column in table.items() if table.ndim == 2 else [(table.name, table)]:
        held = "dates or times" if column.dtype.kind in "mM" else "something else"
        try:
            values = column.to_numpy(object, copy=True)
            values[column.isna().to_numpy()] = np.nan
            columns.append(values.astype(float))
        except (TypeError, ValueError):
            raise TypeError(f"the column {title!r} holds {held}; drop it, or make it the index") from None
    return np.column_stack(columns) if table.ndim == 2 else columns[0]


def as_floats(value: Any, name: str, *, ndim: int | None = None, allow_complex: bool = False) -> Array:
    """Return ``value`` as float64, or as float32 if it already is. It is not copied needlessly."""
    if value is None:
        raise TypeError(f"{name} must be an array of real numbers, not None")
    value = as_pandas(value)
    if type(value).__module__.startswith("dask.array"):
        value = value.compute()  # NumPy's own conversion would drop a mask.
    if callable(getattr(value, "toarray", None)):
        value = value.toarray()
    elif isinstance(value, np.ma.MaskedArray):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "OmM" and is_pandas(value):
            array = _numbers_in(value)
        if array.dtype.kind not in ("fiubOc" if allow_complex else "fiubO"):
            raise TypeError(f"its type is {array.dtype}")
        if array.dtype not in (np.float32, np.complex64):
            array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers: {error}") from None
    if ndim is not None and array.ndim != ndim:
        raise ValueError(f"{name} must have {ndim} dimension(s), but has shape {array.shape}")
    if array.size == 0:
        raise ValueError(f"{name} is empty")
    return array


def real_array(
    value: Any, name: str, *, ndim: int | None = None, allow_inf: bool = False, allow_nan: bool = False
) -> Array:
    """``as_floats``, with every entry finite unless that is waived."""
    return _finite(as_floats(value, name, ndim=ndim), name, allow_inf, allow_nan)


def real_or_complex(value: Any, name: str, *, ndim: int | None = None) -> Array:
    return _finite(as_floats(value, name, ndim=ndim, allow_complex=True), name, False, False)


def _finite(array: Array, name: str, allow_inf: bool, allow_nan: bool) -> Array:
    if not np.isfinite(array).all():
        bad = (np.isnan(array) & (not allow_nan)) | (np.isinf(array) & (not allow_inf))
        if bad.any():
            index = tuple(int(i) for i in np.argwhere(bad)[0])
            kind = "NaN" if np.isnan(array[index]) else "an infinite value"
            raise ValueError(f"{name} holds {kind}" + (f" at index {index}" if index else ""))
    return array


def number(value: Any, name: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, (float, numbers.Real)):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, but is {value}")
    return float(value)


def positive(value: Any, name: str) -> float:
    result = number(value, name)
    if result <= 0:
        raise ValueError(f"{name} must be positive, but is {result:g}")
    return result


def non_negative(value: Any, name: str) -> float:
    result = number(value, name)
    if result < 0:
        raise ValueError(f"{name} must not be negative, but is {result:g}")
    return result


def non_negative_array(value: Any, name: str) -> Array:
    array = real_array(value, name)
    if array.min() < 0:
        raise ValueError(f"{name} must not be negative, but holds {array.min():g}")
    return array


def count(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {value}")
    return int(value)


def function(value: Any, name: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be callable, not {type(value).__name__}")


def square(matrix: Array, name: str) -> None:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, but has shape {matrix.shape}")


@functools.cache
def _machine_memory() -> float:
    """The machine's, or the container's if that is less."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, OSError, ValueError):
        return 2**36  # Windows has no sysconf; assume a large workstation.
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def available_memory() -> float:
    """The bytes that this process may use."""
    if sys.platform == "win32":
        return _machine_memory()
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min([_machine_memory(), *(limit for limit in limits if limit != resource.RLIM_INFINITY)])


def require_memory(n_bytes: float, what: str) -> None:
    """Refuse work that cannot fit."""
    if n_bytes >= _ALWAYS_FITS and n_bytes > (limit := available_memory()):
        raise ValueError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB of memory; this process may use {limit / 1e9:,.1f} GB"
        )


def one_or_one_each(value: Any, name: str) -> Any:
    """A non-negative number; or a vector of them, which ``.along`` gives to the rows or columns in turn."""
    if np.ndim(value) == 0:
        return non_negative(value, name)
    return non_negative_array(real_array(value, name, ndim=1), name).astype(float)
