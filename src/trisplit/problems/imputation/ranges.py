"""The values that each column can take, and the scale on which it is modelled."""

from typing import NamedTuple

import numpy as np

from trisplit._checks import Array

_MOST_CLASSES, _CELLS_PER_CLASS = 12, 3  # Whole numbers that are so few, and repeat so often, are classes.
_SKEWED, _WIDE = 1.5, 30  # A column with this skewness, whose largest is this many times its least, is of amounts.
_FEWEST_CELLS = 20  # To judge a skewness by.


def _skewness(values: Array) -> float:
    centred = values / values.max() - np.mean(values / values.max())
    return float(np.mean(centred**3) / (np.std(centred) ** 3 or 1.0))


def _are_amounts(values: Array) -> bool:
    """Whether they are positive, and far more even in their logarithms."""
    if len(values) < _FEWEST_CELLS or not 0 < _WIDE * values.min() < values.max():
        return False
    skewness = _skewness(values)
    return skewness > _SKEWED and abs(_skewness(np.log(values / values.min()))) < skewness / 2


class Ranges(NamedTuple):
    least: Array
    most: Array
    is_logarithmic: Array
    classes: dict[int, Array]

    @staticmethod
    def of(table: Array) -> "Ranges":
        seen, classes = [column[~np.isnan(column)] for column in table.T], {}
        for place, values in enumerate(seen):
            levels = np.unique(values)
            if 0 < len(levels) <= min(_MOST_CLASSES, len(values) / _CELLS_PER_CLASS) and not (levels % 1).any():
                classes[place] = levels
        is_logarithmic = np.array([place not in classes and _are_amounts(values) for place, values in enumerate(seen)])
        least, most = np.array([(values.min(), values.max()) if len(values) else (0, 0) for values in seen]).T
        return Ranges(least, most, is_logarithmic, classes)

    def evened(self, table: Array) -> Array:
        """With amounts as their logarithms. In a new row, one that is not positive counts as the least."""
        evened, amounts = table.astype(float), table[:, self.is_logarithmic]
        evened[:, self.is_logarithmic] = np.log(np.where(amounts <= 0, self.least[self.is_logarithmic], amounts))
        return evened

    def possible(self, evened: Array) -> Array:
        """The nearest values that the columns can take, in their own units."""
        values = evened.copy()
        with np.errstate(over="ignore"):
            values[:, self.is_logarithmic] = np.exp(values[:, self.is_logarithmic])
        for place, levels in self.classes.items():
            values[:, place] = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values[:, place])]
        return np.asarray(np.clip(values, self.least, self.most))
