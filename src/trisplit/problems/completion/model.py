"""A fitted completion: predictions, recommendations, and its file format."""

import json
import math
import os
import zipfile
from dataclasses import dataclass
from typing import Any

import numpy as np

from trisplit._atomic import replacing
from trisplit._checks import Array, Labelled, count, require_memory
from trisplit.problems.completion.low_rank import LowRank

FORMAT = "trisplit-completion-model"
VERSION = 1


def _places_in(ascending: Array, numbers: Array) -> Array:
    places = np.minimum(ascending.searchsorted(numbers), len(ascending) - 1)
    return np.where(ascending[places] == numbers, places, -1)


class Axis:
    """The rows, or the columns, that had observations: their identifiers, biases and factors."""

    def __init__(self, identifiers: Any, biases: Array, factors: Array) -> None:
        self.identifiers, self.biases, self.factors = identifiers, biases, factors

    def positions(self, wanted: Any) -> Array:
        """Where each identifier stands, in the shape of ``wanted``; −1 for an unseen one."""
        if isinstance(self.identifiers, np.ndarray):  # The data had no labels, so these are sorted numbers.
            numbers = np.asarray(wanted)
            if numbers.size and numbers.dtype.kind not in "iuf":
                raise TypeError("the data had no labels, so rows and columns must be given as numbers")
            return _places_in(self.identifiers, numbers)
        labels = wanted if isinstance(wanted, np.ndarray) else np.array(wanted, object)
        return np.asarray(self.identifiers.get_indexer(labels.ravel())).reshape(labels.shape)


@dataclass(eq=False, repr=False)
class CompletionModel:
    """Predicts mean + row bias + column bias + ⟨row factors, column factors⟩, clipped to the bounds.

    Get one from ``complete_matrix(…).model`` or :func:`load_model`.

    >>> import trisplit as ts
    >>> ratings = ts.Ratings(["ann", "ann", "bo"], ["tea", "jam", "tea"], [5, 1, 4])
    >>> [item for item, score in ts.complete_matrix(ratings, penalty=1.0).model.recommend("bo")]
    ['jam']
    """

    penalty: float
    rank: int
    bounds: tuple[float, float] | None
    _mean: float
    _unseen: float  # Added in the cells of an unseen row or column.
    _rows: Axis
    _columns: Axis
    _seen_starts: Array  # The observed cells, in CSR form, so that they are not recommended.
    _seen_columns: Array

    def __repr__(self) -> str:
        size = f"{len(self._rows.biases)} × {len(self._columns.biases)}"
        return f"CompletionModel({size}, rank={self.rank}, penalty={self.penalty:.6g})"

    def _low_rank(self) -> LowRank:
        return LowRank(self._rows.factors, self._columns.factors)

    def _finished(self, products: Array, i: Array, j: Array) -> Array:
        values = np.where((i >= 0) & (j >= 0), products, self._unseen) + self._mean
        values = values + np.where(i >= 0, self._rows.biases[i], 0) + np.where(j >= 0, self._columns.biases[j], 0)
        return np.asarray(values if self.bounds is None else np.clip(values, *self.bounds))

    def _grid(self, i: Array, j: Array) -> Array:
        require_memory(32 * len(i) * len(j), f"a dense {len(i):,} × {len(j):,} matrix")
        return self._finished(self._rows.factors[i] @ self._columns.factors[j].T, i[:, None], j)

    def _pairs(self, i: Array, j: Array) -> Array:
        products = self._low_rank().at(i.ravel(), j.ravel())
        return self._finished(products.reshape(i.shape), i, j)[()]

    def predict(self, rows: Any, columns: Any) -> Array:
        """The predictions for pairs of identifiers, which broadcast. An unseen one has no bias or factors."""
        try:
            i, j = np.broadcast_arrays(self._rows.positions(rows), self._columns.positions(columns))
        except ValueError:
            raise ValueError(f"rows has shape {np.shape(rows)}, but columns has {np.shape(columns)}") from None
        return self._pairs(i, j)

    def recommend(self, row: Any, n: int = 10, *, exclude_seen: bool = True) -> list[tuple[Any, float]]:
        """The n (column, prediction) pairs that score highest for one row, best first."""
        place, n = self._rows.positions([row]), count(n, "n")
        if place.shape != (1,):
            raise ValueError("row must be one identifier")
        return self._best_columns(int(place[0]), n, exclude_seen)

    def _best_columns(self, i: int, n: int, exclude_seen: bool) -> list[tuple[Any, float]]:
        columns = self._columns
        scores = columns.biases + (columns.factors @ self._rows.factors[i] if i >= 0 else 0)
        if i < 0 and not columns.biases.any():  # Without biases, the average row stands in.
            scores = columns.factors @ self._rows.factors.mean(axis=0)
        order = np.argsort(-scores, kind="stable")  # Unclipped, so that ties at a bound keep their order.
        if exclude_seen and i >= 0:
            order = order[~np.isin(order, self._seen_columns[self._seen_starts[i] : self._seen_starts[i + 1]])]
        best = order[:n]
        return list(zip(columns.identifiers[best].tolist(), self._grid(np.array([i]), best)[0].tolist()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, atomically and without pickle."""
        header: dict[str, Any] = {
            "format": FORMAT,
            "version": VERSION,
            "penalty": self.penalty,
            "rank": self.rank,
            "bounds": self.bounds and [bound if math.isfinite(bound) else None for bound in self.bounds],
            "mean": self._mean,
            "unseen": self._unseen,
        }
        arrays: dict[str, Any] = {"seen_starts": self._seen_starts, "seen_columns": self._seen_columns}
        for name, axis in (("row", self._rows), ("column", self._columns)):
            header[f"{name}_labelled"] = not isinstance(axis.identifiers, np.ndarray)
            header[f"{name}_ids"] = [_encoded(label) for label in axis.identifiers.tolist()]
            arrays |= {f"{name}_biases": axis.biases, f"{name}_factors": axis.factors}
        with replacing(path) as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def low_rank_of(model: CompletionModel) -> LowRank:
    return model._low_rank()


class ByText:
    """A model whose identifiers are matched by their text, since one file's 7 may be another's "7"."""

    def __init__(self, model: CompletionModel) -> None:
        self.axes = model._rows, model._columns
        self.at, self.best_columns = model._pairs, model._best_columns

    def places(self, axis: int, identifiers: Labelled) -> Array:
        import pandas as pd

        codes, distinct = pd.factorize(np.asarray(identifiers))
        known = {str(identifier): place for place, identifier in enumerate(self.axes[axis].identifiers.tolist())}
        return np.asarray(np.array([known.get(str(identifier), -1) for identifier in distinct])[codes])


def _encoded(label: Any) -> Any:
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, str | int | float):
        return label
    if type(label).__name__ == "Timestamp":
        return {"timestamp": label.isoformat()}
    raise TypeError(f"the identifier {label!r} cannot be saved; use text, numbers or timestamps")


def _decoded_axis(name: str, header: dict[str, Any], arrays: Any) -> Axis:
    identifiers: Any = header[f"{name}_ids"]
    if header[f"{name}_labelled"]:
        import pandas as pd

        identifiers = pd.Index([pd.Timestamp(i["timestamp"]) if isinstance(i, dict) else i for i in identifiers])
    else:
        identifiers = np.array(identifiers, np.int64)
    axis = Axis(identifiers, arrays[f"{name}_biases"], arrays[f"{name}_factors"])
    if not len(identifiers) == len(axis.biases) == len(axis.factors) or axis.factors.ndim != 2:
        raise ValueError(f"its {name} arrays differ in length")
    return axis


def load_model(path: str | os.PathLike[str]) -> CompletionModel:
    """Read a model that :meth:`CompletionModel.save` wrote. Nothing in the file is executed.

    >>> import os, tempfile, trisplit as ts
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ts.complete_matrix([[2.0, 2.0], [2.0, 2.0]], penalty=1.0).save(os.path.join(folder, "m.npz"))
    ...     float(load_model(os.path.join(folder, "m.npz")).predict(0, 1))
    2.0
    """
    with open(path, "rb") as file:
        try:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is not a zip archive, or is cut short")
            file.seek(0)
            arrays = np.load(file, allow_pickle=False)
            header = json.loads(arrays["header"].tobytes())
            if header["format"] != FORMAT:
                raise ValueError(f"its format is {header['format']!r}")
            if header["version"] != VERSION:
                raise ValueError(f"it has format version {header['version']}, which needs a newer trisplit")
            rows, columns = (_decoded_axis(name, header, arrays) for name in ("row", "column"))
            if rows.factors.shape[1] != columns.factors.shape[1] or len(arrays["seen_starts"]) != len(rows.biases) + 1:
                raise ValueError("its arrays do not fit together")
            low, high = header["bounds"] or (None, None)
            bounds = header["bounds"] and (-math.inf if low is None else low, math.inf if high is None else high)
            scalars = header["penalty"], header["rank"], bounds, header["mean"], header["unseen"]
            return CompletionModel(*scalars, rows, columns, arrays["seen_starts"], arrays["seen_columns"])
        except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{os.fspath(path)} cannot be read as a trisplit model: {error}") from None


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

    def _places(self, index: Any, axis: int) -> Array:
        size = self.shape[axis]
        numbers = np.arange(*index.indices(size)) if isinstance(index, slice) else np.asarray(index)
        if numbers.dtype.kind not in "iu" or ((numbers < -size) | (numbers >= size)).any():
            raise IndexError(f"axis {axis} takes a slice, or integers below {size}")
        return _places_in(self._kept[axis], numbers % size)

    def __getitem__(self, index: Any) -> Any:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        i, j, model = self._places(rows, 0), self._places(columns, 1), self._model
        if isinstance(rows, slice) or isinstance(columns, slice):
            return model._grid(i.ravel(), j.ravel()).reshape(i.shape + j.shape)
        return model._pairs(*np.broadcast_arrays(i, j))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self[:, :], dtype)
