"""Interrupts, threads, pipes and damaged files leave the process and the disk whole."""

import contextlib
import io
import os
import stat
import subprocess
import sys
import threading
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn.exceptions
from threadpoolctl import threadpool_info, threadpool_limits

import trisplit as ts
from tests import damaged_files
from trisplit._atomic import replacing
from trisplit._linalg import blas_threads
from trisplit.io.writing import write_table
from trisplit.kkt.sparse import SparseKKT
from trisplit.linalg.clock import Clock
from trisplit.linalg.derivatives import Derivative
from trisplit.model.problem import Problem
from trisplit.problems.portfolio import solve
from trisplit.sklearn import CompletionImputer, SplitRegressor


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)


def test_ctrl_c_while_numba_loads_leaves_the_next_solve_whole():
    done = run("""
import signal, sys, warnings, numpy as np, trisplit as ts
signal.signal(signal.SIGINT, signal.default_int_handler)
class Interrupter:
    def find_spec(self, name, *_):
        if name == "numba.core.typing":
            sys.meta_path.remove(self)
            signal.raise_signal(signal.SIGINT)
sys.meta_path.insert(0, Interrupter())
warnings.simplefilter("ignore")
objective = ts.SquaredDistance(np.sin(np.arange(2e5))) + ts.TotalVariation()
print(ts.minimize(objective).status, ts.minimize(objective).status)
""")
    assert (done.stdout, done.returncode) == ("stopped converged\n", 0)


def test_a_factorisation_left_behind_does_not_abort_the_exit():
    done = run("""
import numpy as np, qdldl, scipy.sparse as sp
from trisplit._errors import OutOfTimeError
from trisplit.linalg.clock import Clock
line = sp.diags_array([-1.0, 7.0], offsets=[1, 0], shape=(18, 18))
matrix = sp.csc_matrix(sp.kronsum(sp.kronsum(line, line), line))
try:
    Clock(0.01).run(lambda: [qdldl.Solver(matrix, upper=True) for _ in range(5)], 1.0)
except OutOfTimeError:
    print("left")
""")
    assert (done.stdout, done.stderr, done.returncode) == ("left\n", "", 0)


def test_threads_change_no_global_state(rng):
    table = np.where(rng.random((30, 3)) < 0.1, np.nan, rng.standard_normal((30, 3)))
    expected, filters = ts.impute(table), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert all(np.allclose(found, expected) for found in pool.map(ts.impute, [table] * 4))
        with threadpool_limits(2):
            before = threadpool_info()
            with blas_threads(keep=None):
                assert threadpool_info() == before
    assert warnings.filters == filters


@pytest.mark.parametrize("category", [ts.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning])
@pytest.mark.parametrize("model", [SplitRegressor(ts.L2(), max_iter=1), CompletionImputer(0.1, max_iter=1)], ids=repr)
def test_either_filter_catches_an_estimators_warning(model, category, rng):
    X = rng.standard_normal((30, 5))
    with pytest.warns(category):
        model.fit(np.where(X > 1.5, np.nan, X) if isinstance(model, CompletionImputer) else X, 9 * X[:, 0])


def test_an_estimator_lets_ctrl_c_through(rng):
    def interrupted(v, step):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        SplitRegressor(ts.Proximable(interrupted)).fit(rng.standard_normal((9, 2)), np.arange(9))


def test_a_zero_pivot_in_an_update_is_noticed():
    K = scipy.sparse.eye_array(200, k=1, format="csr") - scipy.sparse.eye_array(200)
    weights, right = [Derivative(np.ones(199))], np.sin(np.arange(200.0))
    solver = SparseKKT(Problem(ts.L1().of(K[:-1]), (200,)).form, Clock(), weights, np.inf)
    solver.update(weights, np.ones(200))
    solver.update(weights, np.r_[0.0, np.ones(199)])
    np.testing.assert_allclose(solver.times(solver.solve(right, 1e-10)), right, atol=1e-7)


def test_the_search_for_a_feasible_portfolio_keeps_to_the_time_limit(rng, monkeypatch):
    monkeypatch.setattr(solve, "_GRACE", 0.0)
    returns = rng.normal(1e-3, 0.02, (100, 6))
    for function in ts.markowitz, ts.max_sharpe, ts.efficient_frontier:
        with pytest.warns(ts.ConvergenceWarning, match="time limit"):
            result = function(returns, risk="cvar", max_risk=0.02, time_limit=0)
        assert result.status == "time_limit"
        assert not result.gap


def test_a_closed_pipe_ends_as_the_shell_expects():
    reading, writing = os.pipe()
    os.close(reading)
    words = [sys.executable, "-m", "trisplit", "correlation", "examples/data/correlation.csv", "-q"]
    done = subprocess.run(words, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")


def test_a_replaced_file_keeps_its_mode_and_owner_and_is_never_open_to_others(tmp_path, monkeypatch):
    (path := tmp_path / "secret.csv").write_text("old")
    path.chmod(0o600)
    with contextlib.suppress(PermissionError):
        os.chown(path, 12345, 12345)
    before, modes, flush = path.stat(), [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: (modes.append(os.fstat(file).st_mode), flush(file)))
    with replacing(path) as file:
        file.write(b"new")
    assert (path.read_text(), path.stat().st_uid, path.stat().st_gid) == ("new", before.st_uid, before.st_gid)
    assert modes == [before.st_mode] == [path.stat().st_mode]


def test_a_named_pipe_is_written_to(tmp_path):
    os.mkfifo(path := tmp_path / "pipe.csv")
    writer = threading.Thread(target=write_table, args=(path, np.ones((1, 2))))
    writer.start()
    assert path.read_text() == "1.0,1.0\n"
    writer.join()
    assert stat.S_ISFIFO(path.stat().st_mode)


def test_a_workbook_keeps_every_digit(tmp_path):
    values = np.array([[0.1 + 0.2, 1 / 3], [1 / 3, 2.0000000000000004]])
    write_table(tmp_path / "digits.xlsx", values)
    np.testing.assert_array_equal(ts.read_matrix(tmp_path / "digits.xlsx"), values)


def test_a_stray_cell_far_out_in_an_ods_sheet_is_refused(tmp_path):
    pd.DataFrame(np.eye(2)).to_excel(plain := io.BytesIO(), engine="odf")
    stray = (
        b'<table:table-row table:number-rows-repeated="1000000"><table:table-cell/></table:table-row><table:table-row>'
        b'<table:table-cell table:number-columns-repeated="16000"/>'
        b'<table:table-cell office:value-type="float" office:value="1"/></table:table-row></table:table>'
    )
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(tmp_path / "far.ods", "w") as far:
        for name in source.namelist():
            far.writestr(name, source.read(name).replace(b"</table:table>", stray))
    with pytest.raises(ValueError, match="stray cells"):
        ts.read_matrix(tmp_path / "far.ods")


def test_damaged_files_raise_only_our_own_errors():
    done = subprocess.run([sys.executable, "-m", damaged_files.__name__, "400"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
