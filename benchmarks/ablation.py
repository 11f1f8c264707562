"""The default against the paper's methods at the paper's tuned steps, through the same functions."""

import warnings

import numpy as np

import trisplit as ts
from benchmarks.harness import duration, note, race
from reproduce import data
from reproduce.common import STYLES, markdown, panels

LABELS = {"TOSM": ts.DavisYin, "IFDR": ts.IFDR, "IFDR-R": ts.RestartedIFDR}


def _portfolio(folder, name):
    """The centred problem through ``minimize``, so that no exact finish hides the difference."""
    returns = data.relatives(folder, name) - 1
    mean = returns.mean(axis=0)
    deviations = returns - mean
    deviations -= deviations.mean(axis=1, keepdims=True)
    tilt = deviations.T @ (returns - mean).mean(axis=1)
    h = ts.Quadratic(deviations.T @ deviations, tilt)
    split = ts.Split(ts.HalfSpace(mean.mean() - mean, 0), ts.Simplex(), h)
    return lambda method: ts.minimize(split, method=method), 1.99 / h.lipschitz


def _problems(folder):
    for name in ("dolphins", "jazz", "G51"):
        matrix = data.matrix(folder, name)
        yield f"DNN, {name}", lambda method, matrix=matrix: ts.nearest_dnn(matrix, method=method), 0.1
    for name in data.PORTFOLIOS:
        yield f"Portfolio, {name.upper()}", *_portfolio(folder, name)
    table, model = data.movielens(folder), {"penalty": 8.4, "bounds": (1, 5), "biases": False, "tol": 1e-4}
    yield "MovieLens", lambda method: ts.complete_matrix(table, **model, method=method, max_iter=1000), 1.99


def ablation(folder, out):
    figure, (axes,) = panels(1, 3, (3.8, 3.1))
    drawn = dict(zip(["DNN, G51", "Portfolio, TSE", "MovieLens"], axes))
    rows = []
    for work, solve, step in _problems(folder):
        note(f"Ablation, {work}")
        methods, results = {label: kind(step) for label, kind in LABELS.items()} | {"default": None}, {}

        def run(label, solve=solve, methods=methods, results=results):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                results[label] = solve(methods[label])

        timings = race({label: lambda label=label, run=run: run(label) for label in methods}, lambda _: 0, budget=2)
        cells = [
            f"{'' if r.success else '> '}{r.n_iter:,} / {duration(timings[k].seconds)}" for k, r in results.items()
        ]
        rows.append([work, *cells])
        for label, result in results.items() if work in drawn else ():
            n, residuals = np.array([(r.iteration, r.residual / r.step) for r in result.history if r.accepted]).T
            drawn[work].semilogy(n, residuals, label=label, **STYLES[label])
            drawn[work].set(title=work, xlabel="evaluations of the map", ylabel="‖y − x‖ / γ")
    axes[0].legend()
    figure.savefig(out / "convergence.png", dpi=90)
    return markdown(["Evaluations / time", *LABELS, "default"], rows)
