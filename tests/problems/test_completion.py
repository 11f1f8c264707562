import json
import pickle
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import trisplit as ts
from tests.oracle import optimum
from trisplit.linalg.clock import Clock
from trisplit.problems.completion import complete, fit, spectral_norm, task, thresholding

pytestmark = pytest.mark.filterwarnings("ignore::trisplit.DataWarning")


def ratings(seed, shape=(12, 9), seen=0.6, noise=0.3):
    rng = np.random.default_rng(seed)
    full = 3 + rng.standard_normal((shape[0], 2)) @ rng.standard_normal((2, shape[1]))
    return np.where(rng.random(shape) < seen, full + noise * rng.standard_normal(shape), np.nan), full


def ridge_baseline(data):
    rows, columns = np.nonzero(~np.isnan(data))
    design = np.hstack([np.eye(len(data))[rows], np.eye(data.shape[1])[columns]])
    mean = np.nanmean(data)
    biases = np.linalg.solve(design.T @ design + 5 * np.eye(sum(data.shape)), design.T @ (data[rows, columns] - mean))
    return mean + biases[: len(data), None] + biases[len(data) :]


@pytest.fixture
def factored(monkeypatch):
    """Treats every matrix as too large to be dense."""
    for module in (fit, task, complete):
        monkeypatch.setattr(module, "LARGEST_DENSE", 0)


def assert_matches_cvxpy(data, penalty, bounds, biases):
    x, seen, baseline = cp.Variable(data.shape), ~np.isnan(data), ridge_baseline(data) if biases else 0
    objective = 0.5 * cp.sum_squares(x[seen] - data[seen]) + penalty * cp.normNuc(x - baseline)
    lower, upper = bounds or (None, None)
    best = optimum(objective, ([] if lower is None else [x >= lower]) + ([] if upper is None else [x <= upper]))
    for max_iter in (1, 4, 15, 5000):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ts.ConvergenceWarning)
            result = ts.complete_matrix(data, penalty=penalty, bounds=bounds, biases=biases, max_iter=max_iter)
        x.value = np.asarray(result.x)
        assert result.objective == pytest.approx(objective.value, rel=1e-8)
        assert -1e-8 * best <= result.objective - best <= result.gap + 1e-8 * best
    assert result.success
    assert result.gap <= 1e-6 * result.objective


@pytest.mark.parametrize("biases", [False, True])
@pytest.mark.parametrize("bounds", [None, (1.5, 4.5), (2, None), (None, 3.5)])
@pytest.mark.parametrize(("seed", "penalty"), [(0, 1.0), (1, 0.05), (2, 60.0)])
def test_against_cvxpy_with_a_true_gap(seed, penalty, bounds, biases):
    assert_matches_cvxpy(ratings(seed)[0], penalty, bounds, biases)


@pytest.mark.parametrize("biases", [False, True])
def test_factored_iterates_against_cvxpy(biases, factored):
    assert_matches_cvxpy(ratings(0)[0].T, 1.0, None, biases)


def test_the_papers_methods_on_factored_iterates(factored):
    data = ratings(0)[0]
    papers, default = (ts.complete_matrix(data, penalty=1.0, method=method) for method in (ts.RestartedIFDR(), None))
    assert papers.objective == pytest.approx(default.objective, rel=2e-6)


def test_at_scale_the_bounds_apply_to_predictions_and_it_says_so(factored):
    data = ratings(0)[0]
    with pytest.warns(ts.DataWarning, match="predictions only"):
        result = ts.complete_matrix(data, penalty=1.0, bounds=(2, 4))
    assert not result.bounds_enforced
    assert result.objective == ts.complete_matrix(data, penalty=1.0).objective
    assert (result.x[:, :].min(), result.x[:, :].max()) == (2, 4)


@pytest.mark.parametrize("largest_gram", [0, 12_000])
def test_the_spectral_norm_of_a_large_matrix_is_not_understated(largest_gram, monkeypatch):
    monkeypatch.setattr(spectral_norm, "LARGEST_GRAM", largest_gram)
    matrix = scipy.sparse.random_array((200, 60_000), density=1e-3, random_state=np.random.default_rng(0))
    true = np.linalg.eigvalsh((matrix @ matrix.T).toarray())[-1] ** 0.5
    assert true <= spectral_norm.spectral_norm(matrix, true * (1 - 1e-7), 1e-6, Clock()) <= true * (1 + 2e-6)
    assert spectral_norm.spectral_norm(matrix, true * (1 - 1e-5), 1e-6, Clock()) >= true


@pytest.mark.parametrize("seed", range(12))
def test_the_spectral_norm_is_exact_where_many_rows_and_columns_have_one_entry(seed, monkeypatch):
    monkeypatch.setattr(spectral_norm, "_SMALL", 0)
    monkeypatch.setattr(spectral_norm, "_PANEL", 16)
    rng = np.random.default_rng(seed)
    shape = rng.integers(40, 120, 2)
    dense = np.zeros(shape)
    dense[*((size * rng.random(150) ** 3).astype(int) for size in shape)] = rng.standard_normal(150)
    dense[: seed % 3] = 0.1 * rng.standard_normal((seed % 3, shape[1]))  # As traits are.
    matrix, true = scipy.sparse.csr_array(dense), np.linalg.norm(dense, 2)
    assert spectral_norm.spectral_norm(matrix, true, 1e-9, Clock(), insist=False) == pytest.approx(true, rel=2e-9)
    assert spectral_norm.spectral_norm(matrix, true * (1 - 2e-9), 1e-9, Clock(), insist=False) == np.inf


def test_each_prior_gets_a_path_while_the_biases_alone_are_best():
    rng = np.random.default_rng(3)
    noise = np.where(rng.random((120, 90)) < 0.1, rng.standard_normal((120, 90)), np.nan)
    paths = ts.complete_matrix(noise, tol=1e-2).paths
    assert min(paths["pattern"], key=lambda point: point.rmse).rank == 0
    assert all(max(point.rank for point in path) > 0 for path in paths.values())


def test_the_subspace_grows_to_a_high_rank_in_single_precision():
    data = ratings(0, (330, 320), 0.3, 0.5)[0]
    result = ts.complete_matrix(data, penalty=7.0, biases=False)
    miss = np.nan_to_num(data - result.x)
    left, values, right = np.linalg.svd(result.x + miss)
    np.testing.assert_allclose(left[:, :320] * np.maximum(values - 7, 0) @ right, result.x, atol=1e-3)
    assert result.rank == (values > 7).sum() > 40


def test_many_optima():
    result = ts.complete_matrix([[2, np.nan], [np.nan, 3]], penalty=1, biases=False)
    assert result.objective == pytest.approx(4, rel=1e-6)
    np.testing.assert_allclose(np.diag(result.x), [1, 2], atol=1e-4)


def test_a_huge_sparse_matrix_is_not_made_dense():
    places = [0, 500, 99_999]
    data = scipy.sparse.coo_array(([5.0, 3.0, 1.0], (places, places)), (10**5, 10**5))
    with pytest.warns(ts.DataWarning, match="99,997 empty row"):
        result = ts.complete_matrix(data, penalty=2, biases=False)
    assert result.objective == pytest.approx(12.5, rel=1e-6)
    np.testing.assert_allclose(result.predict(places, places), [3, 1, 0], atol=1e-4)
    np.testing.assert_allclose(result.x[places, places], [3, 1, 0], atol=1e-4)
    assert len(result.empty_rows) == 99_997


def test_repeats_are_averaged_and_zero_is_an_observation():
    data = scipy.sparse.coo_array(([2.0, 4.0, 0.0, 5.0, 5.0], ([0, 0, 0, 1, 1], [0, 0, 1, 0, 1])))
    with pytest.warns(ts.DataWarning, match="more than once"):
        result = ts.complete_matrix(data, penalty=1e-3)
    np.testing.assert_allclose(result.x, [[3, 0], [5, 5]], atol=1e-2)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_scaled_data_gives_the_scaled_answer(scale):
    data = ratings(0, (30, 20))[0]
    scaled, plain = (ts.complete_matrix(s * data, bounds=(s, 5 * s)) for s in (scale, 1.0))
    assert scaled.penalty / scale == pytest.approx(plain.penalty, rel=1e-3)
    np.testing.assert_allclose(scaled.x / scale, plain.x, atol=1e-2)


@pytest.mark.parametrize("noise", [0.0, 0.5, 2.0])
def test_validation_finds_a_penalty_about_as_good_as_the_best(noise):
    data, full = ratings(1, (90, 70), 0.4, noise)

    def error(penalty):
        return np.sqrt(np.mean((ts.complete_matrix(data, penalty=penalty, tol=1e-3).x - full)[np.isnan(data)] ** 2))

    assert error(None) <= 1.1 * min(map(error, np.geomspace(0.1, 40, 10))) + 0.02


def test_constant_data():
    assert (ts.complete_matrix(np.where(np.eye(4) > 0, np.nan, 2.0)).x == 2).all()


@pytest.fixture
def shop():
    frame = pd.DataFrame(ratings(0)[0], [f"user {i}" for i in range(12)], [7, "007", "=1+1", *"abcdef"])
    frame.loc["newcomer"] = np.nan
    return frame, ts.complete_matrix(frame, penalty=1.0, bounds=(1, 5))


def test_identifiers_unseen_ones_and_recommendations(shop):
    frame, result = shop
    assert result.empty_rows.tolist() == ["newcomer"]
    assert result.predict("user 3", [7, "007"]).tolist() == pytest.approx(result.x.loc["user 3"].iloc[:2].tolist())
    assert result.predict("nobody", "nothing") == pytest.approx(np.nanmean(frame))
    assert result.predict("nobody", "a") == result.x.loc["newcomer", "a"] != result.predict("nobody", "b")
    unrated = result.x.loc["user 1"][frame.loc["user 1"].isna()].nlargest(2)
    assert dict(result.recommend("user 1", 2)) == pytest.approx(unrated.to_dict())
    assert len(result.recommend("nobody", 100)) == 9


def test_a_saved_model_is_the_same_model(shop, tmp_path):
    frame, result = shop
    result.save(tmp_path / "model")
    model = ts.load_model(tmp_path / "model")
    np.testing.assert_array_equal(model.predict("user 2", frame.columns), result.predict("user 2", frame.columns))
    assert model.recommend("user 1") == result.recommend("user 1")
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_format_1_still_opens():
    model = ts.load_model(Path(__file__).with_name("model-format-1.npz"))
    assert (model.penalty, model.rank, model.bounds) == (0.5, 1, (1, np.inf))
    # Mean 3; row biases 0.5, −0.5; column biases 0.25, −3; factors (1, 2) and (0.5, 0).
    assert model.predict(["ann", "bo", "bo", "cy"], [10, 10, 20, 10]).tolist() == [4.25, 3.75, 1, 3.25]
    assert model.recommend("ann") == [(20, 1)]


def test_damaged_and_newer_models_are_refused(shop, tmp_path):
    path = tmp_path / "model.npz"
    shop[1].save(path)
    arrays, whole = dict(np.load(path)), path.read_bytes()
    header = json.dumps(json.loads(arrays["header"].tobytes()) | {"version": 99})
    np.savez(path, **arrays | {"header": np.frombuffer(header.encode(), np.uint8)})
    with pytest.raises(ValueError, match="version 99"):
        ts.load_model(path)
    path.write_bytes(whole[:500])
    with pytest.raises(ValueError, match="cut short"):
        ts.load_model(path)


def test_movielens(real, cli):
    base, test = real("movielens/ub.base"), real("movielens/ub.test")
    paper = cli("complete", base, "--penalty", 8.4, "--bounds", 1, 5, "--no-biases", "--tol", 1e-4, "--json").json
    assert paper["objective"] <= 55_552.5
    assert paper["gap"] <= 1e-4 * paper["objective"]
    report = cli("complete", base, "--bounds", 1, 5, "--test", test, "--json").json
    assert (report["prior"], report["status"]) == ("pattern", "converged")
    assert report["test_rmse"] <= 0.932 < report["test_rmse_biases"]
    assert report["precision_at_10"]["relevance"] >= 0.16
    assert report["precision_at_10"]["popularity"] == pytest.approx(0.081, abs=0.002)


def test_a_huge_bound_is_no_bound():
    data = [[-3, 1], [2, np.nan]]
    huge, none = (ts.complete_matrix(data, penalty=0.5, bounds=(-1, upper), biases=False) for upper in (1e20, None))
    assert huge.objective == pytest.approx(none.objective)


def test_extrapolation_that_cancels_the_step_does_not_stall():
    assert ts.complete_matrix([[5, 3, np.nan], [4, np.nan, 1]], penalty=1).n_iter < 100


def test_large_factored_runs_finish_in_double_precision(request):
    rng = np.random.default_rng(0)
    data = rng.standard_normal((400, 3)) @ rng.standard_normal((3, 300)) + 0.1 * rng.standard_normal((400, 300))
    data[rng.random(data.shape) > 0.3] = np.nan
    dense = ts.complete_matrix(data, penalty=5.0, tol=1e-10)
    request.getfixturevalue("factored")
    result = ts.complete_matrix(data, penalty=5.0, tol=1e-10)
    assert result.success
    assert result.objective == pytest.approx(dense.objective, rel=2e-10)
    assert pickle.loads(pickle.dumps(result)).objective == result.objective


def test_singular_values_at_the_edge_of_the_noise_are_found_and_bounded():
    rng = np.random.default_rng(0)
    noise = scipy.sparse.random_array(
        (6000, 2000), density=0.02, random_state=rng, data_sampler=rng.standard_normal
    ).tocsr()
    values = np.sqrt(np.linalg.eigvalsh((noise.T @ noise).toarray()))[::-1]
    reach, thresholder = 0.5 * (values[7] + values[8]), thresholding.Thresholder(noise.shape)
    for _ in range(37):
        shrunk = thresholder(lambda block, transposed: (noise.T if transposed else noise) @ block, reach, float)
    np.testing.assert_allclose(shrunk.singular_values() + reach, values[:8], rtol=1e-5)
    assert values[0] <= spectral_norm.spectral_norm(noise, 0.9999 * values[0], 1e-5, Clock()) <= 1.001 * values[0]


def test_a_long_proof_gives_way_to_a_coarse_bound_after_the_time_limit(monkeypatch):
    matrix = scipy.sparse.random_array((3000, 2500), density=0.002, random_state=0, format="csr")
    monkeypatch.setattr(spectral_norm, "_exceeds_norm", None)
    true = scipy.sparse.linalg.svds(matrix, 1, random_state=0)[1][0]
    assert true <= spectral_norm.spectral_norm(matrix, true / 2, 1e-6, Clock(0.0)) < 3 * true
