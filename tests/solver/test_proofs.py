"""Gaps, multipliers and certificates, checked by hand or against CVXPY."""

import _thread
import threading
import time

import cvxpy as cp
import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import xarray

import trisplit as ts
from tests.oracle import optimum
from trisplit.kkt import choice
from trisplit.linalg import clock

YEARS, UNIT, TICKS = np.arange(2000.0, 2026), np.linspace(0, 1, 50), np.arange(60.0)


def unconverged(*arguments, **options):
    with pytest.warns(ts.ConvergenceWarning):
        return ts.minimize(*arguments, **options)


@pytest.mark.parametrize(
    ("A", "b", "least"),
    [
        (np.vander(YEARS, 4), np.sin(YEARS / 3) + 0.1 * (YEARS - 2000), 2.6250074),
        (np.vander(UNIT, 13), np.sin(20 * UNIT), 0.03331786),
        (np.c_[np.ones(60), 1.7e9 + TICKS], 0.1 * TICKS + np.sin(TICKS), 14.8984065),
    ],
    ids=["calendar years", "degree 12", "timestamps"],
)
def test_fits_whose_normal_equations_lose_every_digit(A, b, least):
    result = ts.minimize(ts.LeastSquares(A, b))
    assert result.objective == pytest.approx(least, rel=1e-6)
    assert result.gap <= 1e-6 * least


@pytest.mark.filterwarnings("ignore::trisplit.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(24))
def test_a_small_cost_is_not_put_down_to_the_rounding_of_other_columns(seed):
    """The fit leaves one variable to the other terms, and its unit is 1e14 or more from the rest."""
    rng, x = np.random.default_rng(seed), cp.Variable(5)
    A, b, c = rng.standard_normal((4, 5)), rng.standard_normal(4), rng.standard_normal(5)
    A[:, 0], units = 0, 10 ** (rng.choice([-9.0, 9.0]) * np.r_[-1, rng.uniform(0.6, 1, 4)])
    K, y, cost = A * units, np.sign(b), ts.Linear(c * units) + ts.Box(-1 / units, 1 / units)
    squares, within = 0.5 * cp.sum_squares(A @ x - b), [cp.abs(x) <= 1]
    objective, *unscaled = [
        (ts.LeastSquares(K, b) + cost, squares + c @ x, within),
        (ts.Logistic(K, y) + cost, cp.sum(cp.logistic(-cp.multiply(y, A @ x))) + c @ x, within),
        (ts.LeastSquares(K, b) + ts.Pinball(0.5, c).of(np.diag(units)), squares + 0.5 * cp.norm1(x - c)),
        (
            ts.Quadratic(K.T @ K, c * units) + ts.Box(-1, 1).of(np.diag(units)),
            cp.sum_squares(A @ x) / 2 + c @ x,
            within,
        ),
    ][seed % 4]
    least, result = optimum(*unscaled), ts.minimize(objective, max_iter=500)
    assert result.status in ("converged", "max_iter")
    assert result.gap is None or result.objective - result.gap <= least + 1e-7
    assert not result.success or result.objective == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("tie", [0, 1])
@pytest.mark.parametrize("seed", range(10))
def test_groups_of_variables_that_one_row_or_none_ties_together_may_have_any_units(seed, tie):
    rng, x = np.random.default_rng(seed), cp.Variable(8)
    A = scipy.linalg.block_diag(*rng.standard_normal((2, 12, 4)))
    A[-1, 0], b, c = tie, rng.standard_normal(24), rng.standard_normal(8)
    units = 10 ** (rng.choice([-9.0, 9.0]) * np.repeat([1, -1], 4))
    K, y, miss = A * units, np.sign(b), A @ x - b
    objective, *unscaled = [
        (ts.Pinball(0.5, b).of(K), 0.5 * cp.norm1(miss)),
        (ts.Linear(c * units) + ts.Box(-1, 1).of(K), c @ x, [cp.abs(A @ x) <= 1]),
        (ts.Hinge(y).of(K) + ts.L1(0.1 * units), cp.sum(cp.pos(1 - cp.multiply(y, A @ x))) + 0.1 * cp.norm1(x)),
        (
            ts.LeastSquares(K[:12], b[:12]) + ts.Pinball(0.5, b[12:]).of(K[12:]),
            0.5 * cp.sum_squares(miss[:12]) + 0.5 * cp.norm1(miss[12:]),
        ),
        (
            ts.L2().of(K[:12]) + ts.L2().of(K[12:]) + ts.Linear(b @ K) + ts.Box(-1 / units, 1 / units),
            cp.norm(A[:12] @ x) + cp.norm(A[12:] @ x) + b @ A @ x,
            [cp.abs(x) <= 1],
        ),
    ][seed % 5]
    least, result = optimum(*unscaled), ts.minimize(objective, max_iter=500)
    assert result.success
    assert result.objective == pytest.approx(least, rel=1e-5)
    assert result.objective - result.gap <= least + 1e-7


def test_a_minorant_far_along_the_null_space_stays_below_the_quadratic():
    rng = np.random.default_rng(0)
    for _ in range(20):
        root = rng.standard_normal((2, 4))
        move = 1e11 * np.linalg.svd(root)[2][-1]
        assert ts.Quadratic(root.T @ root).minorant(np.zeros(4), move).conjugate >= 0


def test_the_allowance_for_rounding_is_not_taken_while_another_step_would_meet_tol():
    """x is 2e7 here, so each order of the rows rounds differently. A third of them first pass by the allowance."""
    A, b, rng = np.vander(UNIT, 13), np.sin(20 * UNIT), np.random.default_rng(0)
    results = [ts.minimize(ts.LeastSquares(A[order], b[order])) for order in (rng.permutation(50) for _ in range(60))]
    beyond = [result for result in results if result.gap > 1e-6 * result.objective]
    assert len(beyond) <= 8
    assert all("level of rounding" in result.message for result in beyond)


@pytest.mark.parametrize(
    ("objective", "x"),
    [
        (ts.Linear([1, 1]) + ts.Box([1, 1e7], None).of(np.eye(2)) + ts.NonNegative(), [1, 1e7]),
        (
            ts.SquaredDistance([1, 1]) + ts.Box(None, [2e4, 0.5e-4]).of(np.diag([1e4, 1e-4])) + ts.NonNegative(),
            [1, 0.5],
        ),
        (ts.Linear([0, 1]) + ts.Box([1, 0], None) + ts.HalfSpace([1e9, -1], 0), [1, 1e9]),
    ],
    ids=["a large row", "rows in different units", "big M"],
)
def test_each_row_holds_to_its_own_size(objective, x):
    np.testing.assert_allclose(ts.minimize(objective).x, x, rtol=2e-6)


@pytest.mark.parametrize("large", [1e8, 1e16])
def test_a_large_entry_hides_no_contradiction(large):
    objective = ts.SquaredDistance([large, 0]) + ts.Box(None, [2 * large, -1]).of(np.eye(2)) + ts.NonNegative()
    assert unconverged(objective).status == "infeasible"


def test_rows_that_disagree_by_rounding_are_not_infeasible():
    rows = ts.Box([1.0, 0.0, 4e-16], [1.0, 0.0, 4e-16]).of([[1.0, 1.0, 1.0], [0.0, 1.0, 1.0], [0.0, 1.0, 1.0]])
    np.testing.assert_allclose(ts.minimize(ts.Linear([1, 2, 3]) + rows + ts.NonNegative()).x, [1, 0, 0], atol=1e-7)


@pytest.mark.parametrize("dtype", [np.int32, np.float16])
def test_narrow_types_in_a_dask_array_do_not_overflow(dtype):
    A = np.array([[1, 50000], [2, 60000], [3, 55000]], dtype)
    with dask.config.set(scheduler="synchronous"):
        result = ts.minimize(ts.LeastSquares(da.from_array(A), [1, 2, 3]) + ts.L1(0.1))
    assert result.objective == pytest.approx(
        ts.minimize(ts.LeastSquares(A.astype(float), [1, 2, 3]) + ts.L1(0.1)).objective
    )
    assert result.objective == pytest.approx(0.09706, abs=1e-4)


def test_a_matrix_is_known_by_its_type_and_not_by_its_attributes(rng):
    A, b = rng.standard_normal((9, 4)), rng.standard_normal(9)
    for given in (xarray.DataArray(A), pd.DataFrame(A, columns=["dtype", "matvec", "toarray", "chunks"])):
        np.testing.assert_allclose(ts.minimize(ts.LeastSquares(given, b)).x, np.linalg.lstsq(A, b)[0], atol=1e-5)


@pytest.mark.parametrize("iterations", [3, 10, 25, 20_000])
@pytest.mark.parametrize("form", ["dense", "sparse", "operator", "dask"])
@pytest.mark.filterwarnings("ignore::trisplit.ConvergenceWarning")
def test_the_gap_is_a_bound_wherever_the_run_ends(form, iterations, rng):
    A, b, x = rng.standard_normal((40, 12)) + 2, rng.standard_normal(40), cp.Variable(12)
    least = optimum(0.5 * cp.sum_squares(A @ x - b) + cp.norm1(x) + cp.norm1(cp.diff(x)))
    forms = {"sparse": scipy.sparse.csr_array, "operator": scipy.sparse.linalg.aslinearoperator, "dask": da.from_array}
    with dask.config.set(scheduler="synchronous"):
        fit = ts.LeastSquares(forms.get(form, np.asarray)(A), b)
        result = ts.minimize(fit + ts.L1() + ts.TotalVariation(), max_iter=iterations)
    if iterations == 20_000:
        assert result.success
        assert result.gap <= 1e-6 * result.objective
    assert result.gap is None or result.objective - least <= result.gap + 1e-9


def test_multipliers_agree_with_cvxpy(rng):
    A, b, K, x = rng.standard_normal((20, 6)), 3 * rng.standard_normal(20), rng.standard_normal((4, 6)), cp.Variable(6)
    limits = [K @ x <= -0.1, x <= 0.2, cp.sum(x) == -1]
    optimum(0.5 * cp.sum_squares(A @ x - b) + 2 * cp.norm2(x), limits)
    terms = ts.Box(None, -0.1).of(K), ts.Box(None, 0.2), ts.Affine(np.ones(6), -1), 2 * ts.L2(), ts.LeastSquares(A, b)
    result = ts.minimize(sum(terms), tol=1e-9)
    rows, *on_x = map(result.dual, terms)
    for ours, theirs in zip([rows, *on_x], limits):
        np.testing.assert_allclose(ours, theirs.dual_value + 0 * ours, atol=1e-4)
    assert rows.max() > 0.1
    np.testing.assert_allclose(K.T @ rows + sum(on_x), 0, atol=1e-6)
    assert result.ray is None
    with pytest.raises(ValueError, match="not a term of this sum"):
        result.dual(ts.L2())


def test_a_farkas_certificate_separates_two_sets():
    ball, half = ts.L2Ball(1.0), ts.HalfSpace([-3.0, -4.0], -10.0)
    result = unconverged(ts.Linear([1.0, 0.0]) + ball + half)
    y = result.dual(ball)
    assert result.status == "infeasible"
    np.testing.assert_allclose(y + result.dual(half), 0, atol=1e-12)
    np.testing.assert_allclose(y / np.linalg.norm(y), [0.6, 0.8], atol=1e-9)


def test_a_ray_stays_feasible_and_descends(rng):
    K = rng.standard_normal((3, 8))
    inside = rng.random(8)
    K -= np.outer(K @ inside, inside) / (inside @ inside)
    c = rng.standard_normal(8)
    c -= (c @ inside + 1) * inside / (inside @ inside)
    result = unconverged(ts.Linear(c) + ts.Box(0, 0).of(K) + ts.NonNegative())
    assert result.status == "diverged"
    assert c @ result.ray < 0 <= result.ray.min() + 1e-14
    np.testing.assert_allclose(K @ result.ray, 0, atol=1e-12)


class OnlyProx(ts.Term):
    def prox(self, v, step=1.0):
        return v - np.clip(v, -step, step)


class WithValue(OnlyProx):
    def __call__(self, x):
        return np.abs(x).sum()


class Complete(WithValue):
    def conjugate_near(self, y):
        return np.clip(y, -1, 1), 0.0

    def prox_derivative(self, v, step):
        return 1.0 * (np.abs(v) > step)


def test_each_method_of_a_users_term_buys_more(rng):
    fit = ts.LeastSquares(rng.standard_normal((30, 10)) + 5, 9 * rng.standard_normal(30))
    expected, results = (
        ts.minimize(fit + ts.L1()),
        [ts.minimize(fit + kind()) for kind in (OnlyProx, WithValue, Complete)],
    )
    for result in results:
        np.testing.assert_allclose(result.x, expected.x, atol=1e-4)
    assert results[0].objective is results[0].gap is None
    assert "optimality conditions" in results[0].message
    assert results[1].objective == pytest.approx(expected.objective)
    assert results[2].gap <= 1e-6 * expected.objective


def test_newton_steps_reach_the_history_and_the_callback():
    seen = []
    fit = ts.LeastSquares(np.vander(UNIT, 9), np.sin(20 * UNIT))
    result = ts.minimize(fit + ts.L1(1e-4), callback=lambda iterate: seen.append(iterate.newton))
    assert result.n_iter == len(result.history) == len(seen)
    assert f"interior point: {sum(seen)} steps" in result.split


@pytest.fixture
def stuck_factorisation(monkeypatch):
    """A factorisation that does not return until the test is over. Gives the event of its start."""
    started, over = threading.Event(), threading.Event()
    monkeypatch.setattr(clock, "_NOTICEABLE", 1e-12)
    monkeypatch.setattr("trisplit.kkt.dense.dpotrf", lambda *_, **__: started.set() or over.wait(60))
    yield started
    over.set()


def test_the_time_limit_holds_during_a_factorisation(stuck_factorisation, monkeypatch):
    monkeypatch.setattr(clock.Clock, "remaining", lambda _: 0.0 if stuck_factorisation.is_set() else 100.0)
    result = unconverged(ts.LeastSquares(np.vander(UNIT, 13), np.sin(20 * UNIT)), time_limit=100)
    assert result.status == "time_limit"
    assert np.isfinite(result.x).all()


def test_ctrl_c_holds_during_a_factorisation(stuck_factorisation, ctrl_c):
    threading.Thread(
        target=lambda: stuck_factorisation.wait(60) and (time.sleep(0.01), _thread.interrupt_main())
    ).start()
    assert unconverged(ts.LeastSquares(np.vander(UNIT, 13), np.sin(20 * UNIT))).status == "stopped"


def test_a_factorisation_that_would_not_fit_is_never_started(monkeypatch, rng):
    monkeypatch.setattr(choice, "available_memory", lambda: 100)
    A, b = rng.standard_normal((60, 30)), rng.standard_normal(60)
    result = ts.minimize(ts.L1(center=b).of(A))
    assert "conjugate gradients" in result.split
    x = cp.Variable(30)
    assert result.objective == pytest.approx(optimum(cp.norm1(A @ x - b)), rel=2e-6)
