import tracemalloc
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.io

import trisplit as ts
from benchmarks import inputs
from tests.oracle import optimum

GRAPHS = ["LF10", "karate", "will57", "dolphins", "ash85", "football", "west0156", "jazz", "G51"]
CORRELATIONS = ["high02", "tec03", "bhwi01", "mmb13", "fing97", "tyda99r1", "usgs13"]


def noisy(seed, size=7):
    noise = np.triu(np.random.default_rng(seed).uniform(-0.95, 0.95, (size, size)), 1)
    return noise + noise.T + np.eye(size)


def assert_psd(x, floor=0.0):
    assert (x == x.T).all()
    assert np.linalg.eigvalsh(x)[0] >= floor - 1e-13 * np.linalg.norm(x)


def assert_gaps_hold(solve, best, feasible):
    """At every stage the point is feasible and the reported gap is at least the true one."""
    for max_iter in (1, 2, 4, 8, 5000):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ts.ConvergenceWarning)
            result = solve(max_iter=max_iter)
        feasible(result.x)
        assert -1e-8 <= result.objective - best <= result.gap + 1e-8
    assert result.success
    assert result.gap <= 1e-6 * result.objective + 1e-13


@pytest.mark.filterwarnings("ignore::trisplit.DataWarning")
@pytest.mark.parametrize("name", GRAPHS)
def test_dnn_on_real_matrices(name, real, reference, cli):
    path, expected = real(f"suitesparse/{name}.mtx"), reference["dnn_distance"][name]
    result = ts.nearest_dnn(scipy.io.mmread(path))
    assert result.distance == pytest.approx(expected, rel=1e-6)
    assert result.n_iter <= 60
    assert result.x.min() >= 0
    assert_psd(result.x)
    assert cli("dnn", path, "--json").json["distance"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "fixed"), [*((name, False) for name in CORRELATIONS), ("fing97", True), ("usgs13", True)]
)
def test_correlation_on_real_matrices(name, fixed, real, reference, cli):
    path, mask_path = real(f"correlation/{name}.csv"), fixed and real(f"correlation/{name}_fixed.csv")
    matrix, mask = np.loadtxt(path, delimiter=","), np.loadtxt(mask_path, delimiter=",") > 0 if fixed else None
    expected = reference["correlation_distance" + "_with_fixed_entries" * fixed][name]
    result = ts.nearest_correlation(matrix, fixed=mask)
    assert result.distance == pytest.approx(expected, rel=1e-6)
    assert_psd(result.x)
    assert not fixed or (result.x[mask] == matrix[mask]).all()
    flags = ["--fixed", mask_path] * fixed
    assert cli("correlation", path, "--json", *flags).json["distance"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_dnn_against_cvxpy(seed):
    Z, x = noisy(seed), cp.Variable((7, 7), PSD=True)

    def feasible(point):
        assert_psd(point)
        assert point.min() >= 0

    assert_gaps_hold(lambda **o: ts.nearest_dnn(Z, **o), optimum(0.5 * cp.sum_squares(x - Z), [x >= 0]), feasible)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "options", ["", "floor", "weights", "vector", "missing", "fixed", "star", "weights missing fixed floor"]
)
def test_correlation_against_cvxpy(options, seed):
    rng, Z = np.random.default_rng(seed), noisy(seed)
    floor, weights, given, mask = 0.04 * ("floor" in options), np.ones((7, 7)), {}, np.eye(7, dtype=bool)
    if "weights" in options:
        given["weights"] = weights = 10 ** (2 * noisy(seed + 9))
    if "vector" in options:
        given["weights"] = rng.uniform(0.2, 5, 7)
        weights = np.outer(given["weights"], given["weights"])
    if "fixed" in options:
        mask[0, 1] = mask[1, 0] = mask[2, 3] = mask[3, 2] = True
    if "star" in options:  # With zeros elsewhere, these entries would not be PSD.
        Z[0, 1:5] = Z[1:5, 0] = 0.8
        mask[0, 1:5] = mask[1:5, 0] = True
    matrix = Z.copy()
    if "missing" in options:
        matrix[4, 6] = matrix[6, 4] = np.nan
    x = cp.Variable((7, 7), symmetric=True)
    objective = 0.5 * cp.sum(cp.multiply(weights * ~np.isnan(matrix), cp.square(x - Z)))

    def feasible(point):
        assert_psd(point, floor)
        assert (point[mask] == Z[mask]).all()

    best = optimum(objective, [x >> floor * np.eye(7), x[mask] == Z[mask]])
    assert_gaps_hold(
        lambda **o: ts.nearest_correlation(matrix, fixed=mask, min_eigenvalue=floor, **given, **o), best, feasible
    )


@pytest.mark.parametrize("standardize", [True, False])
def test_covariance_keeps_its_variances(standardize, rng):
    sizes = rng.uniform(0.3, 3, 7)
    Z, x = noisy(1) * np.outer(sizes, sizes), cp.Variable((7, 7), PSD=True)
    units = np.outer(sizes, sizes) if standardize else 1
    best = optimum(0.5 * cp.sum_squares((x - Z) / units), [cp.diag(x) == np.diag(Z)])

    def feasible(point):
        assert_psd(point)
        assert (np.diag(point) == np.diag(Z)).all()

    assert_gaps_hold(lambda **o: ts.nearest_covariance(Z, standardize=standardize, **o), best, feasible)


def test_a_zero_scale():
    np.testing.assert_allclose(ts.nearest_dnn(np.diag([3.0, 0, -1])).x, np.diag([3, 0, 0]), atol=1e-9)
    assert (ts.nearest_correlation(np.diag([3.0, 0, -1])).x == np.eye(3)).all()
    assert ts.nearest_dnn(np.zeros((2, 2))).distance == 0
    assert ts.nearest_dnn([[-2.0]]).distance == 2


def test_two_projections_are_not_the_joint_one():
    result = ts.nearest_dnn(np.eye(4) + np.eye(4, k=1) + np.eye(4, k=-1))
    assert result.distance == pytest.approx(0.630969, abs=1e-6)
    np.testing.assert_allclose(result.x[0], [1.09477, 0.85309, 0.14691, 0], atol=1e-5)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_scaled_data_gives_the_scaled_answer(scale):
    for solve in (ts.nearest_dnn, ts.nearest_covariance):
        np.testing.assert_allclose(solve(scale * noisy(0, 60)).x / scale, solve(noisy(0, 60)).x, atol=1e-4)


def test_valid_input_comes_back(rng):
    valid = np.corrcoef(rng.random((60, 20)) + 3 * rng.random(20))
    for solve in (ts.nearest_correlation, ts.nearest_dnn):
        assert solve(valid).distance < 1e-10


def test_cholesky_succeeds_above_a_floor():
    x = ts.nearest_correlation(noisy(2, 80), min_eigenvalue=1e-8).x
    assert np.linalg.cholesky(x).diagonal().min() >= 1e-4


def test_a_singular_fixed_block():
    Z, mask = noisy(4), np.zeros((7, 7), bool)
    Z[0, 1] = Z[1, 0] = mask[0, 1] = 1
    result = ts.nearest_correlation(Z, fixed=mask)
    x = cp.Variable((6, 6), PSD=True)  # The first two variables are then one.
    copy = np.eye(6)[[0, 0, 1, 2, 3, 4, 5]]
    assert result.objective == pytest.approx(
        optimum(0.5 * cp.sum_squares(copy @ x @ copy.T - Z), [cp.diag(x) == 1]), rel=1e-6
    )
    assert_psd(result.x)


def test_impossible_fixed_entries():
    triangle = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    with pytest.raises(ts.InfeasibleError, match="fixed block of 0, 1, 2"):
        ts.nearest_correlation(triangle, fixed=np.ones((3, 3), bool))
    ring = np.array([[1, 0.9, 0, -0.9], [0.9, 1, 0.9, 0], [0, 0.9, 1, 0.9], [-0.9, 0, 0.9, 1]])
    with pytest.warns(ts.ConvergenceWarning):
        assert ts.nearest_correlation(ring, fixed=ring != 0).status == "infeasible"


def test_unsymmetric_input_is_symmetrised_with_a_notice():
    Z = np.array([[1.0, 2.0], [-1.0, 1.0]])
    with pytest.warns(ts.DataWarning, match="not symmetric"):
        result = ts.nearest_dnn(Z)
    np.testing.assert_allclose(result.x, [[1, 0.5], [0.5, 1]])
    assert result.distance == pytest.approx(np.sqrt(4.5))


def test_labels_are_matched_and_kept():
    names = list("abcdefg")
    frame = pd.DataFrame(noisy(0), names, names)
    mask = pd.DataFrame(False, names[::-1], names[::-1])
    mask.loc["a", "b"] = True
    result = ts.nearest_correlation(frame[names[::-1]], fixed=mask)
    assert list(result.x.index) == list(result.x.columns) == names
    assert result.x.loc["b", "a"] == frame.loc["a", "b"]
    row, column, before, after = result.largest_changes(1)[0]
    assert (before, after) == (frame.loc[row, column], result.x.loc[row, column])
    assert abs(after - before) == (result.x - frame).abs().max(axis=None)


def test_a_perfect_correlation_inside_a_larger_pattern():
    result = ts.nearest_correlation([[1, 1, -0.5], [1, 1, 0.5], [-0.5, 0.5, 1]], fixed=np.eye(3, k=1))
    np.testing.assert_allclose(result.x, [[1, 1, 0.5], [1, 1, 0.5], [0.5, 0.5, 1]], atol=1e-9)
    assert result.distance == pytest.approx(np.sqrt(2))


@pytest.mark.filterwarnings("ignore::trisplit.ConvergenceWarning")
def test_one_enormous_weight_does_not_loosen_the_test():
    weights = np.ones((7, 7))
    weights[0, 1] = weights[1, 0] = 1e16
    result = ts.nearest_correlation(noisy(0), weights=weights, max_iter=500)
    assert not result.success or result.gap <= 1e-6 * result.objective


@pytest.mark.parametrize("room", [1e-3, 1e-6])
@pytest.mark.parametrize("layout", ["block", "chain"])
def test_fixed_entries_that_leave_little_room(layout, room):
    Z, mask = noisy(3, 20), np.eye(20, k=1, dtype=bool)
    mask[6:] = False
    if layout == "block":
        mask[:7, :7] = True
    Z[mask | mask.T] = 1 - room
    np.fill_diagonal(Z, 1)
    result, x = ts.nearest_correlation(Z, fixed=mask), cp.Variable((20, 20), PSD=True)
    assert result.n_iter < 80
    assert_psd(result.x)
    assert (result.x[mask] == Z[mask]).all()
    assert result.objective == pytest.approx(
        optimum(0.5 * cp.sum_squares(x - Z), [cp.diag(x) == 1, x[mask] == Z[mask]]), rel=2e-5
    )


def test_row_weights_over_six_decades(rng):
    Z, rows, x = noisy(5, 12), 10 ** rng.uniform(-3, 3, 12), cp.Variable((12, 12), PSD=True)
    result = ts.nearest_correlation(Z, weights=rows)
    assert result.n_iter < 30
    assert_psd(result.x)
    least = optimum(0.5 * cp.sum_squares(cp.multiply(np.sqrt(np.outer(rows, rows)), x - Z)), [cp.diag(x) == 1])
    assert result.objective == pytest.approx(least, rel=2e-6)


@pytest.mark.parametrize("tol", [1e-6, 1e-11])
def test_single_precision_decompositions_give_a_true_gap(tol):
    Z = noisy(6, 60)
    y = np.zeros(60)
    for _ in range(500):  # Gradient steps on the dual, whose value is a lower bound.
        values, vectors = np.linalg.eigh(Z + np.diag(y))
        y += 1 - vectors**2 @ values.clip(0)
    least = 0.5 * (np.sum(Z**2) - np.sum(np.linalg.eigvalsh(Z + np.diag(y)).clip(0) ** 2)) + y.sum()
    result = ts.nearest_correlation(Z, tol=tol)
    assert_psd(result.x)
    assert -1e-10 <= result.objective - least <= result.gap + 1e-10 <= tol * least + 2e-10
    assert result.n_iter <= 10


@pytest.mark.parametrize("solve", [ts.nearest_dnn, ts.nearest_correlation])
def test_memory_stays_within_twenty_copies(solve):
    matrix = inputs.graph_matrix(300)
    solve(matrix[:30, :30])
    tracemalloc.start()
    solve(matrix)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 20 * matrix.nbytes


@pytest.mark.filterwarnings("ignore::trisplit.ConvergenceWarning")
def test_the_rounding_of_heavy_weights_excuses_no_error_in_the_light_ones():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        noise, heavy = 0.2 * rng.standard_normal((7, 7)), np.triu(rng.random((7, 7)) < 0.6, 1)
        heavy |= heavy.T
        matrix = np.corrcoef(rng.standard_normal((7, 9))) + np.where(heavy, 0, noise + noise.T) * (1 - np.eye(7))
        result = ts.nearest_correlation(matrix, weights=np.where(heavy, 1e12, 1.0), max_iter=300)
        assert (
            not result.success
            or result.objective <= 1.001 * ts.nearest_correlation(matrix, fixed=heavy).objective + 1e-12
        )
