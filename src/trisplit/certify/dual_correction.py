"""Changes of the multipliers that cancel their residual Σ Kᵢᵀyᵢ."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import cancelled, norm
from trisplit.kkt.choice import KKTChoice
from trisplit.linalg.derivatives import Derivative
from trisplit.linalg.linear_maps import dense
from trisplit.model.form import Form, PrimalDual

# The penalty and the regularisation, beside the natural penalty. Their ratio is what one pass gains.
_PENALTY, _REGULARISATION = 1e3, 1e-9
_WELL_INSIDE = 0.02  # Of the residual that is allowed: what a solve aims for,
_LOOSEST, _TIGHTEST = 0.1, 1e-10  # within these relative accuracies.
_BALANCED = 0.25  # Of the residual that is allowed.
_CANCELLED = 1e-4  # A multiplier that a pass shrinks by this factor is on its way to 0, and is set to 0.
_ROOM = 100  # A multiplier of this many times the residual is in no danger of changing sign.
_DEGENERATE = 1e-6  # The share of the penalty for an active row whose multiplier is 0.
_RESCALE = 1e-2
_NOISE = 1e-13  # Of the largest multiplier, in the scaled form.
_LONGEST_CHAIN = 30
_FEW_COLUMNS = 50  # Up to this many, solving for them costs about as much as a product with a wide matrix.


class FreeColumns:
    """A few variables with no penalty, such as an intercept. One data fit balances them, by a small solve."""

    def __init__(self, form: Form, index: int, columns: Array) -> None:
        """``columns`` are places in the flattened variable."""
        self._atom, self._index, self._columns = form.atoms[index], index, columns
        units = (np.eye(1, form.size, column).reshape(form.shape) for column in columns)
        K = self._atom.K
        assert K is not None
        if K.has_columns and len(form.shape) == 1:
            self._matrix = dense(K.on_columns(columns).matrix)
        else:
            self._matrix = np.array([K.forward(unit).ravel() for unit in units]).T

    @staticmethod
    def of(form: Form, columns: Array) -> "FreeColumns | None":
        fits = [
            index
            for index, atom in enumerate(form.atoms)
            if atom.smooth and atom.K is not None and (atom.K.explicit or atom.K.has_columns)
        ]
        return FreeColumns(form, fits[0], columns) if fits and 0 < len(columns) <= _FEW_COLUMNS else None

    def balanced(self, iterate: PrimalDual, slopes: Sequence[Array], residual: Array) -> list[Array]:
        weight, matrix = self._atom.hessian(iterate.points[self._index], 1.0), self._matrix
        weighted = np.array([weight(column) for column in matrix.T])
        hessian = weighted @ matrix
        scaling = 1 / np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1))
        change = (
            np.linalg.lstsq(hessian * scaling * scaling[:, None], -scaling * residual.ravel()[self._columns])[0]
            * scaling
        )
        result = list(slopes)
        result[self._index] = result[self._index] + (change @ weighted).reshape(self._atom.shape)
        return result


class DualCorrection:
    """The least change of all the multipliers, along the faces that they lie on, by Newton's equations."""

    def __init__(self, kkt: KKTChoice, iterate: PrimalDual) -> None:
        self._form, self._iterate = kkt.form, iterate
        form, natural_penalty = self._form, self._form.natural_penalty(iterate)
        self._weights = form.hessians(
            self._iterate, [_PENALTY * natural_penalty / scaling**2 for scaling in form.row_scaling]
        )
        self._solver = kkt.solver(self._weights)
        if not self._solver.direct:
            # The natural penalty, and the same again on every row of a norm, keep conjugate gradients short.
            penalties = [natural_penalty / scaling**2 for scaling in form.row_scaling]
            self._weights = [
                weight if atom.smooth or atom.term.constrains else weight.affine(np.ravel(penalty), 1.0)
                for atom, weight, penalty in zip(form.atoms, form.hessians(self._iterate, penalties), penalties)
            ]
        self._first = list(self._weights)
        self._regularisation = _REGULARISATION * natural_penalty / form.column_scaling**2
        self._pinned = [np.zeros(atom.shape, bool) for atom in form.atoms]
        self._penalties = [_PENALTY * natural_penalty / scaling**2 for scaling in form.row_scaling]
        self._sets = [i for i, atom in enumerate(form.atoms) if atom.term.indicator and atom.piecewise is not None]
        self._scaled_for = math.inf

    def _scale_affinely(self, slopes: Sequence[Array], size: float) -> None:
        """An inequality's multiplier yields the less the nearer it is to 0, beside a residual of this size."""
        self._scaled_for = size
        for index in self._sets:
            atom, y = self._form.atoms[index], slopes[index]
            assert atom.piecewise is not None
            is_active = (self._first[index].diagonal > 0).reshape(atom.shape)
            share = np.minimum((np.abs(y) * self._form.row_scaling[index] / (_ROOM * size)) ** 2, 1)
            share = np.where(
                atom.piecewise.lower == atom.piecewise.upper, 1.0, np.maximum(share, _DEGENERATE * is_active)
            )
            self._weights[index] = Derivative(np.ravel(self._penalties[index] * share * ~self._pinned[index]))

    def _pin(self, index: int, rows: Array) -> None:
        """These rows' multipliers are 0, and stay so."""
        self._pinned[index] = self._pinned[index] | rows
        weight, atom = self._weights[index], self._form.atoms[index]
        if weight.is_diagonal and not atom.smooth and weight.diagonal[rows.ravel()].any():
            self._weights[index] = Derivative(weight.diagonal * ~rows.ravel())

    def _without_noise(self, slopes: Sequence[Array], excess: Array) -> list[Array] | None:
        """If all that is left of the residual is the rounding of other columns, the multipliers that carry it are 0.

        No solve can balance such a column to its own last digit. The noise is followed from the columns that it
        unbalances to their rows, and on through those rows' other columns.
        """
        form, scaling = self._form, self._form.column_scaling
        sizes = [np.abs(y) * atom.row_scaling(scaling) for atom, y in zip(form.atoms, slopes)]
        level = _NOISE * max(float(size.max()) for size in sizes)
        columns = (excess != 0) & ~self._has_cost
        if np.abs(excess * scaling).max() > level or not columns.any():
            return None
        cleaned = list(slopes)
        for _ in range(_LONGEST_CHAIN):
            reached = np.zeros(form.shape, bool)
            for index, atom in enumerate(form.atoms):
                rows = (cleaned[index] != 0) & (sizes[index] <= level) & (atom.image_magnitude(1.0 * columns) > 0)
                if rows.any() and not atom.is_linear:
                    cleaned[index] = np.where(rows, 0.0, cleaned[index])
                    reached |= atom.adjoint_magnitude(1.0 * rows) > 0
                    self._pin(index, rows)
            if not (reached & ~columns & ~self._has_cost).any():
                break
            columns = columns | (reached & ~self._has_cost)
        return cleaned if any(new is not old for new, old in zip(cleaned, slopes)) else None

    @functools.cached_property
    def _has_cost(self) -> Array:
        linear = [(atom, y) for atom, y in zip(self._form.atoms, self._iterate.duals) if atom.is_linear]
        return np.asarray(sum((np.abs(atom.adjoint(y)) for atom, y in linear), np.zeros(self._form.shape)) > 0)

    def improved(self, slopes: Sequence[Array], residual: Array, allowed: Array) -> tuple[list[Array], Array]:
        """The new multipliers, and the move of x that goes with them."""
        form, scaling = self._form, self._form.column_scaling
        if (cleaned := self._without_noise(slopes, np.where(np.abs(residual) > allowed, residual, 0.0))) is not None:
            return cleaned, np.zeros(form.shape)
        if any(y[pinned].any() for y, pinned in zip(slopes, self._pinned)):
            slopes = [np.where(pinned, 0.0, y) for y, pinned in zip(slopes, self._pinned)]
            residual = form.dual_residual(slopes)
        # Columns that balance are left alone, as their rounding would swamp the smaller ones.
        residual = np.where(np.abs(residual) > _BALANCED * allowed, residual, 0.0)
        size = float(np.abs(residual * scaling).max())
        if self._solver.direct and 0 < size < _RESCALE * self._scaled_for:
            self._scale_affinely(slopes, size)
        self._solver.update(list(self._weights), self._regularisation)
        accuracy = _WELL_INSIDE * norm(allowed * scaling) / (norm(residual * scaling) or 1.0)
        change, proposal = self._solver.solve(-residual, min(max(accuracy, _TIGHTEST), _LOOSEST)), []
        for index, (atom, slope, weight) in enumerate(zip(form.atoms, slopes, self._weights)):
            slope = cancelled(slope, weight(atom.image(change)), _CANCELLED)
            if index in self._sets and atom.piecewise is not None:
                # A multiplier that has changed sides belongs to a row that is slack after all.
                lower, upper, point = atom.piecewise.lower, atom.piecewise.upper, self._iterate.points[index]
                is_wrong = np.where(slope > 0, upper - point > point - lower, upper - point < point - lower)
                self._pin(index, (slope != 0) & (is_wrong | np.isinf(np.where(slope > 0, upper, lower))))
            proposal.append(np.where(self._pinned[index], 0.0, slope))
        return proposal, change
