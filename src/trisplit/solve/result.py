"""What a solve returns, and what a callback sees."""

import copy
import enum
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from trisplit.check.bounds import Multiplier
from trisplit.engines.splitting.map import SPLITTING, State
from trisplit.engines.step import Step
from trisplit.terms.base import Expression
from trisplit.terms.decomposition import is_written_with_a_map, summands
from trisplit.terms.statement import TermMultiplier, Variable, token_of
from trisplit.terms.term import Term

TOL = 1e-6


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


class _Figures(NamedTuple):
    iteration: int
    seconds: float
    residual: float
    step: float
    inertia: float | None
    accepted: bool
    objective: float | None
    gap: float | None


class Record(_Figures):
    """One step of an engine, as a tuple of eight figures with the engine's name beside them.

    Parameters
    ----------
    iteration, seconds
        Counted from the start of the solve.
    residual, step
        For the splitting, ‖y − x‖ and γ. For another engine, the step's length and its share of a full step.
    inertia
        τ; ``None`` where it is taken over several steps, as Anderson's is.
    accepted
        Whether the run went on from this step.
    objective, gap
        Where the stopping test ran.
    engine
        Such as ``"splitting"``, ``"interior point"``, ``"augmented Lagrangian"`` or ``"active set"``.

    Examples
    --------
    >>> import trisplit as ts
    >>> ts.minimize(ts.SquaredDistance([2.0, -1.0]) + ts.L1()).history[0].engine
    'one prox'
    """

    engine: str = SPLITTING

    def __new__(
        cls,
        iteration: int,
        seconds: float,
        residual: float,
        step: float,
        inertia: float | None,
        accepted: bool,
        objective: float | None,
        gap: float | None,
        engine: str = SPLITTING,
    ) -> "Record":
        record = tuple.__new__(cls, (iteration, seconds, residual, step, inertia, accepted, objective, gap))
        if engine != SPLITTING:
            record.engine = engine
        return record

    def _replace(self, **changes: Any) -> "Record":
        return Record(**{**self._asdict(), "engine": self.engine, **changes})

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, engine={self.engine!r})"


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
    """Each engine that ran, and why; and the terms' roles, if the splitting ran."""
    lower_bound: float | None = None
    """A proved bound on the optimum, wherever there is a ``gap``."""
    tol: float = TOL
    """The tolerance that the run was asked for."""
    certificate: Sequence[Multiplier] = ()
    """The multipliers as :func:`verify` reads them, one for each simple function that the terms are made of."""
    ray: Any = None
    """After an unbounded ``diverged``, a unit direction along which the objective falls without bound."""
    _resume: object = None
    _interrupted: bool = False
    _multipliers: Sequence[TermMultiplier] = ()

    def __post_init__(self) -> None:
        if self.lower_bound is None and self.gap is not None and self.objective is not None:
            self.lower_bound = self.objective - self.gap

    @property
    def success(self) -> bool:
        return self.status is Status.CONVERGED

    def dual(self, term: Term, block: Hashable = None) -> Variable:
        """The multiplier of a term, given as the object that went into the sum of :func:`minimize`.

        For ``f.of(K)`` it is y ∈ ∂f(Kx), shaped like Kx; otherwise it is a subgradient shaped like x. So
        it is positive on an active upper bound, and Σ Kᵀy = 0 at the optimum. After ``infeasible`` it is
        the term's part of the Farkas certificate. A pickled copy of the term or of the result serves as well.

        Parameters
        ----------
        term
            One of the terms that were added, with its factor; or a sum of those that have no linear map.
        block
            After :func:`minimize_blocks`, the key of the block, if the same term was given for several.

        Returns
        -------
        array
            For the coupling of :func:`minimize_blocks`, a tuple or dict of arrays.

        Examples
        --------
        >>> import trisplit as ts
        >>> cap = ts.Box(None, 1.0).of([[1.0, 1.0]])
        >>> ts.minimize(ts.SquaredDistance([2.0, 1.0]) + cap).dual(cap).round(4)
        array([1.])
        """
        if not isinstance(term, Term):
            raise TypeError(f"term must be one of the terms of the sum, not {type(term).__name__}")
        if not self._multipliers:
            raise ValueError("this result holds no multipliers; they come from minimize and minimize_blocks")
        first, *rest = (self._multiplier_of(summand, block) for summand in summands(term))
        if rest and any(map(is_written_with_a_map, summands(term))):
            raise ValueError("these terms have multipliers in different spaces; ask for each one's")
        return copy.deepcopy(sum(rest, first))

    def _multiplier_of(self, summand: Expression, block: Hashable) -> Variable:
        """A term that stands twice in the sum gets the mean, which is a subgradient too."""
        found = [each for each in self._multipliers if each.token == token_of(summand) and block in (None, each.block)]
        found = [each for each in found if each.identity == id(summand)] or found  # Copies share their token.
        if not found:
            raise ValueError(
                f"{summand!r} is not a term of this sum; pass the very object that was added, with its factor"
            )
        if len({(each.block, each.identity) for each in found}) > 1:
            raise ValueError(f"{summand!r} stands for several blocks or copies; name one, as in dual(term, block)")
        return found[0].value if len(found) == 1 else sum(each.value for each in found) / len(found)

    def __repr__(self) -> str:
        figures = {"objective": self.objective, "gap": self.gap}
        shown = "".join(f", {name}={value:.8g}" for name, value in figures.items() if value is not None)
        return f"{type(self).__name__}(status='{self.status}'{shown}, n_iter={self.n_iter})"


R = TypeVar("R", bound=Result)


def resume_of(result: Result | None) -> object:
    """What the run that gave this result left for a warm start."""
    return result and result._resume


def with_resume(result: R, resume: object) -> R:
    result._resume = resume
    return result


def was_interrupted(result: Result) -> bool:
    return result._interrupted


class Iterate:
    """What a callback receives after each step. Returning ``True`` stops the run.

    ``engine`` names what took the step. For the splitting, ``w``, ``x``, ``y`` and ``z`` (the next iterate) are those
    of the map. Any other engine stepped from ``w`` to the other three, and ``newton`` is true if it is of the second
    order. Each array is a fresh copy.
    """

    def __init__(self, iteration: int, seconds: float, state: Step) -> None:
        self.iteration, self.seconds, self.engine = iteration, seconds, state.engine
        self.residual, self.step = state.residual, state.step
        self.inertia, self.accepted, self.newton = state.inertia, state.accepted, state.is_second_order
        self._state = state

    def _copy(self, vector: Any) -> Any:
        unscaled = self._state.unscale(vector)
        return unscaled.copy() if isinstance(unscaled, np.ndarray) else unscaled

    @property
    def w(self) -> Any:
        return self._copy(self._state.w)

    @property
    def x(self) -> Any:
        return self._copy(self._state.x)

    @property
    def y(self) -> Any:
        return self._copy(self._state.y if isinstance(self._state, State) else self._state.x)

    @property
    def z(self) -> Any:
        return self._copy(self._state.z if isinstance(self._state, State) else self._state.x)


Callback = Callable[[Iterate], Any]
