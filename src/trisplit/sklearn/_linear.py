"""Linear models with any convex penalties and constraints."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
import scipy.special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

import trisplit as ts
from trisplit._checks import Array, Shape, non_negative, non_negative_array
from trisplit._errors import warn
from trisplit.linalg.clock import Clock
from trisplit.sklearn._input import FitWarning, validated
from trisplit.solve.minimize import solve
from trisplit.solve.options import MAX_ITER, Options
from trisplit.solve.result import was_interrupted
from trisplit.terms.groups import by_features

_FLOATS = [np.float64, np.float32]


class _Design(NamedTuple):
    """The rows as the loss takes them. With an intercept they have a column of ones, or else are centred."""

    A: Any
    means: Array
    features: int

    @staticmethod
    def of(X: Any, shares: Array, *, fits_intercept: bool, is_squared: bool) -> "_Design":
        features, means = X.shape[1], np.zeros(X.shape[1], X.dtype)
        if fits_intercept and scipy.sparse.issparse(X):
            X = scipy.sparse.hstack([X, np.ones((X.shape[0], 1), X.dtype)], X.format)
        elif fits_intercept:  # Centring only moves the intercept. For a squared loss it also settles it.
            means, centred = (
                (shares @ X).astype(X.dtype),
                np.ones((X.shape[0], features + (not is_squared)), X.dtype, "F"),
            )
            np.subtract(X, means, out=centred[:, :features])
            X = centred
        return _Design(X, means, features)

    def penalised(self, penalty: ts.Term, outputs: Shape) -> ts.Term:
        penalty = by_features(penalty, (self.features, *outputs))
        return penalty.on(slice(self.features)) if self.A.shape[1] > self.features else penalty

    def model(self, x: Array) -> tuple[Array, Any]:
        """The coefficients, with a row for each feature, and the intercept."""
        coefficients = x[: self.features]
        return coefficients, (x[self.features] if len(x) > self.features else 0) - self.means @ coefficients


class _Task(NamedTuple):
    """The losses to minimise in turn, and the way from their minimisers to ``coef_`` and ``intercept_``."""

    design: _Design
    losses: Sequence[ts.Term]
    outputs: Shape
    model: Callable[[Sequence[Array]], tuple[Array, Any]]


class _LinearModel(BaseEstimator):  # type: ignore[misc]
    penalty: ts.Term | None
    alpha: float
    loss: str
    fit_intercept: bool
    tol: float
    max_iter: int
    warm_start: bool
    time_limit: float | None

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

    def _checked_penalty(self) -> ts.Term:
        if not isinstance(self.penalty, ts.Term | None):
            raise TypeError(f"penalty must be a term such as trisplit.L1(), or None, not {self.penalty!r}")
        return self._default_penalty() if self.penalty is None else self.penalty

    def _prepared(self, X: Any, y: Array, shares: Array) -> "_Task":
        raise NotImplementedError

    def _solved(
        self, task: "_Task", alpha: float, earlier: Sequence[ts.Result], clock: Clock, tol: float
    ) -> list[ts.Result]:
        """One result for each of the task's losses, from the earlier ones if those fit."""
        start, results = np.zeros((task.design.A.shape[1], *task.outputs), task.design.A.dtype), []
        penalty = task.design.penalised(non_negative(alpha, "alpha") * self._checked_penalty(), task.outputs)
        fits = len(earlier) == len(task.losses) and earlier[0].x.shape == start.shape
        for place, loss in enumerate(task.losses):
            limits = Options(None, tol, self.max_iter, clock.limit, earlier[place] if fits else None, clock=clock)
            results.append(result := solve(loss + penalty, start, limits))
            if was_interrupted(result):
                raise KeyboardInterrupt
            if result.status in ("infeasible", "diverged"):
                raise ValueError(result.message)
            if not result.success:
                warn(result.message, FitWarning)
        return results

    def _adopt(self, task: "_Task", results: Sequence[ts.Result]) -> None:
        self.coef_, self.intercept_ = task.model([result.x for result in results])
        self.n_iter_ = max(result.n_iter for result in results)

    def _fit(self, X: Any, y: Array, shares: Array) -> Self:
        task, earlier = self._prepared(X, y, shares), getattr(self, "_results", ()) if self.warm_start else ()
        results = self._solved(task, self.alpha, earlier, Clock(self.time_limit), self.tol)
        self._results = results if self.warm_start else ()
        self._adopt(task, results)
        return self

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validated(self, X, accept_sparse=("csr", "csc"), dtype=_FLOATS, reset=False)
        return np.asarray(X @ self.coef_.T + self.intercept_)


class SplitRegressor(RegressorMixin, _LinearModel):  # type: ignore[misc]
    """Minimises the weighted mean of loss(xᵢᵀw + intercept − yᵢ), plus alpha·penalty(w).

    ``penalty`` is any sum of terms and constraints on w, which has a row for each feature; the intercept
    is free. ``loss`` is ``"squared"`` (r²/2) or ``"huber"``, with ``threshold``. With several outputs, the groups of a
    ``GroupL2`` are groups of features. ``warm_start`` begins each fit at the last one's answer.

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
        warm_start: bool = False,
        time_limit: float | None = None,
    ) -> None:
        self.warm_start, self.time_limit = warm_start, time_limit
        self.penalty, self.alpha, self.loss, self.threshold = penalty, alpha, loss, threshold
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validated(self, X, y, accept_sparse=("csr", "csc"), dtype=_FLOATS, y_numeric=True, multi_output=True)
        if self.loss not in ("squared", "huber"):
            raise ValueError(f'loss must be "squared" or "huber", not {self.loss!r}')
        return self._fit(X, y, self._shares(sample_weight, X.shape[0]))

    def _prepared(self, X: Any, y: Array, shares: Array) -> _Task:
        design = _Design.of(X, shares, fits_intercept=self.fit_intercept, is_squared=self.loss == "squared")
        level = shares @ y * self.fit_intercept

        def model(answers: Sequence[Array]) -> tuple[Array, Any]:
            coefficients, intercept = design.model(answers[0])
            return coefficients.T, intercept + level.astype(X.dtype)

        return _Task(design, [self._loss(design.A, y - level, shares)], y.shape[1:], model)

    def _loss(self, A: Any, y: Array, shares: Array) -> ts.Term:
        return ts.HuberLoss(A, y, self.threshold, shares) if self.loss == "huber" else ts.LeastSquares(A, y, shares)

    def predict(self, X: Any) -> Array:
        return self._scores(X)


class SplitClassifier(ClassifierMixin, _LinearModel):  # type: ignore[misc]
    """Minimises the weighted mean of a classification loss, plus alpha·penalty(w), with a free intercept.

    ``loss`` is ``"logistic"`` (multinomial for more than two classes, when w has a column for each) or
    ``"squared_hinge"`` (one class against the rest). ``penalty=None`` is the ridge ½‖w‖², since without
    a penalty separable classes have no best fit. ``class_weight`` is ``"balanced"`` or a dict of weights.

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
        class_weight: Any = None,
        warm_start: bool = False,
        time_limit: float | None = None,
    ) -> None:
        self.class_weight, self.warm_start, self.time_limit = class_weight, warm_start, time_limit
        self.penalty, self.alpha, self.loss = penalty, alpha, loss
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter

    def _default_penalty(self) -> ts.Term:
        return ts.SquaredL2()

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validated(self, X, y, accept_sparse=("csr", "csc"), dtype=_FLOATS)
        check_classification_targets(y)
        if self.loss not in ("logistic", "squared_hinge"):
            raise ValueError(f'loss must be "logistic" or "squared_hinge", not {self.loss!r}')
        shares = self._shares(sample_weight, X.shape[0])
        self.classes_ = np.unique(y[shares > 0])  # A class with no weight would send its intercept to minus infinity.
        count = len(self.classes_)
        labels = np.minimum(
            np.searchsorted(self.classes_, y), count - 1
        )  # Its rows get any label, as they do not count.
        if count < 2:
            raise ValueError("y must hold at least 2 classes with positive weight, but holds 1 class")
        if self.class_weight is not None:
            totals = np.bincount(labels, shares)
            is_balanced = isinstance(self.class_weight, str) and self.class_weight == "balanced"
            weights = (
                1 / totals
                if is_balanced
                else compute_class_weight(self.class_weight, classes=self.classes_, y=self.classes_[labels])
            )
            shares = self._shares(shares * weights[labels], len(labels))
        return self._fit(X, labels, shares)

    def _prepared(self, X: Any, y: Array, shares: Array) -> _Task:
        design, count = _Design.of(X, shares, fits_intercept=self.fit_intercept, is_squared=False), len(self.classes_)

        def jointly(answers: Sequence[Array]) -> tuple[Array, Any]:
            coefficients, intercept = design.model(answers[0])
            return coefficients.T, intercept - intercept.mean()

        def each_against_the_rest(answers: Sequence[Array]) -> tuple[Array, Any]:
            coefficients, intercepts = zip(*map(design.model, answers))
            return np.array(coefficients), np.array(intercepts)

        if self.loss == "logistic" and count > 2:
            return _Task(design, [ts.Multinomial(design.A, y, shares)], (count,), jointly)
        term = ts.Logistic if self.loss == "logistic" else ts.SquaredHinge
        losses = [term(design.A, np.where(y == k, 1, -1), shares) for k in (range(count) if count > 2 else [1])]
        return _Task(design, losses, (), each_against_the_rest)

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
