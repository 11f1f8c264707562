import functools
import hashlib
import http.server
import io
import tarfile
import threading
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from benchmarks.inputs import graph_matrix, star_ratings
from reproduce import __main__ as reproduce
from reproduce import data as layout
from reproduce import download


def matrix_market(matrix):
    stream = io.BytesIO()
    scipy.io.mmwrite(stream, scipy.sparse.coo_array(matrix))
    return stream.getvalue()


@pytest.fixture
def publishers(tmp_path, monkeypatch, rng):
    """A server on loopback with synthetic files in the publishers' formats. Gives its folder and requests."""
    site, matrix, requests = tmp_path / "site", graph_matrix(14, 4), []
    site.mkdir()
    for name in download.PORTFOLIO_HASHES:
        scipy.io.savemat(site / f"{name}.mat", {"data": rng.normal(1, 0.02, (50, 5))})
    for full_name in download.MATRICES:
        group, name = full_name.split("/")
        (site / group).mkdir(exist_ok=True)
        (site / f"{name}.mtx").write_bytes(matrix_market(matrix))
        with tarfile.open(site / f"{full_name}.tar.gz", "w:gz") as archive:
            archive.add(site / f"{name}.mtx", f"{name}/{name}.mtx")
    ratings = star_ratings(30, 35, 150)
    with zipfile.ZipFile(site / "ml.zip", "w") as archive:
        lines = "".join(f"{i}\t{j}\t{value:g}\t0\n" for i, j, value in zip(ratings.row, ratings.col, ratings.data))
        for name in ("README", "ub.base", "ub.test"):
            archive.writestr(f"ml-100k/{name}", lines)

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            requests.append(self.path)

    def digest(name):
        return hashlib.sha256((site / name).read_bytes()).hexdigest()

    with http.server.HTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=site)) as server:
        url = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        for name, value in {
            "OLPS": url,
            "SUITESPARSE": url,
            "MOVIELENS": f"{url}/ml.zip",
            "MOVIELENS_HASH": digest("ml.zip"),
            "PORTFOLIO_HASHES": {name: digest(f"{name}.mat") for name in download.PORTFOLIO_HASHES},
            "MATRICES": dict.fromkeys(download.MATRICES, (14, np.linalg.norm(matrix))),
        }.items():
            monkeypatch.setattr(download, name, value)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield site, requests
        server.shutdown()


def test_download_and_then_every_experiment_in_quick_mode(publishers, tmp_path):
    folder, out = tmp_path / "data", tmp_path / "out"
    assert download.main([str(folder), "--accept-terms"]) == 0
    assert (layout.relatives(folder, "tse") == scipy.io.loadmat(publishers[0] / "tse.mat")["data"]).all()
    assert reproduce.main([str(folder), "--quick", "--out", str(out)]) == 0
    assert {path.name for path in out.glob("*.png")} == {f"figure{n}.png" for n in (1, 2, 3, 4)}
    assert (out / "table1.md").read_text(encoding="utf-8").rstrip().endswith("| Clarabel |")
    assert "not reached" not in (out / "table1.md").read_text(encoding="utf-8")


def test_movielens_waits_for_its_terms_and_nothing_is_fetched_twice(publishers, tmp_path, capsys):
    for _ in range(2):
        assert download.main([str(tmp_path / "data")]) == 0
    assert "may not redistribute" in capsys.readouterr().err
    assert "/ml.zip" not in publishers[1]
    assert len(publishers[1]) == 4 + 9


def test_altered_files_are_refused(publishers, tmp_path, capsys):
    (publishers[0] / "djia.mat").write_bytes(b"altered")
    download.MATRICES["Oberwolfach/LF10"] = 14, 1.0
    assert download.main([str(tmp_path / "data")]) == 1
    errors = capsys.readouterr().err
    assert "does not match" in errors
    assert "not the expected matrix" in errors
    assert not list(tmp_path.glob("data/*/*"))


def test_a_missing_file_is_named_before_any_work(tmp_path, capsys):
    assert reproduce.main([str(tmp_path), "--only", "figure4", "figure2"]) == 2
    assert "ub.base is missing. Get the data with" in capsys.readouterr().err


def test_the_recorded_norms_are_those_of_the_real_matrices(data):
    for full_name, expected in download.MATRICES.items():
        matrix = layout.matrix(data, full_name.split("/")[1])
        assert (len(matrix), np.linalg.norm(matrix)) == pytest.approx(expected)
