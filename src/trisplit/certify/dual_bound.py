"""The search for multipliers that prove a lower bound: −Σ fᵢ*(yᵢ), where Σ Kᵢᵀyᵢ = 0.

An iterate's multipliers leave a dual residual. A term on x itself can absorb it; or it is spread over all the terms
by solving the KKT equations; and multipliers that then leave a norm's dual ball are scaled back together. Nothing
here is trusted: a bound counts only once ``trisplit.check`` has accepted its multipliers.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import DOUBLE, ROUNDING, dot, norm
from trisplit.certify.dual_correction import DualCorrection, FreeColumns
from trisplit.check.bounds import Multiplier, minorant
from trisplit.kkt.choice import KKTChoice
from trisplit.model.form import PrimalDual
from trisplit.terms.function import Conjugacy, Function, Minorant

_PASSES = 12  # Of the correction. Each can find that a few more multipliers have reached the edge of their domain.
_MOST_STALLS, _PROGRESS = 3, 0.5  # Passes that leave more of the residual than this.
_AIM = 0.5  # Of the residual that the check allows.
_INFINITESIMAL = 2.0**-100  # A slope this small is inside any dual ball, if the term has such slopes at all.
# Multipliers can cancel each other at any size. Once their rounding is more than this share of the objective's slopes,
# it could hide a direction of descent.
_HIDDEN_SLOPE = 1e-8


@dataclass(slots=True)
class Bound:
    """``value`` is what the multipliers are expected to prove."""

    value: float
    multipliers: Sequence[Multiplier]
    minorants: Sequence[Minorant] = ()
    could_hide_a_ray: bool = False


@dataclass(slots=True)
class _Candidate:
    """Multipliers within their conjugates' domains, the minorants that they give, and the residual Σ Kᵀy."""

    multipliers: list[Multiplier]
    minorants: list[Minorant]
    residual: Array
    allowed: Array

    @property
    def slopes(self) -> list[Array]:
        return [each.slope for each in self.minorants]

    @property
    def conjugate(self) -> float:
        return sum(each.conjugate for each in self.minorants)

    @property
    def excess(self) -> Array:
        return np.where(np.abs(self.residual) > self.allowed, self.residual, 0.0)


class DualBoundSearch:
    def __init__(self, kkt: KKTChoice) -> None:
        self._kkt, self._form = kkt, kkt.form
        self.estimates_rounding = True  # A large matrix's is estimated, until the check has refused a bound.
        atoms = self._form.atoms
        at_zero = [None if b.term.exact_minorants else b.term.conjugate_near(np.zeros(b.shape)) for b in atoms]
        self._known = [found is not None for found in at_zero]
        self.provable = all(known or atom.term.exact_minorants for known, atom in zip(self._known, atoms))
        # If every term is bounded below, all multipliers can shrink together, at the last to 0.
        self._shrinkable = all(found and not found[0].any() and found[1] < math.inf for found in at_zero)
        self.trivial = Bound(-math.inf, ())
        zeros = [Multiplier(np.zeros(b.shape), None if k else np.zeros(b.shape)) for b, k in zip(atoms, self._known)]
        if self._shrinkable:
            self.trivial = Bound(-sum(found[1] for found in at_zero if found), zeros)
        elif all(known or b.term.indicator or b.term.constant_hessian for known, b in zip(self._known, atoms)):
            flat = [minorant(atom, zero) for atom, zero in zip(atoms, zeros)]
            if all(each and not each.slope.any() and each.conjugate < math.inf for each in flat):
                self.trivial = Bound(-sum(each.conjugate for each in flat if each), zeros)
        absorbers = [i for i, atom in enumerate(atoms) if self._known[i] and atom.absorbs]
        # A curved term absorbs at a cost of the second order, and a set at its width.
        self._absorbers = sorted(absorbers, key=lambda i: (not atoms[i].smooth, atoms[i].term.indicator))
        self._norms = [i for i in self._absorbers if not (atoms[i].smooth or atoms[i].term.indicator)]

    def bound(self, iterate: PrimalDual, wanted: float, correct: bool) -> Bound:
        """The best bound found. The search ends at ``wanted``; without ``correct`` it solves no equations."""
        best, move = self.trivial, np.zeros(self._form.shape)
        proposal, correction, stalls, last = list(iterate.duals), None, 0, math.inf
        for _ in range(_PASSES + 1 if correct and self.provable else 1):
            if best.value >= wanted:
                break
            if correction is not None:
                proposal, change = correction.improved(candidate.slopes, candidate.residual, candidate.allowed)  # noqa: F821
                move = move + change
            candidate = self._candidate(iterate, proposal, move)
            if not (math.isfinite(norm(candidate.residual)) and candidate.conjugate < math.inf):
                break
            found = [self._absorbed(iterate, candidate, self._absorbers)]
            if len(self._absorbers) > 1 and found[0].value < wanted:
                found.append(self._absorbed(iterate, candidate, self._absorbers[::-1]))
            if found[0].value < wanted:
                found.append(self._scaled_back(iterate, candidate))
            if correction is not None and found[0].value < wanted:
                found.append(self._shrunk(iterate, proposal, candidate.slopes))
            best = max(best, *found, key=lambda bound: bound.value)
            left = norm(candidate.excess * self._form.column_scaling)
            stalls, last = stalls + (left > _PROGRESS * last), left
            if not (left and correct and self.provable) or stalls > _MOST_STALLS:
                break
            correction = correction or DualCorrection(self._kkt, iterate)
        return best

    def _candidate(self, iterate: PrimalDual, proposal: Sequence[Array], move: Array) -> _Candidate:
        multipliers, minorants = [], []
        for atom, known, point, y in zip(self._form.atoms, self._known, iterate.points, proposal):
            given = Multiplier(y) if known else Multiplier(y, point, atom.image(move) if atom.smooth else None)
            found = minorant(atom, given) or Minorant(y, math.inf, y)
            multipliers.append(given._replace(y=found.slope) if known or atom.smooth else given)
            minorants.append(found)
        return self._with_residual(multipliers, minorants)

    def _with_residual(self, multipliers: list[Multiplier], minorants: list[Minorant]) -> _Candidate:
        rounding = np.zeros(self._form.shape)
        for atom, each in zip(self._form.atoms, minorants):
            magnitude = atom.adjoint_estimate if self.estimates_rounding else atom.adjoint_magnitude
            rounding += atom.precision * magnitude(each.magnitude)
        residual = self._form.dual_residual([each.slope for each in minorants])
        return _Candidate(multipliers, minorants, residual, _AIM * ROUNDING * rounding)

    def _absorbed(self, iterate: PrimalDual, candidate: _Candidate, absorbers: Sequence[int]) -> Bound:
        """Each term on x itself takes as much of the residual as its conjugate's domain allows."""
        for index in absorbers:
            atom = self._form.atoms[index]
            if not candidate.excess.any():
                break
            slope = atom.absorbing(candidate.slopes[index], candidate.excess)
            slope, conjugate = conjugate_of(atom.term, slope)
            if conjugate < math.inf:
                multipliers, minorants = list(candidate.multipliers), list(candidate.minorants)
                multipliers[index], minorants[index] = Multiplier(slope), Minorant(slope, conjugate, np.abs(slope))
                candidate = self._with_residual(multipliers, minorants)
        return self._valued(iterate, candidate)

    def _taken_by_norms(self, slopes: Sequence[Array], residual: Array) -> tuple[list[Array], Array]:
        """The slopes once each norm has taken the residual on its entries, beyond its dual ball; and what is left."""
        balanced = list(slopes)
        for index in self._norms:
            atom = self._form.atoms[index]
            wanted = atom.absorbing(np.zeros(atom.shape), _INFINITESIMAL * residual)
            taken = conjugate_of(atom.term, wanted)[0] / _INFINITESIMAL
            balanced[index], residual = balanced[index] + taken, residual + atom.adjoint(taken)
        return balanced, residual

    @functools.cached_property
    def _unpenalised(self) -> FreeColumns | None:
        left = self._taken_by_norms([each.y for each in self.trivial.multipliers], np.ones(self._form.shape))[1]
        return FreeColumns.of(self._form, np.flatnonzero(np.abs(left) > 0.5))

    def _scaled_back(self, iterate: PrimalDual, candidate: _Candidate) -> Bound:
        if not (self._norms and self._shrinkable):
            return self.trivial
        if self._unpenalised is not None:
            candidate = self._candidate(
                iterate, self._unpenalised.balanced(iterate, candidate.slopes, candidate.residual), iterate.x
            )
        balanced = self._taken_by_norms(candidate.slopes, candidate.residual)[0]
        inside = [
            conjugate_of(atom.term, y)[0] if index in self._norms else y
            for index, (atom, y) in enumerate(zip(self._form.atoms, balanced))
        ]
        return self._shrunk(iterate, balanced, inside)

    def _shrunk(self, iterate: PrimalDual, balanced: Sequence[Array], inside: Sequence[Array]) -> Bound:
        """Balanced multipliers, scaled by as much as the nearest valid ones are anywhere shorter."""
        if not self._shrinkable:
            return self.trivial
        share = 1.0
        for atom, slope, valid in zip(self._form.atoms, balanced, inside):
            # A term that mixes its entries rounds each one relative to them all.
            size = np.abs(slope) + (0.0 if atom.term.entrywise else norm(slope) / math.sqrt(slope.size))
            moved = np.abs(valid - slope) > ROUNDING * DOUBLE * size
            share = min(share, float(np.min(valid[moved] / slope[moved], initial=1.0)))
        if not 0 < share < 1:
            return self.trivial
        scaled = [atom.scaled(slope, share) for atom, slope in zip(self._form.atoms, balanced)]
        return self._absorbed(iterate, self._candidate(iterate, scaled, iterate.x), self._norms)

    def _valued(self, iterate: PrimalDual, candidate: _Candidate) -> Bound:
        if candidate.excess.any() or not candidate.conjugate < math.inf:
            return self.trivial
        value = -candidate.conjugate - dot(np.abs(candidate.residual), np.abs(iterate.x))
        form, scaling = self._form, self._form.column_scaling
        costly = [(b, each.slope) for b, each in zip(form.atoms, candidate.minorants) if not b.term.indicator]
        if not costly or (self._shrinkable and len(costly) == len(form.atoms)):
            return Bound(value, candidate.multipliers, candidate.minorants)
        hidden = (
            float(np.max(candidate.allowed * scaling)) * DOUBLE / (_AIM * ROUNDING * form.precision * _HIDDEN_SLOPE)
        )
        if hidden <= np.max(form.costs * scaling):
            return Bound(value, candidate.multipliers, candidate.minorants)
        if hidden > np.max(sum(atom.adjoint_estimate(y) for atom, y in costly) * scaling):
            return self.trivial
        return Bound(
            value,
            candidate.multipliers,
            candidate.minorants,
            self.trivial.value == -math.inf and bool(form.costs.any()),
        )


def conjugate_of(term: Function, y: Array) -> Conjugacy:
    found = term.conjugate_near(y)
    assert found is not None
    return found
