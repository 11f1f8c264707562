"""Nearest matrices, against SCS, copt, and Qi and Sun's Newton method."""

import itertools
import statistics

import copt
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scs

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


def _qi_sun(matrix):
    """Newton's method on the dual (Qi and Sun, 2006), with CG and Borsdorf and Higham's diagonal preconditioner.

    Products use only the smaller side of the spectrum. The answer is rescaled to a unit diagonal.
    """

    def decompose(y):
        values, vectors = scipy.linalg.eigh(matrix + np.diag(y), driver="evd", check_finite=False)
        kept = values > 0
        factor = vectors[:, kept] * np.sqrt(values[kept])
        return values, vectors, factor, 0.5 * values[kept] @ values[kept] - y.sum()

    def direction(values, vectors, gradient, accuracy):
        flip = 2 * (values > 0).sum() > len(values)
        small = (values > 0) != flip
        side, sizes = vectors[:, small], np.abs(values)
        ratios = np.where(small, 0.5, sizes[small, None] / (sizes[small, None] + sizes))

        def times(h):
            part = 2 * np.einsum("ij,ij->i", side, vectors @ (ratios * ((side.T * h) @ vectors)).T)
            return (h - part if flip else part) + 1e-10 * h

        diagonal = 2 * np.einsum("ij,ij->i", side**2, vectors**2 @ ratios.T)
        inverse = scipy.sparse.diags_array(1 / np.maximum(1 - diagonal if flip else diagonal, 1e-8))
        hessian = scipy.sparse.linalg.LinearOperator(matrix.shape, times, dtype=float)
        return scipy.sparse.linalg.cg(hessian, -gradient, rtol=accuracy, M=inverse, maxiter=200)[0]

    def rescaled(factor):
        rows = factor / np.linalg.norm(factor, axis=1, keepdims=True)
        return rows @ rows.T

    def solve(accuracy, iterations, look):
        y = 1 - matrix.diagonal()
        values, vectors, factor, value = decompose(y)
        for _ in range(iterations):
            gradient = np.einsum("ij,ij->i", factor, factor) - 1
            move, share, before = direction(values, vectors, gradient, accuracy), 2.0, value
            while share == 2 or (value > before + 1e-4 * share * gradient @ move and share > 1e-6):
                share /= 2
                values, vectors, factor, value = decompose(y + share * move)
            y = y + share * move
            if look:
                look(rescaled(factor))
        return rescaled(factor)

    return solve


def correlation(folder):
    rows = []
    for size, kind in itertools.product((200, 1000), ("stressed", "uniform", "pairwise")):
        note(f"Correlation, {kind}, {size}")
        matrix = getattr(inputs, f"{kind}_correlation")(size)
        optimum = ts.nearest_correlation(matrix, tol=1e-9).objective
        error = _error(matrix, optimum, lambda x: np.abs(x.diagonal() - 1).max())
        contenders = {
            "trisplit": lambda matrix=matrix: ts.nearest_correlation(matrix).x,
            "Qi and Sun's Newton": fewest_iterations(_qi_sun(matrix), [1e-2, 1e-1], error, 30),
        }
        rows.append(row(f"Correlation, {kind}, {size:,} rows", race(contenders, error, budget=2)))
    return rows
