"""The proximal terms that keep the Newton equations solvable, as in Friedlander and Orban (2012).

The primal one holds x back and the dual one holds the multipliers back, so each leaves part of a residual in place.
They shrink when that part matters. A factorisation that cannot pivot needs their product to stay above its rounding.
"""

_FIRST = 1e-8  # Beside the natural penalty. The product then equals the rounding of a double.
_LEAST = 1e-16
_CUT = 10
_BACK_OFF = 30


class Regularisation:
    def __init__(self) -> None:
        self.primal = self.dual = _FIRST
        self._least_product = 0.0

    def strengthen(self, primal_residual: float, dual_residual: float) -> None:
        """After an inaccurate solve, on the side that can better afford it."""
        self._least_product = _BACK_OFF * self.dual * self.primal
        if primal_residual < dual_residual:
            self.dual *= _BACK_OFF
        else:
            self.primal *= _BACK_OFF

    def relax(self, primal_left: float, dual_left: float) -> None:
        """Given what the last step left of each residual, or 0 if that did no harm."""
        self._least_product /= 2
        has_room = self.dual * self.primal > _CUT**2 * self._least_product
        if primal_left > (0 if has_room else _CUT * dual_left):
            self.dual = max(self.dual / _CUT, _LEAST)
            self.primal = max(self.primal, self._least_product / self.dual)
        if dual_left > (0 if has_room else _CUT * primal_left):
            self.primal = max(self.primal / _CUT, _LEAST)
            self.dual = max(self.dual, self._least_product / self.primal)
