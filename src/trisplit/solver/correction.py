"""Changes of the multipliers that cancel their residual Σ Kᵢᵀyᵢ."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import cancelled, norm
from trisplit.core.derivatives import Derivative
from trisplit.core.linear_maps import dense
from trisplit.newton.choice import Algebra
from trisplit.newton.form import Form, Pairs
from trisplit.newton.iteration import second_derivative, weights_at

# The penalty and the ridge, beside the problem's stiffness. Their ratio is what one pass gains.
_PENALTY, _RIDGE = 1e3, 1e-9
_WELL_INSIDE = 0.02  # Of the residual that is allowed: what a solve aims for,
_LOOSEST, _TIGHTEST = 0.1, 1e-10  # within these relative accuracies.
_BALANCED = 0.25  # Of the residual that is allowed.
_CANCELLED = 1e-4  # A multiplier that a pass shrinks by this factor is on its way to 0, and is set to 0.
_ROOM = 100  # A multiplier of this many times the residual is in no danger of changing sign.
_DEGENERATE = 1e-6  # The share of the penalty for an active row whose multiplier is 0.
_RESCALE = 1e-2
_NOISE = 1e-13  # Of the largest multiplier, in the form's units.
_LONGEST_CHAIN = 30
_FEW_COLUMNS = 50  # Up to this many, solving for them costs about as much as a product with a wide matrix.


class FreeColumns:
    """A few variables with no penalty, such as an intercept. One data fit balances them, by a small solve."""

    def __init__(self, form: Form, index: int, columns: Array) -> None:
        self._block, self._index, self._columns = form.blocks[index], index, columns
        assert self._block.K is not None
        self._matrix = dense(self._block.K.on_columns(columns).matrix)

    @staticmethod
    def of(form: Form, columns: Array) -> "FreeColumns | None":
        fits = [
            index
            for index, block in enumerate(form.blocks)
            if block.smooth and block.K is not None and block.K.explicit
        ]
        return FreeColumns(form, fits[0], columns) if fits and 0 < len(columns) <= _FEW_COLUMNS else None

    def balanced(self, pairs: Pairs, slopes: Sequence[Array], residual: Array) -> list[Array]:
        weight, matrix = second_derivative(self._block, pairs.points[self._index], 1.0), self._matrix
        weighted = np.array([weight(column) for column in matrix.T])
        hessian = weighted @ matrix
        units = 1 / np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1))
        change = np.linalg.lstsq(hessian * units * units[:, None], -units * residual.ravel()[self._columns])[0] * units
        result = list(slopes)
        result[self._index] = result[self._index] + (change @ weighted).reshape(self._block.shape)
        return result


class Correction:
    """The least change of all the multipliers, along the faces that they lie on, by Newton's equations."""

    def __init__(self, algebra: Algebra, pairs: Pairs) -> None:
        self._form, self._pairs = algebra.form, pairs
        form, stiffness = self._form, self._form.stiffness(pairs)
        self._weights = weights_at(form, self._pairs, [_PENALTY * stiffness / units**2 for units in form.row_units])
        self._system = algebra.system(self._weights)
        if not self._system.direct:
            # The natural penalty, and the same again on every row of a norm, keep conjugate gradients short.
            penalties = [stiffness / units**2 for units in form.row_units]
            self._weights = [
                weight if block.smooth or block.term.constrains else weight.affine(np.ravel(penalty), 1.0)
                for block, weight, penalty in zip(form.blocks, weights_at(form, self._pairs, penalties), penalties)
            ]
        self._first = list(self._weights)
        self._ridge = _RIDGE * stiffness / form.column_units**2
        self._pinned = [np.zeros(block.shape, bool) for block in form.blocks]
        self._penalties = [_PENALTY * stiffness / units**2 for units in form.row_units]
        self._sets = [i for i, block in enumerate(form.blocks) if block.term.indicator and block.corners is not None]
        self._scaled_for = math.inf

    def _scale_affinely(self, slopes: Sequence[Array], size: float) -> None:
        """An inequality's multiplier yields the less the nearer it is to 0, beside a residual of this size."""
        self._scaled_for = size
        for index in self._sets:
            block, y = self._form.blocks[index], slopes[index]
            assert block.corners is not None
            is_active = (self._first[index].diagonal > 0).reshape(block.shape)
            share = np.minimum((np.abs(y) * self._form.row_units[index] / (_ROOM * size)) ** 2, 1)
            share = np.where(
                block.corners.lower == block.corners.upper, 1.0, np.maximum(share, _DEGENERATE * is_active)
            )
            self._weights[index] = Derivative(np.ravel(self._penalties[index] * share * ~self._pinned[index]))

    def _pin(self, index: int, rows: Array) -> None:
        """These rows' multipliers are 0, and stay so."""
        self._pinned[index] = self._pinned[index] | rows
        weight, block = self._weights[index], self._form.blocks[index]
        if weight.is_diagonal and not block.smooth and weight.diagonal[rows.ravel()].any():
            self._weights[index] = Derivative(weight.diagonal * ~rows.ravel())

    def _without_noise(self, slopes: Sequence[Array], excess: Array) -> list[Array] | None:
        """If all that is left of the residual is the rounding of other columns, the multipliers that carry it are 0.

        No solve can balance such a column to its own last digit. The noise is followed from the columns that it
        unbalances to their rows, and on through those rows' other columns.
        """
        form, units = self._form, self._form.column_units
        sizes = [np.abs(y) * block.row_units(units) for block, y in zip(form.blocks, slopes)]
        level = _NOISE * max(float(size.max()) for size in sizes)
        columns = (excess != 0) & ~self._has_cost
        if np.abs(excess * units).max() > level or not columns.any():
            return None
        cleaned = list(slopes)
        for _ in range(_LONGEST_CHAIN):
            reached = np.zeros(form.shape, bool)
            for index, block in enumerate(form.blocks):
                rows = (cleaned[index] != 0) & (sizes[index] <= level) & (block.image_magnitude(1.0 * columns) > 0)
                if rows.any() and not block.is_linear:
                    cleaned[index] = np.where(rows, 0.0, cleaned[index])
                    reached |= block.adjoint_magnitude(1.0 * rows) > 0
                    self._pin(index, rows)
            if not (reached & ~columns & ~self._has_cost).any():
                break
            columns = columns | (reached & ~self._has_cost)
        return cleaned if any(new is not old for new, old in zip(cleaned, slopes)) else None

    @functools.cached_property
    def _has_cost(self) -> Array:
        linear = [(block, y) for block, y in zip(self._form.blocks, self._pairs.duals) if block.is_linear]
        return np.asarray(sum((np.abs(block.adjoint(y)) for block, y in linear), np.zeros(self._form.shape)) > 0)

    def improved(self, slopes: Sequence[Array], residual: Array, allowed: Array) -> tuple[list[Array], Array]:
        """The new multipliers, and the move of x that goes with them."""
        form, units = self._form, self._form.column_units
        if (cleaned := self._without_noise(slopes, np.where(np.abs(residual) > allowed, residual, 0.0))) is not None:
            return cleaned, np.zeros(form.shape)
        if any(y[pinned].any() for y, pinned in zip(slopes, self._pinned)):
            slopes = [np.where(pinned, 0.0, y) for y, pinned in zip(slopes, self._pinned)]
            residual = form.net_force(slopes)
        # Columns that balance are left alone, as their rounding would swamp the smaller ones.
        residual = np.where(np.abs(residual) > _BALANCED * allowed, residual, 0.0)
        size = float(np.abs(residual * units).max())
        if self._system.direct and 0 < size < _RESCALE * self._scaled_for:
            self._scale_affinely(slopes, size)
        self._system.update(list(self._weights), self._ridge)
        accuracy = _WELL_INSIDE * norm(allowed * units) / (norm(residual * units) or 1.0)
        change, proposal = self._system.solve(-residual, min(max(accuracy, _TIGHTEST), _LOOSEST)), []
        for index, (block, slope, weight) in enumerate(zip(form.blocks, slopes, self._weights)):
            slope = cancelled(slope, weight(block.image(change)), _CANCELLED)
            if index in self._sets and block.corners is not None:
                # A multiplier that has changed sides belongs to a row that is slack after all.
                lower, upper, point = block.corners.lower, block.corners.upper, self._pairs.points[index]
                is_wrong = np.where(slope > 0, upper - point > point - lower, upper - point < point - lower)
                self._pin(index, (slope != 0) & (is_wrong | np.isinf(np.where(slope > 0, upper, lower))))
            proposal.append(np.where(self._pinned[index], 0.0, slope))
        return proposal, change
