"""MovieLens with the paper's model, against copt."""

import contextlib
import time

import copt
import copt.penalty
import numpy as np

import trisplit as ts
from benchmarks.harness import Enough, Timing, note, race, row, with_peak_memory
from reproduce import data

PENALTY, LEVEL = 8.4, 1e-4


def movielens(folder):
    note("MovieLens")
    table = data.movielens(folder)
    seen = np.flatnonzero(~np.isnan(table))
    ratings, model = table.take(seen), {"penalty": PENALTY, "bounds": (1, 5), "biases": False}
    optimum = ts.complete_matrix(table, **model, tol=5e-6).objective

    def error(x):
        x = x.reshape(table.shape)
        value = 0.5 * np.sum((x.take(seen) - ratings) ** 2) + PENALTY * np.linalg.svd(x, compute_uv=False).sum()
        # The violation is taken in the Frobenius norm, the reading that is kinder to the peer.
        return max(abs(value / optimum - 1), np.linalg.norm(x - x.clip(1, 5)) / np.linalg.norm(x))

    def f_grad(x, return_gradient=True):
        gradient = np.zeros_like(x)
        gradient[seen] = miss = x[seen] - ratings
        return (0.5 * miss @ miss, gradient) if return_gradient else 0.5 * miss @ miss

    checking = []

    def look(state):
        started = time.perf_counter()
        passed = state["it"] % 10 == 9 and error(state["x"]) <= LEVEL
        checking.append(time.perf_counter() - started)
        if passed:
            raise Enough

    def run_copt():
        """One run, at the paper's best step, with the time of the checks taken off: it takes minutes."""
        proxes = copt.penalty.TraceNorm(PENALTY, table.shape).prox, lambda x, step: x.clip(1, 5)
        start, options = np.full(table.size, ratings.mean()), {"step_size": 1.99, "line_search": False}
        with contextlib.suppress(Enough):
            copt.minimize_three_split(f_grad, start, *proxes, tol=0, max_iter=2000, callback=look, **options)

    timings = race({"trisplit": lambda: ts.complete_matrix(table, **model, tol=LEVEL).x}, error, LEVEL)
    _, seconds, megabytes = with_peak_memory(run_copt)
    note(f"  copt: {len(checking)} iterations")
    return [row("MovieLens, to 1e-4", timings | {"copt": Timing("copt", seconds - sum(checking), megabytes)})]
