"""Numba compilation that waits for the first call, so that importing trisplit stays quick."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


def compiled(loop: Callable[P, R]) -> Callable[P, R]:
    """Compile ``loop`` on first use and cache it on disk. It may not call other compiled loops."""

    @functools.cache
    def machine_code() -> Any:
        import numba

        # Reassociation lets sums vectorise, and leaves NaN and infinity their meaning.
        options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
        try:
            return numba.njit(cache=True, **options)(loop)
        except RuntimeError:  # No writable cache folder.
            return numba.njit(**options)(loop)

    @functools.wraps(loop)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        result: R = machine_code()(*args, **kwargs)
        return result

    return call
