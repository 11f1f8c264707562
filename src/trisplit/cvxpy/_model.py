"""A model's expression tree as a sum of terms.

Its structure is read once: atoms in the table stay whole, and any other subtree is reduced to cones by CVXPY. The terms
are then made for the parameters' values at each solve.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import symmetric_wrap
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone

import trisplit as ts
from trisplit._checks import Array
from trisplit.certify.dual_bound import conjugate_of
from trisplit.cvxpy._affine import Affine, AffineReader, UnsupportedError, constant_part, jacobian, kinds_of, value_of
from trisplit.cvxpy._atoms import entry_of, varying
from trisplit.cvxpy._variables import Variables, bounds_of
from trisplit.linalg.linear_maps import single_entries

_SIGNS = {"Equality": (0.0, 0.0), "Zero": (0.0, 0.0), "Inequality": (-np.inf, 0.0), "NonPos": (-np.inf, 0.0)}
_SIGNS["NonNeg"] = 0.0, np.inf


class _Constraint(NamedTuple):
    """``written`` holds if ``expression`` lies in its cone; or, with an ``atom``, if that is at most ``expression``."""

    written: Any
    expression: Any
    atom: Any = None


class Sum(NamedTuple):
    """``duals`` gives each constraint's dual value from a result."""

    objective: ts.Term
    duals: dict[int, Callable[[ts.Result], Any]]


def _rows(*parts: Any) -> Any:
    """A matrix with an entry of each part in each row. CVXPY takes the entries, and their duals, by columns."""
    return cp.hstack([cp.reshape(part, (part.size, 1), order="F") for part in parts])


@functools.cache
def _power_order() -> Literal["C", "F"]:
    """The order in which CVXPY reads the duals of a matrix of power cones, which differs between its versions."""
    cone: Any = cp.PowCone3D(cp.Variable((2, 2)), cp.Variable((2, 2)), cp.Variable((2, 2)), 0.5)
    cone.save_dual_value(np.arange(12).reshape(3, 4))
    return "F" if cone.dual_variables[0].value[1, 0] == 1 else "C"


def _second_order_rows(constraint: Any) -> Any:
    heights, vectors = constraint.args
    if vectors.ndim > 2:
        raise UnsupportedError
    if vectors.ndim < 2:
        vectors = cp.reshape(vectors, (1, vectors.size), order="C")
    elif constraint.axis == 0:
        vectors = vectors.T
    return cp.hstack([_rows(heights), vectors])


def symmetric_part(matrix: Any) -> Any:
    """CVXPY calls a constant symmetric if it is nearly so, and our cone needs it exactly."""
    if isinstance(matrix, cp.Variable) and matrix.is_symmetric():
        return matrix
    if "AddExpression" in kinds_of(matrix) and all(each.shape == matrix.shape for each in matrix.args):
        return matrix.copy([symmetric_part(each) for each in matrix.args])
    return (matrix + matrix.T) / 2


class Model:
    def __init__(self, problem: Any) -> None:
        self._reduction, self._waiting = Dcp2Cone(), list(problem.constraints)
        self._constraints: list[_Constraint] = []
        self._kept_whole: set[int] = set()
        self._sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        self._objective = self._with_atoms_kept(problem.objective.args[0])
        while self._waiting:
            self._read(self._waiting.pop())
        expressions = [self._objective, *(part for each in self._constraints for part in each[1:] if part is not None)]
        variables = {each.id: each for source in (problem, *expressions) for each in source.variables()}
        if any(each.is_complex() for each in variables.values()):
            raise UnsupportedError
        self._kept_whole |= {key for key, each in variables.items() if each.attributes["PSD"] and each.ndim == 2}
        self.variables = Variables(list(variables.values()), self._kept_whole)
        self._affine = AffineReader(self.variables.storage)

    def _as_affine(self, expression: Any) -> Any:
        if expression.is_affine():
            return expression
        reduced, constraints = self._reduction.canonicalize_tree(expression, False)
        self._waiting += constraints
        return reduced

    def _with_atoms_kept(self, expression: Any) -> Any:
        if expression.is_affine():
            return expression
        if "AffAtom" in kinds_of(expression):
            return expression.copy([self._with_atoms_kept(argument) for argument in expression.args])
        if entry_of(expression) is None:
            return self._as_affine(expression)
        if "log_det" in kinds_of(expression) and isinstance(expression.args[0], cp.Variable):
            self._kept_whole.add(expression.args[0].id)
        arguments = [self._as_affine(argument) for argument in expression.args]
        arguments = [symmetric_wrap(symmetric_part(arguments[0]))] if "log_det" in kinds_of(expression) else arguments
        return (
            expression
            if all(new is old for new, old in zip(arguments, expression.args))
            else expression.copy(arguments)
        )

    def _read(self, constraint: Any) -> None:
        kind = type(constraint).__name__
        if kind == "Inequality" and self._is_a_ball(*constraint.args):
            self._constraints.append(_Constraint(constraint, constraint.args[1], constraint.args[0]))
            return
        if kind in _SIGNS:
            expression = self._as_affine(constraint.expr)
        elif kind == "SOC":
            expression = _second_order_rows(constraint)
        elif kind in ("ExpCone", "PowCone3D"):
            expression = _rows(*constraint.args)
        elif kind == "PSD" and constraint.expr.ndim == 2:
            matrix = constraint.expr
            varies = (
                [each for each in matrix.args if not each.is_constant()]
                if "AddExpression" in kinds_of(matrix)
                else [matrix]
            )
            if len(varies) == 1 and isinstance(varies[0], cp.Variable) and varies[0].is_symmetric():
                self._kept_whole.add(varies[0].id)
            expression = symmetric_part(matrix)
        else:
            raise UnsupportedError
        self._constraints.append(_Constraint(constraint, self._as_affine(expression)))

    @staticmethod
    def _is_a_ball(atom: Any, level: Any) -> bool:
        entry = None if atom.is_affine() or atom.size > 1 or level.size > 1 else entry_of(atom)
        is_fixed = level.is_constant() and not level.parameters()
        return bool(
            entry and entry.degree and is_fixed and 0 < value_of(level).item() < np.inf and atom.args[0].is_affine()
        )

    def _terms_of_atom(self, atom: Any, weights: Array) -> Iterator[ts.Term | float]:
        entry, affine = entry_of(atom), self._affine(atom.args[varying(atom)])
        assert entry is not None
        if entry.fit is not None and affine.offset.ndim:
            K, shape = self.variables.matrix(affine)
            is_fit = single_entries(K) is None and (len(shape) == len(self.variables.shape) or len(shape) == 1)
            if is_fit and (fit := entry.fit(atom, K, affine.offset.reshape(shape), weights)) is not None:
                yield fit
                return
        for term in entry.terms(atom, weights):
            yield term if isinstance(term, float) else self.variables.place(term, affine, is_even=entry.is_even).term

    def _weighted(self, expression: Any, weights: Array) -> Iterator[ts.Term | float | Array]:
        """The terms, constants and costs of Σ weights·expression. Affine atoms hand the weights down."""
        if expression.is_constant():
            yield float(np.sum(weights * value_of(expression)))
        elif isinstance(expression, cp.Variable):
            yield self.variables.gradient(self._affine(expression), weights)
        elif "AffAtom" in kinds_of(expression):
            yield float(np.sum(weights * constant_part(expression)))
            for place, argument in enumerate(expression.args):
                if not argument.is_constant():
                    yield from self._weighted(
                        argument, jacobian(expression, place).transposed_times(weights, argument.shape)
                    )
        elif entry_of(expression) is None:
            raise UnsupportedError
        else:
            yield from self._terms_of_atom(expression, weights)

    def _bound_on_an_atom(self, atom: Any, level: float) -> tuple[ts.Term, Callable[[ts.Result], Any]]:
        """By Euler's identity, the ball's support at y is the dual value times the atom's degree and its level."""
        entry, argument = entry_of(atom), self._affine(atom.args[0])
        assert entry is not None
        (term,) = entry.terms(atom, np.ones(atom.shape))
        assert isinstance(term, ts.Term)
        ball = term <= level
        placed = self.variables.place(ball, argument, is_even=True)

        def dual(result: ts.Result) -> float:
            support = conjugate_of(ball, placed.multiplier(result.dual(placed.term)))[1]
            return support / (entry.degree * level)

        return placed.term, dual

    def _bounds(self, box: ts.Box, affine: Affine) -> ts.Term:
        """A constant is moved into the bounds, since it may be infinite."""
        K, shape = self.variables.matrix(affine)
        with np.errstate(invalid="ignore"):
            lower, upper = (
                np.where(np.isinf(side), side, side - affine.offset).reshape(shape) for side in (box.lower, box.upper)
            )
        return ts.Box(lower, upper).of(K, shape=self.variables.shape)

    def _term_of(self, constraint: _Constraint) -> tuple[ts.Term, Callable[[ts.Result], Any]]:
        written, kind = constraint.written, type(constraint.written).__name__
        if constraint.atom is not None:
            return self._bound_on_an_atom(constraint.atom, value_of(constraint.expression).item())
        affine = self._affine(constraint.expression)
        if kind in _SIGNS:
            term, sign = self._bounds(ts.Box(*_SIGNS[kind]), affine), -1 if kind == "NonNeg" else 1
            return term, lambda result: sign * result.dual(term).reshape(written.shape)[()]
        if kind == "PowCone3D":
            cone = ts.PowerCone(np.ravel(value_of(written.alpha) + np.zeros(written.args[0].shape), "F")).along(1)
        else:
            cone = (
                ts.PSD()
                if kind == "PSD"
                else (ts.SecondOrderCone() if kind == "SOC" else ts.ExponentialCone()).along(1)
            )
        placed = self.variables.place(cone, affine)

        def dual(result: ts.Result) -> Array:
            y = -placed.multiplier(result.dual(placed.term))
            if kind == "PowCone3D":
                return np.array([part.reshape(written.args[0].shape, order="F").ravel(_power_order()) for part in y.T])
            return (y + y.T) / 2 if kind == "PSD" else y

        return placed.term, dual

    def _attributes(self) -> Iterator[ts.Term]:
        for variable in self.variables.all:
            affine = self._affine(variable)
            yield from (self._bounds(box, affine) for box in bounds_of(variable))
            if variable.attributes["PSD"] or variable.attributes["NSD"]:
                yield self.variables.place(
                    ts.PSD(), affine if variable.attributes["PSD"] else self._affine(-variable)
                ).term

    def sum(self) -> Sum:
        """At the parameters' present values. A maximised objective is negated."""
        parts = list(self._weighted(self._objective, np.full(self._objective.shape, self._sign)))
        cost = sum((part for part in parts if isinstance(part, np.ndarray)), np.zeros(self.variables.shape))
        terms = [part for part in parts if isinstance(part, ts.Term)]
        terms += [ts.Linear(cost)] if cost.any() or not terms else []
        constraints = {each.written.id: self._term_of(each) for each in self._constraints}
        terms += [*(term for term, _ in constraints.values()), *self._attributes()]
        objective = sum(terms[1:], terms[0]) + sum(part for part in parts if isinstance(part, float))
        return Sum(objective, {key: dual for key, (_, dual) in constraints.items()})
