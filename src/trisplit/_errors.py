"""The exceptions and warnings that trisplit raises."""

import sys
import warnings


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


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside trisplit."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("trisplit"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
