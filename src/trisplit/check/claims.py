"""What each status claims, and the test of that claim. The solver stops only when these tests pass."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import DOUBLE, ROUNDING, dot, norm
from trisplit.check.bounds import Multiplier, Primal, minorant, primal, rounding_of_rows, size_of_constants, unbalanced
from trisplit.check.ties import Ties
from trisplit.terms.atom import Atom
from trisplit.terms.decomposition import domain_atom, recession_atoms
from trisplit.terms.function import Minorant, value_off_domain

FEASIBILITY = 0.1  # Of tol: the share of themselves by which a constraint's own constants may be missed.
_GAIN = 2  # Missing a constraint gains its multiplier times the miss; this allows for the multiplier's own error.
_SUM_ROUNDINGS = 4  # That Kᵀy and the conjugates are charged, in units of the precision.
_UNRESOLVED = 1e-3  # Of the slopes that make the bound. A larger dual residual is hidden by multipliers that cancel.
_RUN_OFF = 1e3  # Σ|y||K||x| is this many times the objective's parts once x or y has run off.
_PROBE = 1e-10  # Of |K||x|: a move that shows a term's slope clear of its rounding.
_BARRIER_SHARE = 0.1  # Of a barrier's ⟨y, Kx⟩, which is what a run that has no optimum leaves of the gap.
_COARSEST = 1e-6, 1e-4  # Of the size of the data, in double and in single precision. No larger gap is rounding.


@dataclass(frozen=True)
class Finding:
    """The outcome of one test. ``fault`` is empty if the claim holds."""

    fault: str
    point: Primal | None = None
    slopes: Sequence[Array] = ()  # The multipliers, as the proof used them.
    lower_bound: float | None = None
    gap: float | None = None
    allowed_gap: float = 0.0

    @property
    def objective(self) -> float | None:
        return self.point and self.point.objective

    @property
    def is_feasible(self) -> bool:
        return self.point is not None and self.point.is_feasible


def distance_to_domains(atoms: Sequence[Atom], x: Array) -> float:
    images = [(domain_atom(atom).term, atom.image(x)) for atom in atoms if atom.term.constrains]
    return max((norm(image - domain.prox_at(image, 1.0)) for domain, image in images), default=0.0)


def _outside(atoms: Sequence[Atom], point: Primal) -> str:
    for atom, violation in zip(atoms, point.violations):
        if not np.all(violation.excess <= 1):
            return f"x is outside the domain of {atom!r}"
    return "" if point.is_feasible else "the objective is not finite at x"


def _dual(atoms: Sequence[Atom], multipliers: Sequence[Multiplier]) -> tuple[list[Minorant], Array, str]:
    """The minorants that the multipliers give, their residual, and any fault."""
    minorants = []
    for atom, multiplier in zip(atoms, multipliers):
        if (found := minorant(atom, multiplier)) is None:
            lacking = "conjugate_near" if atom.term.has_value else "a value, and conjugate_near"
            return [], np.zeros(0), f"{atom.term!r} gives too little for a proof: it lacks {lacking}"
        if not found.conjugate < math.inf:
            return [], np.zeros(0), f"the multiplier of {atom!r} is no slope of that term"
        minorants.append(found)
    residual, faulty = unbalanced(atoms, minorants) if atoms else (np.zeros(1), np.zeros(1, bool))
    if faulty.any() or _is_hidden(atoms, minorants, residual):
        return minorants, residual, f"the multipliers do not balance: Σ Kᵀy reaches {np.abs(residual).max():.3g}"
    return minorants, residual, ""


def _adds(atom: Atom, each: Minorant) -> bool:
    """Whether its part of the bound is more than the rounding of that part."""
    return abs(each.conjugate) > ROUNDING * DOUBLE * size_of_constants([atom], [each])


def _is_hidden(atoms: Sequence[Atom], minorants: Sequence[Minorant], residual: Array) -> bool:
    """Multipliers of constraints without a constant add nothing to the bound. Their rounding may not excuse it all."""
    if not residual.any() or not any(atom.term.indicator for atom in atoms):
        return False
    needed = float(np.abs(residual).max()) / _UNRESOLVED
    counted = [(atom, m) for atom, m in zip(atoms, minorants) if not atom.term.indicator or _adds(atom, m)]
    if any(np.abs(atom.adjoint(m.slope)).max() >= needed for atom, m in counted):
        return False
    return 0 < max((atom.adjoint_magnitude(m.magnitude).max() for atom, m in counted), default=0.0) < needed


def _is_barrier(atom: Atom, image: Array, y: Array) -> bool:
    """Whether its value is infinite at the edge of its domain, where y points."""
    if atom.term.indicator or not atom.term.constrains or not y.any():
        return False
    edge = domain_atom(atom).term.prox_at(image + _RUN_OFF * norm(image) / norm(y) * y, 1.0)
    return value_off_domain(atom.term, edge) == math.inf


def _gap_beside_barriers(atoms: Sequence[Atom], point: Primal, minorants: Sequence[Minorant]) -> float:
    """A barrier with no feasible point, or none that is best, sends y or x off until rounding hides its slope."""
    rows = [row for row in zip(atoms, point.images, minorants) if not row[0].term.indicator]
    pulls = [abs(dot(m.slope, z)) for atom, z, m in rows if _is_barrier(atom, z, m.slope)]
    if not pulls:
        return math.inf
    at_zero = (abs(value_off_domain(atom.term, 0 * z)) for atom, z, _ in rows)
    parts = abs(point.objective or 0.0) + sum(abs(dot(m.slope, z)) for _, z, m in rows)
    parts += sum(value for value in at_zero if value < math.inf)
    size = sum(dot(each.magnitude, magnitude) for each, magnitude in zip(minorants, point.magnitudes))
    return _BARRIER_SHARE * sum(pulls) if size > _RUN_OFF * parts else math.inf


def _parts_at(atom: Atom, image: Array, magnitude: Array, y: Array) -> float:
    """|f(z)| + ⟨|y|, |K||x|⟩ or more, if y is a slope at z. It comes from the term's values, however large y is."""
    value, moved = (value_off_domain(atom.term, z) for z in (image, image + _PROBE * np.sign(y) * magnitude))
    return abs(value) + abs(moved - value) / _PROBE if value + moved < math.inf else math.inf


def _gap_from_rounding(atoms: Sequence[Atom], point: Primal, minorants: Sequence[Minorant], stored: float) -> float:
    """How much the objective and the bound change with the last digits of Kx, but at most a sliver of the data.

    Multipliers that are far larger than the objective's own slopes buy no allowance.
    """
    constants = size_of_constants(atoms, minorants)
    doubt, data, parts = ROUNDING * DOUBLE * constants, 0.0, 0.0
    for atom, image, magnitude, each in zip(atoms, point.images, point.magnitudes, minorants):
        blur, term = (ROUNDING * atom.precision + stored) * magnitude, atom.term
        doubt += dot(each.magnitude, blur)
        if not term.indicator:
            values = [value_off_domain(term, z) for z in (image, image + blur, image - blur, 0 * image)]
            doubt += max((abs(value - values[0]) for value in values[1:3] if value + values[0] < math.inf), default=0)
            data += abs(values[3]) if values[3] < math.inf else 0.0
            parts += _parts_at(atom, image, magnitude, each.slope)
    precision = max(stored, *(atom.precision for atom in atoms))
    data += min(constants, _RUN_OFF * parts or math.inf)
    doubt = min(doubt, _COARSEST[precision > DOUBLE] * data) if data else doubt
    is_resolved = abs(point.objective or 0.0) > _RUN_OFF * doubt
    return min(doubt, _RUN_OFF * ROUNDING * precision * parts) if is_resolved else doubt


def inward(atom: Atom, y: Array, magnitude: Array) -> Array:
    """A move of a few roundings of Kx into a barrier's domain, which its slope y points out of."""
    return np.asarray(-ROUNDING / 4 * atom.precision * y * magnitude**2 / (norm(y * magnitude) or 1.0))


def _edge_effect(atoms: Sequence[Atom], point: Primal, slopes: Sequence[Array]) -> float:
    """Near its edge a barrier is far steeper than y says, and the rounding of Kx changes it."""
    total = 0.0
    for atom, image, magnitude, y in zip(atoms, point.images, point.magnitudes, slopes):
        if atom.term.constrains and not atom.term.indicator and atom.K is not None:
            image = (
                domain_atom(atom).term.prox_at(image, 1.0) if value_off_domain(atom.term, image) == math.inf else image
            )
            change = value_off_domain(atom.term, image + inward(atom, y, magnitude)) - value_off_domain(
                atom.term, image
            )
            total += abs(change) if abs(change) < math.inf else 0.0
    return total


def optimality(
    atoms: Sequence[Atom],
    x: Array,
    multipliers: Sequence[Multiplier],
    tol: float,
    stored: float = 0.0,
    ties: Ties | None = None,
) -> Finding:
    """``converged``: x is feasible, and its objective is within ``tol`` of a lower bound, or within rounding."""
    point = primal(atoms, x, FEASIBILITY * tol, stored, ties)
    outside = _outside(atoms, point)
    minorants, residual, fault = _dual(atoms, multipliers)
    if point.objective is None:
        name = next(repr(atom.term) for atom in atoms if not atom.term.has_value)
        fault = f"{name} gives too little for a proof: it lacks a value"
    if fault or point.objective is None:
        return Finding(outside or fault, point)

    # The residual and the rounding of each sum are charged to the bound.
    charge, gain = float(np.sum(np.abs(residual * x))), 0.0
    for atom, each, magnitude, violation in zip(atoms, minorants, point.magnitudes, point.violations):
        charge += _SUM_ROUNDINGS * atom.precision * dot(each.magnitude, magnitude)
        gain += _GAIN * float(np.sum(np.abs(each.slope) * violation.move))
    charge += DOUBLE * size_of_constants(atoms, minorants)
    lower, objective = -math.fsum(each.conjugate for each in minorants) - charge, point.objective
    slopes = [each.slope for each in minorants]
    if objective == math.inf:
        return Finding(outside, point, slopes, lower)
    gap = max(objective - lower, gain + charge) + 4 * DOUBLE * abs(objective) + _edge_effect(atoms, point, slopes)
    allowed = tol * abs(objective)
    if gap > allowed or lower > objective + gain:
        rounding = _gap_from_rounding(atoms, point, minorants, stored)
        allowed += rounding
        if lower > objective + gain + rounding + 4 * DOUBLE * abs(objective):
            fault = f"the bound {lower:.12g} is above the objective {objective:.12g}, which is a contradiction"
            return Finding(outside or fault, point)
    allowed = min(allowed, _gap_beside_barriers(atoms, point, minorants))
    fault = outside or ("" if gap <= allowed else f"the gap is {gap:.3g}, and tol allows {allowed:.3g}")
    return Finding(fault, point, slopes, min(lower, objective), gap, allowed)


def infeasibility(atoms: Sequence[Atom], multipliers: Sequence[Multiplier]) -> Finding:
    """``infeasible``: the constraints alone have a lower bound above 0, which is Farkas' certificate."""
    constraining = [index for index, atom in enumerate(atoms) if atom.term.constrains]
    domains = [domain_atom(atoms[index]) for index in constraining]
    minorants, _, fault = _dual(domains, [multipliers[index] for index in constraining])
    bound = -math.fsum(each.conjugate for each in minorants)
    rounding = max(map(rounding_of_rows, domains), default=0.0) * size_of_constants(domains, minorants)
    used = dict(zip(constraining, minorants))
    slopes = [used[index].slope if index in used else np.zeros(atom.shape) for index, atom in enumerate(atoms)]
    return Finding(
        fault or ("" if bound > rounding else "the multipliers do not separate the constraints"), None, slopes
    )


def slope_at_infinity(recessions: Sequence[Atom], ray: Array) -> tuple[float, float]:
    """Σ f∞(K·ray), which is +∞ if the ray leaves a domain or meets curvature; and the rounding of that sum."""
    far, rounding = primal(recessions, ray, 0.0), 0.0
    if not far.is_feasible or far.objective is None:
        return math.inf, 0.0
    for atom, image, magnitude in zip(recessions, far.images, far.magnitudes):
        blur, corners = rounding_of_rows(atom) * magnitude, atom.term.corners()
        if corners is not None:
            rounding += float(np.sum(np.maximum(np.abs(corners.below), np.abs(corners.above)) * blur))
        elif not atom.term.indicator:
            values = [abs(atom.term.value_at(move)) for move in (blur, -blur, rounding_of_rows(atom) * image)]
            rounding += sum(value for value in values if value < math.inf)
    return far.objective, rounding


def unboundedness(atoms: Sequence[Atom], x: Array, ray: Array, stored: float = 0.0) -> Finding:
    """An unbounded ``diverged``: x is feasible, and the recession functions add up to less than 0 along the ray."""
    point, recessions = primal(atoms, x, 0.0, stored), []
    for atom in atoms:
        found = recession_atoms(atom)
        if found is None or not all(each.term.has_value for each in found):
            return Finding(f"{atom.term!r} gives too little for a proof: a ray needs its prox and its value", point)
        recessions += found
    slope, rounding = slope_at_infinity(recessions, ray)
    fault = "" if slope < -rounding else f"the objective's slope far along the ray is {slope:.3g}"
    return Finding(_outside(atoms, point) or fault, point)
