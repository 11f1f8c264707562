"""The iterates against the paper's recurrences, written out here by hand."""

import itertools
import warnings

import numpy as np
import pytest

import trisplit as ts

_rng = np.random.default_rng(3)
A, b, z0 = _rng.standard_normal((12, 8)), 3 * _rng.standard_normal(12), _rng.standard_normal(8)
L = np.linalg.norm(A, 2) ** 2
STEP, COUNT = 1 / L, 25
FIT = ts.LeastSquares(A, b)


def gradient(x):
    return A.T @ (A @ x - b)


def fit(x):
    return 0.5 * np.sum((A @ x - b) ** 2)


def soft(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0)


def clip(v, step):
    return np.clip(v, -0.5, 0.5)


def shrink(v, step):
    return v * max(0, 1 - step / np.linalg.norm(v))


def below(v, step):
    return v - max(v.sum() + 1, 0) / len(v)


def iterates(split, method, count=COUNT):
    seen = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ts.minimize(split, z0, method=method, tol=1e-15, max_iter=count, callback=seen.append)
    return seen


def assert_same(seen, expected, name="x"):
    assert len(seen) >= 15
    np.testing.assert_allclose([getattr(s, name) for s in seen], expected[: len(seen)], atol=1e-11)


def one_step(w, prox_f, prox_g, relaxation=1.0):
    x = prox_g(w, STEP)
    return x, w + relaxation * (prox_f(2 * x - w - STEP * gradient(x), STEP) - x)


SPLIT = ts.Split(ts.L1(), ts.Box(-0.5, 0.5), FIT)


@pytest.mark.parametrize(
    ("method", "tau", "relaxation"),
    [
        (ts.DavisYin(STEP), lambda n: 0, lambda n: 1),
        (ts.DavisYin(STEP, 1.3), lambda n: 0, lambda n: 1.3),
        (ts.IFDR(STEP, 0.0), lambda n: 0, lambda n: 1),
        (ts.IFDR(STEP, 0.15, 0.9), lambda n: 0.15, lambda n: 0.9),
        (ts.IFDR(STEP, -0.3), lambda n: -0.3, lambda n: 1),
        (ts.IFDR(STEP), lambda n: 0.999 * ts.max_inertia(STEP, L), lambda n: 1),
        (ts.IFDR(STEP, lambda n: 0.1 - 0.1 / n, [0.5, 0.7]), lambda n: 0.1 - 0.1 / n, lambda n: 0.5 if n == 1 else 0.7),
        (ts.IFDR(STEP, ts.AcceleratedSchedule(3)), lambda n: 3 / (n + 3) * ((n + 2) / 3 - 1), lambda n: 1),
    ],
)
def test_algorithm_2(method, tau, relaxation):
    z = before = z0
    expected = []
    for n in range(1, COUNT + 1):
        before, (x, z) = z, one_step(z + tau(n) * (z - before), soft, clip, relaxation(n))
        expected.append(x)
    assert_same(iterates(SPLIT, method), expected)


def test_without_g_it_is_inertial_forward_backward():
    x = before = z0
    expected = []
    for _ in range(COUNT):
        w = x + 0.15 * (x - before)
        before, x = x, soft(w - STEP * gradient(w), STEP)
        expected.append(x)
    assert_same(iterates(ts.Split(f=ts.L1(), h=FIT), ts.IFDR(STEP, 0.15)), expected, "y")


def test_without_h_it_is_douglas_rachford():
    z, expected = z0, []
    for _ in range(COUNT):
        reflected = 2 * clip(z, 0.05) - z
        z = 0.5 * (z + 2 * np.linalg.solve(np.eye(8) + 0.05 * A.T @ A, reflected + 0.05 * A.T @ b) - reflected)
        expected.append(z)
    assert_same(iterates(ts.Split(f=FIT, g=ts.Box(-0.5, 0.5)), ts.DavisYin(0.05)), expected, "z")


def rose(psi):
    return lambda old, new: psi(new) >= psi(old)


def both_indicators(old, new):
    was_in, is_in = old.sum() <= -1 + 1e-10, new.sum() <= -1 + 1e-10
    return (was_in and not is_in) or (was_in == is_in and fit(new) >= fit(old))


@pytest.mark.parametrize("negative", [False, True])
@pytest.mark.parametrize(
    ("split", "prox_f", "prox_g", "restarts", "merit"),
    [
        (
            ts.Split(ts.L1(), ts.L2(), FIT),
            soft,
            shrink,
            rose(lambda x: fit(x) + abs(x).sum() + np.linalg.norm(x)),
            None,
        ),
        (SPLIT, soft, clip, rose(lambda x: fit(x) + abs(x).sum()), None),
        (ts.Split(ts.HalfSpace(np.ones(8), -1), ts.Box(-0.5, 0.5), FIT), below, clip, both_indicators, None),
        (SPLIT, soft, clip, rose(np.linalg.norm), np.linalg.norm),
    ],
)
def test_algorithm_4(split, prox_f, prox_g, restarts, merit, negative):
    z = before = z0
    t, expected, redone = 1, [], 0
    for n in range(1, COUNT + 1):
        tau = (-1 if negative else 1) * (n - t) / (n + 3 - t)
        x, after = one_step(z + tau * (z - before), prox_f, prox_g)
        if expected and restarts(expected[-1], x):
            t, (x, after), redone = n, one_step(z, prox_f, prox_g), redone + 1
        before, z = z, after
        expected.append(x)
    seen = iterates(split, ts.RestartedIFDR(STEP, merit, negative), COUNT + redone)
    assert_same([s for s in seen if s.accepted], expected)
    assert negative or redone


def test_the_strongly_convex_variant():
    mu, eta, step = np.linalg.eigvalsh(A.T @ A)[0], 0.3, STEP
    y, u, expected = z0, 0 * z0, []
    for _ in range(COUNT):
        x = clip(y + step * u, step)
        u = u + (y - x) / step
        step = -(step**2) * mu * eta + np.sqrt((step**2 * mu * eta) ** 2 + step**2)
        y = soft(x - step * u - step * gradient(x), step)
        expected.append(y)
    assert_same(iterates(SPLIT, ts.StrongDavisYin(STEP, eta)), expected, "y")
    with pytest.raises(ValueError, match="strongly convex"):
        ts.minimize(ts.LeastSquares(A[:3], b[:3]), method=ts.StrongDavisYin())


def test_a_linear_map_gives_pd3o(rng):
    K = rng.standard_normal((5, 8))
    seen = iterates(ts.Split(ts.L1().of(K), ts.Box(-0.5, 0.5), FIT), ts.DavisYin(STEP))
    delta = 0.99**2 / (1.02 * np.linalg.norm(K, 2) ** 2 * STEP)  # The library's margins on ‖K‖.
    z, s, expected = z0, np.zeros(5), []
    for _ in range(COUNT):
        x = clip(z, STEP)
        s = np.clip(s - STEP * delta * K @ K.T @ s + delta * K @ (2 * x - z - STEP * gradient(x)), -1, 1)
        z = x - STEP * gradient(x) - STEP * K.T @ s
        expected.append(x)
    assert_same(seen, expected)


@pytest.mark.parametrize(
    ("product", "bound"), [(1.99, 0.0044), (1.5, 0.1197), (1, 0.1896), (0.5, 0.2411), (0.1, 0.2745)]
)
def test_max_inertia_is_the_edge_of_theorem_1(product, bound):
    def allowed(tau):
        delta = tau**2 * (1 + tau) / (1 - tau**2) + np.logspace(-8, 2, 20_000)
        room = (delta - tau * (tau + tau**2 + tau * delta)) / (delta * (1 + tau + tau**2 + tau * delta))
        return room.max() > 2 / (4 - product)

    tau = ts.max_inertia(product / 7, 7)
    assert tau == pytest.approx(bound, abs=1e-4)
    assert allowed(0.999 * tau)
    assert not allowed(1.001 * tau)


@pytest.mark.filterwarnings("ignore::trisplit.ConvergenceWarning")
@pytest.mark.parametrize(
    ("method", "words"),
    [
        (ts.IFDR(STEP, 0.2), "above Theorem 1's bound"),
        (ts.IFDR(STEP, -0.1), "negative"),
        (ts.IFDR(STEP, [0, 0.1, 0.05]), "never falls"),
        (ts.DavisYin(2.01 / L), "not below 2/L"),
        (ts.DavisYin(STEP, 1.6), "relaxation"),
        (ts.IFDR(1.5 / L, ts.AcceleratedSchedule()), "Theorem 3"),
    ],
)
def test_parameters_outside_the_theorems_warn(method, words):
    with pytest.warns(ts.ParameterWarning, match=words):
        ts.minimize(SPLIT, method=method, max_iter=5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", [ts.DavisYin(), ts.IFDR(), ts.IFDR(1.99 / L), ts.RestartedIFDR()])
def test_defaults_converge_without_a_warning(method):
    np.testing.assert_allclose(ts.minimize(SPLIT, method=method).x, ts.minimize(SPLIT, tol=1e-10).x, atol=1e-4)


def test_the_monitor_follows_its_formula():
    monitor, method = ts.RateMonitor(3), ts.IFDR(STEP, ts.AcceleratedSchedule(3))
    seen = iterates(SPLIT, method)
    for iterate in seen:
        monitor(iterate)
    errors = [max(0, (n.x - n.y) @ (o.w - o.x) + (o.y - n.x) @ (n.w - n.x)) for o, n in itertools.pairwise(seen)]
    assert max(errors) > 0
    np.testing.assert_allclose(monitor.sums, np.cumsum(errors / (3 / (np.arange(2, len(seen) + 1) + 3)) ** 2))
