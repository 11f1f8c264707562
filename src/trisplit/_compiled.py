"""Numba compilation that waits for the first call, so that importing trisplit stays quick."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

import numpy as np

from trisplit._interrupts import uninterrupted

P = ParamSpec("P")
R = TypeVar("R")

_STRICT = {"nogil": True, "error_model": "numpy"}  # The same digits as the interpreter gives.
# Reassociation lets sums vectorise, and leaves NaN and infinity their meaning.
_VECTORISED = _STRICT | {"fastmath": {"reassoc", "contract"}}
_STEP, _LOADING = 2e-7, 0.5  # Seconds: for an interpreted step of a loop, and to load Numba and its cache.
_UNREGISTERED: list[Callable[..., object]] = []


def _tell_whoever_watches() -> None:
    if "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()):
        print("trisplit is compiling, for a few seconds; later runs are quick", file=sys.stderr)


@dataclass
class _State:
    allowance: float = 0.0  # Seconds that may still be spent interpreting.
    on_compiling: Callable[[], None] | None = _tell_whoever_watches  # Called once.


_STATE = _State()


def subroutine(loop: Callable[P, R]) -> Callable[P, R]:
    """Let compiled loops in the same file call this one."""
    _UNREGISTERED.append(loop)
    return loop


def _machine_code(loop: Callable[P, R], *, strict: bool, cache: bool) -> Callable[P, R]:
    import numba

    while _UNREGISTERED:
        numba.extending.register_jitable(**_STRICT)(_UNREGISTERED.pop())
    code = numba.njit(cache=cache, **(_STRICT if strict else _VECTORISED))(loop)
    _listen()
    return code  # type: ignore[no-any-return]


@functools.cache
def _listen() -> None:
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            tell, _STATE.on_compiling = _STATE.on_compiling, None
            if tell is not None:
                tell()

        def on_end(self, _: object) -> None: ...

    event.register("numba:compile", Listener())


@contextlib.contextmanager
def one_job(on_compiling: Callable[[], None] | None) -> Iterator[None]:
    """For a process that solves one problem and ends. Small work is interpreted, which is over before Numba loads."""
    before = _STATE.allowance, _STATE.on_compiling
    _STATE.allowance, _STATE.on_compiling = _LOADING, on_compiling
    try:
        yield
    finally:
        _STATE.allowance, _STATE.on_compiling = before


def compiled_unless_brief(steps: Callable[..., float]) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """As :func:`compiled`, given about how many steps the loop takes. A brief first call is interpreted."""
    return lambda loop: compiled(loop, steps)


def compiled(loop: Callable[P, R], steps: Callable[..., float] | None = None) -> Callable[P, R]:
    """Compile ``loop`` on first use and cache it on disk. It may call only subroutines, and not raise."""
    versions: dict[bool, Callable[P, R]] = {}
    first_time = _LOADING / 2

    @functools.wraps(loop)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        nonlocal first_time
        if not versions and steps is not None and (seconds := _STEP * steps(*args)) < max(_STATE.allowance, first_time):
            _STATE.allowance, first_time = _STATE.allowance - seconds, 0.0
            with np.errstate(all="ignore"):
                return loop(*args, **kwargs)
        if False not in versions:
            try:
                if True in versions:
                    return versions[True](*args, **kwargs)
                with uninterrupted():  # Much of Numba loads only at a first call.
                    versions[True] = _machine_code(loop, strict=steps is not None, cache=True)
                    return versions[True](*args, **kwargs)
            except MemoryError:
                raise
            except Exception:  # A cache that is damaged, or cannot be written, can raise anything.
                with contextlib.suppress(Exception):
                    versions[True].recompile()  # type: ignore[attr-defined]  # This empties it, for the next run.
                versions[False] = _machine_code(loop, strict=steps is not None, cache=False)
        return versions[False](*args, **kwargs)

    return call
