"""Predictions and their cost, against Surprise and cmfrec at their defaults; and filled tables, against sklearn."""

import statistics
import time
import warnings

import cmfrec
import numpy as np
import pandas as pd
import surprise
from sklearn import datasets
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

import trisplit as ts
from benchmarks.harness import duration, note
from reproduce import data
from reproduce.common import markdown

COLUMNS = ["UserId", "ItemId", "Rating"]


def splits(folder):
    """The split `ub`; and each file in the folder `ratings`, with a seeded tenth held out."""

    def read(path):
        ratings = ts.read_ratings(path)
        return pd.DataFrame(dict(zip(COLUMNS, (ratings.rows, ratings.columns, ratings.values)))).drop_duplicates(
            COLUMNS[:2]
        )

    yield "MovieLens ub", *(read(data.located(folder, f"movielens/ub.{part}")) for part in ("base", "test"))
    for path in sorted((folder / "ratings").glob("*")):
        held = np.random.default_rng(0).random(len(table := read(path))) < 0.1
        yield path.stem, table[~held], table[held]


def _ours(train, scale, **options):
    return ts.complete_matrix(ts.Ratings(*(train[name] for name in COLUMNS)), bounds=scale, **options).predict


def _cmfrec(train, scale):
    return cmfrec.CMF(nthreads=1).fit(train).predict


def _surprise(train, scale):
    ratings = surprise.Dataset.load_from_df(train, surprise.Reader(rating_scale=scale)).build_full_trainset()
    model = surprise.SVD(random_state=0).fit(ratings)
    return lambda users, items: [model.predict(user, item).est for user, item in zip(users, items)]


def timed(run, repeats=3):
    times = []
    for _ in range(repeats + 1):  # The first warms up.
        started, output = time.perf_counter(), run()
        times.append(time.perf_counter() - started)
    return output, statistics.median(times[1:] or times)


def predictions(folder, out):
    fitters = {
        "trisplit": _ours,
        "at `tol=1e-2`": lambda *given: _ours(*given, tol=1e-2),
        "cmfrec": _cmfrec,
        "Surprise": _surprise,
    }
    rows = []
    with warnings.catch_warnings(action="ignore", category=ts.DataWarning):
        for name, train, test in splits(folder):
            note(f"Predictions, {name}")
            scale, counts = (train["Rating"].min(), train["Rating"].max()), train["ItemId"].value_counts()
            rows.append([name, f"{len(train):,}", f"{(counts == 1).mean():.0%}"])
            for fit in fitters.values():
                predict, seconds = timed(lambda: fit(train, scale))  # noqa: B023
                errors = np.clip(predict(test["UserId"].to_numpy(), test["ItemId"].to_numpy()), *scale) - test["Rating"]
                rows[-1].append(f"{np.sqrt(np.mean(errors**2)):.4f} / {duration(seconds)}")
    return markdown(["Test RMSE / time", "Ratings", "Items rated once", *fitters], rows)


def tables(folder, out):
    stocks, rows = data.relatives(folder, "tse"), []
    wholes = {
        name: getattr(datasets, f"load_{name}")().data
        for name in ("iris", "wine", "diabetes", "breast_cancer", "digits")
    }
    for name, whole in (wholes | {"TSE": stocks, "TSE, first 60 days": stocks[:60]}).items():
        note(f"Tables, {name}")
        gaps, spreads = np.random.default_rng(0).random(whole.shape) < 0.2, np.where(whole.std(0), whole.std(0), 1)
        rows.append([name.replace("_", " "), "{:,} × {}".format(*whole.shape)])
        for fill in (ts.impute, IterativeImputer(random_state=0).fit_transform):
            with warnings.catch_warnings(action="ignore"):
                filled, seconds = timed(lambda: fill(np.where(gaps, np.nan, whole)), 1)  # noqa: B023
            rows[-1].append(f"{np.sqrt(np.mean(((filled - whole) / spreads)[gaps] ** 2)):.3f} / {duration(seconds)}")
    return markdown(["Error in standard deviations / time", "Size", "`impute`", "`IterativeImputer`"], rows)
