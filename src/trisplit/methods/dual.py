"""The same map on the dual problem, for a sum whose smooth part is a strongly convex parabola."""

from collections.abc import Sequence

import numpy as np

from trisplit._checks import Array
from trisplit.core.function import Step
from trisplit.core.linear_maps import identity, largest_eigenvalue
from trisplit.methods.formulation import Evidence, Formulation, Layout, Roles
from trisplit.methods.splitting import Operators, Start, State

_STEP = 1.3  # γL. Full inertia is stable up to 4/3.
_INERTIA_FROM = 100_000  # Multipliers. From here on, Anderson's history costs more than it saves.


class Dual(Formulation):
    """For h = ½Σ wⱼ(xⱼ − cⱼ)², minimise Σ fᵢ*(pᵢ) + (g + h)*(−Kᵀp) over the multipliers p.

    The second term is smooth, with the gradient −K·x(p), where x(p) = prox_{g/w}(c − Kᵀp/w). So the map needs one
    prox and no product space, and inertia works as it does for one prox. Each pᵢ is stored times ‖Kᵢ‖.
    """

    def __init__(self, roles: Roles, weights: Array) -> None:
        assert roles.h is not None
        self.roles, self.scale = roles, None
        self._reach: Step = 1 / weights if np.ptp(weights) else 1 / float(weights.flat[0])
        self._center = -self._reach * roles.h.gradient_at(np.zeros(roles.shape))
        self._maps = [piece.K or identity(roles.shape) for piece in roles.pieces]
        self._layout = Layout([K.out_shape for K in self._maps])
        self._factors = [(self._maps[0].norm or 1.0) / (K.norm or 1.0) for K in self._maps]
        if len(self._maps) == 1 and np.ndim(self._reach) == 0:
            lipschitz = float(self._reach) * self._maps[0].norm ** 2
        else:
            roots = np.sqrt(self._reach)
            lipschitz = largest_eigenvalue(lambda x: roots * self._adjoint(self._forward(roots * x)), roles.shape)
        self.operators = Operators(
            self._prox_conjugates,
            None,
            lambda p: self._forward(-self.reveal(p)),
            reveal=self.reveal,
            step=_STEP / (lipschitz or 1.0),
            keep_step=True,
            formulation=self,
            inertial=self._layout.size >= _INERTIA_FROM,
        )

    def describe(self) -> str:
        return self.roles.describe("by its conjugate, on the dual problem")

    def _forward(self, x: Array) -> Array:
        return Layout.join(
            [K.forward(x if factor == 1 else factor * x) for factor, K in zip(self._factors, self._maps)]
        )

    def _adjoint(self, p: Array) -> Array:
        first, *rest = (K.adjoint(block) for K, block in zip(self._maps, self._layout.split(p)))
        return sum((factor * force for factor, force in zip(self._factors[1:], rest)), first)

    def _unconstrained(self, p: Array) -> Array:
        x = -self._reach * self._adjoint(p)
        x += self._center
        return np.asarray(x)

    def reveal(self, u: Array) -> Array:
        x = self._unconstrained(u)
        return x if self.roles.g is None else self.roles.g.term.prox_at(x, self._reach)

    def _prox_conjugates(self, v: Array, step: float) -> Array:
        blocks = zip(self.roles.pieces, self._factors, self._layout.split(v))
        return Layout.join(
            [
                piece.term.conjugate_prox(block, step)
                if factor == 1
                else piece.term.conjugate_prox(factor * block, step * factor**2) / factor
                for piece, factor, block in blocks
            ]
        )

    def evidence(self, state: State) -> list[Evidence]:
        found, g = [], self.roles.g
        if g is not None:
            x = self.reveal(state.x)
            found.append(Evidence(g, x, (self._unconstrained(state.x) - x) / self._reach, self._reach))
        for piece, factor, v, y in zip(self.roles.pieces, self._factors, *map(self._layout.split, (state.v, state.y))):
            step = 1 / (state.step * factor**2)
            found.append(Evidence(piece, piece.term.prox_at(step * factor * v, step), factor * y, step))
        return found

    def start(self, x: Array, duals: Sequence[Array] | None, step: float | None) -> Start:
        if duals is None:
            return Start(np.zeros(self._layout.size))
        return Start(
            Layout.join([dual / factor for dual, factor in zip(duals[self.roles.g is not None :], self._factors)])
        )
