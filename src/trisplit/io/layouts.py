"""Choosing among the ways to read a grid. Each says how well it fits, and a tie is for the user to settle."""

import enum
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

from trisplit.io.source import Source

T = TypeVar("T")


class Fit(enum.IntEnum):
    NONE = 0
    FALLBACK = 1  # Any table can be read so.
    POSSIBLE = 2
    CERTAIN = 3


@dataclass
class Layout(Generic[T]):
    name: str
    fit: Fit
    read: Callable[[], T]

    @staticmethod
    def found(name: str, reading: T | None) -> "Layout[T]":
        """One that is recognised by being read."""
        return Layout(name, Fit.NONE if reading is None else Fit.CERTAIN, lambda: reading)  # type: ignore[arg-type,return-value]


def read_best(source: Source, layouts: Iterable[Layout[T]], advice: str = "") -> T:
    """None is tried after one that is certain."""
    tried = []
    for layout in layouts:
        if layout.fit is Fit.CERTAIN:
            return layout.read()
        tried.append(layout)
    best = [layout for layout in tried if layout.fit == max(each.fit for each in tried)]
    if len(best) > 1:
        raise source.error(f"this may be {' or '.join(layout.name for layout in best)}; {advice}")
    return best[0].read()
