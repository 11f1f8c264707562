"""Minimise sums of convex terms by inertial three-operator splitting."""

import importlib as _importlib
import typing as _typing

__version__ = "0.1.0"

if _typing.TYPE_CHECKING:
    from trisplit.api import *  # noqa: F403
else:
    # NumPy and SciPy load on first use, so that the command can catch Ctrl-C from its start.
    def __getattr__(name):
        if name == "__all__" or not name.startswith("_"):
            with _importlib.import_module("trisplit._interrupts").uninterrupted():
                api = _importlib.import_module("trisplit.api")
            globals().update({public: getattr(api, public) for public in [*api.__all__, "__all__"]})
        if name not in globals():
            raise AttributeError(f"module 'trisplit' has no attribute {name!r}")
        return globals()[name]

    def __dir__():
        return [*__getattr__("__all__"), "__version__"]
