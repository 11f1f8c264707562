"""What a command prints: a summary for people, or one JSON object."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from rich.console import Console
from rich.table import Table
from rich.text import Text

from trisplit.solve.result import Result, was_interrupted


def _printable(value: Any) -> str:
    """Text that cannot drive the terminal, and that its encoding can show."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


# The library's messages name its arguments; here they should name the flags. Whole phrases leave labels alone.
_AS_FLAGS = {
    ", loosen tol, or continue with warm_start": " or loosen --tol",
    " Continue with warm_start.": "",
    "Raise max_iter": "Raise --max-iter",
    "Raise time_limit": "Raise --time-limit",
    "cells, use impute": "cells, use `trisplit impute`",
    "give penalty": "give --penalty",
    "beats risk_free": "beats --risk-free",
    "risk_free must": "--risk-free must",
    "min_eigenvalue = ": "--min-eigenvalue ",
    "min_eigenvalue must": "--min-eigenvalue must",
    "turnover_cost needs holdings, the current weights": "--turnover-cost needs a holding column in --assets",
    "max_turnover needs holdings, the current weights": "--max-turnover needs a holding column in --assets",
    "max_turnover allows": "--max-turnover allows",
    "max_volatility = ": "--max-volatility ",
    "max_risk = ": "--max-risk ",
    "give periods_per_year": "give --periods-per-year",
    "nearest_covariance keeps it": "--covariance keeps it",
    "nearest_covariance or nearest_correlation": "`trisplit correlation --covariance` (nearest_correlation in Python)",
}


def say(message: str) -> None:
    for argument, flag in _AS_FLAGS.items():
        message = message.replace(argument, flag)
    print(_printable(message), file=sys.stderr)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {str(key): _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass
class Report:
    data: dict[str, Any] = field(default_factory=dict)
    facts: list[tuple[str, str]] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    exit_status: int = 0
    complaint: str | None = None

    @staticmethod
    def of(result: Result) -> "Report":
        data = {
            "status": str(result.status),
            "iterations": result.n_iter,
            "objective": result.objective,
            "gap": result.gap,
            "lower_bound": np.asarray(result.lower_bound).tolist(),  # A frontier has one for each target.
            "seconds": result.seconds,
            "message": result.message,
        }
        iterations = "1 iteration" if result.n_iter == 1 else f"{result.n_iter:,} iterations"
        facts = [("status", f"{result.status} ({iterations}, {result.seconds:.2f} s)")]
        if result.objective is not None:
            facts.append(("objective", f"{result.objective:.9g}"))
        if result.gap is not None:
            facts.append(("proved gap", f"{result.gap:.2g}"))
        status = 130 if was_interrupted(result) else int(not result.success)
        return Report(data, facts, exit_status=status, complaint=None if result.success else result.message)

    @staticmethod
    def infeasible(cause: str) -> "Report":
        data = {
            "status": "infeasible",
            "iterations": 0,
            "objective": None,
            "gap": None,
            "lower_bound": None,
            "seconds": 0.0,
        }
        return Report(data | {"message": cause}, [("status", "infeasible")], [], 1, f"Infeasible: {cause}")

    def add(self, key: str, value: Any, text: str | None = None) -> None:
        """A field of the JSON object, and a line of the summary if it has a ``text``."""
        self.data[key] = value
        if text is not None:
            self.facts.append((key.replace("_", " "), text))

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]], names: int = 1) -> None:
        """The first ``names`` columns are labels, and the others figures."""
        table = Table(box=None, pad_edge=False)
        for place, title in enumerate(header):
            table.add_column(title, justify="left" if place < names else "right", overflow="fold")
        for row in rows:
            table.add_row(*(Text(_printable(cell)) for cell in row))
        if table.row_count:
            self.tables.append(table)

    def show(self, as_json: bool) -> None:
        if as_json:
            print(json.dumps(_finite(self.data)))
        else:
            width = max((len(name) for name, _ in self.facts), default=0)
            for name, text in self.facts:
                print(f"{name:<{width}}  {_printable(text)}")
            console = Console(highlight=False, width=None if sys.stdout.isatty() else 200)
            for table in self.tables:
                console.print(*([""] if self.facts else []), table)
        sys.stdout.flush()
        if self.complaint:
            say(self.complaint)
