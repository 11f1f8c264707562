"""The passes over the observed cells, which are most of the time. Small data are not worth loading the compiler for."""

from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit._compiled import compiled
from trisplit._linalg import dot
from trisplit.problems.completion.observations import Cells

_FEW = 5000  # Cells.


@compiled
def _entries(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    values = np.empty(len(rows), left.dtype)
    for k in range(len(rows)):
        i, j, total = np.uint64(rows[k]), np.uint64(columns[k]), left.dtype.type(0)
        for f in range(left.shape[1]):
            total += left[i, f] * right[j, f]
        values[k] = total
    return values


def entries(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    """(left·rightᵀ)[rows, columns], for positions that are not negative."""
    if len(rows) <= _FEW:
        return np.asarray(np.einsum("ij,ij->i", left[rows], right[columns]))
    ends = rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)
    return _entries(np.ascontiguousarray(left), np.ascontiguousarray(right), *ends)


@compiled
def _add_product(product: Array, targets: Array, sources: Array, values: Array, block: Array) -> None:
    for k in range(len(values)):
        i, j, value = np.uint64(targets[k]), np.uint64(sources[k]), values[k]
        for f in range(block.shape[1]):
            product[i, f] += value * block[j, f]


def sparse_times(cells: Cells, values: Array, block: Array, transposed: bool = False) -> Array:
    """The matrix with these values in the cells, or its transpose, times a block; in the block's precision."""
    values = values.astype(block.dtype, copy=False)
    if len(values) <= _FEW:
        return np.asarray((cells.sparse(values).T if transposed else cells.sparse(values)) @ block)
    product = np.zeros((cells.shape[transposed], block.shape[1]), block.dtype)
    ends = (cells.columns, cells.rows) if transposed else (cells.rows, cells.columns)
    _add_product(product, *ends, values, np.ascontiguousarray(block))
    return product


@compiled
def _fused(
    starts: Array, columns: Array, values: Array, factors: tuple[Array, Array], slopes: tuple[Array, Array]
) -> float:
    """Four cells of a row at a time, which shares the row's loads and hides the latency of the sums."""
    (left, right), (of_left, of_right), width, total = factors, slopes, factors[0].shape[1], 0.0
    for i in range(len(starts) - 1):
        row, slope, end = left[i], of_left[i], starts[i + 1]
        for k in range(starts[i], end, 4):
            k1, k2, k3 = min(k + 1, end - 1), min(k + 2, end - 1), min(k + 3, end - 1)
            a, b, c, d = np.uint64(columns[k]), np.uint64(columns[k1]), np.uint64(columns[k2]), np.uint64(columns[k3])
            at_a, at_b, at_c, at_d = -values[k], -values[k1], -values[k2], -values[k3]
            for f in range(width):
                at_a += row[f] * right[a, f]
                at_b += row[f] * right[b, f]
                at_c += row[f] * right[c, f]
                at_d += row[f] * right[d, f]
            at_b, at_c, at_d = at_b * (k + 1 < end), at_c * (k + 2 < end), at_d * (k + 3 < end)
            total += at_a * at_a + at_b * at_b + at_c * at_c + at_d * at_d
            for f in range(width):
                slope[f] += at_a * right[a, f] + at_b * right[b, f] + at_c * right[c, f] + at_d * right[d, f]
            for j, miss in ((a, at_a), (b, at_b), (c, at_c), (d, at_d)):
                for f in range(width):
                    of_right[j, f] += miss * row[f]
    return 0.5 * total


def misfit(cells: Cells, values: Array, left: Array, right: Array) -> tuple[float, Array, Array]:
    """½Σ(left·rightᵀ − values)² over the cells, and its gradients in the two factors."""
    if len(values) <= _FEW:
        miss = entries(left, right, cells.rows, cells.columns) - values
        matrix = cells.sparse(miss)
        return 0.5 * dot(miss, miss), matrix @ right, matrix.T @ left
    slopes = np.zeros_like(left), np.zeros_like(right)
    return _fused(cells.starts, cells.columns, values, (left, right), slopes), *slopes


class Scaling(NamedTuple):
    """own = scale·z − yielding·shared, and the whole factor is diagonal·own + shared."""

    diagonal: Array
    scale: Array
    yielding: Array


@compiled
def _expand(scaling: Scaling, z: Array, shared: Array, own: Array, whole: Array) -> None:
    for i in range(len(z)):
        for f in range(z.shape[1]):
            own[i, f] = scaling.scale[i, f] * z[i, f] - scaling.yielding[i, f] * shared[i, f]
        for f in range(z.shape[1]):
            whole[i, f] = scaling.diagonal[i, 0] * own[i, f] + shared[i, f]


def expand(scaling: Scaling, z: Array, shared: Array, own: Array, whole: Array) -> None:
    """Writes ``own``, and the first columns of ``whole``."""
    if z.dtype == np.float32:
        return _expand(scaling, z, shared, own, whole)
    own[:] = scaling.scale * z - scaling.yielding * shared
    whole[:, : z.shape[1]] = scaling.diagonal * own + shared
    return None


@compiled
def _contract(scaling: Scaling, slope: Array, penalty: Array, own: Array, on_z: Array) -> None:
    for i in range(len(own)):
        for f in range(own.shape[1]):
            on_own = scaling.diagonal[i, 0] * slope[i, f] + penalty[0] * own[i, f]
            on_z[i, f] = scaling.scale[i, f] * on_own
            own[i, f] = slope[i, f] - scaling.yielding[i, f] * on_own


def contract(scaling: Scaling, slope: Array, penalty: float, own: Array, on_z: Array) -> None:
    """The gradients of the misfit plus ½·penalty·‖own‖²: in z, and, written over ``own``, in the shared part."""
    if own.dtype == np.float32:
        return _contract(scaling, slope, np.array([penalty], np.float32), own, on_z)
    on_own = scaling.diagonal * slope[:, : own.shape[1]] + penalty * own
    on_z[:], own[:] = scaling.scale * on_own, slope[:, : own.shape[1]] - scaling.yielding * on_own
    return None
