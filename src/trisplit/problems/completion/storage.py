"""The model file: a NumPy archive with a JSON header, read without pickle."""

import dataclasses
import json
import math
import os
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from trisplit._atomic import replacing
from trisplit._checks import Array, Labelled
from trisplit.problems.completion.axis import Axis, Expectation
from trisplit.problems.completion.clicks import PRIOR, Clicked
from trisplit.problems.completion.features import Encoding
from trisplit.problems.completion.fitted import Fitted

FORMAT = "trisplit-completion-model"
VERSION = 3


def _encoded(label: Labelled) -> object:
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, str | int | float):
        return label
    if type(label).__name__ == "Timestamp":
        return {"timestamp": label.isoformat()}
    raise TypeError(f"the identifier {label!r} cannot be saved; use text, numbers or timestamps")


def write(model: Fitted, path: str | os.PathLike[str]) -> None:
    header: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "prior": model.prior,
        "penalty": model.penalty,
        "rank": model.rank,
        "bounds": model.bounds and [bound if math.isfinite(bound) else None for bound in model.bounds],
        "biases": model.has_biases,
        "balanced": model.is_balanced,
        "mean": model.mean,
        "unseen": model.unseen,
    }
    arrays: dict[str, Any] = {
        "seen_starts": model.seen_starts,
        "seen_columns": model.seen_columns,
        "tastes": model.tastes(),
        "open_columns": model.open_columns,
    }
    for name, axis in (("row", model.rows), ("column", model.columns)):
        expected = axis.expectation
        header[f"{name}_labelled"] = not isinstance(axis.identifiers, np.ndarray)
        header[f"{name}_ids"] = [_encoded(label) for label in axis.identifiers.tolist()]
        header[f"{name}_prior"] = {
            "unit": expected.unit,
            "power": expected.power,
            "features": dataclasses.asdict(expected.encoding),
        }
        parts = {"biases": axis.biases, "factors": axis.factors, "hints": expected.hints, "weights": expected.weights}
        parts |= {} if axis.typical is None else {"typical": axis.typical}
        arrays |= {f"{name}_{part}": array for part, array in parts.items()}
    with replacing(path) as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def _expectation(
    name: str, others: int, width: int, header: dict[str, Any], arrays: Mapping[str, Array]
) -> Expectation:
    if header["version"] == 1:
        return Expectation.plain(others, width)
    stored, hints, weights = header[f"{name}_prior"], arrays[f"{name}_hints"], arrays[f"{name}_weights"]
    encoding = Encoding.read(stored["features"])
    if len(hints) != others or weights.shape != (hints.shape[-1] + len(encoding.columns) + encoding.constant, width):
        raise ValueError(f"its {name} prior does not fit its factors")
    return Expectation(stored["unit"], stored["power"], hints, weights, encoding)


def _axis(name: str, other: str, header: dict[str, Any], arrays: Mapping[str, Array]) -> Axis:
    identifiers, biases, factors = header[f"{name}_ids"], arrays[f"{name}_biases"], arrays[f"{name}_factors"]
    if header[f"{name}_labelled"]:
        import pandas as pd

        identifiers = pd.Index([pd.Timestamp(i["timestamp"]) if isinstance(i, dict) else i for i in identifiers])
    else:
        identifiers = np.array(identifiers, np.int64)
    if not len(identifiers) == len(biases) == len(factors) or factors.ndim != 2:
        raise ValueError(f"its {name} arrays differ in length")
    if (typical := arrays.get(f"{name}_typical")) is not None and typical.shape != factors.shape[1:]:
        raise ValueError(f"its typical {name} does not fit its factors")
    expectation = _expectation(name, len(header[f"{other}_ids"]), factors.shape[1], header, arrays)
    return Axis(identifiers, biases, factors, expectation, typical)


def _fitted(arrays: Mapping[str, Array]) -> Fitted:
    header = json.loads(arrays["header"].tobytes())
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] not in range(1, VERSION + 1):
        raise ValueError(f"it has format version {header['version']}, which needs a newer trisplit")
    rows, columns = _axis("row", "column", header, arrays), _axis("column", "row", header, arrays)
    starts, seen, tastes = arrays["seen_starts"], arrays["seen_columns"], arrays.get("tastes")
    fits = rows.factors.shape[1] == columns.factors.shape[1] and len(starts) == len(rows.biases) + 1
    fits = fits and starts[0] == 0 and starts[-1] == len(seen) and (np.diff(starts) >= 0).all()
    still_open = arrays.get("open_columns", np.zeros(0, np.intp))
    if not (
        fits
        and all(((places >= 0) & (places < len(columns.biases))).all() for places in (seen, still_open))
        and (tastes is None or len(tastes) == len(columns.biases))
    ):
        raise ValueError("its arrays do not fit together")
    low, high = header["bounds"] or (None, None)
    bounds = header["bounds"] and (-math.inf if low is None else low, math.inf if high is None else high)
    # Version 1 has only the plain prior, and its biases are all 0 if it was fitted without.
    has_biases = header.get("biases", bool(header["mean"] or rows.biases.any() or columns.biases.any()))
    scalars = header.get("prior", "plain"), header["penalty"], header["rank"], bounds, has_biases
    if scalars[0] == PRIOR and tastes is None:
        raise ValueError("it lacks the model of clicks")
    return (Clicked if scalars[0] == PRIOR else Fitted)(
        *scalars,
        header["mean"],
        header["unseen"],
        rows,
        columns,
        starts,
        seen,
        header.get("balanced", False),
        tastes,
        still_open,
    )


def read(path: str | os.PathLike[str]) -> Fitted:
    with open(path, "rb") as file:
        try:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is not a zip archive, or is damaged or cut short")
            file.seek(0)
            return _fitted(np.load(file, allow_pickle=False))
        except MemoryError:
            raise
        except Exception as error:  # The zip and .npy readers raise errors of many kinds.
            cause = error if type(error) is ValueError else f"it is damaged or cut short ({error})"
            raise ValueError(f"{os.fspath(path)} cannot be read as a trisplit model: {cause}") from None
