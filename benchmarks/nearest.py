"""Nearest matrices, against SCS, copt, Higham's alternating projections and statsmodels."""

import functools
import statistics
import warnings

import copt
import numpy as np
import scipy.sparse
import scs
from statsmodels.stats.correlation_tools import corr_nearest

import trisplit as ts
from benchmarks import inputs
from benchmarks.harness import fewest_iterations, loosest, note, race, row
from reproduce import data

GRAPHS = ["karate", "will57", "dolphins", "ash85", "football", "jazz"]


def _psd(matrix):
    values, vectors = np.linalg.eigh(matrix)
    factor = vectors[:, values > 0] * np.sqrt(values[values > 0])
    return factor @ factor.T


def _error(matrix, optimum, violation):
    def error(x):
        x = x.reshape(matrix.shape)
        rough = max(abs(0.5 * np.sum((x - matrix) ** 2) / optimum - 1), violation(x) / np.abs(matrix).max())
        return rough if rough > 1e-6 else max(rough, -np.linalg.eigvalsh(x)[0] / np.abs(matrix).max())

    return error


def _scs_dnn(matrix):
    """SCS on the scaled lower triangle, with no modelling layer. Only its set-up and solve are timed."""
    size = len(matrix)
    i, j = np.triu_indices(size)
    scale, unit = np.where(i == j, 1, np.sqrt(2)), scipy.sparse.eye_array(len(i), format="csr")
    rows = -scipy.sparse.vstack([unit[i != j], unit], "csc")
    problem = {"P": unit.tocsc(), "A": rows, "b": np.zeros(rows.shape[0]), "c": -scale * matrix[i, j]}

    def solve(eps):
        answer = scs.SCS(problem, {"l": len(i) - size, "s": [size]}, eps_abs=eps, eps_rel=eps, verbose=False).solve()
        x = np.empty_like(matrix)
        x[i, j] = x[j, i] = answer["x"] / scale
        return x

    return solve


def copt_solver(f_grad, prox_1, prox_2, x0, watch="x"):
    """copt's three-operator splitting, for ``fewest_iterations``. A step of ``None`` is its line search."""

    def solve(step, iterations, look):
        callback = look and (lambda state: look(state[watch]))
        options = {"step_size": step, "line_search": step is None, "callback": callback}
        return copt.minimize_three_split(f_grad, x0, prox_1, prox_2, tol=0, max_iter=iterations, **options).x

    return solve


def _copt_dnn(matrix):
    def f_grad(x, return_gradient=True):
        miss = x - matrix.ravel()
        return (0.5 * miss @ miss, miss) if return_gradient else 0.5 * miss @ miss

    def psd(x, step):
        return _psd(x.reshape(matrix.shape)).ravel()

    return copt_solver(f_grad, psd, lambda x, step: np.maximum(x, 0), matrix.ravel())


def dnn(folder):
    rows, ratios = [], {"SCS": [], "copt": []}
    for name in [*GRAPHS, "G51"]:
        note(f"DNN, {name}")
        matrix = data.matrix(folder, name)
        matrix = 0.5 * (matrix + matrix.T)
        error = _error(matrix, ts.nearest_dnn(matrix, tol=1e-9).objective, lambda x: -x.min())
        steps = [0.3, 0.2] if name == "G51" else [0.3, 0.1, 0.2, 0.45, 0.7, 1.0, None]
        contenders = {
            "trisplit": lambda matrix=matrix: ts.nearest_dnn(matrix).x,
            "copt": fewest_iterations(_copt_dnn(matrix), steps, error, 2000),
        }
        if name in GRAPHS:
            contenders["SCS"] = loosest(_scs_dnn(matrix), np.logspace(-4, -9, 11), error)
        timings = race(contenders, error, budget=3)
        for peer in [peer for peer in ratios if peer in timings]:
            rows.append(row(f"DNN, {name}", timings, peer))
            ratios[peer].append(timings[peer].seconds / timings["trisplit"].seconds)
    rows.sort(key=lambda line: line[2])
    rows += [
        ["DNN, geometric mean", "", peer, "", f"{statistics.geometric_mean(r):.3g}×", ""] for peer, r in ratios.items()
    ]
    limit = race({"trisplit": contenders["trisplit"], "eigh": lambda: np.linalg.eigh(matrix)}, lambda x: 0)
    rows.append(
        [*row("DNN, G51", limit)[:4], f"costs {limit['trisplit'].seconds / limit['eigh'].seconds:.3g} calls", ""]
    )
    return rows


def _higham(matrix):
    """Alternating projections with Dykstra's correction (Higham, 2002).

    With ``rescale`` the answer is the PSD iterate scaled to a unit diagonal, which is trisplit's own repair.
    """

    def solve(rescale, iterations, look):
        y, correction = matrix, 0
        for left in reversed(range(iterations)):
            shifted = y - correction
            answer = y = _psd(shifted)
            correction = y - shifted
            if rescale and (look or not left):
                answer = y / np.sqrt(np.outer(y.diagonal(), y.diagonal()))
            np.fill_diagonal(y, 1)
            if look:
                look(answer)
        return answer

    return solve


def correlation(folder):
    rows = []
    for size in (200, 1000):
        note(f"Correlation, {size}")
        matrix = inputs.invalid_correlation(size)
        optimum = ts.nearest_correlation(matrix, tol=1e-10).objective
        error, counts = _error(matrix, optimum, lambda x: np.abs(x.diagonal() - 1).max()), []

        def statsmodels(iterations, matrix=matrix):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return corr_nearest(matrix, n_fact=(iterations + 0.5) / len(matrix))

        def counted(x, error=error, counts=counts):
            counts.append(1)
            return error(x)

        contenders = {
            "trisplit": lambda matrix=matrix: ts.nearest_correlation(matrix).x,
            "Higham": fewest_iterations(_higham(matrix), [False], counted, 2000),
            "rescaled Higham": fewest_iterations(_higham(matrix), [True], error, 2000),
        }
        # statsmodels runs the same recurrence, so it needs as many iterations.
        contenders["statsmodels"] = functools.partial(statsmodels, len(counts))
        timings = race(contenders, error, budget=3)
        rows += [row(f"Correlation, {size:,} rows", timings, peers) for peers in (("Higham", "stats"), "rescaled")]
    return rows
