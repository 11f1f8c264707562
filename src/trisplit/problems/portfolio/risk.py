"""Covariance matrices, dense or in factored form, and how they are estimated."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from trisplit._checks import Array, is_pandas, non_negative_array, number, real_array, square
from trisplit._linalg import dot, eigh, svd
from trisplit.problems.labels import require_same, require_unique, square_in_order, vector_in_order


class Risk:
    """The quadratic form wᵀCw."""

    has_cheap_solves = False  # Whether even a support of every asset is quick to solve on.

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal
        self.scale = float(diagonal.sum()) / len(diagonal) or 1.0

    def times(self, w: Array) -> Array:
        raise NotImplementedError

    def block(self, assets: Array) -> Array:
        raise NotImplementedError

    def changed(self, factor: float, *, ridge: float = 0.0, outer: Array | None = None) -> "Risk":
        """factor·C + ridge·I + outer·outerᵀ."""
        raise NotImplementedError

    def spectrum(self) -> tuple[Array, Array]:
        """Eigenvalues, and eigenvectors as columns; those of the null space may be left out."""
        raise NotImplementedError

    @functools.cached_property
    def _range_on_budget(self) -> tuple[Array, Array]:
        # Moves that keep the budget do not see a multiple of 11ᵀ, and adding one can only widen the range.
        size = len(self.diagonal)
        values, vectors = self.changed(1.0, outer=np.full(size, np.sqrt(self.scale / size))).spectrum()
        kept = values > 1e-14 * values.max()
        return values[kept], vectors[:, kept]

    def most_gain(self, slope: Array, rounding: float) -> float:
        """A bound on −(slopeᵀd + dᵀCd) over the moves d that keep the budget."""
        values, vectors = self._range_on_budget
        along = slope @ vectors
        if np.abs(slope - vectors @ along).max() > rounding:
            return np.inf
        return 0.25 * dot(along, along / values)


class DenseRisk(Risk):
    def __init__(self, matrix: Array) -> None:
        super().__init__(np.maximum(matrix.diagonal(), 0))
        self.matrix = matrix

    def times(self, w: Array) -> Array:
        return np.asarray(self.matrix.dot(w))

    def block(self, assets: Array) -> Array:
        return self.matrix.take(assets, 0).take(assets, 1)

    def changed(self, factor: float, *, ridge: float = 0.0, outer: Array | None = None) -> Risk:
        matrix = factor * self.matrix
        matrix.ravel()[:: len(matrix) + 1] += ridge
        return DenseRisk(matrix if outer is None else matrix + outer[:, None] * outer)

    def spectrum(self) -> tuple[Array, Array]:
        return eigh(self.matrix)


class FactoredRisk(Risk):
    """C = loadings·loadingsᵀ + diag(specific), with a row of loadings for each asset. C is never formed."""

    def __init__(self, loadings: Array, specific: Array) -> None:
        self.loadings, self.specific = np.ascontiguousarray(loadings), specific
        super().__init__(np.einsum("ij,ij->i", self.loadings, self.loadings) + specific)
        self.has_cheap_solves = loadings.shape[1] <= 100
        self._last_assets: Array = np.zeros(0, np.intp)
        self._last_block: Array = np.zeros((0, 0))

    def times(self, w: Array) -> Array:
        held = w.nonzero()[0]
        exposure = w[held] @ self.loadings[held] if 4 * len(held) < len(w) else w @ self.loadings
        return np.asarray(self.loadings @ exposure + self.specific * w)

    def block(self, assets: Array) -> Array:
        # Successive supports mostly overlap, so only the products with newcomers are computed.
        known = np.isin(assets, self._last_assets, assume_unique=True)
        places, rows = self._last_assets.searchsorted(assets[known]), self.loadings[assets]
        block: Array = np.empty((len(assets), len(assets)))
        if 2 * len(places) > len(assets):
            old, new = np.flatnonzero(known), np.flatnonzero(~known)
            block[np.ix_(old, old)] = self._last_block[np.ix_(places, places)]
            block[new] = rows[new] @ rows.T
            block[:, new] = block[new].T
        else:
            np.matmul(rows, rows.T, out=block)
        np.fill_diagonal(block, self.diagonal[assets])
        self._last_assets, self._last_block = assets, block
        return block

    def changed(self, factor: float, *, ridge: float = 0.0, outer: Array | None = None) -> Risk:
        loadings = np.sqrt(factor) * self.loadings
        loadings = loadings if outer is None else np.column_stack([loadings, outer])
        return FactoredRisk(loadings, factor * self.specific + ridge)

    def spectrum(self) -> tuple[Array, Array]:
        specific = np.flatnonzero(self.specific)
        units = np.zeros((len(self.specific), len(specific)))
        units[specific, np.arange(len(specific))] = np.sqrt(self.specific[specific])
        vectors, values, _ = svd(np.hstack([self.loadings, units]))
        return values**2, vectors

    def most_gain(self, slope: Array, rounding: float) -> float:
        if self.specific.all():
            return 0.25 * dot(slope, slope / self.specific)
        return super().most_gain(slope, rounding)


def checked_covariance(value: Any, name: str) -> Array:
    """A symmetric PSD matrix; singular is fine."""
    given = real_array(value, name)
    square(given, name)
    matrix = given.astype(float)
    rounding = (1e-6 if given.dtype == np.float32 else 1e-10) * float(np.abs(matrix).max())
    if np.abs(matrix - matrix.T).max() > 100 * rounding:
        raise ValueError(f"{name} must be symmetric")
    matrix = 0.5 * (matrix + matrix.T)
    try:
        np.linalg.cholesky(matrix + 1e-3 * rounding * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        values, vectors = eigh(matrix)
        if values[0] < -rounding * len(matrix):
            raise ValueError(
                f"{name} is not positive semidefinite: it has the eigenvalue {values[0]:.6g}. "
                "Repair it with nearest_covariance or nearest_correlation"
            ) from None
        factor = vectors * np.sqrt(np.maximum(values, 0))  # The negative part was only rounding.
        matrix = factor @ factor.T
    return np.asarray(matrix)


@dataclass(frozen=True, eq=False)
class FactorModel:
    """The covariance B·F·Bᵀ + diag(specific), to pass as ``cov``. It is never expanded.

    ``loadings`` (B) has a row for each asset, ``specific`` holds variances, and ``factor_cov`` (F) is
    the identity by default.

    >>> import trisplit as ts
    >>> ts.markowitz(cov=FactorModel([[1.0], [1.0]], specific=[1.0, 3.0])).weights.round(4)
    array([0.75, 0.25])
    """

    loadings: Any
    specific: Any
    factor_cov: Any = None

    def _risk(self, labels: Any) -> Risk:
        loadings, factors = self.loadings, None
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
        return FactoredRisk(loadings, specific + np.zeros(len(loadings)))


def sample_risk(returns: Array, mean: Array) -> Risk:
    periods, assets = returns.shape
    if assets > min(periods, 500):
        loadings = np.subtract(returns.T, mean[:, None], order="C")
        loadings /= np.sqrt(periods - 1)
        return FactoredRisk(loadings, np.zeros(assets))
    # Centring afterwards saves a pass over the data, and costs no digits while the means are small.
    moments = returns.T @ returns
    matrix = moments - (periods * mean)[:, None] * mean
    if (2 * matrix.diagonal() < moments.diagonal()).any():
        deviations = returns - mean
        matrix = deviations.T @ deviations
    return DenseRisk(matrix / (periods - 1))


def _ledoit_wolf(deviations: Array) -> float:
    """The intensity of Ledoit and Wolf (2004), for shrinking towards a multiple of the identity."""
    periods, assets = deviations.shape
    gram = (deviations.T @ deviations if assets < periods else deviations @ deviations.T) / periods
    spread = dot(gram, gram) - np.trace(gram) ** 2 / assets
    noise = (((deviations**2).sum(axis=1) ** 2).mean() - dot(gram, gram)) / periods
    return float(np.clip(noise / spread, 0, 1)) if spread > 0 else 0.0


def shrunk(risk: Risk, shrinkage: Any, returns: Array | None) -> tuple[Risk, float]:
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
