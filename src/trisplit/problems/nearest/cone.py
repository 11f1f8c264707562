"""The projection onto the PSD cone, made cheaper while the iterates are still far from the answer."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import blas
from scipy.linalg.lapack import spotrf

from trisplit._checks import Array
from trisplit._linalg import eigh, norm, project_psd
from trisplit.methods.splitting import State

_SMALLEST_ROUGH = 25
_FIRST_DECOMPOSITIONS, _PERIOD = 3, 4


class _Tangent:
    """The projection's linearisation at one matrix: four thin products, against an eigendecomposition.

    With W = QΛQᵀ it is V ↦ Q(Ω ∘ QᵀVQ)Qᵀ, where Ω holds the divided differences of max(λ, 0).
    Only the rows of the smaller side of the spectrum are needed.
    """

    def __init__(self, w: Array) -> None:
        values, self._vectors = eigh(w)
        negative = int(values.searchsorted(0))
        self._subtract = 2 * negative < len(values)  # Then this is the negative part, to be taken off.
        self._side = side = slice(negative) if self._subtract else slice(negative, len(values))
        sizes = np.abs(values) + np.float32(1e-30)
        self._weights = sizes[side, None] / (sizes[side, None] + sizes)
        self._weights[:, side] = 0.5
        self._weights = np.asfortranarray(self._weights)
        self.is_usable = 0 < negative < len(values)
        self._halves = 0.5 * values[side]

    def _finished(self, w: Array, half: Array) -> Array:
        part = half + half.T
        return np.asarray(w - part if self._subtract else part, float)

    def at_origin(self, w: Array) -> Array:
        side = self._vectors[:, self._side]
        return self._finished(w, blas.sgemm(1.0, side * self._halves, side, trans_b=True))

    def __call__(self, w: Array) -> Array:
        # SciPy's BLAS throughout, because it also runs the decompositions.
        vectors, side = self._vectors, self._vectors[:, self._side]
        rotated = blas.sgemm(1.0, blas.sgemm(1.0, side, w.astype(np.float32).T, trans_a=True), vectors)
        rotated *= self._weights
        return self._finished(w, blas.sgemm(1.0, side, blas.sgemm(1.0, rotated, vectors, trans_b=True)))


class ConeProjection:
    """Projects onto the cone, or onto its face {basis·Y·basisᵀ}.

    While ``rough``, it decomposes in single precision, and with ``reuse`` only every fourth time. No
    certificate is taken from a rough projection.
    """

    def __init__(self, target: Array, *, rough: bool, basis: Array | None = None) -> None:
        self.basis, self.reuse = basis, True
        self._floor = 2e-6 * norm(target)
        self.rough = rough and basis is None and len(target) >= _SMALLEST_ROUGH and 1e-15 < self._floor < 1e9
        if self.rough:  # Not if the input is all but PSD already: the noise would be the larger change.
            lifted = target.astype(np.float32)
            lifted.ravel()[:: len(target) + 1] += 10 * self._floor
            self.rough = spotrf(lifted.T, overwrite_a=True, clean=False)[1] != 0
        self._tangent: Any = None
        self._uses_left = self._calls = self._rejections = 0

    def __call__(self, w: Array, step: float) -> Array:
        if not self.rough:
            self._tangent = None
            return self.exact(w)
        self._calls += 1
        if self._uses_left:
            self._uses_left -= 1
            return np.asarray(self._tangent(w))
        self._tangent = _Tangent(w.astype(np.float32))
        if not self._tangent.is_usable:
            self.rough = False
            return self.exact(w)
        self._uses_left = _PERIOD - 1 if self.reuse and self._calls >= _FIRST_DECOMPOSITIONS else 0
        return np.asarray(self._tangent.at_origin(w))

    def exact(self, w: Array) -> Array:
        if self.basis is None:
            return project_psd(0.5 * (w + w.T))
        inner = self.basis.T @ w @ self.basis
        x = self.basis @ project_psd(0.5 * (inner + inner.T)) @ self.basis.T
        return np.asarray(0.5 * (x + x.T))

    def watching(self, states: Iterator[State]) -> Iterator[State]:
        """Falls back on exact projections as soon as the rough ones could be holding the run back."""
        for iteration, state in enumerate(states):
            yield state
            if not state.accepted:
                self._rejections, self._uses_left = self._rejections + 1, 0
                self.reuse = self.reuse and self._rejections < 3
            if state.residual < self._floor or iteration > 200:
                self.rough = False
