"""The same map on the dual problem, for a sum whose smooth part is a strongly convex parabola."""

from collections.abc import Iterator, Sequence

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import SINGLE, norm
from trisplit.engines.splitting.formulation import Formulation
from trisplit.engines.splitting.map import Method, Operators, Start, State
from trisplit.linalg.layout import Layout
from trisplit.linalg.linear_maps import identity, largest_eigenvalue
from trisplit.model.roles import Roles, Subgradient
from trisplit.terms.function import StepSize

_STEP = 1.3  # γL. Full inertia is stable up to 4/3.
_INERTIA_FROM = 100_000  # Multipliers. From here on, Anderson's history costs more than it saves.
_CLEAR_OF_NOISE = 30  # Single precision serves while the residual is this many times its rounding,
_SINGLE_RANGE = 1e-10, 1e15  # and if the squares of numbers of the problem's size neither vanish nor overflow.


class Dual(Formulation):
    """For h = ½Σ wⱼ(xⱼ − cⱼ)², minimise Σ fᵢ*(pᵢ) + (g + h)*(−Kᵀp) over the multipliers p.

    The second term is smooth, with the gradient −K·x(p), where x(p) = prox_{g/w}(c − Kᵀp/w). So the map needs one
    prox and no product space, and inertia works as it does for one prox. Each pᵢ is stored times ‖Kᵢ‖.
    """

    def __init__(self, roles: Roles, weights: Array) -> None:
        assert roles.h is not None
        self.roles, self.scale = roles, None
        self._reach: StepSize = 1 / weights if np.ptp(weights) else 1 / float(weights.flat[0])
        self._center = -self._reach * roles.h.gradient_at(np.zeros(roles.shape))
        self._single_center = np.zeros(0)
        self._maps = [piece.K or identity(roles.shape) for piece in roles.f]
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
            lambda p: self._forward(-self._primal(p)).astype(p.dtype, copy=False),
            unscale=self.unscale,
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
        x += self._single_center if x.dtype == np.float32 else self._center
        return np.asarray(x)

    def _primal(self, p: Array) -> Array:
        x = self._unconstrained(p)
        return x if self.roles.g is None else self.roles.g.term.prox_at(x, self._reach).astype(p.dtype, copy=False)

    def unscale(self, u: Array) -> Array:
        return self._primal(u.astype(float, copy=False))

    def _prox_conjugates(self, v: Array, step: float) -> Array:
        blocks = zip(self.roles.f, self._factors, self._layout.split(v))
        return Layout.join(
            [
                piece.term.conjugate_prox(block, step)
                if factor == 1
                else piece.term.conjugate_prox(factor * block, step * factor**2) / factor
                for piece, factor, block in blocks
            ]
        ).astype(v.dtype, copy=False)

    def subgradients(self, state: State) -> list[Subgradient]:
        found, g, before = [], self.roles.g, state.v.astype(float, copy=False)
        after = state.y if before is state.v else self._prox_conjugates(before, state.step)
        if g is not None:
            x, pulled = self.unscale(state.x), self._unconstrained(state.x.astype(float, copy=False))
            found.append(Subgradient(g, x, (pulled - x) / self._reach, self._reach))
        for piece, factor, v, y in zip(self.roles.f, self._factors, *map(self._layout.split, (before, after))):
            step = 1 / (state.step * factor**2)
            found.append(Subgradient(piece, piece.term.prox_at(step * factor * v, step), factor * y, step))
        return found

    def start(self, x: Array, duals: Sequence[Array] | None, step: float | None) -> Start:
        if duals is None:
            return Start(np.zeros(self._layout.size))
        return Start(
            Layout.join([dual / factor for dual, factor in zip(duals[self.roles.g is not None :], self._factors)])
        )

    def states(self, method: Method, start: Start) -> Iterator[State]:
        """A large problem's cost is its passes over memory, so it starts in single precision if its terms allow."""
        size, step = norm(self._center), self.operators.step or 1.0
        pull = step * self._maps[0].norm * size
        able = all(piece.term.takes_single for piece in self.roles.nonsmooth) and all(K.explicit for K in self._maps)
        if (
            able
            and self.operators.inertial
            and all(_SINGLE_RANGE[0] < part < _SINGLE_RANGE[1] for part in (size, pull))
        ):
            self._single_center = self._center.astype(np.float32)
            for count, state in enumerate(method.states(self.operators, start.astype(np.float32))):
                yield state
                # Inertia adds up the rounding of many steps, so the allowance grows, and the stage always ends.
                if state.accepted and not state.residual > SINGLE * pull * max(
                    _CLEAR_OF_NOISE, count / _CLEAR_OF_NOISE
                ):
                    break
            start = Start(state.z.astype(float))
        yield from method.states(self.operators, start)
