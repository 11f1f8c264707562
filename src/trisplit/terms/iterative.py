"""The prox of a term that has no closed form."""

import itertools

import numpy as np

from trisplit._checks import Array
from trisplit._errors import ConvergenceWarning, warn
from trisplit._linalg import norm
from trisplit.core.clock import Clock
from trisplit.methods.default import Accelerated
from trisplit.methods.formulation import Piece, Roles, formulate
from trisplit.methods.splitting import Start, State
from trisplit.newton.choice import Algebra
from trisplit.newton.finish import Plan, with_finish
from trisplit.newton.form import Form, Pairs
from trisplit.terms.base import Expression, added, scaled
from trisplit.terms.calculus import Parabola
from trisplit.terms.decomposition import decompose

_ACCURACY = 1e-12  # The problem is strongly convex, so a residual this small puts x about as near the answer.
_MOST_STEPS = 20_000


def iterative_prox(term: Expression, v: Array, step: float) -> Array:
    """Minimise ½‖x − v‖² + step·term(x) by the default method and its finish."""
    parts = decompose(scaled(term, step), v.shape)
    if not parts or (len(parts) == 1 and parts[0].whole.proximable):
        return parts[0].whole.prox_at(v, 1.0) if parts else v
    parts += decompose(Parabola(np.array(1.0), v), v.shape)
    pieces = [part.piece for part in parts if part.piece is not None and not part.whole.smooth]
    g = max((piece for piece in pieces if piece.K is None), key=lambda piece: piece.term.constrains, default=None)
    h = added([part.whole for part in parts if part.whole.smooth])
    formulation = formulate(Roles([piece for piece in pieces if piece is not g], g, h, v.shape), term.precision)
    form = Form([part.block for part in parts], v.shape)

    def cold_pairs(state: State) -> Pairs:
        images = [block.image(formulation.reveal(state.x)) for block in form.blocks]
        duals = [b.term.gradient_at(z) if b.smooth else np.zeros(b.shape) for b, z in zip(form.blocks, images)]
        return Pairs(formulation.reveal(state.x), images, duals)

    splitting = Accelerated().states(formulation.operators, Start(formulation.embed(v)))
    states, x, previous = with_finish(splitting, Algebra(form, Clock()), cold_pairs, Plan(_ACCURACY, decades=12)), v, v
    with np.errstate(all="ignore"):
        for state in itertools.islice(states, _MOST_STEPS):
            if state.accepted and (state.settled or not state.newton):
                x = state.operators.reveal(state.x)
                error = (
                    norm(x - previous) + _disagreement(form, state.v)
                    if state.newton
                    else state.residual / min(state.step, 1)
                )
                if error <= _ACCURACY * (norm(v) + norm(x)):
                    return _inside(g, x)
                previous = x
    warn(f"the prox of {term!r} was not found to full accuracy", ConvergenceWarning)
    return _inside(g, x)


def _disagreement(form: Form, pairs: Pairs) -> float:
    return sum(
        norm(block.image(pairs.x) - point) for block, point in zip(form.blocks, pairs.points) if not block.smooth
    )


def _inside(g: Piece | None, x: Array) -> Array:
    return g.term.prox_at(x, 1.0) if g is not None and g.term.indicator else x
