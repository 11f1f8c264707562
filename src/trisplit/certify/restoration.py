"""Feasibility restoration: from a point that nearly meets the constraints to one that meets them but for rounding.

It is the Gauss–Newton method on ½Σ dist(Kᵢx, domainᵢ)². As in affine scaling, a row resists a move the more the
nearer it is to its bound, so that mending one row seldom breaks another.
"""

import math
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import DOUBLE, ROUNDING, cancelled, norm
from trisplit.check.bounds import rounding_of_rows
from trisplit.check.claims import inward
from trisplit.kkt.choice import KKTChoice
from trisplit.linalg.derivatives import Derivative
from trisplit.model.form import PrimalDual
from trisplit.model.structure import StructuredAtom
from trisplit.terms.function import Function, value_off_domain

_MOST_STEPS, _MOST_STALLS = 30, 4
_PROGRESS = 0.3  # A step that leaves more of the primal residual than this has stalled.
_WELL_INSIDE = 0.1  # Of a row's rounding. Rows that miss by less are left alone, so that small rows get their digits.
_LEAST_REGULARISATION = 1e-14
_NEAR = 1e3  # Times the largest miss: the slack at which a row begins to resist.
_YIELDING = 1e-2  # The most that a row which holds resists, beside one that is missed.
_NOISE, _LONGEST_CHAIN = (
    1e-14,
    10,
)  # Of the largest variable, in the scaled form; and the rows that it is followed for.
_OVERSHOT, _DAMPING = 10, 1e5  # A step that makes the residual so much larger, and what that does to the damping.
_CLEARANCE = 0.1  # Of the way from a barrier's anchor, by which a point must clear the edge.
_MEMORY = 1e-3  # A curved set stays active until x is inside by this share of what it once missed.
_ACCURACY = 1e-4  # Of each step, where that is found iteratively.


class Restored(NamedTuple):
    x: Array
    excess: float  # The worst row's miss over its rounding. If it is above 1, x is only the nearest that was found.


class Restoration:
    def __init__(self, kkt: KKTChoice, exact: Function | None = None) -> None:
        """``exact`` is a constraint that the answer is to meet by its own projection."""
        self._kkt, self._form, self._exact = kkt, kkt.form, exact
        self._domains = {i: b.with_term(b.domain) for i, b in enumerate(self._form.atoms) if b.term.constrains}
        self._anchors: dict[int, Array] = {}  # A point inside each barrier's domain.
        self._aim = 1.0

    def _projected(self, x: Array) -> Array:
        """Onto the constraints that need no solve: the exact one, and the rows that bound one variable each."""
        exact = self._exact
        if exact is not None and not exact.entrywise:
            moved = exact.prox_at(x, 1.0)
            x = np.where((x == 0) & (np.abs(moved) <= ROUNDING * DOUBLE * np.abs(x).max()), 0.0, moved)
        for index, atom in self._domains.items():
            if atom.term.entrywise and atom.has_single_rows and index not in self._anchors:
                x = atom.clipped(x, atom.term.prox_at(atom.image(x), 1.0))
        return exact.prox_at(x, 1.0) if exact is not None and exact.entrywise else x

    def _residuals(self, x: Array) -> tuple[dict[int, Array], dict[int, Array], float]:
        """Each constraint's Kx and what it misses by, and the worst miss over the rounding of its row."""
        images = {index: atom.image(x) for index, atom in self._domains.items()}
        residuals, worst, tied = {}, 0.0, None
        for index, atom in self._domains.items():
            image, size, rounding = images[index], atom.image_magnitude(x), rounding_of_rows(atom)
            excess = atom.term.violation(image, rounding * size, 0.0).excess
            if self._form.ties.covers(index) and (tied or np.any(excess > self._aim)):
                tied = tied or self._form.ties.sizes(images)
                excess = atom.term.violation(image, rounding * (size + tied[index]), 0.0).excess
            residuals[index], worst = np.zeros(atom.shape), max(worst, float(np.max(excess)))
            if index in self._anchors and not self._is_well_inside(index, image):
                # A barrier's domain is shrunk by half towards a point inside it.
                images[index] = image = 2 * image - self._anchors[index]
                residuals[index] = (image - atom.term.prox_at(image, self._form.row_scaling[index] ** 2)) / 2
                worst = math.inf
                continue
            if np.any(excess > _WELL_INSIDE * self._aim):
                residual = image - atom.term.prox_at(image, self._form.row_scaling[index] ** 2)
                residuals[index] = np.where(excess > _WELL_INSIDE * self._aim, residual, 0.0)
        return images, residuals, worst

    def _is_well_inside(self, index: int, image: Array) -> bool:
        """Whether a little further on from the anchor is still inside. A matrix's symmetry is judged elsewhere."""
        nearest = self._domains[index].term.prox_at(image, self._form.row_scaling[index] ** 2)
        return (
            value_off_domain(self._form.atoms[index].term, nearest + _CLEARANCE * (nearest - self._anchors[index]))
            < math.inf
        )

    def _without_noise(self, x: Array, images: dict[int, Array], residuals: dict[int, Array]) -> Array | None:
        """A row with no constant, whose entries are the rounding of larger variables, is met by setting them to 0."""
        sizes, touched = np.abs(x / self._form.column_scaling), np.zeros(x.shape, bool)
        is_noise = (sizes > 0) & (sizes <= _NOISE * sizes.max())
        for index, atom in self._domains.items() if is_noise.any() else ():
            if (rows := (residuals[index] != 0) & (residuals[index] == images[index])).any():
                touched |= atom.adjoint_magnitude(1.0 * rows) > 0
        return np.where(is_noise & touched, 0.0, x) if (is_noise & touched).any() else None

    def restored(self, iterate: PrimalDual, aim: float = 1.0) -> Restored:
        """A point near ``iterate.x`` whose rows all hold to ``aim`` times their rounding; the same one if they do."""
        form, x, scaling = self._form, iterate.x, self._form.column_scaling
        self._aim = aim
        self._anchors = {}
        for index, atom in enumerate(form.atoms):
            if atom.is_barrier:
                anchor = iterate.points[index] + inward(atom, iterate.duals[index], atom.image_magnitude(x))
                if value_off_domain(atom.term, anchor) < math.inf:
                    self._anchors[index] = anchor
        worst = self._residuals(x)[2]
        if worst <= aim or len(self._anchors) < sum(atom.is_barrier for atom in form.atoms):
            return Restored(x, worst)
        pushes = {index: np.zeros(atom.shape) for index, atom in self._domains.items()}
        weights = [Derivative(np.zeros(atom.size)) for atom in form.atoms]
        scale = float(np.max(form.curvature * scaling**2)) or 1.0
        best, least, stalls, damping = Restored(x, math.inf), math.inf, 0, 1.0
        nearest = x, dict[int, Array](), dict[int, Array]()
        for _ in range(_MOST_STEPS):
            x = self._projected(x)
            images, residuals, worst = self._residuals(x)
            for _ in range(_LONGEST_CHAIN):
                if worst <= aim or (cleaned := self._without_noise(x, images, residuals)) is None:
                    break
                x = self._projected(cleaned)
                images, residuals, worst = self._residuals(x)
            if worst <= aim:
                return Restored(x, worst)
            size = math.hypot(*(norm(residual / form.row_scaling[index]) for index, residual in residuals.items()))
            stalls += not size < _PROGRESS * least
            best = Restored(x, worst) if worst <= best.excess else best
            if stalls > _MOST_STALLS or not (size > 0 and min(size, least) < math.inf):
                break
            if not size < _OVERSHOT * least:  # As Levenberg and Marquardt do, go back and trust the model less.
                (x, images, residuals), size, damping = nearest, least, damping * _DAMPING
            nearest, least = ((x, images, residuals), size) if size <= least else (nearest, least)

            solver = self._kkt.solver_at(iterate)
            penalty, gradient = 1 / max(solver.least_regularisation, damping * _LEAST_REGULARISATION), np.zeros(x.shape)
            for index, atom in self._domains.items():
                on_rows = scale / form.row_scaling[index] ** 2
                if atom.piecewise is None:
                    pushes[index] = _MEMORY * residuals[index] + (0.0 if stalls else pushes[index])
                    weights[index] = atom.hessian(images[index] + pushes[index], penalty * on_rows)
                else:
                    resistance = _resistance(atom, images[index], _NEAR * size * form.row_scaling[index], penalty)
                    weights[index] = Derivative(np.ravel(on_rows * np.where(residuals[index], penalty, resistance)))
                gradient += atom.adjoint(penalty * on_rows * residuals[index])
            # Exact zeros stay, until they seem to be what stands in the way.
            held = (x == 0) & (not stalls)
            solver.update(list(weights), scale * np.where(held, penalty / _ACCURACY, 1.0) / scaling**2)
            x = cancelled(x, np.where(held, 0.0, solver.solve(np.where(held, 0.0, -gradient), _ACCURACY)), _ACCURACY)
        return best


def _resistance(atom: StructuredAtom, image: Array, near: Array | float, penalty: float) -> Array:
    assert atom.piecewise is not None
    lower, upper = atom.piecewise.lower, atom.piecewise.upper
    slack = np.maximum(np.minimum(image - lower, upper - image), 0)
    return np.where(lower == upper, penalty, np.minimum((near / slack) ** 2, _YIELDING * penalty))
