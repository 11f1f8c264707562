"""The options that every solving function shares."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypedDict, TypeVar

from trisplit._checks import count, function, non_negative, positive
from trisplit.engines.splitting.default import Accelerated
from trisplit.engines.splitting.map import Method
from trisplit.linalg.clock import Clock
from trisplit.solve.result import TOL, Callback, Result

F = TypeVar("F", bound=Callable[..., object])

MAX_ITER = 20_000


class Keywords(TypedDict, total=False):
    """:class:`Options`, as callers give them."""

    method: Method | None
    tol: float
    max_iter: int
    time_limit: float | None
    warm_start: Result | None
    callback: Callback | None
    progress: bool
    verbose: bool


@dataclass(slots=True)
class Options:
    """Checked options. The clock starts when they are made, so that set-up counts towards the time limit."""

    method: Method | None = None
    tol: float = TOL
    max_iter: int = MAX_ITER
    time_limit: float | None = None
    warm_start: Result | None = None
    callback: Callback | None = None
    progress: bool = False
    verbose: bool = False
    clock: Clock = field(default_factory=Clock)
    reasons: dict[str, str] = field(default_factory=dict)  # Why the plan chose each engine.

    @staticmethod
    def of(keywords: Keywords) -> "Options":
        for name in keywords.keys() - Keywords.__optional_keys__:
            raise TypeError(f"unexpected keyword argument {name!r}")
        options = Options(**keywords)
        options.clock.limit = options.time_limit
        return options

    def __post_init__(self) -> None:
        if self.method is not None and not isinstance(self.method, Method):
            raise TypeError(f"method must be None or an instance such as DavisYin(), not {self.method!r}")
        if positive(self.tol, "tol") >= 1:
            raise ValueError(f"tol is relative and must be below 1, but is {self.tol:g}")
        limit: float = self.max_iter  # People write 1e5.
        self.max_iter = count(int(limit) if isinstance(limit, float) and limit.is_integer() else limit, "max_iter")
        if self.time_limit is not None:
            non_negative(self.time_limit, "time_limit")
        if self.warm_start is not None and not isinstance(self.warm_start, Result):
            raise TypeError(f"warm_start must be an earlier result, not {type(self.warm_start).__name__}")
        if self.callback is not None:
            function(self.callback, "callback")

    @property
    def rule(self) -> Method:
        return self.method or Accelerated()

    def explain(self, engine: str, reason: str) -> None:
        self.reasons.setdefault(engine, reason)

    def elapsed(self) -> float:
        return self.clock.elapsed()

    def out_of_time(self) -> bool:
        return self.clock.remaining() <= 0


def shows_keywords(*defaults: type, without: str = "") -> Callable[[F], F]:
    """Spell out a function's ``**keywords`` for ``help()`` and ``inspect``, from the classes of their defaults."""

    def decorate(solve: F) -> F:
        signature = inspect.signature(solve)
        own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        shared = [
            each.replace(kind=each.KEYWORD_ONLY)
            for holder in (*defaults, Options)
            for each in inspect.signature(holder).parameters.values()
            if each.name != without and (holder is not Options or each.name in Keywords.__optional_keys__)
        ]
        solve.__signature__ = signature.replace(parameters=own + shared)  # type: ignore[attr-defined]
        return solve

    return decorate


def shows_options(solve: F) -> F:
    return shows_keywords()(solve)
