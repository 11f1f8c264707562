"""Telling a problem with no solution from a slow one.

Without a fixed point the iterates drift at a constant velocity. Slow problems can do that for a while,
so the drift is followed in leaps that double. Every fixed point w* has ⟨y − x, w* − w⟩ ≥ 0, so a move
that still points onwards after a long journey shows that none lies within that distance.
"""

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


def diagnose_drift(state: State, patience: int, roles: Roles) -> tuple[Status, str] | None:
    try:
        far = _follow(state, patience)
        if far is None:
            return None
        if norm(far.x - state.x) < 0.01 * norm(far.w - state.w):
            # The multipliers ran away. Constraints do that at any step; a heavy penalty does not.
            projected = splitting_map(state.operators, far.w, 1e-20 * state.step)
            if norm(projected.x - far.x) > 0.01 * norm(far.w - state.w):
                return None
            names = " and ".join(repr(piece) for piece in roles.nonsmooth if piece.term._constrains)
            return Status.INFEASIBLE, f"Infeasible: {names} have no point in common. Relax one of them"
    except NonFiniteError:  # The leaps went where the iterates never would.
        return None
    return Status.DIVERGED, (
        "Diverged: the objective is unbounded below (or the inclusion has no zero), and x runs off "
        "along a ray. Add a constraint or a penalty"
    )
