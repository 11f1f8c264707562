"""What every engine has in common: a name, and the steps that it yields to the driver."""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol, TypeAlias

from trisplit._checks import Array
from trisplit._linalg import norm

# An array, or any object that adds, subtracts and scales like one.
Vector: TypeAlias = Any


class Engine(Protocol):
    """An algorithm that has been given its problem and its start.

    Beside this, each has a static ``supports`` and ``step_cost`` of its kind of problem, which only the plan calls.
    """

    name: str

    def steps(self) -> Iterator["Step"]:
        """They end if the engine can make no more progress. The driver decides when the answer is good enough."""


def unchanged(vector: Vector) -> Any:
    return vector


@dataclass(slots=True)
class Step:
    """One step of an engine, from w to x."""

    engine: str
    w: Vector
    x: Vector
    residual: float  # The length of the step. For the splitting it is ‖y − x‖.
    step: float  # The share of a full step. For the splitting it is γ.
    _: KW_ONLY
    source: Any = None  # Whatever made the step. Residuals compare only within one source.
    iterate: Any = None  # The engine's own account of x with its multipliers, such as a PrimalDual or an ActiveSet.
    unscale: Callable[[Vector], Any] = unchanged  # From the engine's coordinates to the user's.
    inertia: float | None = 0.0  # τ; None for inertia over several steps.
    accepted: bool = True
    worth_testing: bool | None = None  # Whether to run the stopping test now. None leaves that to the driver.
    is_balanced: bool = False  # Its multipliers are as near to a proof as the engine can bring them.
    partial: bool = False  # It belongs to a part of the problem, so the stopping test does not apply.

    @property
    def is_second_order(self) -> bool:
        """Such an engine solves for its multipliers, and says itself when they are worth testing."""
        return self.worth_testing is not None


def second_order_step(engine: Engine, w: Array, x: Array, share: float, iterate: object, worth_testing: bool) -> Step:
    return Step(engine.name, w, x, norm(x - w), share, source=engine, iterate=iterate, worth_testing=worth_testing)
