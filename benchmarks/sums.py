"""General sums of terms, against copt and PyProximal.

The peers are cut off at the first iteration that passes, and trisplit runs to its own stop. Where a peer's own
prox is a Python loop, it gets a vectorised one.
"""

import copt.tv_prox
import numpy as np
import pylops
import pyproximal
import scipy.fft
import scipy.special
from pyproximal.optimization.primal import GeneralizedProximalGradient
from pyproximal.optimization.primaldual import PrimalDual

import trisplit as ts
from benchmarks import inputs
from benchmarks.harness import fewest_iterations, note, race, row
from benchmarks.nearest import copt_solver


class _Function(pyproximal.ProxOperator):
    def __init__(self, prox=None, gradient=None):
        super().__init__(None, gradient is not None)
        self._apply, self.grad = prox, gradient

    def __call__(self, x):
        return 0.0

    def prox(self, x, tau):
        return self._apply(x, float(tau))


def _generalised(gradient, proxes, size):
    def solve(setting, iterations, look):
        (step, acceleration), terms = setting, [_Function(prox) for prox in proxes]
        smooth = [_Function(gradient=gradient)]
        options = {"niter": iterations, "acceleration": acceleration, "callback": look}
        return GeneralizedProximalGradient(smooth, terms, np.zeros(size), step, **options)

    return solve


def _compare(work, build, value, violation, peers):
    """``build()`` makes trisplit's objective, inside the timing. ``peers(error)`` gives the tuned peers."""
    note(work)
    optimum = value(ts.minimize(build(), tol=2e-7).x.ravel())

    def error(x):
        return max(abs(value(x.ravel()) / optimum - 1), violation(x))

    return row(work, race({"trisplit": lambda: ts.minimize(build()).x, **peers(error)}, error))


def group_logistic():
    A, response = inputs.correlated_design(1000, 2000)
    signed, weight = A * np.sign(response)[:, None], 10.0
    groups = np.arange(0, 1991, 8)[:, None] + np.arange(10)

    def f_grad(x, return_gradient=True):
        margins = signed @ x
        loss = np.logaddexp(0, -margins).sum()
        return (loss, -scipy.special.expit(-margins) @ signed) if return_gradient else loss

    def layer(members):
        def prox(x, step):
            result, lengths = x.copy(), np.linalg.norm(x[members], axis=1, keepdims=True)
            result[members] *= np.maximum(1 - step * weight / np.maximum(lengths, 1e-300), 0)
            return result

        return prox

    proxes, lipschitz = [layer(groups[::2]), layer(groups[1::2])], np.linalg.norm(A, 2) ** 2 / 4

    def peers(error):
        steps = [None, *(k / lipschitz for k in (8, 4, 1.9))]
        settings = [
            (k / lipschitz, acceleration) for k, acceleration in ((4, "fista"), (2, "fista"), (1, "fista"), (8, None))
        ]
        return {
            "copt": fewest_iterations(copt_solver(f_grad, *proxes, np.zeros(2000)), steps, error, 5000),
            "PyProximal": fewest_iterations(_generalised(lambda x: f_grad(x)[1], proxes, 2000), settings, error, 2000),
        }

    return _compare(
        "Overlapping group logistic, 1,000 × 2,000",
        lambda: ts.Logistic(A, np.sign(response)) + ts.GroupL2(groups, weight),
        lambda x: f_grad(x, False) + weight * np.linalg.norm(x[groups], axis=1).sum(),
        lambda x: 0,
        peers,
    )


def fused_lasso():
    (A, b), fusion, sparsity = inputs.correlated_design(500, 2000), 30.0, 10.0

    def f_grad(x, return_gradient=True):
        miss = A @ x - b
        return (0.5 * miss @ miss, miss @ A) if return_gradient else 0.5 * miss @ miss

    proxes = [
        lambda x, step: (x - x.clip(-step * sparsity, step * sparsity)).clip(-1, 1),
        lambda x, step: copt.tv_prox.prox_tv1d(x, step * fusion),
    ]
    lipschitz = np.linalg.norm(A, 2) ** 2

    def peers(error):
        settings = [(k / lipschitz, acceleration) for k, acceleration in ((1, "fista"), (0.5, "fista"), (1.9, None))]
        return {
            "copt": fewest_iterations(
                copt_solver(f_grad, *proxes, np.zeros(2000)), [1.99 / lipschitz, None], error, 20_000
            ),
            "PyProximal": fewest_iterations(_generalised(lambda x: f_grad(x)[1], proxes, 2000), settings, error, 5000),
        }

    return _compare(
        "Bounded fused lasso, 500 × 2,000",
        lambda: ts.LeastSquares(A, b) + ts.TotalVariation(fusion) + ts.L1(sparsity) + ts.Box(-1, 1),
        lambda x: f_grad(x, False) + fusion * np.abs(np.diff(x)).sum() + sparsity * np.abs(x).sum(),
        lambda x: np.abs(x).max() - 1,
        peers,
    )


def deblurring(size=256):
    (image, spectrum), weight = inputs.blurred_image(size), 0.005

    def filtered(x, gains):
        return scipy.fft.irfft2(scipy.fft.rfft2(x.reshape(image.shape)) * gains).ravel()

    def blur(x):
        return filtered(x, spectrum)

    def f_grad(x, return_gradient=True):
        miss = blur(x) - image.ravel()
        return (0.5 * miss @ miss, blur(miss)) if return_gradient else 0.5 * miss @ miss

    proxes = [
        lambda x, step, prox=prox: prox(step * weight, x, size, size)
        for prox in (copt.tv_prox.prox_tv1d_rows, copt.tv_prox.prox_tv1d_cols)
    ]
    differences, pulled = pylops.Gradient(image.shape, kind="forward"), blur(image)

    def chambolle_pock(step, iterations, look):
        gains = 1 / (1 + step * spectrum**2)
        deconvolve = _Function(lambda x, tau: filtered(x + tau * pulled, gains))
        terms = deconvolve, pyproximal.L1(weight), differences
        return PrimalDual(*terms, image.ravel(), step, 0.99 / (8 * step), niter=iterations, callback=look)

    def peers(error):
        return {
            "copt": fewest_iterations(copt_solver(f_grad, *proxes, image.ravel()), [1.99, 1.0], error, 6000, every=5),
            "PyProximal": fewest_iterations(chambolle_pock, [1.0, 2.0, 0.5], error, 10_000, every=5),
        }

    operator = pylops.FunctionOperator(blur, blur, image.size, image.size)
    return _compare(
        f"TV deblurring, {size} × {size}",
        lambda: ts.LeastSquares(operator, image) + ts.TotalVariation(weight),
        lambda x: f_grad(x, False) + weight * np.abs(differences @ x).sum(),
        lambda x: 0,
        peers,
    )


def sums(folder):
    return [group_logistic(), fused_lasso(), deblurring()]
