"""Imputation by matrix completion."""

import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

import trisplit as ts
from trisplit._checks import Array
from trisplit._linalg import svd
from trisplit.solver.options import MAX_ITER


class CompletionImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Fills NaN from a low-rank model of the standardised columns; observed values stay as they are.

    ``fit`` minimises ½‖observed error‖² + penalty·‖M‖_*, with ``penalty=None`` chosen by validation.
    For M = USVᵀ and components C = √S·Vᵀ, ``transform`` fits each row, old or new, as uᵀC by minimising
    ½‖observed error‖² + ½·penalty·‖u‖², which gives back M for the rows that were fitted.

    >>> nan = float("nan")
    >>> imputer = CompletionImputer(penalty=1e-3).fit([[1, 10], [2, 20], [3, 30], [4, 40]])
    >>> imputer.transform([[5, nan]]).round(1)
    array([[ 5., 50.]])
    """

    def __init__(
        self,
        penalty: float | None = None,
        *,
        bounds: tuple[float, float] | None = None,
        standardize: bool = True,
        tol: float = 1e-4,
        max_iter: int = MAX_ITER,
    ) -> None:
        self.penalty, self.bounds, self.standardize = penalty, bounds, standardize
        self.tol, self.max_iter = tol, max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        X = validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan")
        seen = ~np.isnan(X)
        counts = np.maximum(seen.sum(axis=0), 1)
        self.mean_ = np.nansum(X, axis=0) / counts
        spread = np.sqrt(np.nansum((X - self.mean_) ** 2, axis=0) / counts)
        self.scale_ = np.where(self.standardize & (spread > 1e-14 * np.abs(self.mean_)), spread, 1.0)
        penalty = 1.0 if self.penalty is None and seen.sum() < 5 else self.penalty
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ts.DataWarning)  # Empty rows and columns are ordinary here.
            data = (X - self.mean_) / self.scale_
            result = ts.complete_matrix(data, penalty=penalty, biases=False, tol=self.tol, max_iter=self.max_iter)
        _, values, right = svd(np.asarray(result.x))
        self.components_ = np.sqrt(values[: result.rank, None]) * right[: result.rank]
        self.penalty_, self.n_iter_ = result.penalty, result.n_iter
        return self

    def transform(self, X: Any) -> Array:
        check_is_fitted(self)
        filled: Array = validate_data(
            self, X, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan", reset=False, copy=True
        )
        ridge = self.penalty_ * np.eye(len(self.components_))
        for row in np.flatnonzero(np.isnan(filled).any(axis=1)):
            gaps = np.isnan(filled[row])
            known = self.components_[:, ~gaps]
            scores = np.linalg.solve(known @ known.T + ridge, known @ ((filled[row] - self.mean_) / self.scale_)[~gaps])
            values = (self.mean_ + self.scale_ * (scores @ self.components_))[gaps]
            filled[row, gaps] = values if self.bounds is None else np.clip(values, *self.bounds)
        return filled
