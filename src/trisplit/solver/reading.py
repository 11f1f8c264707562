"""The terms' values at an iterate."""

import math
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import ROUNDING, dot
from trisplit.methods.formulation import value_off_domain
from trisplit.newton.form import Form, Pairs
from trisplit.solver.feasibility import noise


@dataclass(slots=True)
class Reading:
    pairs: Pairs
    images: list[Array]
    objective: float | None = 0.0
    size: float = 0.0  # Of the objective's parts, were there no cancellation among them.
    mismatch: float = 0.0  # How much of the objective hangs on Kx not being at the proxes' points.
    gain: float = 0.0  # The part of that which x gains by lying outside a domain.
    inside: bool = True  # Whether every term but the sets is finite at x.


def read(form: Form, pairs: Pairs, complete: bool) -> Reading:
    """Unless the pairs are ``complete``, the smooth blocks' gradients are taken at x."""
    images, valued = [block.image(pairs.x) for block in form.blocks], all(b.term.has_value for b in form.blocks)
    found, total = Reading(pairs if complete else form.with_gradients(pairs, images), images), 0.0
    for block, image, point, dual in zip(form.blocks, images, found.pairs.points, found.pairs.duals):
        term, value, apart = block.term, 0.0, not block.smooth and image is not point
        miss = (
            0.0
            if not apart
            else dot(np.abs(dual), np.abs(image - point))
            if term.indicator
            else abs(dot(dual, image - point))
        )
        outside = term.indicator or not valued
        if valued and block.smooth:
            value = term.value_at(image)
        elif not outside:
            at_point = term.value_at(point)
            at_point = 0.0 if at_point == math.inf else at_point  # An indicator stricter than its own projection.
            value = value_off_domain(term, image) if apart else at_point
            outside = value == math.inf
            value, found.inside = (at_point, False) if outside else (value, found.inside)
            miss += abs(value - at_point)
        total, found.size = total + value, found.size + abs(value) + dot(np.abs(dual), np.abs(image))
        found.mismatch, found.gain = found.mismatch + miss, found.gain + miss * outside
    found.objective = total if valued else None
    return found


def lower(first: Reading, second: Reading) -> Reading:
    """The second, if it is finite and better."""
    known = first.objective is not None and second.objective is not None
    return second if known and second.inside and (second.objective or 0.0) <= (first.objective or 0.0) else first


def rounding(form: Form, reading: Reading, priced: bool) -> float:
    """How far the rounding of Kx leaves the objective in doubt; to the second order, for an exact fit.

    The constraints' rounding counts only if their multipliers are ``priced`` into the bound.
    """
    x, blur = reading.pairs.x, ROUNDING * form.precision
    total = (blur * dot(np.sqrt(form.curvature), np.abs(x))) ** 2
    for block, image, dual in zip(form.blocks, reading.images, reading.pairs.duals):
        spread, term = blur * block.image_magnitude(x), block.term
        if priced or not term.indicator:
            total += dot(term.minorant(image, 0 * image).magnitude if term.exact_minorants else np.abs(dual), spread)
        if not (block.smooth or term.constrains):
            spread = block.image_magnitude(noise(form, x))  # A constraint passes on the rounding of what it ties.
            spread *= np.random.default_rng(0).choice([-1, 1], block.shape)
            total += abs(term.value_at(image + spread) + term.value_at(image - spread) - 2 * term.value_at(image))
    return total
