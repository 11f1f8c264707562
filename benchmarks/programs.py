"""The Maros–Mészáros quadratic programs, against SCS, OSQP and PIQP."""

import json
import time
import warnings
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

import trisplit as ts
from benchmarks.harness import duration, note
from reproduce.common import markdown
from reproduce.data import MissingDataError

LIMIT = 10.0  # Seconds. A problem that is not solved counts as this long.
ACCURACY = 1e-5


class Program(NamedTuple):
    """Minimise ½xᵀPx + qᵀx + r over lower ≤ Ax ≤ upper. A's last rows are the identity."""

    P: scipy.sparse.csc_matrix
    q: np.ndarray
    r: float
    A: scipy.sparse.csc_matrix
    lower: np.ndarray
    upper: np.ndarray

    @staticmethod
    def load(path):
        stored = scipy.io.loadmat(path)
        P, A = (scipy.sparse.csc_matrix(stored[name], dtype=float) for name in "PA")
        q, r, lower, upper = (stored[name].astype(float).ravel() for name in "qrlu")
        return Program(P, q, r[0], A, np.where(lower < -9e19, -np.inf, lower), np.where(upper > 9e19, np.inf, upper))

    def objective(self):
        return ts.Quadratic(self.P, self.q) + ts.Box(self.lower, self.upper).of(self.A)

    def error(self, x, optimum):
        """In the objective, beside max(1, |optimum|); or in the rows, beside the largest of them."""
        image = self.A @ x
        violation = np.abs(image - np.clip(image, self.lower, self.upper)).max() / max(1, np.abs(image).max())
        return max(abs(x @ (0.5 * self.P @ x + self.q) + self.r - optimum) / max(1, abs(optimum)), violation)


def _ours(p):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ts.ConvergenceWarning)
            result = ts.minimize(p.objective(), time_limit=LIMIT)
    except ValueError:  # P is not positive semidefinite.
        return None, False
    return result.x, result.success


def _scs(p):
    import scs

    fixed, A = p.lower == p.upper, p.A.tocsr()
    below, above = np.isfinite(p.lower) & ~fixed, np.isfinite(p.upper) & ~fixed
    rows = scipy.sparse.vstack([A[fixed], A[above], -A[below]], "csc")
    data = {"P": p.P, "A": rows, "b": np.r_[p.upper[fixed], p.upper[above], -p.lower[below]], "c": p.q}
    cone = {"z": int(fixed.sum()), "l": int(above.sum() + below.sum())}
    found = scs.solve(data, cone, eps_abs=1e-6, eps_rel=1e-6, max_iters=10**8, time_limit_secs=LIMIT, verbose=False)
    return found["x"], found["info"]["status"] == "solved"


def _osqp(p):
    import osqp

    solver = osqp.OSQP()
    settings = {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iter": 10**8, "time_limit": LIMIT, "verbose": False}
    try:
        solver.setup(p.P, p.q, p.A, p.lower, p.upper, **settings)
    except osqp.OSQPException:
        return None, False
    found = solver.solve(raise_error=False)
    return found.x, found.info.status == "solved"


def _piqp(p):
    import piqp

    rows, solver = p.A.shape[0] - len(p.q), piqp.SparseSolver()
    A, lower, upper = p.A.tocsr()[:rows], p.lower[:rows], p.upper[:rows]
    fixed = lower == upper
    limits = A[~fixed].tocsc(), lower[~fixed], upper[~fixed], p.lower[rows:], p.upper[rows:]
    solver.setup(p.P, p.q, A[fixed].tocsc(), lower[fixed], *limits)
    status = solver.solve()
    return solver.result.x, status == piqp.PIQP_SOLVED


SOLVERS = {"trisplit": _ours, "SCS at 1e-6": _scs, "OSQP at 1e-6": _osqp, "PIQP": _piqp}


def _timed(solve, program):
    """The answer, and the median of three runs if they are short."""
    times = []
    while len(times) < 3 and sum(times) < 0.5:
        started = time.perf_counter()
        answer = solve(program)
        times.append(time.perf_counter() - started)
    return *answer, float(np.median(times))


def programs(folder, out):
    if not (folder / "qp" / "optima.json").exists():
        raise MissingDataError(f"{folder / 'qp'} must hold the problems as .mat files, and optima.json")
    optima = json.loads((folder / "qp" / "optima.json").read_text())
    runs = {name: [] for name in SOLVERS}
    for problem, optimum in optima.items():
        program = Program.load(folder / "qp" / f"{problem}.mat")
        for name, solve in SOLVERS.items():
            x, claimed, seconds = _timed(solve, program)
            right = claimed and program.error(x, optimum) <= ACCURACY
            runs[name].append((right, claimed and not right, seconds))
        note(
            f"{problem}: "
            + ", ".join(f"{name} {duration(r[-1][2])}{'' if r[-1][0] else ' ✗'}" for name, r in runs.items())
        )
    lines = []
    for name, found in runs.items():
        right, false, seconds = np.array(found).T
        means = (np.exp(np.log(times).mean()) for times in (np.where(right, seconds, LIMIT), seconds))
        lines.append([name, f"{right.sum():.0f} of {len(optima)}", f"{false.sum():.0f}", *map(duration, means)])
    return markdown(["Solver", "Solved", "Claimed but off", "Geometric mean", "The same, to its own stop"], lines)
