"""The terms' values at an iterate."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import dot
from trisplit.model.form import Form, PrimalDual
from trisplit.terms.function import value_off_domain


@dataclass(slots=True)
class Evaluation:
    iterate: PrimalDual
    images: list[Array]
    objective: float | None = 0.0
    size: float = 0.0  # Of the objective's parts, were there no cancellation among them.
    mismatch: float = 0.0  # How much of the objective hangs on Kx not being at the proxes' points.
    gain: float = 0.0  # The part of that which x gains by lying outside a domain.
    inside: bool = True  # Whether every term but the sets is finite at x.


def evaluate(form: Form, iterate: PrimalDual, complete: bool) -> Evaluation:
    """Unless the iterate is ``complete``, the smooth atoms' gradients are taken at x."""
    images, valued = [atom.image(iterate.x) for atom in form.atoms], all(b.term.has_value for b in form.atoms)
    found, total = Evaluation(iterate if complete else form.with_gradients(iterate, images), images), 0.0
    for atom, image, point, dual in zip(form.atoms, images, found.iterate.points, found.iterate.duals):
        term, value, apart = atom.term, 0.0, not atom.smooth and image is not point
        effect = (
            0.0
            if not apart
            else dot(np.abs(dual), np.abs(image - point))
            if term.indicator
            else abs(dot(dual, image - point))
        )
        outside = term.indicator or not valued
        if valued and atom.smooth:
            value = term.value_at(image)
        elif not outside:
            at_point = term.value_at(point)
            at_point = 0.0 if at_point == math.inf else at_point  # An indicator stricter than its own projection.
            value = value_off_domain(term, image) if apart else at_point
            outside = value == math.inf
            value, found.inside = (at_point, False) if outside else (value, found.inside)
            effect += abs(value - at_point)
        total, found.size = total + value, found.size + abs(value) + dot(np.abs(dual), np.abs(image))
        found.mismatch, found.gain = found.mismatch + effect, found.gain + effect * outside
    found.objective = total if valued else None
    return found


def better(first: Evaluation, second: Evaluation) -> Evaluation:
    """The second, if it is finite and better."""
    known = first.objective is not None and second.objective is not None
    return second if known and second.inside and (second.objective or 0.0) <= (first.objective or 0.0) else first


def primal_residual(form: Form, x: Array, images: Sequence[Array], exact: Collection[int] = ()) -> float:
    """The most that a row misses its domain by, beside the size of x and of the rows, in the scaled form.

    It only says when a point is worth making feasible. The atoms in ``exact`` hold at x by construction.
    """
    worst, size = 0.0, 0.0
    for index, (atom, image) in enumerate(zip(form.atoms, images)):
        if atom.term.constrains and index not in exact:
            scaling = form.row_scaling[index]
            nearest = atom.domain.prox_at(image, scaling**2)
            worst = max(worst, float(np.max(np.abs(image - nearest) / scaling)))
            size = max(size, float(np.max(np.abs(nearest) / scaling)))
    return worst and worst / max(size, worst, float(np.max(np.abs(x / form.column_scaling))))


def oversize(form: Form, x: Array) -> float:
    """How many times larger the constraints' rows are at x than their distance from 0, in the scaled form."""
    size = asked = 0.0
    for atom, scaling in zip(form.atoms, form.row_scaling):
        if atom.term.constrains:
            size = max(size, float(np.max(atom.image_magnitude(x) / scaling)))
            asked = max(asked, float(np.max(np.abs(atom.domain.prox_at(np.zeros(atom.shape), scaling**2)) / scaling)))
    return size / asked if asked else 0.0
