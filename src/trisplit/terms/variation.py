"""Penalties on differences between neighbouring entries."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse

from trisplit._checks import (
    Array,
    Entries,
    Shape,
    count,
)
from trisplit._compiled import compiled
from trisplit.linalg.derivatives import Jacobian, averaging
from trisplit.linalg.linear_maps import LinearMap, along_axis, differences, selecting
from trisplit.terms.base import Composition, Expression, Sum, conjugate_by_rows
from trisplit.terms.complex import OfModuli, Whole
from trisplit.terms.composition import Composed
from trisplit.terms.conic import AffineArray, ConicModel, Epigraph
from trisplit.terms.entrywise import L1
from trisplit.terms.function import Conjugacy, StepSize
from trisplit.terms.norms import Weighted, shrink_derivative


@compiled
def _taut_strings(rows: Array, reach: float, result: Array) -> Array:
    """The exact 1-D total-variation prox of each row, segment by segment. Returns the rows it gave up on.

    A segment grows while some level keeps its running residual within ±reach (Condat, 2013). That is
    quick on real signals but quadratic at worst, so the work on a row is capped.
    """
    size = rows.shape[1]
    abandoned = np.zeros(rows.shape[0], np.bool_)
    inverse: Array = 1 / np.arange(1.0, size + 1)
    for r in range(rows.shape[0]):
        v, start, carried, work = rows[r], 0, 0.0, 0
        while start < size and not abandoned[r]:
            total, low, high, low_end, high_end = carried, -np.inf, np.inf, start, start
            for i in range(start, size):
                total += v[i]
                slack = reach if i < size - 1 else 0.0
                floor, ceiling = (total - slack) * inverse[i - start], (total + slack) * inverse[i - start]
                if ceiling < low or floor > high:
                    break
                low_end, high_end = (i if floor >= low else low_end), (i if ceiling <= high else high_end)
                low, high = max(low, floor), min(high, ceiling)
            level, end, carried = (low, low_end, reach) if ceiling <= low else (high, high_end, -reach)
            for j in range(start, end + 1):
                result[r, j] = level
            work += i - start
            start, abandoned[r] = end + 1, work > 30 * size
    return abandoned


@compiled
def _denoise_rows(rows: Array, reach: float) -> Array:
    """The same prox in linear time whatever the input, at about twice the usual cost.

    Dynamic programming (Johnson, 2013): the derivative of the cost-to-go is piecewise linear, and is
    kept as a double-ended queue of knots. Each entry clips it to ±reach and adds one linear piece.
    """
    size = rows.shape[1]
    result = np.empty_like(rows)
    queue: Array = np.empty((3, 2 * size))
    knot, slope_jump, offset_jump = queue[0], queue[1], queue[2]
    floor: Array = np.empty(size)
    ceiling: Array = np.empty(size)
    for r in range(rows.shape[0]):
        v: Array = rows[r]
        first, last = size, size - 1
        edge = 0.0
        for i in range(size):
            slope, offset = 1.0, -v[i] - edge
            level = -reach if i < size - 1 else 0.0
            while first <= last and slope * knot[first] + offset < level:
                slope += slope_jump[first]
                offset += offset_jump[first]
                first += 1
            floor[i] = (level - offset) / slope
            if i == size - 1:
                break
            top_slope, top_offset = 1.0, -v[i] + edge
            while first <= last and top_slope * knot[last] + top_offset > reach:
                top_slope -= slope_jump[last]
                top_offset -= offset_jump[last]
                last -= 1
            ceiling[i] = (reach - top_offset) / top_slope
            first -= 1
            last += 1
            knot[first], slope_jump[first], offset_jump[first] = floor[i], slope, offset + reach
            knot[last], slope_jump[last], offset_jump[last] = ceiling[i], -top_slope, reach - top_offset
            edge = reach
        value = floor[size - 1]
        result[r, size - 1] = value
        for i in range(size - 2, -1, -1):
            value = min(max(value, floor[i]), ceiling[i])
            result[r, i] = value
    return result


class AxisVariation(Weighted):
    """Total variation along one axis, whose prox is exact."""

    def __init__(self, weight: float, axis: int) -> None:
        super().__init__(weight)
        self.axis = axis

    def __repr__(self) -> str:
        return f"TotalVariation[axis {self.axis}]"

    def value_at(self, x: Array) -> float:
        return self.weight * float(np.abs(np.diff(x, axis=self.axis)).sum())

    def prox_at(self, v: Array, step: StepSize) -> Array:
        lines = v.swapaxes(self.axis, -1)
        rows = np.ascontiguousarray(lines).reshape(-1, lines.shape[-1])
        # Past this reach every row is flat, and a larger one would only cost digits.
        reach = min(float(step * self.weight), rows.shape[1] * float(rows.max() - rows.min()))
        result = np.empty_like(rows)
        abandoned = _taut_strings(rows, reach, result)
        if abandoned.any():
            result[abandoned] = _denoise_rows(rows[abandoned], reach)
        return np.ascontiguousarray(result.reshape(lines.shape).swapaxes(self.axis, -1))

    def conjugate_near(self, y: Array) -> Conjugacy:
        return conjugate_by_rows(self._rows(y.shape), y)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        places = np.arange(v.size).reshape(v.shape)
        return averaging(self.prox_at(v, step).swapaxes(self.axis, -1), places.swapaxes(self.axis, -1))

    def _rows(self, shape: Shape) -> Composition:
        all_but_last = (*[slice(None)] * self.axis, slice(-1))
        return Composition(L1(self.weight), differences(shape, self.axis), lambda y: -y.cumsum(self.axis)[all_but_last])

    def _on_rows(self) -> Expression:
        return AxisVariation(self.weight, 1)


def _shortened(vectors: Array, limit: float) -> Array:
    """The vectors along the first axis, each cut to this length."""
    factors = np.einsum("i...,i...->...", vectors, vectors)
    np.maximum(np.sqrt(factors, out=factors), limit or 1.0, out=factors)
    return np.asarray(vectors * np.divide(limit, factors, out=factors))


class _PixelLengths(Weighted):
    """The sum of the Euclidean lengths of the vectors along the first axis."""

    takes_single = True

    def __repr__(self) -> str:
        return "TotalVariation[isotropic]"

    def value_at(self, x: Array) -> float:
        return self.weight * float(np.sqrt(np.einsum("i...,i...->...", x, x)).sum())

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return np.asarray(v - _shortened(v, float(step * self.weight)))

    def conjugate_near(self, y: Array) -> Conjugacy:
        return _shortened(y, self.weight), 0.0

    def conjugate_prox(self, v: Array, step: float) -> Array:
        return self.conjugate_near(v)[0]

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        members = np.arange(v.size).reshape(len(v), -1).T.ravel()
        return shrink_derivative(v.size, members, np.full(v[0].size, len(v)), v.ravel()[members], step * self.weight)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        lengths = model.variables(z.shape[1:])
        model.second_order(lengths, z.moveaxis(0, -1))
        return self.weight * lengths


def _image_gradient(shape: Shape, axes: Sequence[int]) -> LinearMap:
    """Forward differences along these axes, with 0 past the last entry."""
    size = math.prod(shape)
    # On flattened arrays each is one long subtraction, which wraps around at the last entries.
    strides = [math.prod(shape[axis + 1 :]) for axis in axes]
    lasts = [(*[slice(None)] * axis, -1) for axis in axes]

    def forward(x: Array) -> Array:
        flat, result = x.ravel(), np.empty((len(axes), *shape), x.dtype)
        for layer, stride, last in zip(result, strides, lasts):
            np.subtract(flat[stride:], flat[:-stride], out=layer.ravel()[:-stride])
            layer[last] = 0
        return result

    def adjoint(y: Array) -> Array:
        total = np.zeros(size, y.dtype)
        for layer, stride, last in zip(y, strides, lasts):
            if layer[last].any():
                layer = layer.copy()
                layer[last] = 0
            total -= layer.ravel()
            total[stride:] += layer.ravel()[:-stride]
        return total.reshape(shape)

    def entries() -> Entries:
        lines = [differences((shape[axis],), 0).matrix for axis in axes]
        padded = [scipy.sparse.vstack([line, scipy.sparse.csr_array((1, line.shape[1]))]) for line in lines]
        return scipy.sparse.vstack([along_axis(line, shape, axis) for axis, line in zip(axes, padded)])

    K = LinearMap(forward, adjoint, shape, (len(axes), *shape), norm_bound=2 * math.sqrt(len(axes)), entries=entries)
    neighbours = np.full(shape, 2.0 * len(axes))
    for axis in axes:
        neighbours.swapaxes(0, axis)[[0, -1]] -= 1
    K.squares, K.is_stencil, K.alternates = neighbours.ravel(), True, True
    return K


class _FromParts(Weighted):
    """A term that is defined by its parts, which depend on the variable's shape."""

    proximable = False

    def value_at(self, x: Array) -> float:
        return float(sum(part.value_at(x) for part in self._parts(x.shape)))


class TotalVariation(_FromParts):
    """weight·Σ |x[i + 1] − x[i]| over the ``axes``, by default all; with ``isotropic``, Σ of the gradient's length.

    For a colour image of shape (height, width, 3), take ``axes=(0, 1)``.

    Parameters
    ----------
    weight
        A non-negative number.
    isotropic
        Whether the differences along the axes count by their joint length.
    axes
        The axes to take differences along.

    Examples
    --------
    >>> TotalVariation().prox([0.0, 3.0], 1.0)
    array([1., 2.])
    >>> TotalVariation(axes=1)([[0.0, 3.0], [9.0, 8.0]])
    4.0
    """

    def __init__(
        self, weight: float = 1.0, *, isotropic: bool = False, axes: int | Iterable[int] | None = None
    ) -> None:
        super().__init__(weight)
        self.isotropic = bool(isotropic)
        given = axes if axes is None or isinstance(axes, Iterable) else [axes]
        self.axes = None if given is None else tuple(count(axis, "axes", minimum=-64) for axis in given)

    def _check_shape(self, shape: Shape) -> None:
        axes = self.axes or ()
        if not all(-len(shape) <= axis < len(shape) for axis in axes):
            raise ValueError(f"axes is {axes}, but the variable has shape {shape}")
        if len({axis % len(shape) for axis in axes}) < len(axes):
            raise ValueError(f"axes is {axes}, which names an axis twice")

    def _long_axes(self, shape: Shape) -> list[int]:
        chosen = range(len(shape)) if self.axes is None else sorted(axis % len(shape) for axis in self.axes)
        return [axis for axis in chosen if shape[axis] > 1]

    def _on_pairs(self, shape: Shape) -> Expression:
        axes, paired = self._long_axes(shape), (*shape, 2)
        if not (self.isotropic and len(axes) > 1):
            moduli = OfModuli(L1(self.weight), self)
            return Whole(Sum(Composed(moduli, differences(paired, axis)) for axis in axes))
        K = _image_gradient(paired, axes)
        # Both parts of each difference go on the first axis, along which the lengths are taken.
        order = np.moveaxis(np.arange(K.rows).reshape(K.out_shape), -1, 1).reshape(2 * len(axes), *shape)
        return Whole(Composed(_PixelLengths(self.weight), selecting(order, K.out_shape).after(K)))

    def _parts(self, shape: Shape) -> Sequence[Expression]:
        axes = self._long_axes(shape)
        if self.isotropic and len(axes) > 1:
            return [Composed(_PixelLengths(self.weight), _image_gradient(shape, axes))]
        return [AxisVariation(self.weight, axis) for axis in axes]


class TrendFilter(_FromParts):
    """weight·‖Δ^(degree + 1) x‖₁ along the first axis, which favours piecewise polynomials of that degree.

    Parameters
    ----------
    weight
        A non-negative number.
    degree
        Of the polynomials.

    Examples
    --------
    >>> TrendFilter(degree=1)([0.0, 1.0, 2.0, 1.0])
    2.0
    """

    def __init__(self, weight: float = 1.0, degree: int = 1) -> None:
        super().__init__(weight)
        self.degree = count(degree, "degree", minimum=0)

    def _parts(self, shape: Shape) -> Sequence[Expression]:
        """Total variation of the degree-th differences, which is better conditioned than L1 of the next."""
        degree = self.degree
        if not shape or shape[0] <= degree + 1:
            return ()
        variation = AxisVariation(self.weight, 0)
        return [Composed(variation, differences(shape, 0, degree)) if degree else variation]
