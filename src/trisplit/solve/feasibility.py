"""When a point counts as feasible."""

import math

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import DOUBLE
from trisplit.certify.evaluation import oversize
from trisplit.certify.restoration import Restoration
from trisplit.check.bounds import ROW_ROUNDING, Primal, primal
from trisplit.check.claims import FEASIBILITY
from trisplit.engines.splitting.engine import Splitting
from trisplit.kkt.choice import KKTChoice
from trisplit.model.form import PrimalDual
from trisplit.solve.diagnosis import TOUCHING, Diagnosis
from trisplit.terms.function import Function

_ALWAYS_AFFORDABLE = 0.05  # Seconds that a restoration may take, even after a shorter run.
_SOLVES, _SOLVES_ON_MATRICES = 3, 100  # That it takes, as a rule.
_ATTEMPTS = 3  # Then a point that is within tol of the constraints' own constants will do.
_SMALL = 400  # Variables.
_WAIT, _MOST_WAITS = 1.05, 8  # The next attempt waits for the run to grow by this factor for each that has failed.
_OVERSIZED = 10 * TOUCHING  # Roundings at the size that the constraints ask of x.
_UNSEEN, _FINEST = 1e-3, 1e-2  # Of a row's rounding: what its last digit can hide, and what a restoration can reach.


class Feasibility:
    """The check accepts a miss of tol/10 of a constraint's constants. Where it is cheap, a run asks for more.

    A miss so small can still be a contradiction, or be worth much of the objective. So x is restored until only
    rounding is left, and where that fails or proves little, a certificate of infeasibility is sought first.
    """

    def __init__(self, kkt: KKTChoice, exact: Function | None, diagnosis: Diagnosis, tol: float) -> None:
        self._kkt, self._form, self._diagnosis, self._tol = kkt, kkt.form, diagnosis, tol
        self._restoration, self._failures, self._next_attempt = Restoration(kkt, exact), 0, 0.0

    def accepted(
        self,
        iterate: PrimalDual,
        iteration: int,
        point: Primal | None = None,
        proving: bool = True,
        is_interior: bool = False,
    ) -> Array | None:
        """``iterate.x``, or a feasible point near it; ``None`` if the run should go on. ``point`` is what x gives.

        An interior point may be large because it began deep inside the cones, which is no sign of a contradiction.
        """
        atoms, tol = self._form.atoms, FEASIBILITY * self._tol
        ties, x, excess = self._form.ties, iterate.x, 0.0
        # Where x is much larger than the constraints ask, a miss that passes here could be a contradiction there.
        harmless = 1.0 if is_interior else _OVERSIZED / max(self._oversize(x), 1.0)
        point = point or primal(atoms, x, tol, ties=ties)

        def passes(x: Array) -> bool:
            """With no proof at stake, a row may also miss by that share of its own size."""
            return primal(atoms, x, tol, 0.0 if proving else tol, ties).is_within_domains

        if point.objective == math.inf or any(np.any(violation.move) for violation in point.violations):
            if not self._is_affordable(iteration):
                if is_interior:  # The next step is far cheaper, and meets the constraints to rounding as a rule.
                    return x if primal(atoms, x, TOUCHING * ROW_ROUNDING * DOUBLE, ties=ties).is_feasible else None
                if passes(x):
                    return x
                if self._form.has_large_matrices:  # The splitting's next steps do the same for far less.
                    return None
            if iteration < self._next_attempt:
                return None
            x, excess = self._restoration.restored(iterate, min(max(harmless, _FINEST), 1.0))
            if excess > TOUCHING and self._failures >= _ATTEMPTS - 1 and self._is_affordable(iteration):
                self._diagnosis.seek_contradiction(x)
            gives_way = self._failures >= _ATTEMPTS and not is_interior and not (proving and self._is_small_and_curved)
            if not (excess <= 1 or ((excess <= TOUCHING or gives_way) and passes(x))):
                self._failures, self._next_attempt = (
                    self._failures + 1,
                    _WAIT ** min(1 + self._failures, _MOST_WAITS) * iteration,
                )
                return None
        if max(excess, _UNSEEN) > harmless and self._diagnosis.seek_contradiction(np.zeros(x.shape)):
            return None
        return x

    @property
    def _is_small_and_curved(self) -> bool:
        """A contradiction among curved sets can escape the search, so failing to restore x is no sign of rounding."""
        is_curved = any(atom.term.constrains and not atom.term.entrywise for atom in self._form.atoms)
        return is_curved and self._form.size <= _SMALL

    def _is_affordable(self, iteration: int) -> bool:
        cost = self._kkt.cost_of(_SOLVES_ON_MATRICES if self._form.has_large_matrices else _SOLVES)
        is_factorised = self._kkt.chosen is not None and not self._form.has_large_matrices
        return is_factorised or cost < max(_ALWAYS_AFFORDABLE, iteration * Splitting.step_cost(self._form))

    def _oversize(self, x: Array) -> float:
        constraints = [atom for atom in self._form.atoms if atom.term.constrains]
        return oversize(self._form, x) if len(constraints) > 1 or any(atom.K for atom in constraints) else 0.0
