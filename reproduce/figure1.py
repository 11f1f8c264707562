"""Figure 1 (Section 6.1): Markowitz portfolios, on price relatives as the paper writes them."""

import numpy as np

import trisplit as ts
from reproduce import data
from reproduce.common import STYLES, markdown, panels, progress, settles_at, trace


def experiment(folder, out, quick):
    names = data.PORTFOLIOS[:1] if quick else data.PORTFOLIOS
    figure, axes = panels(2, len(names))
    rows = []
    for name, (top, bottom) in zip(names, axes.T):
        days = np.random.default_rng(0).permutation(data.relatives(folder, name))
        test, train = np.split(days, [len(days) // 10])
        target = train.mean()
        # On the simplex, aᵀx − b = (a − b)ᵀx; the losses use that to keep their digits.
        train_form, test_form = ((part - target).T @ (part - target) / len(part) for part in (train, test))
        h = 2 / len(train) * ts.LeastSquares(train, np.full(len(train), target))
        split = ts.Split(f=ts.HalfSpace(-train.mean(axis=0), -target), g=ts.Simplex(), h=h)
        best = ts.markowitz(train - 1, target=target - 1, risk="target", tol=1e-10)
        step, counts = 1.99 / h.lipschitz, []
        methods = {"TOSM": ts.DavisYin(step), "IFDR": ts.IFDR(step), "IFDR-R": ts.RestartedIFDR(step), "default": None}

        def losses(iterate, forms=(train_form, test_form)):
            x = iterate.x
            return [x @ form @ x for form in forms]

        for label, method in methods.items():
            progress(f"Figure 1: {name}, {label}")
            n, train_loss, test_loss = trace(
                split, np.zeros(days.shape[1]), method, 300 if quick else 100_000, losses
            ).T
            errors = np.abs(train_loss / best.objective - 1)
            top.loglog(n, np.maximum(errors, 1e-10), label=label, **STYLES[label])
            bottom.semilogx(n, 1e4 * test_loss, **STYLES[label])
            counts.append(settles_at(n, errors, 1e-2) or f"{errors[-1]:.1%} off at the end")
        top.set(title=name.upper(), ylabel="train loss, relative error")
        bottom.set(xlabel="evaluations of the map", ylabel="test loss × 10⁴")
        rows.append([name.upper(), *counts])
    axes[0, 0].legend()
    figure.savefig(out / "figure1.png", dpi=90)
    return "Evaluations until the train loss stays within 1% of its optimum:\n\n" + markdown(["data", *methods], rows)
