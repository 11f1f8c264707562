"""Many terms of one kind, as one term of their arguments end to end."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from trisplit._checks import Array, Shape
from trisplit.linalg.layout import Layout
from trisplit.terms.base import Expression, Scaled
from trisplit.terms.calculus import Shifted
from trisplit.terms.cones import ExponentialCone, PowerCone, SecondOrderCone
from trisplit.terms.entrywise import Kinks
from trisplit.terms.exponentials import LogSumExp
from trisplit.terms.groups import GroupL2
from trisplit.terms.losses import PredictionLoss
from trisplit.terms.norms import L2, MaxNorm
from trisplit.terms.parabola import Constant, Parabola
from trisplit.terms.selection import AlongAxis
from trisplit.terms.sets import Box, L1Ball, L2Ball, Simplex
from trisplit.terms.spectral import PSD
from trisplit.terms.stacks import SemidefiniteStack

BOUNDS, KINKS, PARABOLAS, LENGTHS = "bounds", "kinks", "parabolas", "lengths"
# The terms that take all the rows of a matrix at once, and the parameter that each row may have of its own.
_BY_ROWS: dict[type, str | None] = {
    MaxNorm: "weight",
    LogSumExp: "weight",
    Simplex: "total",
    L1Ball: "radius",
    L2Ball: "radius",
    PowerCone: "alpha",
    SecondOrderCone: None,
    ExponentialCone: None,
}


class Piece(NamedTuple):
    """z ↦ factor·core(z − center), for a z of this shape."""

    core: Any
    factor: float
    center: Array | None
    shape: Shape

    @staticmethod
    def of(term: Expression, shape: Shape, factor: float = 1.0) -> "Piece":
        center = None
        while isinstance(term, Scaled | Shifted):
            if isinstance(term, Scaled):
                factor *= term.factor
            else:
                center = term.array if center is None else center + term.array
            term = term.term
        return Piece(term, factor, center, shape)

    @property
    def kind(self) -> Any:
        """Pieces of one kind can be stacked; ``None`` if this cannot."""
        core, kind = self.core, type(self.core)
        if kind is L2:
            return LENGTHS
        if kind in _BY_ROWS:
            return kind, math.prod(self.shape), self.factor * core.weight if kind is LogSumExp else None
        if kind is PSD:
            return kind, self.shape
        if isinstance(core, Box | Kinks):
            return BOUNDS if core.indicator else KINKS
        if kind is PredictionLoss and len(self.shape) == 1:
            return kind, type(core.loss), *vars(core.loss).values()
        return PARABOLAS if isinstance(core, Parabola) and not isinstance(core, Constant) else None


def _entries(pieces: Sequence[Piece], values: Sequence[Array | float | None]) -> Array:
    """Each piece's parameter, on each of its entries."""
    sizes = [math.prod(piece.shape) for piece in pieces]
    if all(value is None or not np.ndim(value) for value in values):
        return np.array([0.0 if value is None else value for value in values], float).repeat(sizes)
    spread = (np.zeros(p.shape) + (0.0 if value is None else value) for p, value in zip(pieces, values))
    return Layout.join(list(spread))


def entrywise_parameters(kind: Hashable, pieces: Sequence[Piece]) -> tuple[list[Array], float]:
    """The arrays that make the stacked term of an entrywise kind, and the constant that is left over."""
    centers, factors = _entries(pieces, [p.center for p in pieces]), _entries(pieces, [p.factor for p in pieces])

    def joined(name: str) -> Array:
        return _entries(pieces, [getattr(piece.core, name) for piece in pieces])

    if kind == BOUNDS:
        return [joined("lower") + centers, joined("upper") + centers], 0.0
    if kind == KINKS:
        return [joined("_kink") + centers, factors * joined("_below"), factors * joined("_above")], 0.0
    linear = factors * joined("_linear")
    return [factors * joined("_weights"), joined("_center") + centers, linear], -float(linear @ centers)


def entrywise_term(kind: Hashable, arrays: Sequence[Array]) -> Expression:
    if kind == PARABOLAS:
        parabola = Parabola(*arrays)
        parabola.shape = arrays[0].shape
        return parabola
    return Box(*arrays) if kind == BOUNDS else Kinks(*arrays)


def weights_of(pieces: Sequence[Piece]) -> Array:
    return np.array([piece.factor * piece.core.weight for piece in pieces])


def stacked_term(kind: Any, pieces: Sequence[Piece]) -> tuple[Expression, Shape, float]:
    """The term, the shape that it takes the arguments in, and the constant that is left over."""
    sizes, cores = [math.prod(piece.shape) for piece in pieces], [piece.core for piece in pieces]
    shape: Shape = (sum(sizes),)
    term: Expression
    if kind in (BOUNDS, KINKS, PARABOLAS):
        arrays, constant = entrywise_parameters(kind, pieces)
        return entrywise_term(kind, arrays), shape, constant
    if kind == LENGTHS:
        term = GroupL2._from_sizes(np.arange(shape[0]), np.array(sizes), weights_of(pieces))
    elif kind[0] is PSD:
        term, shape = SemidefiniteStack(), (len(pieces), *kind[1])
    elif kind[0] is PredictionLoss:
        weights = _entries(pieces, [p.factor * (1.0 if p.core.weights is None else p.core.weights) for p in pieces])
        term = PredictionLoss(cores[0].loss, _entries(pieces, [core.target for core in cores]), weights)
    else:
        name, shape = _BY_ROWS[kind[0]], (len(pieces), kind[1])
        each = weights_of(pieces) if name == "weight" else name and [getattr(core, name) for core in cores]
        term = AlongAxis(cores[0] if name is None else kind[0](each if kind[2] is None else kind[2]), 1)
    if any(piece.center is not None for piece in pieces):
        term = Shifted(term, _entries(pieces, [piece.center for piece in pieces]).reshape(shape))
    return term, shape, 0.0
