"""The table from CVXPY's atoms to terms. Each gives the terms of Σ weights·atom, as functions of its argument."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import trisplit as ts
from trisplit._checks import Array, Entries
from trisplit.cvxpy._affine import kinds_of, value_of
from trisplit.cvxpy._running import quadratic
from trisplit.terms.losses import LogisticError, PredictionLoss
from trisplit.terms.term import Sum

Terms = Iterator[ts.Term | float]


class Entry(NamedTuple):
    terms: Callable[[Any, Array], Terms]
    applies: Callable[[Any], bool] = lambda _: True
    is_even: bool = False
    fit: Callable[[Any, Entries, Array, Array], ts.Term | None] | None = None  # The same as a data fit of Kx + offset.
    degree: int = 0  # Of homogeneity, if a bound on it is a set with a quick projection.


def varying(atom: Any) -> int:
    """The place of the one argument that is not constant."""
    return next(place for place, argument in enumerate(atom.args) if not argument.is_constant())


def _spread(atom: Any, weights: Array) -> Array:
    """The weights of a reduction, on each entry of its argument."""
    shape = atom.args[0].shape
    kept = np.sum(np.zeros(shape), axis=getattr(atom, "axis", None), keepdims=True).shape
    return np.atleast_1d(weights.reshape(kept) + np.zeros(shape))


def _compact(weights: Array) -> Array:
    return np.array(weights.flat[0]) if np.ptp(weights) == 0 else weights


def _other(atom: Any) -> Array:
    return np.atleast_1d(value_of(atom.args[1 - varying(atom)]) + np.zeros(atom.shape))


def _is_elementwise(atom: Any) -> bool:
    return (
        len(atom.args) == 2
        and sum(not each.is_constant() for each in atom.args) == 1
        and atom.args[varying(atom)].shape == atom.shape
    )


def _is_a_ramp(atom: Any) -> bool:
    return _is_elementwise(atom) and bool(np.isfinite(_other(atom)).all())


def _has_one_axis(atom: Any) -> bool:
    axis = getattr(atom, "axis", None)
    return axis is None or (isinstance(axis, int) and atom.args[0].ndim <= 2)


def _exponent(atom: Any) -> float | None:
    exponent = atom.p
    return (
        None
        if hasattr(exponent, "parameters") and exponent.parameters()
        else float(getattr(exponent, "value", exponent))
    )


def _is_whole(atom: Any) -> bool:
    return getattr(atom, "axis", None) is None or atom.args[0].ndim < 2


def _norm(kind: Callable[[Any], ts.Term]) -> Callable[[Any, Array], Terms]:
    def terms(atom: Any, weights: Array) -> Terms:
        yield kind(weights.item()) if _is_whole(atom) else kind(_compact(weights.ravel())).along(atom.axis)

    return terms


def _reduction(term_of: Callable[[Any], ts.Term]) -> Callable[[Any, Array], Terms]:
    """For a term that takes one weight for all its lines."""

    def terms(atom: Any, weights: Array) -> Terms:
        if _is_whole(atom):
            yield weights.item() * term_of(atom)
            return
        for weight in np.unique(weights[weights > 0]):
            term, lines = float(weight) * term_of(atom).along(atom.axis), np.flatnonzero(weights == weight)
            yield term if len(lines) == weights.size else term.on((..., lines) if atom.axis % 2 == 0 else lines)

    return terms


def _on_a_domain(term_of: Callable[[Array, Array], ts.Term]) -> Callable[[Any, Array], Terms]:
    """Where an atom has no weight, its domain still binds."""

    def terms(atom: Any, weights: Array) -> Terms:
        sizes, other = np.atleast_1d(np.abs(weights)), _other(atom) if len(atom.args) > 1 else np.ones(1)
        if sizes.all():
            yield term_of(_compact(sizes), other)
            return
        yield ts.NonNegative().on(sizes == 0)
        if sizes.any():
            yield term_of(sizes[sizes > 0], np.broadcast_to(other, sizes.shape)[sizes > 0]).on(sizes > 0)

    return terms


def _ramp(atom: Any, weights: Array) -> Terms:
    """max(z, c) = c + max(z − c, 0), and min(z, c) = c − max(c − z, 0)."""
    level = _other(atom)
    yield ts.Pinball(0.0 if "maximum" in kinds_of(atom) else 1.0, level, np.abs(weights))
    yield float(np.sum(weights * level))


def _divisor(atom: Any) -> float:
    return float(value_of(atom.args[1]).item())


def _logistic(atom: Any, weights: Array) -> Terms:
    yield Sum([PredictionLoss(LogisticError(), -np.ones(weights.size), weights.ravel())])


def _row_weights(weights: Array) -> Array | None:
    """One for each row of the predictions, if the columns agree."""
    rows = weights.reshape(len(weights), -1)
    return rows[:, 0] if not np.ptp(rows, axis=1).any() else None


def _least_squares(K: Entries, offset: Array, weights: Array) -> ts.Term | None:
    rows = _row_weights(weights.reshape(offset.shape))
    if rows is None or np.ptp(rows):
        return None if rows is None else ts.LeastSquares(K, -offset, 2 * rows)
    return 2 * float(rows[0]) * ts.LeastSquares(K, -offset)


def _one(term_of: Callable[[Any, Array], ts.Term]) -> Callable[[Any, Array], Terms]:
    return lambda atom, weights: iter([term_of(atom, np.atleast_1d(weights))])


_SQUARE = Entry(
    _one(lambda atom, w: ts.SquaredL2(2 * _compact(w))),
    lambda atom: _exponent(atom) == 2,
    True,
    lambda atom, K, offset, w: _least_squares(K, offset, w),
)
_TABLE = {
    "abs": Entry(_one(lambda atom, w: ts.L1(_compact(w))), is_even=True),
    "power": _SQUARE,
    "Power": _SQUARE,
    "huber": Entry(
        _one(lambda atom, w: ts.Huber(float(atom.M.value), 2 * _compact(w))),
        lambda atom: not atom.M.parameters() and atom.M.value > 0,
        True,
    ),
    "logistic": Entry(
        _logistic,
        lambda atom: atom.ndim <= 1,
        fit=lambda atom, K, offset, w: None if offset.any() else ts.Logistic(K, -np.ones(w.size), w.ravel()),
    ),
    "exp": Entry(
        _one(lambda atom, w: ts.Exp(_compact(w))),
        fit=lambda atom, K, offset, w: (
            None if offset.any() or offset.ndim > 1 else ts.Poisson(K, np.zeros(w.size), w.ravel())
        ),
    ),
    "log": Entry(_on_a_domain(lambda w, _: ts.LogBarrier(w)), lambda atom: "log1p" not in kinds_of(atom)),
    "entr": Entry(_on_a_domain(lambda w, _: ts.Entropy(w))),
    "kl_div": Entry(
        _on_a_domain(lambda w, reference: ts.KL(reference, w)),
        lambda atom: (
            _is_elementwise(atom) and varying(atom) == 0 and not atom.args[1].parameters() and _other(atom).min() > 0
        ),
    ),
    "maximum": Entry(_ramp, _is_a_ramp),
    "minimum": Entry(_ramp, _is_a_ramp),
    "norm1": Entry(_one(lambda atom, w: ts.L1(_compact(_spread(atom, w)))), is_even=True, degree=1),
    "norm_inf": Entry(_norm(ts.MaxNorm), _has_one_axis, True, degree=1),
    "Pnorm": Entry(_norm(ts.L2), lambda atom: _exponent(atom) == 2 and _has_one_axis(atom), True, degree=1),
    "quad_over_lin": Entry(
        _one(lambda atom, w: ts.SquaredL2(2 * _compact(_spread(atom, w)) / _divisor(atom))),
        lambda atom: atom.args[1].is_constant() and not atom.args[1].parameters() and _divisor(atom) > 0,
        True,
        lambda atom, K, offset, w: _least_squares(K, offset, _spread(atom, w) / _divisor(atom)),
        degree=2,
    ),
    "QuadForm": Entry(
        _one(lambda atom, w: quadratic(2 * w.item() * atom.args[1].value)),
        lambda atom: atom.args[1].is_constant() and atom.args[0].ndim == 1,
        True,
    ),
    "log_sum_exp": Entry(_reduction(lambda atom: ts.LogSumExp()), _has_one_axis),
    "max": Entry(_reduction(lambda atom: ts.SumLargest(1)), _has_one_axis),
    "sum_largest": Entry(
        _reduction(lambda atom: ts.SumLargest(int(atom.k))),
        lambda atom: _is_whole(atom) and atom.k == int(atom.k) and atom.k <= atom.args[0].size,
    ),
    "normNuc": Entry(_one(lambda atom, w: ts.Nuclear(w.item())), is_even=True, degree=1),
    "sigma_max": Entry(_one(lambda atom, w: ts.Spectral(w.item())), is_even=True, degree=1),
    "log_det": Entry(
        _one(lambda atom, w: ts.NegLogDet(-w.item()) if w.item() else ts.PSD()),
        lambda atom: atom.args[0].is_symmetric(),
    ),
}


def entry_of(atom: Any) -> Entry | None:
    """``None`` if the atom has to be reduced to cones."""
    found = next((_TABLE[kind.__name__] for kind in type(atom).__mro__ if kind.__name__ in _TABLE), None)
    return found if found is not None and found.applies(atom) else None
