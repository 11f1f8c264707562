"""Solving in another variable than the user's: blocks packed into a vector, or complex numbers as pairs."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

from trisplit._checks import Array
from trisplit.solve.options import Options
from trisplit.solve.result import Iterate

Variable: TypeAlias = Any  # An array, or a tuple or dict of them.


class _ViewedIterate(Iterate):
    def __init__(self, iterate: Iterate, unpack: Callable[[Array], Variable]) -> None:
        super().__init__(iterate.iteration, iterate.seconds, iterate._state)
        self._unpack = unpack

    def _copy(self, vector: Array) -> Variable:
        return self._unpack(super()._copy(vector))


def viewed(options: Options, pack: Callable[[Variable], Array], unpack: Callable[[Array], Variable]) -> Options:
    """Options whose warm start and callback still speak of the user's variable."""
    earlier, callback = options.warm_start, options.callback
    return dataclasses.replace(
        options,
        warm_start=earlier and dataclasses.replace(earlier, x=pack(earlier.x)),
        callback=callback and (lambda iterate: callback(_ViewedIterate(iterate, unpack))),
    )
