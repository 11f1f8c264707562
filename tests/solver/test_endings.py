"""Every way in which a run can end, through every entry point."""

import numpy as np
import pytest

import trisplit as ts

_rng = np.random.default_rng(5)
A, b = _rng.standard_normal((30, 20)), _rng.standard_normal(30)
square = np.corrcoef(A.T) + 0.5 * np.cos(np.outer(b[:20], b[:20]) * 9)
ratings = np.where(_rng.random(A.shape) < 0.6, A, np.nan)
returns = _rng.normal(1e-3, 0.02, (300, 130))  # With fewer assets a portfolio takes only one step.
FIT = ts.LeastSquares(A, b)
COUPLING = ts.Smooth(lambda x: FIT(x[0] + x[1]), lambda x: (FIT.gradient(x[0] + x[1]),) * 2)
ENTRY_POINTS = {
    "minimize": lambda **o: ts.minimize(FIT + ts.L1() + ts.Simplex(), **o),
    "path": lambda **o: ts.minimize_path(lambda w: FIT + ts.L1(w), [1.0], **o)[0],
    "blocks": lambda **o: ts.minimize_blocks(COUPLING, (ts.L1(), ts.L2()), (np.zeros(20), np.zeros(20)), **o),
    "zero": lambda **o: ts.find_zero(ts.L1().prox, None, FIT.gradient, np.zeros(20), cocoercivity=None, **o),
    "markowitz": lambda **o: ts.markowitz(returns, target="mean", **o),
    "frontier": lambda **o: ts.efficient_frontier(returns, points=4, **o),
    "sharpe": lambda **o: ts.max_sharpe(returns, **o),
    "complete": lambda **o: ts.complete_matrix(ratings, penalty=2.0, bounds=(-4, 4), **o),
    "validated": lambda **o: ts.complete_matrix(ratings, **o),
    "dnn": lambda **o: ts.nearest_dnn(square, **o),
    "correlation": lambda **o: ts.nearest_correlation(square, **o),
    "covariance": lambda **o: ts.nearest_covariance(square, **o),
}
METHODS = [None, ts.DavisYin(), ts.IFDR(), ts.RestartedIFDR()]
everywhere = pytest.mark.parametrize("solve", ENTRY_POINTS.values(), ids=ENTRY_POINTS)


def unconverged(solve, *arguments, **options):
    with pytest.warns(ts.ConvergenceWarning) as caught:
        result = solve(*arguments, **options)
    assert not result.success
    assert caught[-1].filename == __file__
    return result


def figure(result):
    return np.linalg.norm(result.x) if result.objective is None else result.objective


def is_finite(x):
    return all(np.isfinite(np.asarray(part)).all() for part in (x if isinstance(x, tuple) else [x]))


@everywhere
def test_the_cap_does_not_pass_for_success(solve):
    result = unconverged(solve, max_iter=2)
    assert result.status == "max_iter"
    assert is_finite(result.x)
    assert result.n_iter == len(result.history)


@everywhere
@pytest.mark.parametrize(
    ("options", "status"), [({"time_limit": 1e-9}, "time_limit"), ({"callback": lambda i: i.iteration == 2}, "stopped")]
)
def test_limits_and_callbacks(solve, options, status):
    result = unconverged(solve, **options)
    assert result.status == status
    assert is_finite(result.x)


@everywhere
def test_ctrl_c_keeps_the_best_point(solve):
    def interrupt(iterate):
        if iterate.iteration == 2:
            raise KeyboardInterrupt

    result = unconverged(solve, callback=interrupt)
    assert result.status == "stopped"
    assert is_finite(result.x)


@everywhere
def test_warm_starts_and_progress(solve, capsys):
    first = solve(progress=True)
    assert "iteration" in capsys.readouterr().err
    again = solve(warm_start=first)
    is_a_search = getattr(again, "path", None) or getattr(again, "sharpe", None)  # Which has to be made again.
    assert again.n_iter <= max(6, first.n_iter // 2) or is_a_search
    assert figure(again) == pytest.approx(figure(first), rel=1e-5)


@everywhere
@pytest.mark.parametrize("method", METHODS[1:], ids=repr)
def test_the_papers_methods_work_everywhere(solve, method):
    result = solve(method=method)
    if getattr(result, "path", None):  # Each method's rough fits choose a slightly different penalty.
        assert result.objective == pytest.approx(ts.complete_matrix(ratings, penalty=result.penalty).objective)
    else:
        assert figure(result) == pytest.approx(figure(solve()), rel=1e-5)


@everywhere
@pytest.mark.parametrize(
    "options", [{"tol": 0}, {"max_iter": 0}, {"time_limit": -1}, {"method": "fast"}, {"warm_start": 1}, {"callback": 1}]
)
def test_bad_options_are_named(solve, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        solve(**options)


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("smooth", [0, ts.SquaredDistance([3.0, -1.0, 0.5]), ts.L1()], ids=repr)
@pytest.mark.parametrize(
    "constraints",
    [
        ts.Box(0, 1) + ts.Box(2, 3),
        ts.Box(0, 1) + ts.HalfSpace([1, 1, 1], -0.01),
        ts.Simplex() + ts.Box(0, 0.3),
        ts.L2Ball(1) + ts.L2Ball(1).shift([2.0, 1.0, 0.0]),
        ts.Affine([[1, 2, 3]], [0]) + ts.Affine([[1, 2, 3]], [1]),
        ts.NonNegative() + ts.L2Ball(1) + ts.HalfSpace([-1, -1, -1], -2),
        ts.NonNegative() + ts.Box(None, -1).of([[1.0, 2.0, 0.0], [0.0, 1.0, 1.0]]),
        ts.Box(0, 1e-8) + ts.Box(2e-8, 3e-8),
    ],
    ids=repr,
)
def test_disjoint_constraints_are_infeasible(constraints, smooth, method):
    result = unconverged(ts.minimize, smooth + constraints, np.zeros(3), method=method)
    assert result.status == "infeasible"
    assert result.violation > 0


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize(
    "objective",
    [
        ts.Linear([1.0, -1.0]),
        ts.Linear([1.0, -1e-4]) + ts.NonNegative(),
        ts.Linear([2.0, 0.5]) + ts.L1(),
        ts.Quadratic(np.diag([1.0, 0.0]), [1.0, 1.0]) + ts.HalfSpace([1, 1], 0),
        ts.Linear([-1.0, -1.0]) + ts.NonNegative() + ts.Slab([1, -1], 0, 1) + ts.TotalVariation(),
    ],
    ids=repr,
)
def test_an_unbounded_objective_diverges(objective, method):
    result = unconverged(ts.minimize, objective, method=method)
    assert result.status == "diverged"
    assert "unbounded" in result.message


def test_a_slowly_unbounded_objective_never_converges():
    assert not unconverged(ts.minimize, ts.LogBarrier(), np.ones(2), max_iter=2000).success


@pytest.mark.parametrize(
    ("objective", "x"),
    [
        (ts.L1(center=[1e6, -1e6]) + ts.HalfSpace([1, 1], 5), [1e6, -1e6]),
        (ts.Linear([-1.0, 0.0]) + ts.Box(0, [1e7, 0]), [1e7, 0]),
        (ts.L1(1e6, [5.0, 5.0]) + ts.L2Ball(2**0.5), [1, 1]),
        (ts.SquaredDistance([3.0, 3.0]) + ts.Box(0, 1) + ts.HalfSpace([1, 1], 0), [0, 0]),
    ],
    ids=repr,
)
def test_far_or_barely_feasible_solutions_are_found(objective, x):
    np.testing.assert_allclose(ts.minimize(objective, np.ones(2)).x, x, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("broken", ["gradient", "prox", "value"])
@pytest.mark.parametrize("healthy_calls", [0, 12])
def test_nan_from_a_users_function_diverges_with_the_cause(broken, healthy_calls):
    def failing(name, function):
        calls = iter(range(10**6))
        limit = healthy_calls // 6 if name == "value" else healthy_calls
        return lambda *a: function(*a) * (np.nan if name == broken and next(calls) >= limit else 1)

    h = ts.Smooth(failing("value", FIT), failing("gradient", FIT.gradient))
    result = unconverged(ts.minimize, h + ts.Proximable(failing("prox", ts.L1().prox), ts.L1()), np.zeros(20))
    assert result.status == "diverged"
    assert f"{broken} function" in result.message
    assert is_finite(result.x)


@pytest.mark.filterwarnings("ignore::trisplit.ParameterWarning")
@pytest.mark.parametrize(("step", "status"), [(1.0, "diverged"), (1e-25, "max_iter")])
def test_a_hopeless_step_does_not_converge(step, status):
    assert unconverged(ts.minimize, FIT + ts.L1(), np.ones(20), method=ts.DavisYin(step), max_iter=500).status == status
    assert unconverged(ts.minimize, ts.L1(), np.ones(2), method=ts.DavisYin(1e-25), max_iter=50).status == "max_iter"
