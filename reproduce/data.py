"""The layout of the data folder, which the experiments and the benchmarks share."""

from pathlib import Path

import numpy as np
import scipy.io

PORTFOLIOS = ["djia", "nyse_o", "sp500", "tse"]
TABLE_1 = ["LF10", "karate", "will57", "dolphins", "ash85", "football", "west0156", "jazz"]


class MissingDataError(Exception):
    pass


def located(folder, name):
    path = Path(folder) / name
    if not path.is_file():
        raise MissingDataError(f"{path} is missing. Get the data with: python -m reproduce.download {folder}")
    return path


def relatives(folder, name):
    return np.loadtxt(located(folder, f"portfolio/{name}_relatives.csv"), delimiter=",")


def matrix(folder, name):
    return scipy.io.mmread(located(folder, f"suitesparse/{name}.mtx")).toarray().astype(float)


def movielens(folder):
    """The training ratings of the split `ub`, with NaN for gaps, less the films and users without any."""
    users, films, ratings = np.loadtxt(located(folder, "movielens/ub.base"), usecols=(0, 1, 2)).T
    rows, columns = (np.unique(ids, return_inverse=True)[1] for ids in (users, films))
    table = np.full((rows.max() + 1, columns.max() + 1), np.nan)
    table[rows, columns] = ratings
    return table
