"""Figure 3 (Section 6.3): the projection onto the doubly non-negative cone, and a sweep of τ."""

import numpy as np

import trisplit as ts
from reproduce import data
from reproduce.common import STYLES, markdown, panels, progress, settles_at, trace

# The paper gives η but not γ₀ for TOSM-μ, so that is the library's (1 − η)/L.
METHODS = {
    "TOSM": ts.DavisYin(0.1),
    "TOSM-μ": ts.StrongDavisYin(eta=0.1),
    "IFDR": ts.IFDR(0.1),
    "IFDR-R": ts.RestartedIFDR(0.1),
    "default": None,
}
INERTIAS = [0.05, 0.01, 0.004, 0.0, -0.05, -0.1, -0.2, -0.3, -0.5]


def dnn_split(matrix):
    return ts.Split(f=ts.NonNegative(), g=ts.PSD(), h=ts.SquaredDistance(matrix))


def _curves(name, matrix, methods, evaluations):
    """For each method: evaluations, the relative error of h, and the distance from the non-negative matrices."""
    split, best = dnn_split(matrix), ts.nearest_dnn(matrix, tol=1e-11).objective

    def measure(iterate):
        x = iterate.x
        return abs(split.h(x) / best - 1), np.linalg.norm(np.minimum(x, 0)) / np.linalg.norm(matrix)

    for label, method in methods.items():
        progress(f"Figure 3: {name}, {label}")
        yield label, trace(split, np.zeros_like(matrix), method, evaluations, measure).T


def experiment(folder, out, quick):
    figure, ((left, middle, right),) = panels(1, 3, (4.3, 3.5))
    large, evaluations = ("karate", 30) if quick else ("G51", 100)
    rows = []
    for label, (n, errors, violations) in _curves(large, data.matrix(folder, large), METHODS, evaluations):
        left.semilogy(n, np.maximum(errors, 1e-11), label=label, **STYLES[label])
        middle.semilogy(n, np.maximum(violations, 1e-13), **STYLES[label])
        rows.append([label, f"{errors[-1]:.0e}" if errors[-1] > 1e-10 else "below 1e-10", f"{violations[-1]:.0e}"])
    sweep = {f"τ = {tau:g}": ts.IFDR(1.99, tau) for tau in INERTIAS}
    sweep |= {
        "IFDR-R": ts.RestartedIFDR(1.99),
        "negative IFDR-R": ts.RestartedIFDR(1.99, negative=True),
        "default": None,
    }
    styles = STYLES | {"negative IFDR-R": {"color": "C2", "linestyle": "--"}}
    shades = dict(zip(sweep, ["darkred", "red", "orange", "0.6", "skyblue", "dodgerblue", "blue", "navy", "purple"]))
    outcomes = []
    for label, (n, errors, violations) in _curves(
        "dolphins", data.matrix(folder, "dolphins"), sweep, 50 if quick else 20_000
    ):
        worst = np.maximum(errors, violations)
        right.loglog(
            n, np.maximum(worst, 1e-9), label=label, **styles.get(label, {"color": shades.get(label), "linewidth": 1})
        )
        outcomes.append(settles_at(n, worst, 1e-6) or "fails")
    left.set(title=f"{large}, γ = 0.1", xlabel="evaluations of the map", ylabel="objective, relative error")
    middle.set(title=f"{large}, γ = 0.1", xlabel="evaluations of the map", ylabel="‖min(X, 0)‖ / ‖Z‖")
    right.set(
        title="dolphins, γ = 1.99/L",
        xlabel="evaluations of the map",
        ylabel="the larger of both errors",
        ylim=(1e-9, 10),
    )
    left.legend()
    right.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.savefig(out / "figure3.png", dpi=90)
    return (
        f"{large} after {evaluations} evaluations:\n\n"
        + markdown(["method", "relative error", "relative violation"], rows)
        + "\nEvaluations until both stay below 1e-6 on dolphins, at γ = 1.99/L:\n\n"
        + markdown(list(sweep), [outcomes])
    )
