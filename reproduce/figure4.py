"""Figure 4 (Section 6.4): Davis and Yin's arbitrarily slow example."""

import numpy as np

import trisplit as ts
from reproduce.common import STYLES, markdown, panels, progress, trace


def _lines(angles):
    """The indicator of a line through the origin in each 2-dimensional block."""
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    return ts.Proximable(lambda v, step: directions * (directions * v).sum(axis=1, keepdims=True), lambda x: 0.0)


def _slope(n, values):
    """The least-squares slope over the last two decades, on points that are even in log n."""
    grid = np.geomspace(n[-1] / 100, n[-1], 400)
    return np.polyfit(np.log(grid), np.log(np.interp(grid, n, values)), 1)[0]


def experiment(folder, out, quick):
    k = np.arange(1, 101 if quick else 2001)
    split = ts.Split(f=_lines(np.pi / (2 * k)), g=_lines(0.0 * k), h=ts.SquaredL2())
    methods = {"TOSM": ts.DavisYin(1.0), "IFDR": ts.IFDR(1.0, ts.AcceleratedSchedule(3)), "default": None}
    figure, ((left, right),) = panels(1, 2, (4.5, 3.3))
    rows, sums = [], {}
    for label, method in methods.items():
        progress(f"Figure 4: {label}")
        monitor = ts.RateMonitor(3)

        def measure(iterate, monitor=monitor):
            monitor(iterate)
            return np.linalg.norm(iterate.z), split.h(iterate.y)

        n, sizes, values = trace(split, np.column_stack([0.0 * k, 1 / k]), method, 300 if quick else 10_000, measure).T
        left.loglog(n, sizes, label=label, **STYLES[label])
        right.loglog(n, values, **STYLES[label])
        slopes = ["", ""] if method is None else [f"{_slope(n, curve):.2f}" for curve in (sizes, values)]
        rows.append([label, int(n[-1]), f"{sizes[-1]:.1e}", slopes[0], f"{values[-1]:.1e}", slopes[1]])
        sums[label] = monitor.sums[-1]
    for panel, name in ((left, "‖z‖"), (right, "(f + h)(y)")):
        panel.loglog([1, 1e4], [1, 1e-8], ":", color="0.5", label="1/n²")
        panel.set(xlabel="evaluations of the map", ylabel=name)
    left.legend()
    figure.savefig(out / "figure4.png", dpi=90)
    table = markdown(["method", "evaluations", "‖z‖", "its slope", "(f + h)(y)", "its slope"], rows)
    return f"{table}\nTheorem 3's sum of eₙ/θₙ² for IFDR ends at {sums['IFDR']:.0e}.\n"
