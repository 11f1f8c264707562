"""The readers on seeded mutations of our own files, under a cap on memory and time.

``python -m tests.damaged_files [COUNT [FIRST_SEED]]``. Each must be read, or refused by an error that names the file.
"""

import gzip
import io
import resource
import signal
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import trisplit as ts
from trisplit.io.records import read_records
from trisplit.io.source import Hints

DATA = Path(__file__).parent.parent / "examples" / "data"
MEMORY, SECONDS = 4 * 2**30, 20
READERS = {
    "prices.csv": ts.read_returns,
    "ratings.csv": ts.read_ratings,
    "correlation.csv": ts.read_matrix,
    "measurements.csv": lambda path: read_records(path, Hints()),
}
SCRAPS = [
    b",",
    b"\n",
    b'"',
    b";",
    b"\t",
    b" ",
    b"-",
    b"1e999",
    b"NA",
    b"\0",
    b"\xff",
    b"```",
    b"|",
    b"(",
    b"99999999999",
]


def samples(folder):
    """Each as its ending, its bytes and its reader."""
    for name, reader in READERS.items():
        text = b"".join((DATA / name).read_bytes().splitlines(keepends=True)[:30])
        frame, files = pd.read_csv(io.BytesIO(text)), {ending: io.BytesIO() for ending in (".parquet", ".xlsx", ".zip")}
        frame.to_parquet(files[".parquet"])
        frame.to_excel(files[".xlsx"], index=False)
        with zipfile.ZipFile(files[".zip"], "w") as archive:
            archive.writestr(zipfile.ZipInfo(name), text)
        yield from [(".csv", text, reader)] * 4 + [(".csv.gz", gzip.compress(text, mtime=0), reader)]
        yield from ((ending, file.getvalue(), reader) for ending, file in files.items())
    np.save(folder / "matrix.npy", np.eye(3))
    ts.complete_matrix([[1.0, 2], [2, 1]], penalty=0.1).save(folder / "model.npz")
    yield ".npy", (folder / "matrix.npy").read_bytes(), ts.read_matrix
    yield ".npz", (folder / "model.npz").read_bytes(), ts.load_model
    yield ".mtx", b"%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 1.0\n2 1 0.5\n", ts.read_matrix
    yield ".dat-s", (DATA / "triangle.dat-s").read_bytes(), ts.read_sdpa


def mutated(data, rng):
    for _ in range(rng.integers(1, 4)):
        start = rng.integers(len(data) + 1)
        end, scrap = start + rng.choice([0, 1, 1, 8, 60, len(data)]), SCRAPS[rng.integers(len(SCRAPS))]
        data = data[:start] + [b"", scrap, rng.bytes(1), data[start:end] * 2][rng.integers(4)] + data[end:]
    return data


def main(count=20_000, first=0):
    warnings.simplefilter("ignore", ts.DataWarning)
    faults = 0
    with tempfile.TemporaryDirectory() as name:
        files = list(samples(folder := Path(name)))
        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
        for seed in range(first, first + count):
            ending, data, reader = files[seed % len(files)]
            (path := folder / f"damaged{ending}").write_bytes(mutated(data, np.random.default_rng(seed)))
            signal.alarm(SECONDS)
            try:
                reader(path)
            except Exception as error:
                if type(error) is not ValueError or path.name not in str(error):
                    faults += 1
                    print(seed, ending, repr(error)[:200])
    print(f"{faults} of {count} gave an error that is not our own")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
