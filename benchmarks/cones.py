"""Cone programs: SDPLIB against CSDP, SCS and Clarabel; Lovász's θ⁺ against SCS; and four problems of design."""

import functools
import json
import re
import shutil
import subprocess
import time
import warnings
from statistics import geometric_mean

import clarabel
import cvxpy as cp
import numpy as np
import scipy.io
import scipy.sparse
import scs

import trisplit as ts
from benchmarks.harness import duration, in_a_process, loosest, note, race, row, with_peak_memory
from reproduce.common import markdown
from reproduce.data import MissingDataError

LIMIT = 15.0  # Seconds. A problem that is not solved counts as this long.
THETA_ACCURACY = 1e-4


class Program:
    """Minimise cᵀx over Σ xᵢFᵢ ⪰ F₀. Each block is a sparse matrix with Fᵢ, flattened, in column i."""

    def __init__(self, path):
        lines = [line for line in re.sub(r"[{}(),]", " ", path.read_text()).splitlines() if line[:1] not in '"*']
        self.path, self.sides = path, [int(side) for side in lines[2].split()[: int(lines[1].split()[0])]]
        self.c, entries = np.array(lines[3].split(), float), np.loadtxt(lines[4:])
        self.blocks = []
        for block, side in enumerate(self.sides, 1):
            matrix, _, i, j, values = entries[entries[:, 1] == block].T
            i, j, off = i.astype(int) - 1, j.astype(int) - 1, i != j
            rows = i if side < 0 else np.r_[i * side + j, (j * side + i)[off]]
            spread = (values, matrix) if side < 0 else (np.r_[values, values[off]], np.r_[matrix, matrix[off]])
            shape = (-side if side < 0 else side**2), len(self.c) + 1
            self.blocks.append(scipy.sparse.csr_array((spread[0], (rows, spread[1].astype(int))), shape))

    def objective(self):
        terms = [ts.Linear(self.c)]
        for side, F in zip(self.sides, self.blocks):
            offset = -F[:, [0]].toarray().reshape((-side,) if side < 0 else (side, side))
            terms.append((ts.NonNegative() if side < 0 else ts.PSD()).of(F[:, 1:], offset))
        return sum(terms)

    def packed(self, triangle):
        """A and b with b − Ax in the cones; the number of linear rows; and the sides of the matrices."""
        rows = [F for side, F in zip(self.sides, self.blocks) if side < 0]
        linear = sum(F.shape[0] for F in rows)
        for side, F in zip(self.sides, self.blocks):
            if side > 0:
                i, j = triangle(side)
                rows.append(scipy.sparse.diags_array(np.where(i == j, 1, np.sqrt(2))) @ F[i * side + j])
        F = -scipy.sparse.csc_matrix(scipy.sparse.vstack(rows))
        return F[:, 1:], F[:, 0].toarray().ravel(), linear, [side for side in self.sides if side > 0]

    def is_solved_by(self, x, published):
        """To a unit in the published value's last digit or 1e-5, with no eigenvalue under −1e-6 of the largest."""
        digits, _, exponent = str(published).lower().partition("e")
        unit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        slacks = [F @ np.r_[-1, x] for F in self.blocks]
        values = [s if side < 0 else np.linalg.eigvalsh(s.reshape(side, side)) for side, s in zip(self.sides, slacks)]
        values, optimum = np.concatenate(values), float(published)
        return abs(self.c @ x - optimum) <= max(unit, 1e-5 * abs(optimum)) and -values.min() <= 1e-6 * values.max()


def _ours(program, scratch):
    objective = program.objective()
    return lambda: ts.minimize(objective, time_limit=LIMIT).x


def _csdp(program, scratch):
    def solve():
        subprocess.run(["csdp", program.path, scratch / "csdp.txt"], capture_output=True, timeout=LIMIT, check=False)
        with (scratch / "csdp.txt").open() as answer:
            return np.array(answer.readline().split(), float)

    return solve


def _scs(program, scratch):
    A, b, linear, sides = program.packed(np.triu_indices)
    settings = {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iters": 10**8, "time_limit_secs": LIMIT, "verbose": False}
    return lambda: scs.solve({"A": A, "b": b, "c": program.c}, {"l": linear, "s": sides}, **settings)["x"]


def _clarabel(program, scratch):
    A, b, linear, sides = program.packed(np.tril_indices)
    cones, settings = (
        [clarabel.NonnegativeConeT(linear), *map(clarabel.PSDTriangleConeT, sides)],
        clarabel.DefaultSettings(),
    )
    settings.verbose, settings.max_threads, P = False, 1, scipy.sparse.csc_matrix((len(program.c),) * 2)
    return lambda: np.array(clarabel.DefaultSolver(P, program.c, A, b, cones, settings).solve().x)


SOLVERS = {"trisplit": _ours, "CSDP": _csdp, "SCS": _scs, "Clarabel": _clarabel}


def _timed(solve):
    """The answer, and the median of three runs if they are short."""
    times = []
    while len(times) < 3 and sum(times) < 1:
        started = time.perf_counter()
        answer = solve()
        times.append(time.perf_counter() - started)
    return answer, float(np.median(times))


def sdplib(folder, out):
    if not (folder / "sdp" / "optima.json").exists() or shutil.which("csdp") is None:
        raise MissingDataError(f"{folder / 'sdp'} must hold .dat-s files and optima.json, and csdp must be installed")
    optima = json.loads((folder / "sdp" / "optima.json").read_text(), parse_float=str)
    seconds, lines = {name: [] for name in SOLVERS}, []
    warnings.simplefilter("ignore", ts.ConvergenceWarning)
    for problem, published in optima.items():
        if problem.startswith("inf"):
            continue
        program = Program(folder / "sdp" / f"{problem}.dat-s")
        for name, prepare in SOLVERS.items():
            timed = functools.partial(_timed, prepare(program, out))
            x, spent = (in_a_process(timed, LIMIT + 1) or (None, LIMIT)) if name == "Clarabel" else timed()
            is_solved = x is not None and np.isfinite(x).all() and program.is_solved_by(x, published)
            seconds[name].append(min(spent, LIMIT) if is_solved else LIMIT)
        lines.append([problem, *(duration(times[-1]) if times[-1] < LIMIT else "no" for times in seconds.values())])
        note(", ".join(lines[-1]))
    lines.append(["solved", *(str(sum(each < LIMIT for each in times)) for times in seconds.values())])
    lines.append(["geometric mean", *(duration(geometric_mean(times)) for times in seconds.values())])
    return markdown(["Problem", *SOLVERS], lines)


def _theta_plus(edges):
    """Minus θ⁺: the sum of the entries of a doubly non-negative matrix of trace 1 that is 0 on the edges."""
    return ts.Linear(-np.ones(edges.shape)) + ts.Spectraplex() + ts.Box(0, np.where(edges, 0, np.inf))


def _theta_plus_by_scs(edges):
    """Its variables are the entries that no edge fixes."""
    i, j = np.triu_indices(len(edges))
    free, scale = ~edges[i, j], np.where(i == j, 1, np.sqrt(2))
    entries, is_diagonal = scipy.sparse.diags_array(scale, format="csc")[:, free], (i == j)[free]
    signs = scipy.sparse.eye_array(free.sum(), format="csr")[~is_diagonal]
    A = scipy.sparse.csc_matrix(
        scipy.sparse.vstack([scipy.sparse.csr_array(1.0 * is_diagonal[None]), -signs, -entries])
    )
    data = {"A": A, "b": np.eye(1, A.shape[0])[0], "c": -(scale**2)[free]}

    def solve(tol):
        X, cones = np.zeros(edges.shape), {"z": 1, "l": signs.shape[0], "s": [len(edges)]}
        found = scs.solve(data, cones, eps_abs=tol, eps_rel=tol, time_limit_secs=120, verbose=False)
        X[i[free], j[free]] = X[j[free], i[free]] = found["x"]
        return X

    return solve


def _edges(path):
    matrix = scipy.io.mmread(path).toarray() != 0
    return (matrix | matrix.T) & ~np.eye(len(matrix), dtype=bool)


def theta(folder):
    names = ["LF10", "karate", "will57", "dolphins", "ash85", "football", "west0156", "jazz"]
    graphs, rows = {name: _edges(folder / "suitesparse" / f"{name}.mtx") for name in names}, []
    for size, density in (200, 0.1), (300, 0.5), (500, 0.3):
        upper = np.triu(np.random.default_rng(size).random((size, size)) < density, 1)
        graphs[f"random, density {density}"] = upper | upper.T
    for name, edges in graphs.items():
        note(name)
        optimum = ts.minimize(_theta_plus(edges), tol=THETA_ACCURACY / 10).objective

        def error(X, edges=edges, optimum=optimum):
            misses = np.minimum(np.linalg.eigvalsh(X), 0), np.minimum(X, 0), X[edges], X.trace() - 1
            return max(abs(X.sum() / optimum + 1), *(np.linalg.norm(miss) / np.linalg.norm(X) for miss in misses))

        contenders = {
            "trisplit": lambda edges=edges: ts.minimize(_theta_plus(edges), tol=THETA_ACCURACY).x,
            "SCS": loosest(_theta_plus_by_scs(edges), np.logspace(-4, -8, 9), error, THETA_ACCURACY),
        }
        timings = race(contenders, error, THETA_ACCURACY, budget=1)
        if "SCS" in timings:
            rows.append(row(f"θ⁺, {name}, {len(edges)} nodes", timings))
    return rows


def large_theta(folder, out):
    edges = _edges(folder / "suitesparse" / "G51.mtx")
    result, seconds, megabytes = with_peak_memory(lambda: ts.minimize(_theta_plus(edges), tol=THETA_ACCURACY))
    figures = [
        result.status,
        f"{-result.objective:.2f}",
        duration(seconds),
        f"{megabytes * 1e6 / (8 * edges.size):.0f}",
    ]
    return markdown(["θ⁺ of G51", "Value", "Time", "Memory, in copies of the matrix"], [figures])


def _chebyshev(rng):
    frequencies = np.r_[np.linspace(0, 0.3, 600), np.linspace(0.34, 1, 1400)]
    A, b, x = np.cos(np.pi * np.outer(frequencies, np.arange(60))), 1.0 * (frequencies < 0.32), cp.Variable(60)
    return lambda: ts.MaxNorm().of(A, -b), x, cp.norm_inf(A @ x - b), []


def _mixing(rng, size=40):
    i, j = np.nonzero(np.triu(rng.random((size, size)) < 0.15, 1) | np.eye(size, k=1, dtype=bool))
    incidence, x = np.eye(size)[:, i] - np.eye(size)[:, j], cp.Variable(len(i))
    F = -scipy.sparse.csr_array(np.einsum("ik,jk->ijk", incidence, incidence).reshape(size**2, -1))
    F0, degrees = np.eye(size) - 1 / size, scipy.sparse.csr_array(np.abs(incidence))
    value = cp.sigma_max(cp.reshape(F @ x, (size, size), order="C") + F0)
    return (
        lambda: ts.Spectral().of(F, F0) + ts.NonNegative() + ts.Box(None, 1).of(degrees),
        x,
        value,
        [x >= 0, degrees @ x <= 1],
    )


def _maxcut(rng, size=100):
    upper, X = np.triu(1.0 * (rng.random((size, size)) < 0.1), 1), cp.Variable((size, size), symmetric=True)
    C = (upper + upper.T - np.diag((upper + upper.T).sum(0))) / 4
    return (
        lambda: ts.Linear(C) + ts.PSD() + ts.FixedEntries(np.eye(size, dtype=bool), 1.0),
        X,
        cp.sum(cp.multiply(C, X)),
        [X >> 0, cp.diag(X) == 1],
    )


def _design(rng, side=15, count=300):
    """The variables are the experiments' shares, and then the least eigenvalue."""
    V, x, cost = rng.standard_normal((side, count)), cp.Variable(count + 1), -np.eye(count + 1)[-1]
    F = np.c_[np.einsum("ik,jk->ijk", V, V).reshape(side**2, -1), -np.eye(side).ravel()]
    return (
        lambda: ts.Linear(cost) + ts.PSD().of(F, np.zeros((side, side))) + ts.Simplex().on(slice(count)),
        x,
        cost @ x,
        [cp.reshape(F @ x, (side, side), order="C") >> 0, x[:-1] >= 0, cp.sum(x[:-1]) == 1],
    )


def designs(folder):
    problems = {
        "Chebyshev filter, 60 taps at 2,000 frequencies": _chebyshev,
        "Fastest mixing chain, 40 nodes": _mixing,
        "MaxCut's relaxation, 100 nodes": _maxcut,
        "E-optimal design, 300 experiments, 15 parameters": _design,
    }
    return [_design_row(work, *build(np.random.default_rng(0))) for work, build in problems.items()]


def _design_row(work, terms, x, value, constraints):
    note(work)
    optimum = ts.minimize(terms(), tol=1e-7).objective

    def error(point):
        x.value = point if x.ndim == 1 else (point + point.T) / 2
        return max([abs(value.value / optimum - 1), *(np.max(each.violation()) for each in constraints)])

    def peer(solver, *names, **more):
        def solve(tol):
            cp.Problem(cp.Minimize(value), constraints).solve(solver, **dict.fromkeys(names, tol), **more)
            return x.value

        return loosest(solve, np.logspace(-5, -9, 5), error)

    contenders = {"trisplit": lambda: ts.minimize(terms()).x}
    if work.startswith("Chebyshev"):  # A linear program, on which SCS takes minutes.
        contenders["CVXPY with HiGHS"] = peer("HIGHS")
    else:
        contenders["CVXPY with SCS"] = peer("SCS", "eps_abs", "eps_rel", time_limit_secs=3)
    contenders["CVXPY with Clarabel"] = peer("CLARABEL", "tol_gap_abs", "tol_gap_rel", "tol_feas")
    return row(work, race(contenders, error, budget=2))
