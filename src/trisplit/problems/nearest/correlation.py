"""The nearest correlation matrix, and the nearest covariance matrix with the same variances."""

from typing import Unpack

import numpy as np

from trisplit._checks import Array, MatrixLike, non_negative, non_negative_array, real_array
from trisplit._errors import DataWarning, warn
from trisplit._frames import as_vector, is_pandas
from trisplit.problems.labels import square_in_order, vector_in_order
from trisplit.problems.nearest.common import NearestResult, SquareInput
from trisplit.problems.nearest.repair import Repair
from trisplit.solve.driver import Run
from trisplit.solve.options import Keywords, Options, shows_options

_OTHER_UNITS = 1.5  # Rounding or stress does not move a correlation's diagonal by this factor.
_ROLES = "g = PSD\nf = FixedEntries\nh = SquaredDistance"


def _mask(fixed: MatrixLike, source: SquareInput) -> Array | None:
    """The fixed entries with the diagonal; ``None`` if it is the diagonal alone."""
    if fixed is None:
        return None
    numbers = real_array(square_in_order(fixed, source.labels, "fixed"), "fixed")
    if numbers.shape != source.given.shape:
        raise ValueError(f"fixed has shape {numbers.shape}, but matrix has shape {source.given.shape}")
    if ((numbers != 0) & (numbers != 1)).any():
        raise ValueError("fixed must be a mask of True and False (or 1 and 0); the values come from matrix")
    mask: Array = (numbers + numbers.T) > 0
    np.fill_diagonal(mask, False)
    if np.isnan(source.symmetric[mask]).any():
        raise ValueError("fixed marks an entry that is missing from matrix")
    return mask | np.eye(len(mask), dtype=bool) if mask.any() else None


def _weights(weights: MatrixLike, source: SquareInput) -> Array | float:
    """A symmetric weight for each entry, 0 where it is missing; or the number 1."""
    missing = np.isnan(source.symmetric)
    if weights is None:
        return 1.0 - missing if missing.any() else 1.0
    if is_pandas(weights := as_vector(weights)):
        weights = (vector_in_order if weights.ndim == 1 else square_in_order)(weights, source.labels, "weights")
    array = non_negative_array(weights, "weights").astype(float)
    if array.shape not in (missing.shape, missing.shape[:1]):
        raise ValueError(f"weights has shape {array.shape}, but matrix has shape {missing.shape}")
    if array.ndim == 2 and not np.allclose(array, array.T, rtol=1e-9, atol=0):
        raise ValueError("weights must be symmetric")
    return np.where(missing, 0, np.outer(array, array) if array.ndim == 1 else 0.5 * (array + array.T))


def _warn_of_other_units(matrix: Array) -> None:
    """A diagonal that is not 1 is legal. With entries that its roots explain, the matrix is seldom meant so."""
    diagonal = matrix.diagonal()
    if not (diagonal > 0).all() or np.abs(np.log(diagonal)).max() < np.log(_OTHER_UNITS):
        return
    if (diagonal == 100).all():
        warn("matrix has 100 on its diagonal, so it looks like per cent; divide it by 100", DataWarning)
    elif not (np.abs(matrix) > _OTHER_UNITS * np.sqrt(np.outer(diagonal, diagonal))).any():
        warn("matrix looks like a covariance, as its diagonal is far from 1; nearest_covariance keeps it", DataWarning)


def _repair(
    source: SquareInput, matrix: Array, fixed: MatrixLike, weights: MatrixLike, floor: float, options: Options
) -> tuple[Array, Run, float]:
    if non_negative(floor, "min_eigenvalue") >= 1:
        raise ValueError(f"min_eigenvalue must be below 1, the mean eigenvalue, but is {floor:g}")
    names = [str(label) for label in (range(len(matrix)) if source.labels is None else source.labels)]
    matrix = np.nan_to_num(matrix) if np.ndim(weights) else matrix
    return Repair(matrix, _mask(fixed, source), weights, floor, names, options).run(options)


@shows_options
def nearest_correlation(
    matrix: MatrixLike,
    *,
    fixed: MatrixLike = None,
    weights: MatrixLike = None,
    min_eigenvalue: float = 0.0,
    **keywords: Unpack[Keywords],
) -> NearestResult:
    """Minimise ½Σ wᵢⱼ(Xᵢⱼ − Zᵢⱼ)² over the X with a unit diagonal and no eigenvalue below ``min_eigenvalue``.

    NaN marks a missing entry, which is filled in.

    Parameters
    ----------
    matrix
        Z: a square array or frame.
    fixed
        A boolean mask of the entries to keep.
    weights
        A symmetric matrix, or a vector v for wᵢⱼ = vᵢvⱼ.
    min_eigenvalue
        The least eigenvalue of the correlation matrix.
    **keywords
        The options of :func:`minimize`.

    Returns
    -------
    NearestResult
        With the matrix as ``x``, its ``distance`` from Z, and a proved ``gap``.

    Examples
    --------
    >>> result = nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    >>> result.x[0].round(2), round(result.distance, 4)
    (array([1.  , 0.76, 0.16]), 0.5278)
    """
    options = Options.of(keywords)
    source = SquareInput(matrix, allow_nan=True)
    _warn_of_other_units(source.symmetric)
    weights = _weights(weights, source)
    x, run, violation = _repair(source, source.symmetric, fixed, weights, min_eigenvalue, options)
    return source.result(x, run, options, _ROLES, weights, violation)


@shows_options
def nearest_covariance(
    matrix: MatrixLike,
    *,
    fixed: MatrixLike = None,
    weights: MatrixLike = None,
    min_eigenvalue: float = 0.0,
    standardize: bool = True,
    **keywords: Unpack[Keywords],
) -> NearestResult:
    """Minimise ½Σ wᵢⱼ(Xᵢⱼ − Zᵢⱼ)²/(ZᵢᵢZⱼⱼ) over the positive semidefinite X with Z's variances.

    That measures changes as changes in correlation, so units do not matter.

    Parameters
    ----------
    matrix
        Z: a square array or frame.
    fixed
        A boolean mask of the entries to keep.
    weights
        A symmetric matrix, or a vector v for wᵢⱼ = vᵢvⱼ.
    min_eigenvalue
        The least eigenvalue of the correlation matrix.
    standardize
        ``False`` leaves out the divisor.
    **keywords
        The options of :func:`minimize`.

    Returns
    -------
    NearestResult
        With the matrix as ``x``, its ``distance`` from Z, and a proved ``gap``.

    Examples
    --------
    >>> nearest_covariance([[4.0, 7.0], [7.0, 9.0]]).x.round(4)
    array([[4., 6.],
           [6., 9.]])
    """
    options = Options.of(keywords)
    source = SquareInput(matrix, allow_nan=True)
    variances = source.given.diagonal()
    if not (variances > 0).all():
        place = int(np.flatnonzero(~(variances > 0))[0])
        name = place if source.labels is None else source.labels[place]
        raise ValueError(f"matrix must have positive variances, but that of {name} is {variances[place]:g}")
    units = np.outer(np.sqrt(variances), np.sqrt(variances))
    weights = _weights(weights, source)
    weights = weights if standardize else weights * units**2
    x, run, violation = _repair(source, source.symmetric / units, fixed, weights, min_eigenvalue, options)
    kept = _mask(fixed, source)
    x = np.where(np.eye(len(x), dtype=bool) if kept is None else kept, source.symmetric, x * units)
    return source.result(x, run, options, _ROLES, weights / units**2, violation)
