"""The three-operator splitting map. Every method is a rule for choosing its input."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from trisplit._linalg import DOUBLE, dot
from trisplit.engines.step import Step, Vector, unchanged

SPLITTING = "splitting"

Resolvent: TypeAlias = Callable[[Vector, float], Vector]


def _unknown() -> None:
    return None


@dataclass(slots=True)
class Operators:
    """The inclusion 0 ∈ Ax + Bx + Qx. To minimise f + g + h, take A = ∂f, B = ∂g and Q = ∇h."""

    resolvent_a: Resolvent | None
    resolvent_b: Resolvent | None
    q: Callable[[Vector], Vector] | None
    lipschitz: Callable[[], float | None] = _unknown  # These two can be costly, so they wait to be asked.
    strong_convexity: Callable[[], float | None] = _unknown
    merit: Callable[["State"], tuple[bool, float]] | None = None  # Algorithm 4's (x in f's set, ψ(x)).
    unscale: Callable[[Vector], Any] = unchanged  # From the map's coordinates to the user's.
    inner: Callable[[Vector, Vector], float] = dot
    step: float | None = None  # A good first step, where the formulation knows one.
    keep_step: bool = False  # That step needs no adapting.
    inertial: bool = False  # Plain inertia suits it better than Anderson's extrapolation.
    steepens: bool = False  # Q grows exponentially.
    formulation: Any = None  # For whoever built these, to find its way back from a state.
    precision: float = DOUBLE  # The relative rounding error of q.


@dataclass(slots=True)
class State(Step):
    """One evaluation of the map at w."""

    operators: Operators
    qx: Vector | None
    v: Vector  # The input of the second resolvent.
    y: Vector
    move: Vector  # y − x
    z: Vector  # The next iterate, w + λ(y − x).


def _less(vector: Vector, step: float, direction: Vector) -> Vector:
    result = -step * direction
    result += vector  # In place, which spares a large array.
    return result


def splitting_map(
    operators: Operators, w: Vector, step: float, relaxation: float = 1.0, *, new_step: float | None = None
) -> State:
    """x = J_γB(w),  y = J_γA(2x − w − γQx),  z = w + λ(y − x).

    With ``new_step``, γ changes between the two resolvents, keeping x and its subgradient (w − x)/γ.
    """
    x = w if operators.resolvent_b is None else operators.resolvent_b(w, step)
    if new_step is not None:
        w, step = x + (new_step / step) * (w - x), new_step
    qx = None if operators.q is None else operators.q(x)
    v = x if x is w else (x - w) + x
    if qx is not None:
        v = _less(v, step, qx)
    y = v if operators.resolvent_a is None else operators.resolvent_a(v, step)
    move = y - x
    z = w + relaxation * move if relaxation != 1 else y if x is w else w + move
    residual = math.sqrt(abs(operators.inner(move, move)))
    return State(
        SPLITTING, w, x, residual, step, operators, qx, v, y, move, z, source=operators, unscale=operators.unscale
    )


@dataclass(slots=True)
class Start:
    """Where to begin: at x, with a subgradient of g there if an earlier run left one."""

    x: Vector
    subgradient: Vector | None = None
    step: float | None = None

    def z(self, step: float) -> Vector:
        return self.x if self.subgradient is None else self.x + step * self.subgradient

    def astype(self, dtype: type) -> "Start":
        subgradient = None if self.subgradient is None else self.subgradient.astype(dtype, copy=False)
        return Start(self.x.astype(dtype, copy=False), subgradient, self.step)

    @staticmethod
    def after(state: State) -> "Start":
        return Start(state.x, (1 / state.step) * (state.w - state.x), state.step)


class Method:
    """A rule for choosing w, and perhaps γ, around the splitting map."""

    def states(self, operators: Operators, start: Start) -> Iterator[State]:
        """Yield every evaluation of the map, without end; the driver decides when to stop."""
        raise NotImplementedError
