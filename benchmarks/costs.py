"""How time and memory grow, and what the first call costs. Each figure comes from a fresh process."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import inputs
from benchmarks.harness import duration, note
from reproduce.common import markdown

_SCRIPT = """
import resource, warnings, trisplit as ts
from benchmarks import inputs
from benchmarks.harness import with_peak_memory
warnings.simplefilter("ignore", ts.DataWarning)
solve, small, data = lambda data: {call}, inputs.{small}, inputs.{large}
solve(small), solve(small)  # A brief first call of a loop is not compiled.
result, seconds, megabytes = with_peak_memory(lambda: solve(data))
print(result.status, result.n_iter, seconds, megabytes, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1.024e-3)
"""
# The call, and its inputs: one to warm up on, the usual size, and ten times that.
GROWTH = {
    "ts.nearest_dnn(data)": [f"graph_matrix({n})" for n in (60, 200, 2000)],
    "ts.nearest_correlation(data)": [f"invalid_correlation({n})" for n in (60, 200, 2000)],
    "ts.markowitz(data, target='mean')": [f"factor_returns({n})" for n in (1300, 2000, 20000)],
    "ts.complete_matrix(data, bounds=(1, 5), tol=1e-4)": [
        f"star_ratings{shape}"
        for shape in ((400, 400, 30000), (1000, 1700, 10**5), (7000, 3000, 10**6), (70000, 10000, 10**7))
    ],
}


def growth(folder, out):
    rows = []
    for call, (small, *sizes) in GROWTH.items():
        for large in sizes:
            note(f"Growth, {call} on {large}")
            script = _SCRIPT.format(call=call, small=small, large=large)
            run = subprocess.run([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True, check=True)
            status, count, *figures = run.stdout.split()
            seconds, grown, whole = map(float, figures)
            name = call[3:].partition("(")[0]
            rows.append([f"`{name}`", f"`{large}`", status, count, duration(seconds), f"{grown:,.0f}", f"{whole:,.0f}"])
            note("  " + ", ".join(rows[-1][2:]))
    return markdown(["Solver", "Synthetic input", "Status", "Evaluations", "Time", "Added MB", "Process MB"], rows)


def _seconds(*arguments, **environment):
    started = time.perf_counter()
    subprocess.run([sys.executable, *arguments], env=os.environ | environment, check=True, capture_output=True)
    return time.perf_counter() - started


def startup(folder, out):
    note("Start-up")
    imports = ["import scipy.linalg, scipy.sparse.linalg", "import trisplit"]
    _seconds("-m", "trisplit", "--version", PYTHONDONTWRITEBYTECODE="")  # Installing would leave bytecode too.
    times = np.median([[_seconds("-c", line) for line in imports] for _ in range(15)], axis=0)
    rows = [[f"`{line}`", "", duration(seconds)] for line, seconds in zip(imports, times)]
    with tempfile.TemporaryDirectory() as scratch:
        for command, table in (
            ("portfolio", inputs.factor_returns(30, 500)),
            ("correlation", inputs.invalid_correlation(30)),
        ):
            path = Path(scratch) / f"{command}.csv"
            np.savetxt(path, table, delimiter=",")
            first, *later = (_seconds("-m", "trisplit", command, path, NUMBA_CACHE_DIR=scratch) for _ in range(6))
            rows.append([f"`trisplit {command}`, size 30", duration(first), duration(statistics.median(later))])
    return markdown(["Whole process", "First ever run", "Later runs"], rows)
