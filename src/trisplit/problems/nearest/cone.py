"""The projection onto the PSD cone, made cheaper while the iterates are still far from the answer."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg.lapack import spotrf

from trisplit._checks import Array
from trisplit._linalg import eigh, norm, project_psd
from trisplit.engines.splitting.map import Start, State

_SMALLEST_ROUGH = 25  # Rows. Below this, single precision is no quicker.
_NOISE = 2e-6  # Of the matrix's norm: what a decomposition in single precision leaves.
_SINGLE_RANGE = 1e-15, 1e9  # Of that noise, so that squares neither overflow nor vanish.
_FIRST_DECOMPOSITIONS, _PERIOD = 2, 4  # After these, one projection in four decomposes,
_MOST_REJECTIONS = 3  # unless the method keeps rejecting its steps.
_PATIENCE, _PATIENCE_IN_NOISE = 20, 3  # Rough evaluations in which the residual does not halve.


class Spectrum:
    """W = QΛQᵀ, and the projection's derivative there: V ↦ Q(Ω ∘ QᵀVQ)Qᵀ, with the divided differences of max(λ, 0).

    Only the rows of Ω on the smaller ``side`` of the spectrum are needed. If that is the negative side, the
    formulas give the part to be taken off.
    """

    def __init__(self, w: Array) -> None:
        self.values, self.vectors = eigh(w)
        self._negative = negative = int(self.values.searchsorted(0))
        self.subtract = 2 * negative < len(w)
        self._side = slice(negative) if self.subtract else slice(negative, len(w))
        self.side = self.vectors[:, self._side]

    @functools.cached_property
    def ratios(self) -> Array:
        """Those rows of Ω, with the side's own block halved, as it meets its transpose."""
        sizes = np.abs(self.values) + np.finfo(self.values.dtype).tiny
        ratios = sizes[self._side, None] / (sizes[self._side, None] + sizes)
        ratios[:, self._side] = 0.5
        return np.asarray(ratios)

    def projection(self, w: Array) -> Array:
        factor = self.side * np.sqrt(np.abs(self.values[self._side]))
        return np.asarray(w + factor @ factor.T if self.subtract else factor @ factor.T)

    def linearised(self, w: Array) -> Array:
        """The projection of a nearby matrix, by four thin products."""
        half = self.side @ ((self.ratios * (self.side.T @ w @ self.vectors)) @ self.vectors.T)
        half = half + half.T
        return np.asarray(np.subtract(w, half, out=half) if self.subtract else half)

    def parts(self, rows: Array | None = None) -> tuple[Array, Array]:
        """The positive part with its rows and columns divided by ``rows``, and the negative part times them.

        Each is formed as FFᵀ in double precision, so it is PSD however rough the decomposition was.
        """
        roots, parts = np.sqrt(np.abs(self.values), dtype=float), []
        for side, power in ((slice(self._negative, None), -1), (slice(self._negative), 1)):
            factor = self.vectors[:, side] * roots[side]
            factor = factor if rows is None else factor * rows[:, None] ** power
            parts.append(factor @ factor.T)
        return parts[0], parts[1]


def single_precision_noise(target: Array) -> float | None:
    """What single precision would leave; ``None`` if it is no use, as for an input that is all but PSD already."""
    noise = _NOISE * norm(target)
    if len(target) < _SMALLEST_ROUGH or not _SINGLE_RANGE[0] < noise < _SINGLE_RANGE[1]:
        return None
    lifted = target.astype(np.float32)
    lifted.ravel()[:: len(target) + 1] += 10 * noise
    return noise if spotrf(lifted.T, overwrite_a=True, clean=False)[1] else None


class ConeProjection:
    """Projects onto the cone, or onto its face {basis·Y·basisᵀ}.

    While ``in_single``, the iterates are in single precision, and with ``reuse`` most projections are linearised.
    """

    def __init__(self, target: Array, *, in_single: bool, basis: Array | None = None) -> None:
        self.basis, self.reuse = basis, True
        self.noise = single_precision_noise(target) if in_single and basis is None else None
        self.in_single = self.noise is not None
        self._spectrum: Spectrum | None = None
        self._uses_left = self._calls = 0

    def __call__(self, w: Array, step: float) -> Array:
        if w.dtype == np.float64:
            return self.exact(w)
        self._calls += 1
        if self._uses_left and self._spectrum is not None:
            self._uses_left -= 1
            return self._spectrum.linearised(w)
        self._spectrum = None  # The old one's memory goes first.
        self._spectrum = Spectrum(w)
        self._uses_left = _PERIOD - 1 if self.reuse and self._calls >= _FIRST_DECOMPOSITIONS else 0
        return self._spectrum.projection(w)

    def exact(self, w: Array) -> Array:
        if self.basis is None:
            return project_psd(0.5 * (w + w.T))
        inner = self.basis.T @ w @ self.basis
        x = self.basis @ project_psd(0.5 * (inner + inner.T)) @ self.basis.T
        return np.asarray(0.5 * (x + x.T))

    def staged(self, states_from: Callable[[Start], Iterator[State]], start: Start) -> Iterator[State]:
        """In single precision for as long as that cannot be holding the run back, and then in double."""
        rejections, milestone, waited = 0, np.inf, 0
        for state in _slimmed(states_from(start.astype(np.float32))) if self.in_single else ():
            yield state
            milestone, waited = (state.residual, 0) if state.residual < milestone / 2 else (milestone, waited + 1)
            if not state.accepted:
                rejections, self._uses_left = rejections + 1, 0
                self.reuse = self.reuse and rejections < _MOST_REJECTIONS
            elif not self.in_single or waited > (
                _PATIENCE if state.residual > (self.noise or 0.0) else _PATIENCE_IN_NOISE
            ):
                start = Start.after(state)
                del state
                break
        self.in_single, self._spectrum = False, None
        yield from _slimmed(states_from(start.astype(np.float64)))


def _slimmed(states: Iterator[State]) -> Iterator[State]:
    """A state lives on in the method after it has been judged. Its other arrays need not."""
    for state in states:
        yield state
        state.v = state.y = None
        state.qx = None if state.operators.keep_step else state.qx
