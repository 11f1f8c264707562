"""Table 1 (Section 6.3): the time to project onto the doubly non-negative cone, by the paper's stopping rule."""

import multiprocessing
import time
import warnings

import numpy as np
import psutil

import trisplit as ts
from reproduce import data
from reproduce.common import markdown, progress, run
from reproduce.figure3 import METHODS, dnn_split

SECONDS, GIGABYTES, EVALUATIONS = 120, 4, 3000
ROUNDING = 1e-12


def _conic(matrix, solver, pipe):
    import cvxpy as cp

    x = cp.Variable(matrix.shape, PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - matrix)), [x >= 0])
    try:
        problem.solve(solver=solver)
    except cp.SolverError:
        pipe.send("failed")
        return
    stats = problem.solver_stats
    solved = problem.status in ("optimal", "optimal_inaccurate")
    pipe.send((x.value, stats.solve_time + (stats.setup_time or 0)) if solved else "failed")


def _capped(matrix, solver):
    """(solution, seconds) at the solver's default accuracy, or the reason that there is none."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_conic, args=(matrix, solver, sender))
    process.start()
    deadline, watched = time.monotonic() + SECONDS, psutil.Process(process.pid)
    try:
        while not receiver.poll(0.2):
            if not process.is_alive():
                return "failed"
            if time.monotonic() > deadline:
                return f"> {SECONDS} s"
            if watched.memory_info().rss > GIGABYTES * 1e9:
                return f"> {GIGABYTES} GB"
        return receiver.recv()
    finally:
        process.kill()
        process.join()


def _level(matrix, reference):
    """The paper's rule: no entry below min(0, the reference's least), and no further from Z than it.

    To the letter even the solution fails it: zeros round to either side, and a reference just outside
    the cone is nearer to Z than the solution is. So rounding is allowed, and that error counts unsigned.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.DataWarning)  # Two of the matrices are unsymmetric.
        solution = ts.nearest_dnn(matrix, tol=ROUNDING).x
    reference = solution if reference is None else reference
    least, reached = (np.linalg.norm(x - matrix) for x in (solution, reference))
    floor = min(reference.min(), -ROUNDING * np.abs(matrix).max())
    return floor, least + max(abs(reached - least), ROUNDING * least)


def _time_to_match(matrix, method, floor, distance):
    reached = []

    def matched(iterate):
        x = iterate.x
        if x.min() >= floor and np.linalg.norm(x - matrix) <= distance:
            reached.append(f"{iterate.seconds:.3f} ({iterate.iteration:,})")
        return bool(reached)

    run(dnn_split(matrix), np.zeros_like(matrix), method, EVALUATIONS, matched)
    return reached[0] if reached else None


def experiment(folder, out, quick):
    rows = []
    for name in ["karate"] if quick else data.TABLE_1:
        matrix, conic = data.matrix(folder, name), {}
        for solver in ("Clarabel", "SCS"):
            progress(f"Table 1: {name}, {solver}")
            conic[solver] = _capped(matrix, solver.upper())
        setter = next((solver for solver, outcome in conic.items() if not isinstance(outcome, str)), None)
        progress(f"Table 1: {name}, the splitting methods")
        level = _level(matrix, setter and conic[setter][0])
        times = [_time_to_match(matrix, method, *level) for method in METHODS.values()]
        others = [outcome if isinstance(outcome, str) else f"{outcome[1]:.3f}" for outcome in conic.values()]
        rows.append([name, len(matrix), *times, *others, setter or "rounding"])
    return "Seconds (evaluations):\n\n" + markdown(["data", "d", *METHODS, *conic, "level set by"], rows)
