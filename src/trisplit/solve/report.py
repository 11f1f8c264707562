"""Saying what ran: in ``result.split``, and as it happens for ``verbose=True``."""

import collections
import sys
from collections.abc import Sequence

from trisplit.engines.splitting.map import SPLITTING
from trisplit.solve.options import Options
from trisplit.solve.result import Record


def _why(engine: str, options: Options) -> str:
    return f", because {options.reasons[engine]}" if engine in options.reasons else ""


def what_ran(history: Sequence[Record], options: Options, roles: str) -> str:
    """The roles, if the splitting ran, and then a line for each engine in the order of its first step."""
    counts = collections.Counter(record.engine for record in history)
    lines = [f"{engine}: {n:,} {'step' if n == 1 else 'steps'}{_why(engine, options)}." for engine, n in counts.items()]
    return "\n".join([roles] * (SPLITTING in counts) + lines)


def log(history: Sequence[Record], error: float | None, options: Options) -> None:
    """A line on standard error when the engine changes, and one for each stopping test."""
    record = history[-1]
    if len(history) == 1 or history[-2].engine != record.engine:
        print(f"{record.iteration:>6}  {record.engine}{_why(record.engine, options)}", file=sys.stderr)
    if error is not None:
        figures = {"objective": record.objective, "gap": record.gap}
        known = "".join(f"  {name} {value:.9g}" for name, value in figures.items() if value is not None)
        print(f"{record.iteration:>6}  {record.seconds:8.3f} s  error {error:.1e}{known}", file=sys.stderr)
