"""The two bounds on the least of Σ fᵢ(Kᵢx): from above by a feasible point, and from below by multipliers.

For any multipliers, every x has  Σ fᵢ(Kᵢx) ≥ −Σ fᵢ*(yᵢ) + ⟨r, x⟩,  where r = Σ Kᵢᵀyᵢ is the dual residual.

The only allowance is for rounding, entry by entry. A row may miss by the rounding of its own sum, |K||x|, and a
column of r must be within that of its own, Σ|Kᵢ|ᵀ|yᵢ|. Each bound is then exact for some Kᵢ that differ from the
given ones in their last digits.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import DOUBLE, ROUNDING, dot, norm
from trisplit.check.ties import Ties
from trisplit.linalg.semidefinite import Violation
from trisplit.terms.atom import Atom
from trisplit.terms.decomposition import domain_atom
from trisplit.terms.function import Function, Minorant, value_at_the_edge, value_off_domain

ROW_ROUNDING = 512  # In units of the precision. A row's sum may come through a projection or a factorisation.
_LEAST_SIZE = 1e-4  # Of the bounds that a row is tied to: the least that tol is taken of.
LONG_STEP = 1e12  # At which a prox reaches its term's minimiser.


class Multiplier(NamedTuple):
    """An atom's part of a certificate. A term with no conjugate also needs the point at which y is its slope."""

    y: Array
    point: Array | None = None
    move: Array | None = None  # To be added to the point, which may be too large to hold its digits.


class Primal(NamedTuple):
    """A point, as the atoms see it."""

    objective: float | None
    images: list[Array]  # Kx
    magnitudes: list[Array]  # |K||x|
    violations: list[Violation]

    @property
    def is_within_domains(self) -> bool:
        return all(np.all(violation.excess <= 1) for violation in self.violations)

    @property
    def is_feasible(self) -> bool:
        return self.is_within_domains and self.objective != math.inf


def primal(atoms: Sequence[Atom], x: Array, tol: float, stored: float = 0.0, ties: Ties | None = None) -> Primal:
    """A constraint's own constants may change by ``tol`` of themselves. x was rounded to the precision ``stored``."""
    images, magnitudes = [atom.image(x) for atom in atoms], [atom.image_magnitude(x) for atom in atoms]
    objective, violations, ties = 0.0, [], ties or Ties(atoms)
    for index, (atom, image, magnitude) in enumerate(zip(atoms, images, magnitudes)):
        term, domain = atom.term, domain_atom(atom).term if atom.term.constrains else None
        slack = (rounding_of_rows(atom) + stored) * magnitude
        violations.append(Violation(0.0, 0.0) if domain is None else domain.violation(image, slack, tol))
        if domain is not None and ties.covers(index) and np.any(violations[-1].excess > 1):
            slack = slack + max(rounding_of_rows(atom), _LEAST_SIZE * tol) * ties.sizes(images)[index]
            violations[-1] = domain.violation(image, slack, tol)
        if term.has_value and not term.indicator:
            value = value_off_domain(term, image)
            if value == math.inf and domain is not None:
                value = value_at_the_edge(term, domain, image)
            objective += value if abs(value) < math.inf else math.inf
    return Primal(objective if all(atom.term.has_value for atom in atoms) else None, images, magnitudes, violations)


def rounding_of_rows(atom: Atom) -> float:
    return max(ROW_ROUNDING * DOUBLE, ROUNDING * atom.precision)


def confirmed(term: Function, point: Array, y: Array) -> tuple[Array, Array]:
    """A point and a subgradient there, from the prox; the same two if y is one. A long step keeps y's digits."""
    value, length = 0.0 if term.indicator else abs(value_off_domain(term, point)), norm(y)
    step = max(norm(point) / length, value / length**2 if value < math.inf else 0.0) if length**2 else 0.0
    step = step if 0 < step < math.inf else LONG_STEP
    moved = term.prox_at(point + step * y, step)
    return moved, y + (point - moved) / step


def minorant(atom: Atom, multiplier: Multiplier) -> Minorant | None:
    """An affine function below the atom's term, whose slope is y or near it; ``None`` if the term gives too little."""
    term, (y, point, move) = atom.term, multiplier
    if not term.exact_minorants and (found := term.conjugate_near(y)) is not None:
        return Minorant(*found, np.abs(found[0]))
    if term.indicator and not y.any():
        return Minorant(y, 0.0, y)
    if point is None or not (term.has_value or term.indicator):
        return None
    if term.smooth:
        return term.minorant(point, np.zeros(point.shape) if move is None else move)
    moved, slope = confirmed(term, point, y)
    value = 0.0 if term.indicator else value_off_domain(term, moved)
    rounding = 4 * atom.precision * (dot(np.abs(slope), np.abs(moved)) + abs(value))
    return Minorant(slope, dot(slope, moved) - value + rounding if value < math.inf else math.inf, np.abs(slope))


def unbalanced(atoms: Sequence[Atom], minorants: Sequence[Minorant]) -> tuple[Array, Array]:
    """The dual residual r, and the mask of its entries that are more than rounding."""
    products = [atom.adjoint(each.slope) for atom, each in zip(atoms, minorants)]
    residual = sum(products[1:], products[0])
    # |Kᵀy| is at most |K|ᵀ|y| and is already at hand, so it clears most columns.
    doubtful = ~(np.abs(residual) <= ROUNDING * DOUBLE * sum(map(np.abs, products)))
    if doubtful.any():
        sizes = (atom.precision * atom.adjoint_magnitude(m.magnitude, doubtful) for atom, m in zip(atoms, minorants))
        doubtful &= ~(np.abs(residual) <= ROUNDING * sum(sizes))
    return residual, doubtful | ~np.isfinite(residual)


def size_of_constants(atoms: Sequence[Atom], minorants: Sequence[Minorant]) -> float:
    """What −Σ f*(y) adds up, were there no cancellation."""
    pairs = zip(atoms, minorants)
    return sum(abs(m.conjugate) + float(np.sum(np.abs(m.slope) * atom.term.constants(m.slope))) for atom, m in pairs)
