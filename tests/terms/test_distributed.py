import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import trisplit as ts


@pytest.fixture
def rows(rng):
    A = rng.standard_normal((600, 8))
    return A, A @ rng.standard_normal(8) + rng.standard_normal(600), rng.random(600)


@pytest.mark.parametrize(
    "build",
    [
        lambda A, b, w: ts.LeastSquares(A, b, w),
        lambda A, b, w: ts.LeastSquares(A, np.column_stack([b, w])),
        lambda A, b, w: ts.HuberLoss(A, b, 0.5, w),
        lambda A, b, w: ts.Logistic(A, np.sign(b)),
        lambda A, b, w: ts.SquaredHinge(A, np.sign(b), w),
        lambda A, b, w: ts.Multinomial(A, np.digitize(b, [-1, 1]), w),
    ],
)
def test_every_loss_matches_its_local_form(build, rows, rng):
    A, b, weights = rows
    with dask.config.set(scheduler="synchronous"):
        spread, local = build(da.from_array(A, (170, 5)), b, weights), build(A, b, weights)
        x = rng.standard_normal(local.shape)
        assert spread(x) == pytest.approx(local(x))
        np.testing.assert_allclose(spread.gradient(x), local.gradient(x))
        assert local.lipschitz <= spread.lipschitz <= 1.03 * local.lipschitz


def test_nan_is_found_on_the_workers():
    with pytest.raises(ValueError, match="column 1"):
        ts.LeastSquares(da.from_array(np.array([[1.0, np.nan]])), [1.0])


def test_a_cluster_that_loses_a_worker_and_never_sends_the_rows(monkeypatch):
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as client:
        A = da.random.default_rng(0).standard_normal((4000, 10), chunks=(1000, 10))
        b = A @ np.arange(10.0)
        penalty = ts.L1(100) + ts.Box(0, 7)
        expected = ts.minimize(ts.HuberLoss(A.compute(), b.compute(), 5) + penalty)
        received, gather = [], client.gather

        def counting(*arguments, **options):
            values = gather(*arguments, **options)
            received.append(dask.sizeof.sizeof(values))
            return values

        fit = ts.HuberLoss(A, b, 5)
        monkeypatch.setattr(client, "gather", counting)
        lost = []

        def lose_a_worker(iterate):
            if iterate.iteration == 3:
                address, held = max(client.has_what().items(), key=lambda item: len(item[1]))
                lost.extend(held)
                next(w for w in cluster.workers.values() if w.worker_address == address).process.process._process.kill()

        result = ts.minimize(fit + penalty, callback=lose_a_worker)
    assert lost
    assert result.n_iter > 3
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)
    assert 0 < max(received) < 5000 < A.nbytes
