"""Recommending from clicks, against EASE and implicit's ALS. Every rating counts as a click.

The peers are tuned on a seeded part of the training clicks, and refitted. Nothing is chosen on the test part.
"""

import functools
import itertools
import time

import implicit
import numpy as np
import pandas as pd
import scipy.sparse

import trisplit as ts
from benchmarks.harness import duration, note, with_peak_memory
from benchmarks.recommenders import splits
from reproduce.common import markdown

TOP = 10


def _ease(X, penalty):
    """Steck's closed form, through the smaller of the two Gram matrices."""
    dense, (users, items) = X.toarray(), X.shape
    if items <= users:
        inverse = np.linalg.inv((X.T @ X).toarray() + penalty * np.eye(items))
        return dense - dense @ inverse / inverse.diagonal()
    solved = np.linalg.solve((X @ X.T).toarray() + penalty * np.eye(users), dense)
    return dense - penalty * solved / (1 - (dense * solved).sum(axis=0))


def _als(X, factors, regularization, alpha):
    model = implicit.als.AlternatingLeastSquares(factors, regularization, alpha, random_state=0, num_threads=1)
    model.fit(scipy.sparse.csr_matrix(X), show_progress=False)
    return model.user_factors @ model.item_factors.T


def _quality(scores, train, test):
    """Precision and NDCG of the first ten, over the users with clicks in both parts."""
    users = np.flatnonzero((train.sum(axis=1) > 0) & (test.sum(axis=1) > 0))
    best = np.argsort(np.where(train[users].toarray(), np.inf, -scores[users]), axis=1)[:, :TOP]
    hits, gains = np.take_along_axis(test[users].toarray(), best, 1), 1 / np.log2(np.arange(2, TOP + 2))
    ideal = gains.cumsum()[np.minimum(test[users].sum(axis=1), TOP).astype(int) - 1]
    return hits.mean(), np.mean(hits @ gains / ideal)


def _tuned(fit, grid, X):
    held = X * (np.random.default_rng(1).random(X.shape) < 0.15)
    rest = scipy.sparse.csr_array(X - held)
    held = scipy.sparse.csr_array(held)
    return fit(X, *max(grid, key=lambda setting: _quality(fit(rest, *setting), rest, held)[1]))


FITS = {
    "trisplit": lambda X: np.asarray(ts.complete_matrix(X).x),
    "tuned EASE": functools.partial(_tuned, _ease, [(25 * 2.0**k,) for k in range(8)]),
    "tuned ALS": functools.partial(_tuned, _als, [*itertools.product((16, 64), (1, 10, 40), (1, 5))]),
    "popularity": lambda X: np.broadcast_to(X.sum(axis=0), X.shape),
}


def clicks(folder, out):
    rows = []
    for name, train, test in splits(folder):
        note(f"Clicks, {name}")
        users, items = (pd.Index(train[column].unique()) for column in ("UserId", "ItemId"))
        parts = []
        for part in (train, test):
            i, j = users.get_indexer(part["UserId"]), items.get_indexer(part["ItemId"])
            known = (i >= 0) & (j >= 0)
            parts.append(scipy.sparse.csr_array((np.ones(known.sum()), (i[known], j[known])), (len(users), len(items))))
        rows.append([name])
        for fit in FITS.values():
            started, scores = time.perf_counter(), fit(parts[0])
            seconds = duration(time.perf_counter() - started)
            rows[-1].append("{:.4f} / {:.4f} / {}".format(*_quality(scores, *parts), seconds))
    return markdown(["Precision at 10 / NDCG / time with tuning", *FITS], rows)


def everyone(folder, out):
    """Synthetic clicks: 20 for each of 100,000 users, on 2,000 items."""
    users, rng = np.repeat(np.arange(100_000), 20), np.random.default_rng(0)
    items = np.where(rng.random(len(users)) < 0.7, users % 20 + 20 * rng.integers(100, size=len(users)), 0)
    items = np.where(items, items, rng.integers(2000, size=len(users)))
    pairs = np.unique(np.column_stack([users, items]), axis=0).T
    result, *fit = with_peak_memory(lambda: ts.complete_matrix(ts.Ratings(*pairs, np.ones(pairs.shape[1]))))
    _, *listing = with_peak_memory(lambda: result.recommend_all(TOP))
    steps = {"`complete_matrix`": fit, "`recommend_all`": listing}
    rows = [[name, duration(seconds), f"{memory:.0f}"] for name, (seconds, memory) in steps.items()]
    return markdown(["100,000 users, 2,000 items", "Time", "MB added"], rows)
