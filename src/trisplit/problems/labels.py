"""Matching pandas labels by name."""

import re
from collections.abc import Collection
from typing import Any

from trisplit._frames import as_vector, is_pandas, with_labels

_IDENTIFIER = re.compile(r"(?i:(.*[ _.-])?id|unnamed: 0)|.*[a-z](Id|ID)")


def names_identifiers(name: object) -> bool:
    """Whether a column of this name holds codes, however much they look like numbers."""
    return bool(_IDENTIFIER.fullmatch(str(name)))


def listed(labels: Collection[Any], most: int = 5) -> str:
    shown = ", ".join(str(label) for label in list(labels)[:most])
    return shown if len(labels) <= most else f"{shown} and {len(labels) - most:,} more"


def require_unique(labels: Any, name: str) -> None:
    if not labels.is_unique:
        raise ValueError(f"{name} repeats the label(s) {listed(labels[labels.duplicated()].unique())}")


def require_same(given: Any, wanted: Any, name: str) -> None:
    require_unique(given, name)
    absent, extra = wanted.difference(given, sort=False), given.difference(wanted, sort=False)
    if len(absent) or len(extra):
        faults = [f"{what} {listed(labels)}" for what, labels in (("lacks", absent), ("has", extra)) if len(labels)]
        raise ValueError(f"the labels of {name} do not match: it {' and '.join(faults)}")


def is_default_index(labels: Any) -> bool:
    return list(labels) == list(range(len(labels)))


def square_in_order(matrix: Any, labels: Any, name: str) -> Any:
    """A frame with its rows and columns in the order of ``labels``. Anything unlabelled goes by position."""
    matrix = with_labels(matrix)
    if labels is None or not is_pandas(matrix) or matrix.ndim != 2:
        return matrix
    for axis in ("columns", "index"):
        given = getattr(matrix, axis)
        if not given.equals(labels) and not (is_default_index(given) and set(given) != set(labels)):
            require_same(given, labels, name)
            matrix = matrix.reindex(**{axis: labels})
    return matrix


def vector_in_order(vector: Any, labels: Any, name: str) -> Any:
    vector = as_vector(vector)
    if labels is None or not is_pandas(vector) or vector.ndim != 1:
        return vector
    require_same(vector.index, labels, name)
    return vector.reindex(labels)
