"""A time limit, and a model of what work costs.

Choices between methods rest on the model and never on the clock, so that a run can be repeated exactly. Its
figures are seconds on an ordinary core, and need only be right within a factor of a few.
"""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from trisplit._errors import OutOfTimeError

R = TypeVar("R")

DENSE_FLOP = 4e-11
SPARSE_FLOP = 7e-10
READ = 4e-10  # One entry of a matrix, in a product with a vector.
PASS = 6e-10  # One entry of a vector, in one NumPy operation.
CALL = 1.5e-6  # One NumPy operation on a short vector.

_NOTICEABLE = 0.1  # Seconds. Shorter work cannot be seen to overrun, and longer work is checked on this often.


@dataclass(slots=True)
class Clock:
    limit: float | None = None
    started: float = field(default_factory=time.perf_counter)

    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    def remaining(self) -> float:
        return math.inf if self.limit is None else self.limit - self.elapsed()

    def check(self) -> None:
        if self.remaining() <= 0:
            raise OutOfTimeError

    def run(self, work: Callable[[], R], cost: float) -> R:
        """Compiled code cannot be interrupted, so long work runs in a thread that can be left behind."""
        if cost < _NOTICEABLE:
            return work()
        self.check()
        results: list[R] = []
        errors: list[Exception] = []

        def attempt() -> None:
            try:
                results.append(work())
            except Exception as error:
                errors.append(error)

        # It is no daemon, as compiled code that returns while the interpreter shuts down aborts the process.
        thread = threading.Thread(target=attempt, daemon=False)
        thread.start()
        while not (results or errors):
            self.check()
            thread.join(min(_NOTICEABLE, max(self.remaining(), 0)))
        if errors:
            raise errors[0]
        return results[0]


NO_LIMIT = Clock()
