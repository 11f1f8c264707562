"""Several arrays as one vector."""

import math
from collections.abc import Sequence

import numpy as np

from trisplit._checks import Array, Shape


class Layout:
    """Arrays of several shapes, stored end to end in one vector."""

    def __init__(self, shapes: Sequence[Shape]) -> None:
        ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
        self.slices = [slice(start, end) for start, end in zip([0, *ends], ends)]
        self.shapes, self.size = shapes, ends[-1]

    def split(self, vector: Array) -> list[Array]:
        return [vector[place].reshape(shape) for place, shape in zip(self.slices, self.shapes)]

    @staticmethod
    def join(arrays: Sequence[Array]) -> Array:
        return arrays[0].ravel() if len(arrays) == 1 else np.concatenate([array.ravel() for array in arrays])
