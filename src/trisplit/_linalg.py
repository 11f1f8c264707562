"""Dense decompositions with a second LAPACK driver to fall back on, and control of BLAS threads."""

import contextlib
import functools
import math
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from trisplit._checks import Array

DOUBLE = 2.0**-52  # The relative rounding error of float64.
SINGLE = 2.0**-23
_EVEN = 1e-4  # Of the largest eigenvalue: the least diagonal entry whose digits its rounding leaves.
ROUNDING = 64  # In units of the precision: what a long sum can lose, beside the sum of its terms' sizes.


def dot(a: Array, b: Array) -> float:
    return float(np.vdot(a, b))


def norm(a: Array) -> float:
    return math.sqrt(np.vdot(a, a))


def cancelled(a: Array, change: Array, accuracy: float) -> Array:
    """a + change, where an entry that cancels to within this relative accuracy of the change is exactly 0."""
    total = a + change
    return np.where(np.abs(total) <= accuracy * np.abs(change), 0.0, total)


def distinct(values: Array) -> Array:
    """``np.unique``, which for many integers is ten times as slow, as it hashes them."""
    ordered = np.sort(values)
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues, ascending, and eigenvectors of a symmetric matrix, in its own precision."""
    if matrix.dtype.kind == "c":
        return np.linalg.eigh(matrix)
    values, vectors, failed = (lapack.ssyevd if matrix.dtype == np.float32 else lapack.dsyevd)(matrix.T, lower=True)
    if failed:
        values, vectors = scipy.linalg.eigh(matrix.T, driver="ev", check_finite=False)
    return values, vectors


def eigvalsh(matrix: Array) -> Array:
    try:
        return np.linalg.eigvalsh(matrix)
    except np.linalg.LinAlgError:
        return np.asarray(scipy.linalg.eigh(matrix, eigvals_only=True, driver="evr", check_finite=False))


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        left, values, right = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd", check_finite=False)
    return left, values, right


def singular_values(matrix: Array) -> Array:
    try:
        return np.asarray(np.linalg.svd(matrix, compute_uv=False))
    except np.linalg.LinAlgError:
        return svd(matrix)[1]


def project_psd(symmetric: Array) -> Array:
    """Project onto the PSD cone, rebuilding from the smaller side of the spectrum."""
    values, vectors = eigh(symmetric)
    size = len(values)
    negative = int(values.searchsorted(0))
    # Unless the answer is formed as a Gram matrix, the rounding of a large block swamps a small one.
    is_even = symmetric.diagonal().min() > _EVEN * values[-1]
    if negative == 0 and is_even:
        return symmetric.copy()
    if negative == size:
        return np.zeros_like(symmetric)
    # Adding the negative part back cancels badly when it dwarfs the positive part.
    add_back = is_even and 2 * negative < size and -values[0] < 100 * values[-1]
    side = slice(negative) if add_back else slice(negative, size)
    factor = vectors[:, side] * np.sqrt(np.abs(values[side]))
    triangle = blas.dsyrk(1.0, factor).T
    part: Array = triangle + triangle.T
    part.ravel()[:: size + 1] *= 0.5
    return symmetric + part if add_back else part


@functools.cache
def _blas_pools() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _is_alone() -> bool:
    """Whether no other thread of the program is at work. A notebook's own threads are daemons."""
    main = threading.main_thread()
    return threading.current_thread() is main and all(each is main or each.daemon for each in threading.enumerate())


@contextlib.contextmanager
def blas_threads(*, keep: str | None) -> Iterator[None]:
    """Leave threads only to the BLAS bundled with the package ``keep``, or to none.

    NumPy's and SciPy's wheels each bundle a BLAS whose idle threads spin and starve the other's.
    On small matrices threads cost more than they save.
    """
    pools = _blas_pools()
    if keep is not None:
        kept = [p for p in pools if f"{keep}.libs" in p.filepath or f"{keep}/.dylibs" in p.filepath]
        pools = [p for p in pools if p not in kept] if kept else []
    pools = pools if _is_alone() else []  # The setting holds for the whole process.
    before = [pool.get_num_threads() for pool in pools]
    try:
        for pool in pools:
            pool.set_num_threads(1)
        yield
    finally:
        for pool, threads in zip(pools, before):
            pool.set_num_threads(threads)
