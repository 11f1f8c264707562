"""The relaxations of a node in the choice of assets.

Write the covariance as Q + D, with D diagonal and Q semidefinite. If at most k of the undecided assets are held, the
Cauchy–Schwarz inequality gives Σ dᵢwᵢ² ≥ (Σ √dᵢ·wᵢ)²/k over them. Putting the right side for the left leaves a
quadratic program that charges for spreading out, as the perspective relaxation does (Frangioni and Gentile, 2006).
"""

import dataclasses
import functools
import math

import numpy as np
import scipy.sparse

from trisplit._checks import Array
from trisplit._errors import InfeasibleError
from trisplit._linalg import DOUBLE, ROUNDING, dot, eigvalsh
from trisplit.linalg.curvature import DenseCurvature
from trisplit.problems.portfolio.choice import Node
from trisplit.problems.portfolio.goal import Goal, Solution
from trisplit.problems.portfolio.limits import Limits
from trisplit.problems.portfolio.measures import Variance
from trisplit.problems.portfolio.quadratic import Quadratic, is_quadratic
from trisplit.problems.portfolio.solve import Solver
from trisplit.solve.minimize import solve
from trisplit.solve.options import Options
from trisplit.solve.result import was_interrupted
from trisplit.terms.quadratics import Linear
from trisplit.terms.sets import NonNegative
from trisplit.terms.spectral import PSD

NODE_TOL = 0.1  # Of tol.
_PLAIN_NODES = 150  # A search that ends within so many would not repay finding D.
_LARGEST_DENSE, _LARGEST_PROGRAM = 1000, 300  # Assets: for any D, and for the best.
_MARGIN = 1e-3  # Of the variances: Q stays this far from singular.


def _diagonal_part(covariance: Array, importance: Array, options: Options) -> Array:
    """A D that leaves Q semidefinite, and is large where ``importance`` is."""
    size, lengths = len(covariance), np.sqrt(np.maximum(covariance.diagonal(), np.finfo(float).tiny))
    correlation = covariance / lengths / lengths[:, None]
    shares = np.full(size, least := float(eigvalsh(correlation)[0]))
    if least > _MARGIN and size <= _LARGEST_PROGRAM:
        places = np.arange(size)
        on_diagonal = scipy.sparse.csr_array((-np.ones(size), (places * (size + 1), places)), (size**2, size))
        program = Linear(-importance / importance.sum()) + NonNegative() + PSD().of(on_diagonal, correlation)
        found = solve(program, shares, Options(tol=1e-2, max_iter=200, clock=options.clock))
        if was_interrupted(found):
            raise KeyboardInterrupt
        shares = np.maximum(found.x, 0) if found.success else shares
    shares = np.maximum(shares - _MARGIN, 0) * (least > _MARGIN)
    is_valid = eigvalsh(correlation - np.diag(shares))[0] > ROUNDING * DOUBLE * size
    return np.asarray(shares * lengths**2 * is_valid)


class NodeSolver:
    """Each node starts from its parent's portfolio, and takes whichever relaxation is the higher there."""

    def __init__(self, goal: Goal, limits: Limits, solver: Solver) -> None:
        self._goal, self._solver, self._tol = goal, solver, NODE_TOL * solver.options.tol
        self._calls, self._held = 0, np.zeros(len(limits.lower))  # The sum of the weights so far.
        is_suited = is_quadratic(goal) and limits.lower.min() >= 0 and len(limits.lower) <= _LARGEST_DENSE
        self._variance = next((risk for risk in goal.risks if isinstance(risk, Variance) and is_suited), None)

    @functools.cached_property
    def _diagonal(self) -> Array:
        assert self._variance is not None
        importance = self._held**2 * self._variance.curvature.diagonal
        return _diagonal_part(
            self._variance.curvature.matrix, importance + importance.mean() / 10, self._solver.options
        )

    def _solved(self, goal: Goal, limits: Limits, near: Solution | None) -> Solution | None:
        if near is not None and is_quadratic(goal):
            program = Quadratic(goal, limits, self._solver.options, lambda: self._solver.inside(limits))
            found = program.polished(near.weights, near.multipliers)
            if found is not None and found.error(self._tol) <= self._tol:
                return found
        try:
            return self._solver.aside(goal, limits, None if is_quadratic(goal) else near, self._tol)
        except InfeasibleError:
            if near is None:  # The limits conflict whatever is held, and the error says how.
                raise
            return None

    def _charge(self, node: Node, places: int, weights: Array) -> float:
        """What the tighter relaxation adds to the variance of these weights."""
        lengths = np.sqrt(self._diagonal) * weights * (~node.is_held & (node.upper > 0))
        return float(lengths.sum() ** 2 / places - dot(lengths, lengths))

    def _tighter(self, limits: Limits, node: Node, places: int) -> Solution | None:
        assert self._variance is not None
        curvature, centre, weight = self._variance.curvature, self._variance.benchmark, self._goal.risks[self._variance]
        roots = np.sqrt(self._diagonal) * ~node.is_held
        matrix = curvature.matrix + np.outer(roots, roots / places)
        matrix.flat[:: len(roots) + 1] -= roots**2
        pull = weight * curvature.times(centre)
        risks = {Variance(DenseCurvature(matrix), 0 * centre): weight}
        goal = dataclasses.replace(self._goal, risks=risks, linear=self._goal.linear - 2 * pull)  # type: ignore[arg-type]
        found = self._solved(goal, limits, node.near)
        return found and dataclasses.replace(found, objective=found.objective + dot(pull, centre))

    def __call__(self, limits: Limits, node: Node, places: int) -> tuple[Solution, bool] | None:
        self._calls += 1
        may_charge = self._variance is not None and self._calls > _PLAIN_NODES and places > 0
        if may_charge and node.near is not None and self._charge(node, places, node.near.weights) > 0:
            if (found := self._tighter(limits, node, places)) is None:
                return None
            if self._charge(node, places, found.weights) > 0 and math.isfinite(found.gap):
                return found, False
        if (found := self._solved(self._goal, limits, node.near)) is None:
            return None
        self._held += found.weights
        return found, True
