"""Anderson extrapolation (type II): inertia over several steps, with weights fitted to the residuals."""

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg.lapack import dposv

from trisplit._checks import Array
from trisplit._linalg import norm
from trisplit.engines.splitting.map import State

_HISTORY_BYTES = 2**28
_SINGLE_PRECISION_FROM = 2500  # From this size on, reading the history is what costs,
_DEPTHS = (1000, 30), (_SINGLE_PRECISION_FROM - 1, 8), (np.inf, 6)  # so up to each size it is this deep.
# A run of this many steps is ill-conditioned, and repays a deeper history, as long as that stays in the cache.
_LONG_RUN, _LATER_DEPTH, _LATER_BYTES = 64, 24, 2**25
_RIDGE = {True: 1e-6, False: 1e-10}  # For single precision and for double: a little above the Gram matrix's rounding.
_UNCHANGED = 1e-9  # Of the residual. A smaller change of the move is rounding.


class Anderson:
    """Keeps recent differences of z and of the move y − x, and proposes z − Σ θᵢ Δzᵢ.

    θ makes the same combination of the moves as short as it can be.
    """

    @staticmethod
    def that_fits(size: int, iterates: DTypeLike = float) -> "Anderson | None":
        dtype = np.dtype(iterates if size < _SINGLE_PRECISION_FROM else np.float32)
        wanted = next(depth for largest, depth in _DEPTHS if size <= largest)
        depth = min(wanted, size + 1, _HISTORY_BYTES // (2 * size * dtype.itemsize))
        return Anderson(size, depth, dtype) if depth >= 2 else None

    def __init__(self, size: int, depth: int, dtype: DTypeLike) -> None:
        self.depth = depth
        self._z_changes = np.empty((depth, size), dtype)
        self._move_changes = np.empty((depth, size), dtype)
        self._gram = np.empty((depth, depth))
        self._later_depth = min(_LATER_DEPTH, size + 1, _LATER_BYTES // (2 * self._z_changes[0].nbytes))
        self._ridge = _RIDGE[dtype == np.float32]
        self._count = self._seen = 0

    def forget(self) -> None:
        self._count = 0

    def _deepen(self) -> None:
        more = self._later_depth - self.depth
        self._z_changes, self._move_changes = (
            np.pad(rows, ((0, more), (0, 0))) for rows in (self._z_changes, self._move_changes)
        )
        self._count, self.depth, self._gram = (
            min(self._count, self.depth),
            self._later_depth,
            np.pad(self._gram, (0, more)),
        )

    def remember(self, before: State, after: State) -> None:
        change = (after.move - before.move).ravel()
        length = norm(change)
        if not length > _UNCHANGED * after.residual:
            return
        self._seen += 1
        if self._seen > _LONG_RUN and self.depth < self._later_depth and not self._count % self.depth:
            self._deepen()
        # Unit columns make the fit independent of scale, and keep single precision in range.
        slot = self._count % self.depth
        self._count += 1
        used = min(self._count, self.depth)
        np.multiply(change, 1 / length, out=self._move_changes[slot], casting="same_kind")
        np.multiply((after.z - before.z).ravel(), 1 / length, out=self._z_changes[slot], casting="same_kind")
        self._gram[slot, :used] = self._gram[:used, slot] = self._move_changes[:used] @ self._move_changes[slot]
        self._gram[slot, slot] += self._ridge

    def correction(self, state: State) -> Array | None:
        """What to add to z, if there is a history to extrapolate from."""
        used, dtype = min(self._count, self.depth), self._move_changes.dtype
        if used == 0:
            return None
        overlaps = self._move_changes[:used] @ state.move.ravel().astype(dtype, copy=False)
        _, weights, failed = dposv(self._gram[:used, :used], -overlaps)
        if failed:
            self.forget()
            return None
        return np.asarray(weights.astype(dtype, copy=False) @ self._z_changes[:used]).reshape(state.z.shape)
