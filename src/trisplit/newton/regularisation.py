"""The proximal terms that keep the interior steps' equations solvable.

The ridge holds x back and the give holds the multipliers back, so each leaves part of a residual in place. They
shrink when that part matters. A factorisation that cannot pivot needs their product to stay above its rounding.
"""

_FIRST = 1e-8  # Beside the problem's stiffness. The product then equals the rounding of a double.
_LEAST = 1e-16
_CUT = 10
_BACK_OFF = 30


class Regularisation:
    def __init__(self) -> None:
        self.ridge = self.give = _FIRST
        self._least_product = 0.0

    def strengthen(self, primal_error: float, dual_error: float) -> None:
        """After an inaccurate solve, on the side that can better afford it."""
        self._least_product = _BACK_OFF * self.give * self.ridge
        if primal_error < dual_error:
            self.give *= _BACK_OFF
        else:
            self.ridge *= _BACK_OFF

    def relax(self, primal_left: float, dual_left: float) -> None:
        """Given what each left of its residual, or 0 if that did no harm."""
        self._least_product /= 2
        room = self.give * self.ridge > _CUT**2 * self._least_product
        if primal_left > (0 if room else _CUT * dual_left):
            self.give = max(self.give / _CUT, _LEAST)
            self.ridge = max(self.ridge, self._least_product / self.give)
        if dual_left > (0 if room else _CUT * primal_left):
            self.ridge = max(self.ridge / _CUT, _LEAST)
            self.give = max(self.give, self._least_product / self.ridge)
