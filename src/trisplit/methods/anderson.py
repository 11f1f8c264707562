"""Anderson extrapolation (type II): inertia over several steps, with weights fitted to the residuals."""

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg.lapack import dposv

from trisplit._checks import Array
from trisplit._linalg import norm
from trisplit.methods.splitting import State

_HISTORY_BYTES = 2**28
_SINGLE_PRECISION_FROM = 2500  # From this size on, reading the history is what costs.


class Anderson:
    """Keeps recent differences of z and of the move y − x, and proposes z − Σ θᵢ Δzᵢ.

    θ makes the same combination of the moves as short as it can be.
    """

    @staticmethod
    def that_fits(size: int, iterates: DTypeLike = float) -> "Anderson | None":
        dtype = np.dtype(iterates if size < _SINGLE_PRECISION_FROM else np.float32)
        wanted = 30 if size <= 1000 else 8 if size < _SINGLE_PRECISION_FROM else 6
        depth = min(wanted, size + 1, _HISTORY_BYTES // (2 * size * dtype.itemsize))
        return Anderson(size, depth, dtype) if depth >= 2 else None

    def __init__(self, size: int, depth: int, dtype: DTypeLike) -> None:
        self.depth = depth
        self._z_changes = np.empty((self.depth, size), dtype)
        self._move_changes = np.empty((self.depth, size), dtype)
        self._gram = np.empty((self.depth, self.depth))
        self._ridge = 1e-6 if dtype == np.float32 else 1e-10
        self._count = 0

    def forget(self) -> None:
        self._count = 0

    def remember(self, before: State, after: State) -> None:
        change = (after.move - before.move).ravel()
        length = norm(change)
        if not length > 1e-9 * after.residual:
            return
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
