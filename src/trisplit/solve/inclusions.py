"""Monotone inclusions: Problem 1 and Algorithm 1 of the paper."""

import functools
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from trisplit._checks import Array, ArrayLike, MatrixLike, function, positive, real_array
from trisplit._linalg import DOUBLE, SINGLE, eigvalsh, norm
from trisplit.linalg.linear_maps import lanczos
from trisplit.linalg.matrix import Matrix
from trisplit.solve.driver import warn_unless_converged
from trisplit.solve.minimize import solve
from trisplit.solve.options import Keywords, Options, shows_options
from trisplit.solve.result import Result
from trisplit.terms.custom import Proximable, Smooth
from trisplit.terms.split import Split
from trisplit.terms.term import Term

Resolvent = Callable[[Array, float], Any]


class _Resolvent(Proximable):
    """The map sees only resolvents and an operator, so these stand in for terms that have no value."""

    def __init__(self, resolvent: Resolvent, name: str) -> None:
        function(resolvent, name)
        super().__init__(resolvent)
        self.source = name

    def __repr__(self) -> str:
        return self.source


class _Cocoercive(Smooth):
    source = "q"

    def __repr__(self) -> str:
        return self.source


@shows_options
def find_zero(
    resolvent_a: Resolvent | None,
    resolvent_b: Resolvent | None,
    q: Callable[[Array], ArrayLike] | None,
    x0: ArrayLike,
    *,
    cocoercivity: float | None,
    **keywords: Unpack[Keywords],
) -> Result:
    """Find x with 0 ∈ Ax + Bx + Qx, for maximally monotone A and B and a β-cocoercive Q.

    Parameters
    ----------
    resolvent_a, resolvent_b
        Functions of ``(v, step)`` that return (I + step·A)⁻¹v, and the same for B. ``None`` is the operator 0.
    q
        x ↦ Qx, or ``None``.
    x0
        A start.
    cocoercivity
        β, or ``None`` to estimate it.
    **keywords
        The options of :func:`minimize`.

    Returns
    -------
    Result
        Its ``x`` lies exactly in the domain of B, and its ``objective`` is ``None``.

    Examples
    --------
    >>> import trisplit as ts
    >>> rotation = ts.linear_resolvent([[0.0, 1.0], [-1.0, 0.0]])
    >>> cone = ts.normal_cone(ts.NonNegative())
    >>> find_zero(rotation, cone, lambda x: x - [3.0, 1.0], [0.0, 0.0], cocoercivity=1.0).x.round(4)
    array([1., 2.])
    """
    h = None
    if q is not None:
        function(q, "q")
        unbounded = cocoercivity is None or cocoercivity == np.inf
        h = _Cocoercive(None, q, None if unbounded else 1 / positive(cocoercivity, "cocoercivity"))
    f = None if resolvent_a is None else _Resolvent(resolvent_a, "resolvent_a")
    g = None if resolvent_b is None else _Resolvent(resolvent_b, "resolvent_b")
    result = solve(Split(f, g, h), real_array(x0, "x0"), Options.of(keywords), splitting_only=True)
    warn_unless_converged(result)
    return result


def subdifferential(term: Term) -> Resolvent:
    """The resolvent of ∂term, which is its prox.

    Parameters
    ----------
    term
        Any term with a prox.

    Returns
    -------
    Resolvent
        A function of ``(v, step)``, for :func:`find_zero`.

    Examples
    --------
    >>> import trisplit as ts
    >>> subdifferential(ts.L1())([3.0, -0.5], 1.0)
    array([2., 0.])
    """
    if not isinstance(term, Term):
        raise TypeError(f"term must be a term such as L1(), not {type(term).__name__}")
    return term.prox


def normal_cone(constraint: Term) -> Resolvent:
    """The resolvent of the normal cone of a set, which is the projection onto it.

    Parameters
    ----------
    constraint
        A set from the catalogue.

    Returns
    -------
    Resolvent
        A function of ``(v, step)``, for :func:`find_zero`.

    Examples
    --------
    >>> import trisplit as ts
    >>> normal_cone(ts.Box(0, 1))([3.0, -0.5], 1.0)
    array([1., 0.])
    """
    if not isinstance(constraint, Term) or not constraint.indicator:
        raise TypeError(f"constraint must be a set such as Box(0, 1), not {constraint!r}")
    return constraint.prox


def linear_resolvent(M: MatrixLike, offset: ArrayLike = 0.0) -> Resolvent:
    """The resolvent of x ↦ Mx + offset, for a dense or sparse M with xᵀMx ≥ 0. M need not be symmetric.

    Parameters
    ----------
    M
        A square matrix.
    offset
        A number or a vector.

    Returns
    -------
    Resolvent
        A function of ``(v, step)``, for :func:`find_zero`.

    Examples
    --------
    >>> linear_resolvent([[0.0, 1.0], [-1.0, 0.0]])([1.0, 1.0], 1.0)
    array([0., 1.])
    """
    matrix, constant = Matrix(M, "M"), real_array(offset, "offset")
    size, data = matrix.rows, matrix.data
    if not matrix.explicit or matrix.columns != size:
        raise ValueError("M must be a square dense or sparse matrix")
    if constant.shape not in ((), (size,)):
        raise ValueError(f"offset has shape {constant.shape}, but M has {size} rows")
    sparse = scipy.sparse.issparse(data)
    symmetric, scale = (data + data.T) / 2, norm(data.data if sparse else data)
    if sparse and size > 2000:
        lowest = scale - lanczos(lambda x: scale * x - symmetric @ x, (size,), 1e-5)
    else:
        lowest = eigvalsh(symmetric.toarray() if sparse else symmetric)[0]
    if lowest < -100 * (SINGLE if matrix.dtype == np.float32 else DOUBLE) * scale:
        raise ValueError(f"M is not monotone: its symmetric part has the eigenvalue {lowest:.6g}")

    @functools.lru_cache(maxsize=2)
    def solver(step: float) -> Any:
        if sparse:
            return scipy.sparse.linalg.splu((scipy.sparse.eye_array(size) + step * data).tocsc()).solve
        return functools.partial(scipy.linalg.lu_solve, scipy.linalg.lu_factor(np.eye(size) + step * data))

    def resolvent(v: Array, step: float) -> Any:
        if np.shape(v) != (size,):
            raise ValueError(f"M has {size} columns, which does not fit a variable of shape {np.shape(v)}")
        return solver(step)(v - step * constant)

    return resolvent
