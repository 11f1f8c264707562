"""Running a method for a fixed number of evaluations, and drawing and tabulating what it did."""

import sys
import warnings

import numpy as np
from matplotlib.figure import Figure

import trisplit as ts

STYLES = {
    "TOSM": {"color": "C0", "linewidth": 3, "alpha": 0.6},
    "TOSM-μ": {"color": "C4"},
    "IFDR": {"color": "C1", "linestyle": "--"},
    "IFDR-R": {"color": "C2"},
    "default": {"color": "black"},
}


def progress(message):
    print(message, file=sys.stderr, flush=True)


def run(split, x0, method, evaluations, callback):
    """Many of the paper's parameters lie outside its theorems, and runs end at a count, so neither warns."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ParameterWarning)
        warnings.simplefilter("ignore", ts.ConvergenceWarning)
        return ts.minimize(split, x0, method=method, tol=1e-15, max_iter=evaluations, callback=callback)


def trace(split, x0, method, evaluations, measure):
    """A row for each accepted iterate: the evaluations so far, then the values of ``measure(iterate)``."""
    rows = []

    def record(iterate):
        if iterate.accepted:
            rows.append((iterate.iteration, *measure(iterate)))

    run(split, x0, method, evaluations, record)
    return np.array(rows)


def settles_at(counts, errors, level):
    """The count from which the error stays below the level; ``None`` if it ends above it."""
    above = np.flatnonzero(~(errors <= level))
    first = above[-1] + 1 if len(above) else 0
    return int(counts[first]) if first < len(counts) else None


def panels(rows, columns, size=(3.3, 2.9), **shared):
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def markdown(header, rows):
    def line(cells):
        texts = ("not reached" if c is None else f"{c:,}" if isinstance(c, int) else str(c) for c in cells)
        return "| " + " | ".join(texts) + " |\n"

    return line(header) + "|" + "---|" * len(header) + "\n" + "".join(map(line, rows))
