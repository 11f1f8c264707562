"""The exceptions and warnings that trisplit raises."""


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
