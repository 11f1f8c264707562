"""Covariance matrices: checked, estimated and shrunk."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dger

from trisplit._checks import Array, Labelled, MatrixLike, non_negative_array, number, real_array, square
from trisplit._errors import DataWarning, warn
from trisplit._frames import is_pandas, with_labels
from trisplit._linalg import DOUBLE, dot, eigh, eigvalsh
from trisplit.linalg.convexity import is_semidefinite
from trisplit.linalg.curvature import Curvature, DenseCurvature, FactoredCurvature
from trisplit.linalg.semidefinite import is_positive_definite, semidefinite_near
from trisplit.problems.labels import require_same, require_unique, square_in_order, vector_in_order

_ROUNDING = {np.dtype(np.float32): 1e-6, np.dtype(float): 1e-10}  # Of whatever computed a matrix.
_NOTICEABLE = 1e-3  # A change of a correlation.
_STRIP = 64  # Assets that are transposed together, within the cache.
_LARGEST_DENSE = 500  # Assets. Beyond it the returns themselves are the quicker form.


def checked_covariance(value: MatrixLike, name: str) -> Array:
    """A symmetric PSD matrix; singular is fine."""
    given = real_array(value, name)
    square(given, name)
    matrix = given.astype(float)
    rounding = _ROUNDING[given.dtype] * float(np.abs(matrix).max())
    if np.abs(matrix - matrix.T).max() > 100 * rounding:
        raise ValueError(f"{name} must be symmetric")
    matrix = 0.5 * (matrix + matrix.T)
    if is_positive_definite(matrix) or is_semidefinite(matrix, DOUBLE):
        return np.asarray(matrix)
    lowest = eigvalsh(matrix)[0]
    if lowest < -rounding * len(matrix):
        raise ValueError(
            f"{name} is not positive semidefinite: it has the eigenvalue {lowest:.6g}. "
            "Repair it with nearest_covariance or nearest_correlation"
        )
    # The negative part is only rounding beside the largest variance, but every proof needs it gone.
    repaired, scales = semidefinite_near(matrix), np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(repaired - matrix) > _NOTICEABLE * np.outer(scales, scales) + DOUBLE * np.abs(matrix).max()).any():
        warn(
            f"{name} is not positive semidefinite among its smallest variances; using the nearest that is", DataWarning
        )
    return repaired


@dataclass(frozen=True, eq=False)
class FactorModel:
    """The covariance B·F·Bᵀ + diag(specific), to pass as ``cov``. It is never expanded.

    ``loadings`` (B) has a row for each asset, ``specific`` holds variances, and ``factor_cov`` (F) is
    the identity by default.

    >>> import trisplit as ts
    >>> ts.markowitz(cov=FactorModel([[1.0], [1.0]], specific=[1.0, 3.0])).weights.round(4)
    array([0.75, 0.25])
    """

    loadings: MatrixLike
    specific: MatrixLike
    factor_cov: MatrixLike = None

    def _curvature(self, labels: Labelled) -> Curvature:
        loadings, factors = with_labels(self.loadings), None
        if is_pandas(loadings) and loadings.ndim == 2:
            require_unique(loadings.columns, "loadings")
            require_same(loadings.index, labels, "loadings")
            loadings, factors = loadings.reindex(labels), loadings.columns
        loadings = real_array(loadings, "loadings", ndim=2).astype(float)
        specific = non_negative_array(vector_in_order(self.specific, labels, "specific"), "specific")
        if specific.shape not in ((), (len(loadings),)):
            raise ValueError(f"specific has shape {specific.shape}, but loadings has {len(loadings)} rows")
        if self.factor_cov is not None:
            matrix = checked_covariance(square_in_order(self.factor_cov, factors, "factor_cov"), "factor_cov")
            if len(matrix) != loadings.shape[1]:
                raise ValueError(f"factor_cov has {len(matrix)} rows, but loadings has {loadings.shape[1]} columns")
            values, vectors = eigh(matrix)
            loadings = loadings @ (vectors * np.sqrt(np.maximum(values, 0)))
        return FactoredCurvature(loadings, specific + np.zeros(len(loadings)))


def sample_covariance(returns: Array, mean: Array) -> Curvature:
    periods, assets = returns.shape
    if assets > min(periods, _LARGEST_DENSE):
        loadings = np.empty((assets, periods))
        for start in range(0, assets, _STRIP):
            strip = slice(start, start + _STRIP)
            loadings[strip] = ((returns[:, strip] - mean[strip]) * (periods - 1) ** -0.5).T
        return FactoredCurvature(loadings, np.zeros(assets))
    # Centring afterwards saves a pass over the data, and costs no digits while the means are small.
    matrix = returns.T @ returns
    matrix *= 1 / (periods - 1)
    matrix = dger(-periods / (periods - 1), mean, mean, a=matrix.T, overwrite_a=True).T
    if np.count_nonzero(mean * mean > matrix.diagonal()):
        deviations = returns - mean
        matrix = deviations.T @ deviations / (periods - 1)
    return DenseCurvature(matrix)


def _ledoit_wolf(deviations: Array) -> float:
    """The intensity of Ledoit and Wolf (2004), for shrinking towards a multiple of the identity."""
    periods, assets = deviations.shape
    gram = (deviations.T @ deviations if assets < periods else deviations @ deviations.T) / periods
    spread = dot(gram, gram) - np.trace(gram) ** 2 / assets
    noise = (((deviations**2).sum(axis=1) ** 2).mean() - dot(gram, gram)) / periods
    return float(np.clip(noise / spread, 0, 1)) if spread > 0 else 0.0


def shrunk(risk: Curvature, shrinkage: float | str, returns: Array | None) -> tuple[Curvature, float]:
    """(1 − δ)·C + δ·(mean variance)·I, and δ."""
    if isinstance(shrinkage, str):
        if shrinkage != "ledoit-wolf" or returns is None:
            raise ValueError('shrinkage must be a number from 0 to 1, or "ledoit-wolf" when returns are given')
        shrinkage = _ledoit_wolf(returns - returns.mean(axis=0))
    intensity = number(shrinkage, "shrinkage")
    if not 0 <= intensity <= 1:
        raise ValueError(f"shrinkage must lie between 0 and 1, but is {intensity:g}")
    if intensity:
        risk = risk.changed(1 - intensity, ridge=intensity * float(risk.diagonal.mean()))
    return risk, intensity
