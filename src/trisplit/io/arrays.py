"""Files that hold a bare matrix: .npy and Matrix Market."""

import io

import numpy as np
import scipy.sparse

from trisplit._checks import Array, Entries, require_memory
from trisplit.io.gaps import with_gaps
from trisplit.io.matrix_market import read_matrix_market
from trisplit.io.source import Source


def read_array(source: Source, bytes_per_cell: int | None) -> Entries:
    """A .npy or Matrix Market file. With ``bytes_per_cell`` it is dense, and refused if that cannot fit."""
    try:
        array: Entries = _read_npy(source) if source.format == "npy" else read_matrix_market(source)
    except (ValueError, EOFError, OverflowError, RuntimeError, IndexError) as error:
        raise source.error(str(error)) from None
    if array.ndim != 2 or 0 in array.shape:
        raise source.error(f"it must hold a matrix, but holds shape {array.shape}")
    if array.dtype.kind not in "fiub":
        raise source.error(f"it must hold real numbers, but holds {array.dtype}")
    array = array.astype(float)
    if scipy.sparse.issparse(array):
        array.data = with_gaps(source, array.data[:, None])[:, 0]
    else:
        array = with_gaps(source, array)
    if bytes_per_cell is not None:
        rows, columns = array.shape
        require_memory(bytes_per_cell * rows * columns, f"{source.path}: a {rows:,} × {columns:,} matrix")
        array = array.toarray() if scipy.sparse.issparse(array) else array
    return array


def _read_npy(source: Source) -> Array:
    stream = io.BytesIO(source.data)
    try:
        is_first = np.lib.format.read_magic(stream) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    except Exception:  # NumPy lets through whatever Python's own parser raises.
        raise ValueError("its header is damaged or cut short") from None
    if not dtype.hasobject and np.prod(shape, dtype=float) * dtype.itemsize > len(source.data):
        raise ValueError(f"it declares shape {shape}, but is damaged or cut short")
    stream.seek(0)
    return np.asarray(np.load(stream, allow_pickle=False))
