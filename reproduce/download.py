"""Download the paper's data from its publishers: ``python -m reproduce.download FOLDER``."""

import argparse
import io
import os
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pooch
import scipy.io

OLPS = "https://raw.githubusercontent.com/OLPS/OLPS/9120783cd59a7966b0f78e2b5668030a4378b8af/Data"
SUITESPARSE = "https://sparse.tamu.edu/MM"
MOVIELENS = "https://files.grouplens.org/datasets/movielens/ml-100k.zip"

PORTFOLIO_HASHES = {
    "djia": "sha256:4e268f3f35ee133680805f972477ac6021f54c58d372eec78b03ffc8dcde718c",
    "nyse-o": "sha256:d69006454ac25b3eead931fd7964a15da6f13d3383dea1c652c1cd8a3b3a1b0e",
    "sp500": "sha256:3026a41802a09833a4abdbffbb318dfa143349709abd3a6277ea4b687054716c",
    "tse": "sha256:5e623ef7656ca2ce9d028db7f640913e6f015d60364ccccd3b6f63c8f83857ce",
}
MOVIELENS_HASH = "md5:0e33842e24a9c977be4e0107933c0723"
# No checksums of these archives are known to us, so each matrix is checked by its size and Frobenius norm.
MATRICES = {
    "Oberwolfach/LF10": (18, 582526.089),
    "Newman/karate": (34, 12.489996),
    "HB/will57": (57, 16.7630546),
    "Newman/dolphins": (62, 17.8325545),
    "HB/ash85": (85, 22.8691933),
    "Newman/football": (115, 35.2703842),
    "HB/west0156": (156, 19453757),
    "Arenas/jazz": (198, 148.108069),
    "Gset/G51": (1000, 108.710625),
}
MOVIELENS_TERMS = """\
MovieLens 100K belongs to GroupLens Research, University of Minnesota. In short: it is for research; you
may not redistribute it or use it commercially without their permission; you must not imply their
endorsement; and publications must cite it (Harper and Konstan, "The MovieLens Datasets: History and
Context", ACM TiiS 5(4), 2015). The terms in full:
https://files.grouplens.org/datasets/movielens/ml-100k-README.txt"""


def _fetch(url, known_hash):
    pooch.get_logger().setLevel("WARNING")
    print(f"Downloading {url}", file=sys.stderr)
    with tempfile.TemporaryDirectory() as scratch:
        return io.BytesIO(Path(pooch.retrieve(url, known_hash, "download", scratch)).read_bytes())


def _save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.partial")
    partial.write_bytes(content)
    os.replace(partial, path)


def portfolios(folder):
    for name, known_hash in PORTFOLIO_HASHES.items():
        path = folder / "portfolio" / f"{name.replace('-', '_')}_relatives.csv"
        if not path.exists():
            rows = scipy.io.loadmat(_fetch(f"{OLPS}/{name}.mat", known_hash))["data"].tolist()
            _save(path, "".join(",".join(map(repr, row)) + "\n" for row in rows).encode())


def matrices(folder):
    for full_name, (size, norm) in MATRICES.items():
        name = full_name.split("/")[1]
        path = folder / "suitesparse" / f"{name}.mtx"
        if not path.exists():
            with tarfile.open(fileobj=_fetch(f"{SUITESPARSE}/{full_name}.tar.gz", None)) as archive:
                content = archive.extractfile(f"{name}/{name}.mtx").read()
            found = scipy.io.mmread(io.BytesIO(content)).toarray()
            if found.shape != (size, size) or not np.isclose(np.linalg.norm(found), norm, rtol=1e-6):
                raise ValueError(f"{full_name} is not the expected matrix of size {size} and norm {norm}")
            _save(path, content)


def movielens(folder, accepted):
    paths = [folder / "movielens" / name for name in ("README", "ub.base", "ub.test")]
    if all(path.exists() for path in paths[1:]):
        return
    print(MOVIELENS_TERMS, file=sys.stderr)
    if not accepted and not (sys.stdin.isatty() and input("Accept these terms? [y/N] ").lower().startswith("y")):
        print("MovieLens was not downloaded. To accept its terms, give --accept-terms.", file=sys.stderr)
        return
    with zipfile.ZipFile(_fetch(MOVIELENS, MOVIELENS_HASH)) as archive:
        for path in paths:
            _save(path, archive.read(f"ml-100k/{path.name}"))


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m reproduce.download", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--accept-terms", action="store_true", help="accept the terms of MovieLens")
    options = parser.parse_args(arguments)
    status = 0
    for download in (portfolios, matrices, lambda folder: movielens(folder, options.accept_terms)):
        try:
            download(options.folder)
        except (OSError, ValueError, KeyError, tarfile.TarError) as error:
            print(f"error: {error}", file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
