"""The terms' values at an iterate."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import dot
from trisplit.core.function import value_off_domain
from trisplit.newton.form import Form, Pairs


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


def primal_residual(form: Form, x: Array, images: Sequence[Array], exact: Collection[int] = ()) -> float:
    """The most that a row misses its domain by, beside the size of x and of the rows, in the form's units.

    It only says when a point is worth making feasible. The blocks in ``exact`` hold at x by construction.
    """
    worst, size = 0.0, 0.0
    for index, (block, image) in enumerate(zip(form.blocks, images)):
        if block.term.constrains and index not in exact:
            units = form.row_units[index]
            nearest = block.domain.prox_at(image, units**2)
            worst = max(worst, float(np.max(np.abs(image - nearest) / units)))
            size = max(size, float(np.max(np.abs(nearest) / units)))
    return worst and worst / max(size, worst, float(np.max(np.abs(x / form.column_units))))


def oversize(form: Form, x: Array) -> float:
    """How many times larger the constraints' rows are at x than their distance from 0, in the form's units."""
    size = asked = 0.0
    for block, units in zip(form.blocks, form.row_units):
        if block.term.constrains:
            size = max(size, float(np.max(block.image_magnitude(x) / units)))
            asked = max(asked, float(np.max(np.abs(block.domain.prox_at(np.zeros(block.shape), units**2)) / units)))
    return size / asked if asked else 0.0
