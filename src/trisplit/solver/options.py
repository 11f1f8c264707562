"""The options that every solving function shares."""

import time
from dataclasses import dataclass, field
from typing import Any

from trisplit._checks import count, function, non_negative, positive
from trisplit.methods.default import Accelerated
from trisplit.methods.splitting import Method
from trisplit.solver.result import Callback, Result

TOL = 1e-6
MAX_ITER = 20_000


@dataclass(slots=True)
class Options:
    """Checked options. The clock starts when they are made, so that set-up counts towards the time limit."""

    method: Method | None
    tol: float
    max_iter: int
    time_limit: float | None
    warm_start: Any
    callback: Callback | None
    progress: bool
    started: float = field(default_factory=time.perf_counter)

    def __post_init__(self) -> None:
        if self.method is not None and not isinstance(self.method, Method):
            raise TypeError(f"method must be None or an instance such as DavisYin(), not {self.method!r}")
        if positive(self.tol, "tol") >= 1:
            raise ValueError(f"tol is relative and must be below 1, but is {self.tol:g}")
        limit: Any = self.max_iter  # People write 1e5.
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

    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    def out_of_time(self) -> bool:
        return self.time_limit is not None and self.elapsed() >= self.time_limit
