"""What a solve returns, and what a callback sees."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from trisplit.methods.splitting import State


class Status(enum.StrEnum):
    """How a run ended. Members compare equal to their lower-case names.

    >>> Status.CONVERGED == "converged"
    True
    """

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    INFEASIBLE = "infeasible"
    DIVERGED = "diverged"
    STOPPED = "stopped"


class Record(NamedTuple):
    """One evaluation of the splitting map. The stopping test, where it ran, gives the last two fields."""

    iteration: int
    seconds: float
    residual: float  # ‖y − x‖
    step: float
    inertia: float | None  # None for an Anderson step.
    accepted: bool
    objective: float | None
    gap: float | None


@dataclass(kw_only=True, repr=False, eq=False)
class Result:
    """The outcome of a solve. ``gap`` is a proved bound on ``objective − optimum``, or ``None``.

    >>> import trisplit as ts
    >>> result = ts.minimize(ts.SquaredDistance([2.0, -1.0]) + ts.NonNegative())
    >>> result.success, result.objective
    (True, 0.5)
    """

    x: Any
    status: Status
    message: str
    objective: float | None
    gap: float | None
    n_iter: int
    history: list[Record]
    seconds: float
    violation: float = 0.0
    """An upper bound on the distance from ``x`` (or Kx) to the constraint that it misses most."""
    split: str = ""
    """Which term took which role."""
    _resume: Any = field(default=None)
    _interrupted: bool = False

    @property
    def success(self) -> bool:
        return self.status is Status.CONVERGED

    def __repr__(self) -> str:
        figures = {"objective": self.objective, "gap": self.gap}
        shown = "".join(f", {name}={value:.8g}" for name, value in figures.items() if value is not None)
        return f"{type(self).__name__}(status='{self.status}'{shown}, n_iter={self.n_iter})"


class Iterate:
    """What a callback receives after each evaluation of the map. Returning ``True`` stops the run.

    ``w``, ``x``, ``y`` and ``z`` (the next iterate) are those of the map; each is a fresh copy.
    """

    def __init__(self, iteration: int, seconds: float, state: State) -> None:
        self.iteration, self.seconds = iteration, seconds
        self.residual, self.step = state.residual, state.step
        self.inertia, self.accepted = state.inertia, state.accepted
        self._state = state

    def _copy(self, vector: Any) -> Any:
        revealed = self._state.operators.reveal(vector)
        return revealed.copy() if isinstance(revealed, np.ndarray) else revealed

    @property
    def w(self) -> Any:
        return self._copy(self._state.w)

    @property
    def x(self) -> Any:
        return self._copy(self._state.x)

    @property
    def y(self) -> Any:
        return self._copy(self._state.y)

    @property
    def z(self) -> Any:
        return self._copy(self._state.z)


Callback = Callable[[Iterate], Any]
