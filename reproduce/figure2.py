"""Figure 2 (Section 6.2): matrix completion on MovieLens, at four step sizes."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

import trisplit as ts
from reproduce import data
from reproduce.common import STYLES, markdown, panels, progress, trace

PENALTY = 8.4
INERTIAS = [0.5, 0.8]
STEPS = [1.99, 1.5, 1.0, 0.5]  # L = 1.


def _curve(table, method, evaluations):
    """The objective at x, which lies in the box. It is also Algorithm 4's ψ, so it is computed once for both."""
    fit, latest = ts.SquaredDistance(np.nan_to_num(table), ~np.isnan(table)), []

    def objective(x):
        # Through the Gram matrix, which is much cheaper than an SVD and good to about 1e-6 here.
        latest[:] = [fit(x) + PENALTY * np.sqrt(np.maximum(np.linalg.eigvalsh(x @ x.T), 0)).sum()]
        return latest[0]

    restarted = isinstance(method, ts.RestartedIFDR)
    method = ts.RestartedIFDR(method.step, objective) if restarted else method

    def measure(iterate):
        return [latest[0] if restarted else objective(iterate.x) if iterate.iteration % 5 == 0 else np.nan]

    with threadpool_limits(1):
        curve = trace(
            ts.Split(f=ts.Nuclear(PENALTY), g=ts.Box(1, 5), h=fit), np.zeros(table.shape), method, evaluations, measure
        )
    return curve[~np.isnan(curve[:, 1])].T


def experiment(folder, out, quick):
    table, evaluations = data.movielens(folder), 20 if quick else 200
    if quick:
        table = table[:40, ~np.isnan(table[:40]).all(axis=0)][:, :60]
    progress("Figure 2: the optimum")
    best = ts.complete_matrix(table, penalty=PENALTY, bounds=(1, 5), biases=False, tol=1e-5)
    methods = {("default", None): None, **{(f"IFDR, τ = {tau}", 0.5): ts.IFDR(0.5, tau) for tau in INERTIAS}}
    for step in STEPS:
        methods |= {
            ("TOSM", step): ts.DavisYin(step),
            ("IFDR", step): ts.IFDR(step),
            ("IFDR-R", step): ts.RestartedIFDR(step),
        }
    curves = {}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        jobs = {key: pool.submit(_curve, table, method, evaluations) for key, method in methods.items()}
        for key, job in jobs.items():
            progress(f"Figure 2: run {len(curves) + 1} of {len(jobs)}")
            n, values = job.result()
            curves[key] = n, values / best.objective - 1
    figure, (axes,) = panels(1, len(STEPS), sharey=True)
    for step, panel in zip(STEPS, axes):
        for (label, own_step), curve in sorted(curves.items(), key=lambda item: item[0][0] != "TOSM"):
            if own_step in (step, None):
                panel.semilogy(
                    *curve,
                    label=label,
                    **STYLES.get(label, {"color": "C3" if "0.8" in label else "C5", "linestyle": ":"}),
                )
        panel.set(title=f"γ = {step:g}/L", xlabel="evaluations of the map", ylabel="objective, relative error")
    axes[-1].legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.savefig(out / "figure2.png", dpi=90)
    last = {key: f"{errors[-1]:.1e}" for key, (_, errors) in curves.items()}
    rows = [[f"{step:g}", *(last[label, step] for label in ("TOSM", "IFDR", "IFDR-R"))] for step in STEPS]
    return (
        f"Relative error of the objective after {evaluations} evaluations:\n\n"
        + markdown(["γL", "TOSM", "IFDR", "IFDR-R"], rows)
        + f"\nThe default reaches {last['default', None]}. "
        + "At γL = 0.5, IFDR reaches "
        + " and ".join(f"{last[f'IFDR, τ = {tau}', 0.5]} with τ = {tau}" for tau in INERTIAS)
        + ".\n"
    )
