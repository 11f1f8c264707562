"""The assets: their labels, mean returns and covariance, from whatever the user has."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array, Labelled, MatrixLike, as_floats, real_array
from trisplit._errors import DataWarning, warn
from trisplit._frames import as_vector, is_pandas, with_labels
from trisplit.linalg.curvature import Curvature, DenseCurvature
from trisplit.problems.labels import is_default_index, listed, require_unique, square_in_order, vector_in_order
from trisplit.problems.portfolio.covariance import FactorModel, checked_covariance, sample_covariance, shrunk
from trisplit.problems.portfolio.gaps import estimated_moments
from trisplit.problems.portfolio.units import Calendar
from trisplit.solve.options import Options

_PRICE_LIKE = 0.5  # No asset returns this much in an average period.
_PERCENT_LIKE = 0.5  # Nor does a typical one swing by this much.
_TELLING = 10  # Periods. Fewer may be a toy.


@dataclass(slots=True)
class Market:
    labels: Labelled  # A pandas Index, or None.
    mean: Array | None
    covariance: Curvature
    returns: Array | None
    shrinkage: float
    calendar: Calendar

    @property
    def size(self) -> int:
        return len(self.covariance.diagonal)

    def required_mean(self, purpose: str) -> Array:
        if self.mean is None:
            raise ValueError(f"{purpose} needs returns or mean")
        return self.mean

    def name(self, asset: int) -> str:
        return f"asset {asset}" if self.labels is None else str(self.labels[asset])

    def positions(self, assets: Labelled, name: str) -> Array:
        """Where these assets stand: by a mask, or by label if there are labels, and otherwise by number."""
        are_numbers = isinstance(assets, np.ndarray) and assets.dtype.kind in "iu" and self.labels is None
        if are_numbers and ((assets >= 0) & (assets < self.size)).all():
            return np.ravel(assets)
        given = as_vector(assets)
        assets = list(given)
        if assets and all(isinstance(asset, bool | np.bool_) for asset in assets):
            return np.flatnonzero(self.per_asset(given if is_pandas(given) else assets, f"the mask of {name}", 0.0))
        if self.labels is not None:
            places = self.labels.get_indexer(assets)
        else:
            places = np.array([a if isinstance(a, int | np.integer) and a < self.size else -1 for a in assets], int)
        if (places < 0).any():
            raise ValueError(f"{name} names unknown assets: {listed([a for a, p in zip(assets, places) if p < 0])}")
        return np.asarray(places)

    def per_asset(self, value: Labelled, name: str, default: float, allow_inf: bool = False) -> Array:
        """A number, a vector, or a Series or dict in which unnamed assets take ``default``."""
        result = np.empty(self.size)
        if type(value) in (int, float) and (math.isfinite(value) or (allow_inf and value == value)):
            result[:] = value
            return result
        value = as_vector(value)
        if isinstance(value, Mapping) or (is_pandas(value) and self.labels is not None):
            result[:] = default
            if len(value):
                assets, values = zip(*value.items())
                if len(set(assets)) < len(assets):
                    raise ValueError(f"{name} names an asset twice")
                result[self.positions(assets, name)] = real_array(values, name, allow_inf=allow_inf)
            return result
        array = real_array(value, name, allow_inf=allow_inf)
        if array.shape not in ((), (self.size,)):
            raise ValueError(f"{name} has shape {array.shape}, but there are {self.size} assets")
        result[:] = array
        return result

    def labelled(self, weights: Array, index: Array | None = None, name: str = "weight") -> Labelled:
        if self.labels is None:
            return weights
        import pandas as pd

        if weights.ndim == 1:
            return pd.Series(weights, self.labels, name=name)
        return pd.DataFrame(weights, pd.Index(index, name="target"), self.labels)


def _labels(returns: MatrixLike, mean: MatrixLike, cov: MatrixLike) -> Labelled:
    if is_pandas(returns) and returns.ndim == 2:
        return returns.columns
    table = with_labels(cov.loadings) if isinstance(cov, FactorModel) else cov
    if is_pandas(mean):
        return mean.index
    if is_pandas(table):
        return table.columns if table is cov and is_default_index(table.index) else table.index
    return None


def warn_of_other_columns(array: Array, labels: Labelled) -> None:
    means = array.mean(axis=0)
    odd = np.flatnonzero((means > _PRICE_LIKE) & (array.min(axis=0) >= 0))
    if len(odd) == len(means):
        warn("returns look like prices or price relatives; pass simple returns, such as 0.01", DataWarning)
    elif len(odd) and len(array) >= _TELLING:
        names = listed(odd if labels is None else labels[odd])
        warn(f"returns: {names} never fall(s), and may hold prices, volumes, dates or identifiers", DataWarning)


def in_order_of_date(returns: MatrixLike) -> MatrixLike:
    """Through the door for frames."""
    if not is_pandas(returns := with_labels(returns)) or returns.index.dtype.kind != "M":
        return returns
    return returns if returns.index.is_monotonic_increasing else returns.sort_index(kind="stable")


def _returns_and_means(returns: MatrixLike, labels: Labelled) -> tuple[Array, Array]:
    array = as_floats(returns, "returns", ndim=2).astype(float, copy=False)
    if len(array) < 2:
        raise ValueError("returns needs at least 2 rows (periods) to estimate a variance")
    means = np.full(len(array), 1 / len(array)) @ array
    if not math.isfinite(means.sum()):
        real_array(array, "returns", allow_nan=True)
        gaps = np.flatnonzero(np.isnan(means))
        raise ValueError(
            f"returns holds NaN for asset(s) {listed(gaps if labels is None else labels[gaps])}. A gap is not "
            'a return of 0: give gaps="estimate", or drop those rows (returns.dropna()) or those assets'
        )
    if means.max() > _PRICE_LIKE:
        warn_of_other_columns(array, labels)
    return array, means


def market_from(
    returns: MatrixLike,
    mean: MatrixLike,
    cov: MatrixLike,
    shrinkage: float | str,
    periods_per_year: float | None,
    gaps: str,
    options: Options,
) -> Market:
    if (returns is None) == (cov is None):
        raise ValueError("give either returns, or cov (with mean), but not both")
    returns, mean, cov = in_order_of_date(returns), as_vector(mean), with_labels(cov)
    labels, calendar = _labels(returns, mean, cov), Calendar(periods_per_year, returns)
    if labels is not None:
        require_unique(labels, "the list of assets")
    means = None
    if gaps not in ("refuse", "estimate"):
        raise ValueError(f'gaps must be "refuse" or "estimate", not {gaps!r}')
    risk: Curvature
    table = real_array(returns, "returns", ndim=2, allow_nan=True) if gaps == "estimate" and cov is None else None
    if table is not None and np.isnan(table).any():
        warn_of_other_columns(np.nan_to_num(table), labels)
        names = [f"asset {place}" for place in range(table.shape[1])] if labels is None else list(map(str, labels))
        means, matrix = estimated_moments(table.astype(float), names, options)
        risk, complete = DenseCurvature(checked_covariance(matrix, "the estimate")), table[~np.isnan(table).any(axis=1)]
        if shrinkage == "ledoit-wolf" and len(complete) > 1:
            shrinkage = shrunk(risk, shrinkage, complete)[1]
        returns = None
    elif returns is not None:
        returns, means = _returns_and_means(returns, labels)
        risk = sample_covariance(returns, means)
        if risk.scale > _PERCENT_LIKE**2 and len(returns) >= _TELLING and (returns.min(axis=0) < -1).mean() > 0.5:
            warn(
                "most assets lose over 100% in some period, so returns looks like per cent; divide by 100", DataWarning
            )
    elif isinstance(cov, FactorModel):
        risk = cov._curvature(labels)
    else:
        risk = DenseCurvature(checked_covariance(square_in_order(cov, labels, "cov"), "cov"))
    if mean is not None:
        means = real_array(vector_in_order(mean, labels, "mean"), "mean", ndim=1).astype(float)
        if len(means) != len(risk.diagonal):
            raise ValueError(f"mean has {len(means)} entries, but there are {len(risk.diagonal)} assets")
    risk, intensity = shrunk(risk, calendar.figures(shrinkage, "shrinkage"), returns)
    return Market(labels, means, risk, returns, intensity, calendar)
