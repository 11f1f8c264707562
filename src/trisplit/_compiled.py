"""Numba compilation that waits for the first call, so that importing trisplit stays quick."""

import contextlib
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

# Reassociation lets sums vectorise, and leaves NaN and infinity their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
# Whoever wants to tell the user that the compiler is at work adds a function here.
ON_COMPILING: list[Callable[[], None]] = []
_UNREGISTERED: list[Callable[..., object]] = []


def subroutine(loop: Callable[P, R]) -> Callable[P, R]:
    """Let compiled loops in the same file call this one."""
    _UNREGISTERED.append(loop)
    return loop


def _machine_code(loop: Callable[P, R], *, cache: bool) -> Callable[P, R]:
    import numba

    while _UNREGISTERED:
        numba.extending.register_jitable(**_OPTIONS)(_UNREGISTERED.pop())
    code = numba.njit(cache=cache, **_OPTIONS)(loop)
    if ON_COMPILING:
        _listen()
    return code  # type: ignore[no-any-return]


@functools.cache
def _listen() -> None:
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            while ON_COMPILING:
                ON_COMPILING.pop()()

        def on_end(self, _: object) -> None: ...

    event.register("numba:compile", Listener())


def compiled(loop: Callable[P, R]) -> Callable[P, R]:
    """Compile ``loop`` on first use and cache it on disk. It may call only subroutines, and not raise."""
    versions: dict[bool, Callable[P, R]] = {}

    @functools.wraps(loop)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if False not in versions:
            try:
                versions[True] = versions.get(True) or _machine_code(loop, cache=True)
                return versions[True](*args, **kwargs)
            except MemoryError:
                raise
            except Exception:  # A cache that is damaged, or cannot be written, can raise anything.
                with contextlib.suppress(Exception):
                    versions[True].recompile()  # type: ignore[attr-defined]  # This empties it, for the next run.
                versions[False] = _machine_code(loop, cache=False)
        return versions[False](*args, **kwargs)

    return call
