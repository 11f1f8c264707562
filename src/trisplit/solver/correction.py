"""Changes of the multipliers that cancel their residual Σ Kᵢᵀyᵢ."""

from collections.abc import Sequence

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import DOUBLE, ROUNDING, norm
from trisplit.core.derivatives import Derivative
from trisplit.newton.block import Block
from trisplit.newton.choice import Algebra
from trisplit.newton.dense import dense
from trisplit.newton.form import Form, Pairs
from trisplit.newton.iteration import second_derivative, weights_at

# The penalty and the ridge, beside the problem's stiffness. Their ratio is what one pass gains.
_PENALTY, _RIDGE = 1e3, 1e-9
_WELL_INSIDE = 0.02  # Of the residual that is allowed: what a solve aims for,
_LOOSEST, _TIGHTEST = 0.1, 1e-10  # within these relative accuracies.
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
        self._algebra, self._form, self._pairs = algebra, algebra.form, pairs
        self._weights: list[Derivative] = []

    def _prepare(self) -> None:
        form, stiffness = self._form, self._form.stiffness(self._pairs)
        self._weights = weights_at(form, self._pairs, [_PENALTY * stiffness / units**2 for units in form.row_units])
        self._system = self._algebra.system(self._weights)
        if not self._system.direct:
            # The natural penalty, and the same again on every row of a norm, keep conjugate gradients short.
            penalties = [stiffness / units**2 for units in form.row_units]
            self._weights = [
                weight if block.smooth or block.term.constrains else weight.affine(np.ravel(penalty), 1.0)
                for block, weight, penalty in zip(form.blocks, weights_at(form, self._pairs, penalties), penalties)
            ]
        self._ridge = _RIDGE * stiffness / form.column_units**2

    def apply(self, slopes: Sequence[Array], residual: Array, allowed: Array) -> tuple[list[Array], Array]:
        """The new multipliers, and the move of x that goes with them."""
        if not self._weights:
            self._prepare()
        self._system.update(list(self._weights), self._ridge)
        units = self._form.column_units
        accuracy = _WELL_INSIDE * norm(allowed * units) / norm(residual * units)
        change, proposal = self._system.solve(-residual, min(max(accuracy, _TIGHTEST), _LOOSEST)), []
        for index, (block, slope, weight) in enumerate(zip(self._form.blocks, slopes, self._weights)):
            slope = slope + weight(block.image(change))
            if block.term.entrywise and block.term.indicator and weight.is_diagonal:
                # A multiplier that has changed sign belongs to a row that is slack after all.
                slack = _is_slack(block, slope, self._pairs.points[index]) & (weight.diagonal.reshape(block.shape) > 0)
                if slack.any():
                    slope, self._weights[index] = (
                        np.where(slack, 0.0, slope),
                        Derivative(weight.diagonal * ~slack.ravel()),
                    )
            proposal.append(slope)
        return proposal, change


def _is_slack(block: Block, slope: Array, point: Array) -> Array:
    pushed = block.term.prox_at(point + np.sign(slope) * (np.abs(point) + 1), 1.0)
    return np.asarray(np.abs(pushed - point) > ROUNDING * DOUBLE * np.abs(point))
