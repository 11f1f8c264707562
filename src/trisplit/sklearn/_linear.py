"""Linear models with any convex penalties and constraints."""

import functools
from typing import Any, Self

import numpy as np
import scipy.sparse
import scipy.special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

import trisplit as ts
from trisplit._checks import Array, Shape, non_negative, non_negative_array
from trisplit.solve.options import MAX_ITER

_FLOATS = [np.float64, np.float32]


class _LinearModel(BaseEstimator):  # type: ignore[misc]
    penalty: ts.Term | None
    alpha: float
    fit_intercept: bool
    tol: float
    max_iter: int

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _default_penalty(self) -> ts.Term:
        return ts.SquaredL2(0.0)

    @staticmethod
    def _shares(sample_weight: Any, rows: int) -> Array:
        """Weights that add up to 1, so that the loss is a mean."""
        weights = non_negative_array(1.0 if sample_weight is None else sample_weight, "sample_weight")
        if weights.shape not in ((), (rows,)):
            raise ValueError(f"sample_weight has shape {weights.shape}, but X has {rows} rows")
        if not weights.any():
            raise ValueError("sample_weight is all zero; at least one weight must be positive")
        weights = weights + np.zeros(rows)
        return np.asarray(weights / weights.sum())

    def _solve(self, X: Any, shares: Array, loss: Any, outputs: Shape) -> tuple[Array, Any]:
        """The coefficients, with a row for each feature, and the intercept. ``loss(A)`` builds the term."""
        if not isinstance(self.penalty, ts.Term | None):
            raise TypeError(f"penalty must be a term such as trisplit.L1(), or None, not {self.penalty!r}")
        features, means = X.shape[1], np.zeros(X.shape[1], X.dtype)
        penalty = non_negative(self.alpha, "alpha") * (self.penalty or self._default_penalty())
        if self.fit_intercept:
            ones = np.ones((X.shape[0], 1), X.dtype)
            if scipy.sparse.issparse(X):
                X = scipy.sparse.hstack([X, ones], "csr")
            else:  # Centring only moves the intercept, and removes the worst of the conditioning.
                means = (shares @ X).astype(X.dtype)
                X = np.hstack([X - means, ones])
            penalty = penalty.on(slice(features))
        start = np.zeros((X.shape[1], *outputs), X.dtype)
        result = ts.minimize(loss(X) + penalty, start, tol=self.tol, max_iter=self.max_iter)
        if result.status in ("infeasible", "diverged"):
            raise ValueError(result.message)
        self.n_iter_, coefficients = result.n_iter, result.x[:features]
        intercept = result.x[features] - means @ coefficients if self.fit_intercept else np.zeros(outputs, X.dtype)[()]
        return coefficients, intercept

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=_FLOATS, reset=False)
        return np.asarray(X @ self.coef_.T + self.intercept_)


class SplitRegressor(RegressorMixin, _LinearModel):  # type: ignore[misc]
    """Minimises the weighted mean of loss(xᵢᵀw + intercept − yᵢ), plus alpha·penalty(w).

    ``penalty`` is any sum of terms and constraints on w, which has a row for each feature; the intercept
    is free. ``loss`` is ``"squared"`` (r²/2) or ``"huber"``, with ``threshold``.

    >>> import trisplit as ts
    >>> model = SplitRegressor(ts.L1() + ts.NonNegative(), alpha=0.25).fit([[0, 1], [1, 0]], [0, 4])
    >>> model.coef_.round(4)
    array([3., 0.])
    """

    def __init__(
        self,
        penalty: ts.Term | None = None,
        *,
        alpha: float = 1.0,
        loss: str = "squared",
        threshold: float = 1.0,
        fit_intercept: bool = True,
        tol: float = 1e-9,
        max_iter: int = MAX_ITER,
    ) -> None:
        self.penalty, self.alpha, self.loss, self.threshold = penalty, alpha, loss, threshold
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=_FLOATS, y_numeric=True, multi_output=True)
        if self.loss not in ("squared", "huber"):
            raise ValueError(f'loss must be "squared" or "huber", not {self.loss!r}')
        shares = self._shares(sample_weight, X.shape[0])
        level = shares @ y * self.fit_intercept

        def loss(A: Any) -> ts.Term:
            if self.loss == "huber":
                return ts.HuberLoss(A, y - level, self.threshold, shares)
            return ts.LeastSquares(A, y - level, shares)

        coefficients, intercept = self._solve(X, shares, loss, y.shape[1:])
        self.coef_, self.intercept_ = coefficients.T, intercept + level.astype(X.dtype)
        return self

    def predict(self, X: Any) -> Array:
        return self._scores(X)


class SplitClassifier(ClassifierMixin, _LinearModel):  # type: ignore[misc]
    """Minimises the weighted mean of a classification loss, plus alpha·penalty(w), with a free intercept.

    ``loss`` is ``"logistic"`` (multinomial for more than two classes, when w has a column for each) or
    ``"squared_hinge"`` (one class against the rest). ``penalty=None`` is the ridge ½‖w‖², since without
    a penalty separable classes have no best fit.

    >>> import trisplit as ts
    >>> SplitClassifier(ts.L1(), alpha=0.1).fit([[0.0], [1.0]], ["no", "yes"]).predict([[0.9]]).tolist()
    ['yes']
    """

    def __init__(
        self,
        penalty: ts.Term | None = None,
        *,
        alpha: float = 0.01,
        loss: str = "logistic",
        fit_intercept: bool = True,
        tol: float = 1e-9,
        max_iter: int = MAX_ITER,
    ) -> None:
        self.penalty, self.alpha, self.loss = penalty, alpha, loss
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter

    def _default_penalty(self) -> ts.Term:
        return ts.SquaredL2()

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=_FLOATS)
        check_classification_targets(y)
        if self.loss not in ("logistic", "squared_hinge"):
            raise ValueError(f'loss must be "logistic" or "squared_hinge", not {self.loss!r}')
        shares = self._shares(sample_weight, X.shape[0])
        if not shares.all():  # A class with no weight would send its intercept to minus infinity.
            X, y, shares = X[shares > 0], y[shares > 0], shares[shares > 0]
        self.classes_, labels = np.unique(y, return_inverse=True)
        count = len(self.classes_)
        if count < 2:
            raise ValueError("y must hold at least 2 classes with positive weight, but holds 1 class")
        if self.loss == "logistic" and count > 2:
            coefficients, intercept = self._solve(X, shares, lambda A: ts.Multinomial(A, labels, shares), (count,))
            self.coef_, self.intercept_ = coefficients.T, intercept - intercept.mean()
            return self
        term = ts.Logistic if self.loss == "logistic" else ts.SquaredHinge
        fits = [
            self._solve(X, shares, functools.partial(term, y=np.where(labels == k, 1, -1), weights=shares), ())
            for k in (range(count) if count > 2 else [1])
        ]
        self.coef_, self.intercept_ = (np.array(part) for part in zip(*fits))
        return self

    def decision_function(self, X: Any) -> Array:
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Array:
        scores = self.decision_function(X)
        return np.asarray(self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)])

    @available_if(lambda self: self.loss == "logistic")  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> Array:
        scores = self._scores(X)
        return np.asarray(scipy.special.softmax(scores if scores.shape[1] > 1 else scores * [0, 1], axis=1))
