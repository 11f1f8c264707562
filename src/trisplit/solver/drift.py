"""Telling a problem with no solution from a slow one.

Without a fixed point the iterates drift at a constant velocity. Slow problems can do that for a while,
so the drift is followed in leaps that double. Every fixed point w* has ⟨y − x, w* − w⟩ ≥ 0, so a move
that still points onwards after a long journey shows that none lies within that distance.
"""

import dataclasses

from trisplit._errors import NonFiniteError
from trisplit._linalg import dot, norm
from trisplit.methods.splitting import State, splitting_map
from trisplit.solver.result import Status
from trisplit.solver.roles import Roles

_FAR = 1e9  # In multiples of the size of the iterates.


def _settle(state: State, speed: float, patience: int) -> State:
    """Iterate until the sideways error of a leap has died down."""
    for _ in range(patience):
        if state.residual <= 1.01 * speed:
            break
        state = splitting_map(state.operators, state.z, state.step)
    return state


def _follow(origin: State, patience: int) -> State | None:
    """The state far along the drift, or ``None`` if the drift ends or cannot be followed."""
    state, speed = origin, origin.residual
    if not speed > 0:
        return None
    horizon = _FAR * (norm(origin.w) + norm(origin.v) + speed)
    for _ in range(70):
        journey = state.z - origin.w
        state = _settle(splitting_map(origin.operators, state.z + journey, origin.step), speed, patience)
        journey = state.w - origin.w
        if not 0.5 * speed <= state.residual <= 1.5 * speed or state.residual < 1e-14 * norm(state.w):
            return None
        progress = dot(state.move, journey) / state.residual
        if progress > horizon:
            return state
        if progress < 0.3 * norm(journey):
            return None
    return None


def _domains_are_apart(state: State, patience: int) -> bool:
    """At a vanishing step each prox projects onto its domain, and the objective plays no part."""
    operators = dataclasses.replace(state.operators, q=None)
    probe = splitting_map(operators, state.x, 1e-30 * state.step)
    far = _follow(_settle(probe, 1e-12 * norm(state.x), patience), patience)
    return far is not None and norm(far.x - probe.x) < 0.01 * norm(far.w - probe.w)


def diagnose_drift(state: State, patience: int, roles: Roles) -> tuple[Status, str] | None:
    constraints = [piece for piece in roles.nonsmooth if piece.term._constrains]
    try:
        if (len(constraints) > 1 or any(piece.K for piece in constraints)) and _domains_are_apart(state, patience):
            names = " and ".join(map(repr, constraints))
            return Status.INFEASIBLE, f"Infeasible: no point lies in {names}. Relax a constraint"
        far = _follow(state, patience)
    except NonFiniteError:  # The leaps went where the iterates never would.
        return None
    if far is None or norm(far.x - state.x) < 0.01 * norm(far.w - state.w):
        return None
    return Status.DIVERGED, (
        "Diverged: the objective is unbounded below (or the inclusion has no zero), and x runs off "
        "along a ray. Add a constraint or a penalty"
    )
