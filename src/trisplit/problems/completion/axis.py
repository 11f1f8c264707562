"""What a model knows about its rows, or about its columns."""

import functools
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array, Labelled
from trisplit._errors import DataWarning, warn
from trisplit._frames import as_pandas
from trisplit.problems.completion.features import Encoding

_LOOKED_AT = 20  # Unseen identifiers that are compared with the known ones by their text.


def places_in(ascending: Array, numbers: Array) -> Array:
    places = np.minimum(ascending.searchsorted(numbers), len(ascending) - 1)
    return np.where(ascending[places] == numbers, places, -1)


def text_of(identifier: object) -> str:
    is_whole = isinstance(identifier, float) and identifier.is_integer()
    return f"{identifier:.0f}" if is_whole else str(identifier).strip()


@dataclass
class Expectation:
    """What the prior expects of a row's factors before its values are seen.

    Their mean is the mean of its columns' ``hints``, and then its features, times ``weights``. Their spread around
    that is unit·count^power.
    """

    unit: float
    power: float
    hints: Array
    weights: Array
    encoding: Encoding

    @staticmethod
    def plain(others: int, width: int) -> "Expectation":
        return Expectation(1.0, 0.0, np.zeros((others, 0)), np.zeros((0, width)), Encoding([], [], [], False))


@dataclass
class Axis:
    identifiers: Labelled  # A pandas Index; or, if the data had no labels, sorted numbers.
    biases: Array
    factors: Array
    expectation: Expectation
    typical: Array | None = None  # The factors of an unseen one, if not 0.

    @functools.cached_property
    def by_text(self) -> dict[str, int]:
        return {text_of(identifier): place for place, identifier in enumerate(self.identifiers.tolist())}

    def factors_at(self, places: Array) -> Array:
        factors = self.factors[places]
        factors[places < 0] = 0 if self.typical is None else self.typical
        return factors

    def places_by_text(self, identifiers: Labelled) -> Array:
        """For files, in one of which 7 may be what "7" is in another."""
        import pandas as pd

        codes, distinct = pd.factorize(np.asarray(identifiers))
        return np.asarray(np.array([self.by_text.get(text_of(identifier), -1) for identifier in distinct])[codes])

    def positions(self, wanted: Labelled) -> Array:
        """Where each identifier stands, in the shape of ``wanted``; −1 for an unseen one."""
        wanted = as_pandas(wanted)
        if isinstance(self.identifiers, np.ndarray):
            numbers = np.asarray(wanted)
            if numbers.size and numbers.dtype.kind not in "iuf":
                raise TypeError("the data had no labels, so rows and columns must be given as numbers")
            return places_in(self.identifiers, numbers)
        labels = wanted if isinstance(wanted, np.ndarray) else np.array(wanted, object)
        places = np.asarray(self.identifiers.get_indexer(labels.ravel()))
        for label in labels.ravel()[places < 0][:_LOOKED_AT].tolist():
            if (place := self.by_text.get(text_of(label))) is not None:
                known = self.identifiers[place : place + 1].tolist()[0]
                warn(
                    f"the identifier {label!r} is taken as unseen, but the model knows {known!r}; "
                    f"is its type {type(label).__name__} where it should be {type(known).__name__}?",
                    DataWarning,
                )
                break
        return places.reshape(labels.shape)
