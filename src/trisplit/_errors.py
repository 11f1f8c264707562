"""The exceptions and warnings that trisplit raises."""

import contextlib
import contextvars
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping


class InfeasibleError(ValueError):
    """The constraints can be seen to be impossible before iterating."""


class ConvergenceWarning(UserWarning):
    """A run ended without converging; its result holds the best point found."""


class ParameterWarning(UserWarning):
    """A method's parameters lie outside the range in which it is proved to converge."""


class DataWarning(UserWarning):
    """The input was adjusted before solving, in the way that the message says."""


class NonFiniteError(ArithmeticError):
    """A user's function returned NaN or infinity. The driver turns this into the status ``diverged``."""


class OverflowedError(NonFiniteError):
    """It was infinity, which a step that is too long can cause, and a shorter one cure."""


class OutOfTimeError(Exception):
    """The time limit passed in the middle of a step. The driver turns this into the status ``time_limit``."""


_RECAST: contextvars.ContextVar[Mapping[type[Warning], type[Warning] | None]] = contextvars.ContextVar("recast")
_FILTERS = threading.RLock()


@contextlib.contextmanager
def recast(category: type[Warning], into: type[Warning] | None) -> Iterator[None]:
    """In this thread alone, our warnings of that category come as another, or not at all."""
    token = _RECAST.set({**_RECAST.get({}), category: into})
    try:
        yield
    finally:
        _RECAST.reset(token)


@contextlib.contextmanager
def ignoring(message: str = "", module: str = "") -> Iterator[None]:
    """Another library's warnings. The filters belong to the process, so threads take turns to change them."""
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, module=module)
        yield


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside trisplit."""
    if (shown := _RECAST.get({}).get(category, category)) is None:
        return
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("trisplit"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, shown, stacklevel=level)
