"""Imputation by matrix completion."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from trisplit._checks import Array, MatrixLike, positive
from trisplit._errors import ConvergenceWarning, DataWarning, recast, warn
from trisplit.problems.imputation.components import Components
from trisplit.problems.imputation.filler import Filler, fit_filler
from trisplit.problems.labels import listed
from trisplit.sklearn._input import FitWarning, validated
from trisplit.solve.options import MAX_ITER


class CompletionImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Fills NaN as :func:`trisplit.impute` does, in old and new rows; observed values stay as they are.

    With a ``penalty``, or without ``standardize``, it is the low-rank model alone: ``fit`` minimises
    ½‖observed error‖² + penalty·‖M‖_*. For M = USVᵀ and ``components_`` C = √S·Vᵀ, ``transform`` fits each
    row as uᵀC by minimising ½‖observed error‖² + ½·penalty·‖u‖², which gives back M for the fitted rows.
    Otherwise ``rmse_`` and ``rmse_of_mean_`` hold each column's held-out error, and that of its mean.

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

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        X = validated(self, X, dtype=np.float64, ensure_all_finite="allow-nan")
        penalty = None if self.penalty is None else positive(self.penalty, "penalty")
        if len(empty := np.flatnonzero(np.isnan(X).all(axis=0))):
            names = listed(self.get_feature_names_out()[empty])
            warn(f"{names}: with no observed value, there is nothing to go by, and gaps become 0", DataWarning)
        with recast(ConvergenceWarning, FitWarning):
            filler = fit_filler(X, {"tol": self.tol, "max_iter": self.max_iter}, penalty, self.standardize)
        self._filler = filler
        self.mean_, self.scale_ = filler.mean, filler.scale
        self.components_, self.penalty_, self.n_iter_ = filler.components
        self.rmse_: Array | None = None if filler.errors is None else filler.errors[0]
        self.rmse_of_mean_: Array | None = None if filler.errors is None else filler.errors[1]
        return self

    def transform(self, X: MatrixLike) -> Array:
        check_is_fitted(self)
        filled: Array = validated(
            self, X, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan", reset=False, copy=True
        )
        # An imputer that was pickled with the low-rank model alone has only the public attributes.
        low_rank = Filler(self.mean_, self.scale_, Components(self.components_, self.penalty_, self.n_iter_))
        gaps = np.isnan(filled)
        values = getattr(self, "_filler", low_rank).fill(filled)[gaps]
        filled[gaps] = values if self.bounds is None else np.clip(values, *self.bounds)
        return filled
