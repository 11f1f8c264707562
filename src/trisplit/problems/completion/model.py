"""A fitted completion, as users hold it."""

import os

import numpy as np

from trisplit._checks import Array, Labelled, MatrixLike, count, require_memory
from trisplit.problems.completion import storage
from trisplit.problems.completion.axis import places_in
from trisplit.problems.completion.extension import extended
from trisplit.problems.completion.features import as_table
from trisplit.problems.completion.fitted import Fitted
from trisplit.problems.completion.observations import observations_from


class Recommendation(tuple[Labelled, float]):
    """A pair of an ``item`` and its ``prediction``, which also has its ``relevance``."""

    item: Labelled
    prediction: float
    relevance: float

    def __new__(cls, item: Labelled, prediction: float, relevance: float) -> "Recommendation":
        pair = super().__new__(cls, (item, prediction))
        pair.item, pair.prediction, pair.relevance = item, prediction, relevance
        return pair

    def __getnewargs__(self) -> tuple[Labelled, float, float]:
        return self.item, self.prediction, self.relevance


def _checked_order(by: str) -> str:
    if by not in ("prediction", "relevance"):
        raise ValueError(f'by must be "prediction" or "relevance", not {by!r}')
    return by


def recommendations(fitted: Fitted, users: Labelled, places: Array, n: int, by: str, exclude_seen: bool) -> Labelled:
    import pandas as pd

    shape = len(places), min(n, len(fitted.columns.biases))
    require_memory(64 * shape[0] * shape[1], f"{shape[1]:,} recommendations for each of {shape[0]:,} users")
    columns, figures = np.full(shape, -1), np.zeros((2, *shape))
    for row, best in enumerate(fitted.best_columns(places, n, by, exclude_seen)):
        found = slice(len(best.columns))
        columns[row, found], figures[:, row, found] = best.columns, (best.predictions, best.relevance)
    is_filled = columns >= 0
    names = {"user": users[is_filled.nonzero()[0]], "item": fitted.columns.identifiers[columns[is_filled]]}
    return pd.DataFrame(names | {"prediction": figures[0, is_filled], "relevance": figures[1, is_filled]})


class CompletionModel:
    """Predicts mean + row bias + column bias + ⟨row factors, column factors⟩, clipped to the bounds.

    For clicks it predicts a score for how likely each is.
    Get one from ``complete_matrix(…).model`` or :func:`load_model`.

    >>> import trisplit as ts
    >>> ratings = ts.Ratings(["ann", "ann", "bo"], ["tea", "jam", "tea"], [5, 1, 4])
    >>> [item for item, score in ts.complete_matrix(ratings, penalty=1.0).model.recommend("bo")]
    ['jam']
    """

    prior: str
    penalty: float
    rank: int
    bounds: tuple[float, float] | None

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self.prior, self.penalty, self.rank, self.bounds = fitted.prior, fitted.penalty, fitted.rank, fitted.bounds

    def __repr__(self) -> str:
        size = f"{len(self._fitted.rows.biases)} × {len(self._fitted.columns.biases)}"
        return f"CompletionModel({size}, rank={self.rank}, penalty={self.penalty:.6g}, prior={self.prior!r})"

    def predict(self, rows: Labelled, columns: Labelled) -> Array:
        """The predictions for pairs of identifiers, which broadcast. An unseen one has no bias or factors."""
        fitted = fitted_of(self)
        try:
            i, j = np.broadcast_arrays(fitted.rows.positions(rows), fitted.columns.positions(columns))
        except ValueError:
            raise ValueError(f"rows has shape {np.shape(rows)}, but columns has {np.shape(columns)}") from None
        return fitted.at(i, j)

    def recommend(
        self, row: Labelled, n: int = 10, *, exclude_seen: bool = True, by: str = "prediction"
    ) -> list[tuple[Labelled, float]]:
        """The n best (column, prediction) pairs for one row, best first.

        ``by="relevance"`` ranks by how likely the row is to pick the column, times how far the prediction
        is above the lower bound. That makes a much better top ten than the prediction alone. Each pair has that
        score as ``.relevance``. For clicks the two are the same.
        """
        fitted, place = fitted_of(self), self._fitted.rows.positions([row])
        if place.shape != (1,):
            raise ValueError("row must be one identifier")
        best = next(fitted.best_columns(place, count(n, "n"), _checked_order(by), exclude_seen))
        parts = fitted.columns.identifiers[best.columns], best.predictions, best.relevance
        return [Recommendation(*each) for each in zip(*(part.tolist() for part in parts))]

    def recommend_all(self, n: int = 10, *, exclude_seen: bool = True, by: str = "prediction") -> Labelled:
        """What :meth:`recommend` gives each row, as a frame of ``user``, ``item``, ``prediction`` and ``relevance``.

        It works on a batch of rows at a time, so it needs little memory beside the frame.
        """
        fitted = fitted_of(self)
        every = np.arange(len(fitted.rows.biases))
        return recommendations(fitted, fitted.rows.identifiers, every, count(n, "n"), _checked_order(by), exclude_seen)

    def similar(self, item: Labelled, n: int = 10) -> list[tuple[Labelled, float]]:
        """The n (column, score) pairs that are most like this column, nearest first. A score is a cosine."""
        place = self._fitted.columns.positions([item])
        if place.shape != (1,) or place[0] < 0:
            raise ValueError(f"the model knows no item {item!r}")
        scores = self._fitted.similarities(int(place[0]))
        order = np.argsort(-scores, kind="stable")
        best = order[order != place[0]][: count(n, "n")]
        return list(zip(self._fitted.columns.identifiers[best].tolist(), scores[best].tolist()))

    def extend(
        self, data: MatrixLike = None, *, row_features: Labelled = None, column_features: Labelled = None
    ) -> "CompletionModel":
        """A new model that also knows these rows, columns and cells, without a refit.

        Each row with new cells, and each new column, gets the bias and factors that are optimal given
        all the others. The features are those of new rows or columns, if the model was fitted with such.

        >>> import trisplit as ts
        >>> model = ts.complete_matrix([[5.0, 1.0], [1.0, 5.0]], penalty=0.1).model
        >>> model.extend(ts.Ratings([2], [0], [5.0])).predict(2, [0, 1]).round(0)
        array([5., 1.])
        """
        given = (row_features, "row_features"), (column_features, "column_features")
        rows, columns = (None if table is None else as_table(table, name) for table, name in given)
        if data is None and rows is None and columns is None:
            raise ValueError("extend needs data, or the features of new rows or columns")
        return CompletionModel(
            extended(fitted_of(self), None if data is None else observations_from(data), (rows, columns))
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, atomically and without pickle."""
        storage.write(fitted_of(self), path)


def fitted_of(model: CompletionModel) -> Fitted:
    model._fitted.bounds = model.bounds  # Users may change these.
    return model._fitted


def load_model(path: str | os.PathLike[str]) -> CompletionModel:
    """Read a model that :meth:`CompletionModel.save` wrote. Nothing in the file is executed.

    Parameters
    ----------
    path
        The model's file, of any version.

    Returns
    -------
    CompletionModel
        Ready to predict.

    Examples
    --------
    >>> import os, tempfile, trisplit as ts
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ts.complete_matrix([[2.0, 2.0], [2.0, 2.0]], penalty=1.0).save(os.path.join(folder, "m.npz"))
    ...     float(load_model(os.path.join(folder, "m.npz")).predict(0, 1))
    2.0
    """
    return CompletionModel(storage.read(path))


class CompletedMatrix:
    """A completed matrix too large to hold. Index it like an array, or convert it with ``numpy.asarray``.

    >>> import scipy.sparse, trisplit as ts
    >>> data = scipy.sparse.coo_array(([5.0], ([0], [0])), shape=(10**5, 10**5))
    >>> ts.complete_matrix(data, penalty=2.0, biases=False).x[0, :2].round(2)
    array([3., 0.])
    """

    ndim = 2

    def __init__(self, model: CompletionModel, shape: tuple[int, int], kept_rows: Array, kept_columns: Array) -> None:
        self._model, self.shape, self._kept = model, shape, (kept_rows, kept_columns)

    def __repr__(self) -> str:
        return f"CompletedMatrix({self.shape[0]} × {self.shape[1]})"

    def _places(self, index: Labelled, axis: int) -> Array:
        size = self.shape[axis]
        numbers = np.arange(*index.indices(size)) if isinstance(index, slice) else np.asarray(index)
        if numbers.dtype.kind not in "iu" or ((numbers < -size) | (numbers >= size)).any():
            raise IndexError(f"axis {axis} takes a slice, or integers below {size}")
        return places_in(self._kept[axis], numbers % size)

    def __getitem__(self, index: Labelled) -> Labelled:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        i, j, model = self._places(rows, 0), self._places(columns, 1), fitted_of(self._model)
        if isinstance(rows, slice) or isinstance(columns, slice):
            return model.grid(i.ravel(), j.ravel()).reshape(i.shape + j.shape)
        return model.at(*np.broadcast_arrays(i, j))

    def __array__(self, dtype: Labelled = None, copy: Labelled = None) -> Array:
        return np.asarray(self[:, :], dtype)
