"""Linear models whose penalty's weight is chosen by cross-validation, along a warm-started path."""

import numbers
from typing import Any, Self

import numpy as np
import scipy.special
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv

import trisplit as ts
from trisplit._checks import Array, count, non_negative_array, positive
from trisplit._errors import warn
from trisplit.linalg.clock import Clock
from trisplit.sklearn._input import FitWarning
from trisplit.sklearn._linear import SplitClassifier, SplitRegressor, _LinearModel, _Task
from trisplit.solve.options import MAX_ITER

_FOLD_TOL = 1e-3  # The folds' fits only rank the weights, and differ from each other by far more.
_VANISHED = 1e-2  # Of the slope at 0. A penalty that leaves less of a gradient step has all but emptied the model.
_HALVINGS, _DECADES = 45, 30.0  # Of the search for that weight, and how far from 1 it looks.


def _heaviest_weight(task: _Task, penalty: ts.Term) -> float:
    """The least weight at which every coefficient is 0; for a penalty with no kink, at which they are nearly so."""
    shape, heaviest = (task.design.A.shape[1], *task.outputs), 0.0
    penalty = task.design.penalised(penalty, task.outputs)
    for loss in task.losses:
        at_rest = np.zeros(shape)
        if shape[0] > task.design.features:
            held = np.arange(shape[0]).reshape(-1, *[1] * len(task.outputs)) + at_rest < task.design.features
            at_rest = ts.minimize(loss + ts.FixedEntries(held, 0.0), at_rest).x
        slope = -loss.gradient(at_rest).astype(float)
        slope[task.design.features :] = 0
        resting = penalty.prox(slope, 10**_DECADES)
        pull, has_kink = (
            np.linalg.norm(slope - resting),
            np.array_equal(penalty.prox(slope, 10 ** (_DECADES / 2)), resting),
        )
        low, high = -_DECADES, _DECADES
        for _ in range(_HALVINGS):
            left = np.linalg.norm(penalty.prox(slope, 10 ** ((low + high) / 2)) - resting)
            is_empty = left <= (0 if has_kink else _VANISHED * pull)
            low, high = (low, (low + high) / 2) if is_empty else ((low + high) / 2, high)
        curvature = 1.0 if has_kink else loss.lipschitz or 1.0
        heaviest = max(heaviest, 10**high * curvature if high > 1 - _DECADES else 1.0)
    return heaviest


class _Validated(_LinearModel):
    alphas: Any
    eps: float
    cv: Any
    scoring: Any

    def _held_out_loss(self, X: Any, y: Array, shares: Array) -> float:
        raise NotImplementedError

    def _grid(self, task: _Task) -> Array:
        if not isinstance(self.alphas, numbers.Integral):
            return np.sort(non_negative_array(self.alphas, "alphas").astype(float).ravel())[::-1]
        shares = np.geomspace(1, positive(self.eps, "eps"), count(self.alphas, "alphas"))
        return np.asarray(_heaviest_weight(task, self._checked_penalty()) * shares)

    def _score(self, X: Any, y: Array, shares: Array) -> float:
        if self.scoring is None:
            return -self._held_out_loss(X, y, shares / shares.sum())
        weights = {"sample_weight": shares} if np.ptp(shares) else {}
        return float(
            check_scoring(self, self.scoring)(self, X, self.classes_[y] if is_classifier(self) else y, **weights)
        )

    def _fit(self, X: Any, y: Array, shares: Array) -> Self:
        clock, whole = Clock(self.time_limit), self._prepared(X, y, shares)
        self.alphas_, names = self._grid(whole), self.__dict__.pop("feature_names_in_", None)  # The folds are arrays.
        folds = list(check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y))
        self.scores_ = np.full((len(self.alphas_), len(folds)), np.nan)
        for fold, (train, test) in enumerate(folds):
            if is_classifier(self) and len(np.unique(y[train][shares[train] > 0])) < len(self.classes_):
                raise ValueError("a fold's training rows lack a class; use fewer folds, or stratify them")
            task, held_out = self._prepared(X[train], y[train], shares[train] / shares[train].sum()), X[test]
            results: list[ts.Result] = []
            for place, alpha in enumerate(self.alphas_):
                results = self._solved(task, alpha, results, clock, max(self.tol, _FOLD_TOL))
                self._adopt(task, results)
                self.scores_[place, fold] = self._score(held_out, y[test], shares[test])
                if clock.remaining() <= 0:
                    break
        if np.isnan(self.scores_).any():
            warn(
                "time_limit cut the cross-validation short, so alpha_ comes from the weights that every fold reached",
                FitWarning,
            )
        self.alpha_ = float(self.alphas_[np.nan_to_num(self.scores_.mean(axis=1), nan=-np.inf).argmax()])
        self._adopt(whole, self._solved(whole, self.alpha_, (), clock, self.tol))
        if names is not None:
            self.feature_names_in_ = names
        return self


class SplitRegressorCV(_Validated, SplitRegressor):
    """:class:`SplitRegressor`, with the ``alpha_`` among ``alphas_`` that has the best mean of ``scores_``.

    ``alphas`` is a list of weights, or their number. They then fall evenly in the logarithm, from the weight that
    empties the model to ``eps`` of that. ``cv`` and ``scoring`` are scikit-learn's; the default score is minus the
    loss on the held-out rows. ``penalty=None`` is the lasso. ``time_limit`` is for the whole search.

    >>> X = np.random.default_rng(0).standard_normal((40, 3))
    >>> SplitRegressorCV(ts.L1()).fit(X, 2 * X[:, 0]).coef_.round(1)
    array([2., 0., 0.])
    """

    def __init__(
        self,
        penalty: ts.Term | None = None,
        *,
        alphas: Any = 50,
        eps: float = 1e-3,
        cv: Any = None,
        scoring: Any = None,
        loss: str = "squared",
        threshold: float = 1.0,
        fit_intercept: bool = True,
        tol: float = 1e-9,
        max_iter: int = MAX_ITER,
        time_limit: float | None = None,
    ) -> None:
        self.penalty, self.alphas, self.eps, self.cv, self.scoring = penalty, alphas, eps, cv, scoring
        self.loss, self.threshold, self.fit_intercept = loss, threshold, fit_intercept
        self.tol, self.max_iter, self.time_limit = tol, max_iter, time_limit

    def _default_penalty(self) -> ts.Term:
        return ts.L1()

    def _held_out_loss(self, X: Any, y: Array, shares: Array) -> float:
        misses = np.abs(X @ self.coef_.T + self.intercept_ - y)
        slopes = np.minimum(misses, self.threshold) if self.loss == "huber" else misses
        return float(np.sum(shares @ (slopes * (misses - slopes / 2))))


class SplitClassifierCV(_Validated, SplitClassifier):
    """:class:`SplitClassifier`, with its weight chosen as :class:`SplitRegressorCV` does.

    >>> X = np.random.default_rng(0).standard_normal((40, 2))
    >>> SplitClassifierCV(ts.L1(), alphas=5).fit(X, X[:, 0] > 0).predict([[1.0, 0.0]]).tolist()
    [True]
    """

    def __init__(
        self,
        penalty: ts.Term | None = None,
        *,
        alphas: Any = 20,
        eps: float = 1e-3,
        cv: Any = None,
        scoring: Any = None,
        loss: str = "logistic",
        fit_intercept: bool = True,
        tol: float = 1e-9,
        max_iter: int = MAX_ITER,
        class_weight: Any = None,
        time_limit: float | None = None,
    ) -> None:
        self.penalty, self.alphas, self.eps, self.cv, self.scoring = penalty, alphas, eps, cv, scoring
        self.loss, self.fit_intercept, self.class_weight = loss, fit_intercept, class_weight
        self.tol, self.max_iter, self.time_limit = tol, max_iter, time_limit

    def _held_out_loss(self, X: Any, y: Array, shares: Array) -> float:
        scores = X @ self.coef_.T + self.intercept_
        if self.loss == "logistic" and scores.shape[1] > 1:
            return float(shares @ (scipy.special.logsumexp(scores, axis=1) - scores[np.arange(len(y)), y]))
        margins = scores * np.where(y[:, None] == (np.arange(scores.shape[1]) if scores.shape[1] > 1 else 1), 1, -1)
        losses = np.logaddexp(0, -margins) if self.loss == "logistic" else np.maximum(1 - margins, 0) ** 2
        return float(np.sum(shares @ losses))
