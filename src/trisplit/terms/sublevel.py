"""The set on which a term is at most a number: ``term <= c``."""

import math
from collections.abc import Sequence

import numpy as np

from trisplit._checks import Array, Shape
from trisplit._errors import InfeasibleError
from trisplit._linalg import DOUBLE, ROUNDING, dot, norm
from trisplit.linalg.derivatives import Derivative, Jacobian
from trisplit.linalg.linear_maps import identity, stacked
from trisplit.linalg.semidefinite import Violation
from trisplit.terms.base import Expression, Wrapper, is_close
from trisplit.terms.composition import Composed
from trisplit.terms.conic import AffineArray, ConicModel, Epigraph
from trisplit.terms.decomposition import decompose
from trisplit.terms.function import TINY, Conjugacy, StepSize, value_off_domain
from trisplit.terms.limits import domain_of, recession_of
from trisplit.terms.separable import Separable, with_prox

_WIDENING, _MOST_WIDENINGS = 16.0, 50  # Of the bracket around a projection's multiplier.
_PROJECTIONS_IN_A_PROX = 20  # About as many of the term's proxes as a root takes.
# The support function's multiplier comes from projecting points this much further out in turn, until it settles.
_FURTHER, _MOST_PROBES, _SETTLED = 1e4, 5, 1e-3
_GAUGE_STEPS = 8


class LevelSet(Wrapper):
    """{x : term(x) ≤ level}, for a term with a prox. The projection is the prox at the step that reaches the level."""

    def __init__(self, term: Expression, level: float) -> None:
        super().__init__(term)
        self.level, self.indicator, self.constrains = level, True, True
        self.smooth = self.entrywise = self.constant_hessian = self._uniform = False
        self._homogeneous = self.term._homogeneous and level == 0

    @property
    def lipschitz(self) -> None:
        return None

    def __repr__(self) -> str:
        return f"({self.term!r} <= {self.level:g})"

    def _check_shape(self, shape: Shape) -> None:
        self.term._check_shape(shape)
        slope, conjugate = self.term.conjugate_near(np.zeros(shape)) or (np.ones(shape), 0.0)
        if not slope.any() and -conjugate - self.level > ROUNDING * DOUBLE * abs(conjugate):
            raise InfeasibleError(f"{self.term!r} is never below {-conjugate + 0.0:g}, so it cannot be {self.level:g}")

    def _parts(self, shape: Shape) -> Sequence[Expression]:
        return (self.term._sublevel(self.level, shape) or self,)

    def _on_pairs(self, shape: Shape) -> Expression | None:
        inner = self.term._on_pairs(shape)
        return inner and Sublevel(inner, self.level)

    def _excess(self, x: Array) -> float:
        return value_off_domain(self.term, x) - self.level

    def _projection(self, v: Array) -> tuple[Array, float]:
        """The nearest point, and the multiplier of the level."""
        from scipy.optimize import brentq

        inside = domain_of(self.term).prox_at(v, 1.0) if self.term.constrains else v
        if (first := self._excess(inside)) <= 0:
            return inside, 0.0

        def excess(step: float) -> float:
            return min(self._excess(self.term.prox_at(v, step)), 1 / TINY)

        step = (dot(v, v) / first if v.any() and first < math.inf else 1.0) or 1.0
        is_short = excess(step) > 0
        for _ in range(_MOST_WIDENINGS):
            before, step = step, step * (_WIDENING if is_short else 1 / _WIDENING)
            if (excess(step) > 0) != is_short:
                step = brentq(excess, before, step, xtol=TINY, rtol=4 * DOUBLE, disp=False)
                break
        return self.term.prox_at(v, step), step

    def prox_at(self, v: Array, step: StepSize) -> Array:
        known = self.term._sublevel(self.level, v.shape)
        return self._projection(v.astype(float))[0] if known is None else known.prox_at(v, 1.0)

    def value_at(self, x: Array) -> float:
        return 0.0 if self._excess(x) <= 0 or is_close(x, self.prox_at(x, 1.0)) else math.inf

    def violation(self, x: Array, slack: Array, tol: float) -> Violation:
        """The term's value decides. It may pass the level by tol of that, and by what the slack of x is worth."""
        if self._excess(x) <= 0:
            return Violation(0.0, 0.0)
        nearest, multiplier = self._projection(x)
        inside = domain_of(self.term).prox_at(x, 1.0) if self.term.constrains else x
        outside = domain_of(self.term).violation(x, slack, tol).excess if self.term.constrains else 0.0
        slopes = np.abs(inside - nearest) / (multiplier or math.inf)
        allowed = max(tol, ROUNDING * DOUBLE) * abs(self.level) + dot(slopes, slack) + TINY
        return Violation(np.abs(x - nearest), max(float(np.max(outside)), self._excess(inside) / allowed))

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        """That of the prox, less the part that would change the level."""
        nearest, multiplier = self._projection(v)
        if not multiplier:
            return domain_of(self.term).prox_derivative(v, 1.0) if self.term.constrains else np.ones(v.shape)
        inner = Derivative.of(self.term.prox_derivative(v, multiplier), v.shape)
        pushed = inner(v - nearest).ravel()
        energy = dot(pushed, v - nearest)
        return inner.plus_rank_one(pushed / math.sqrt(energy), -1.0) if energy > 0 else inner

    def conjugate_near(self, y: Array) -> Conjugacy | None:
        """Every λ > 0 bounds the support function by λ·(f*(y/λ) + level). The best is the multiplier far along y."""
        if self.term.conjugate_near(y) is None:
            return None
        best = (domain_of(self.term).conjugate_near(y) if self.term.constrains else None) or (np.zeros(y.shape), 0.0)
        if not 0 < norm(y) < math.inf:
            return best
        reach, last = (norm(self.prox_at(np.zeros(y.shape), 1.0)) or 1.0) / norm(y), math.inf
        for _ in range(_MOST_PROBES):
            reach *= _FURTHER
            multiplier = self._projection(reach * y)[1] / reach
            if multiplier:
                # The best λ may be at the edge of the slopes, which is reached exactly only from below.
                bounds = (self._bound(y, share * multiplier) for share in (1.0, 1 - _SETTLED))
                best = min(best, *bounds, key=lambda found: (_distance(found[0], y), found[1]))
                if abs(multiplier - last) <= _SETTLED * multiplier and not _distance(best[0], y):
                    break
            last = multiplier
        return best

    def _bound(self, y: Array, multiplier: float) -> Conjugacy:
        """If y/λ is no slope of the term, Newton's method on λ brings it to the edge of those."""
        for attempt in range(_GAUGE_STEPS):
            found = self.term.conjugate_near(y / multiplier)
            assert found is not None
            slope, conjugate = np.where(found[0] == y / multiplier, y, multiplier * found[0]), found[1]
            reached, wanted = dot(slope, y - slope), dot(y, y - slope)
            if not _distance(slope, y) or attempt == _GAUGE_STEPS - 1 or not 0 < wanted * reached < 4 * reached**2:
                break
            multiplier *= wanted / reached
        value = multiplier * (conjugate + self.level)
        rounding = 4 * DOUBLE * multiplier * (abs(conjugate) + abs(self.level))
        return (slope, value + rounding) if value < math.inf else (np.zeros(y.shape), 0.0)

    def constants(self, y: Array) -> Array | float:
        return self.term.constants(y)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        value = self.term.conic_form(z, model)
        if value is None:
            return None
        model.nonnegative(self.level - AffineArray.of(value).sum())
        return 0.0

    def _recession(self, shape: Shape) -> Expression | None:
        inner = recession_of(self.term, shape)
        if inner is None or not inner.proximable:
            return None
        return inner if inner.indicator else level_set(inner, 0.0, shape)

    def cost(self, shape: Shape) -> float:
        return _PROJECTIONS_IN_A_PROX * self.term.cost(shape)


def _distance(slope: Array, y: Array) -> float:
    """0 if it is only rounding."""
    distance = norm(slope - y)
    return distance if distance > 4 * DOUBLE * norm(y) else 0.0


def level_set(term: Expression, level: float, shape: Shape) -> Expression:
    return term._sublevel(level, shape) or LevelSet(term, level)


class Sublevel(Wrapper):
    """{x : term(x) ≤ level}, for any term with a value. It is the level set of simple terms, of their stacked maps."""

    def __init__(self, term: Expression, level: float) -> None:
        super().__init__(term)
        self.level, self.indicator, self.constrains = level, True, True
        self.smooth = self.proximable = self.entrywise = self.constant_hessian = False
        self._uniform = self._homogeneous = False

    @property
    def lipschitz(self) -> None:
        return None

    def __repr__(self) -> str:
        return f"({self.term!r} <= {self.level:g})"

    def _check_shape(self, shape: Shape) -> None:
        self.term._check_shape(shape)
        for part in self._parts(shape):
            part._check_shape(shape)

    def value_at(self, x: Array) -> float:
        return sum(part.value_at(x) for part in self._parts(x.shape))

    def _parts(self, shape: Shape) -> Sequence[Expression]:
        parts = decompose(self.term, shape)
        sets = [part.whole for part in parts if part.whole.indicator]
        atoms = [part.atom for part in parts if not part.whole.indicator]
        terms = [with_prox(atom.term) for atom in atoms]
        if not atoms:
            if self.level < 0:
                raise InfeasibleError(f"{self.term!r} is never below 0, so it cannot be {self.level:g}")
            return sets
        if len(atoms) == 1:
            outer, K = level_set(terms[0], self.level, atoms[0].shape), atoms[0].K
        else:
            outer = LevelSet(Separable(terms, [atom.shape for atom in atoms]), self.level)
            K = stacked([atom.K or identity(shape) for atom in atoms])
        whole = outer if K is None else Composed(outer, K)
        whole.precision = self.precision
        return [*sets, whole]

    def _on_pairs(self, shape: Shape) -> Expression | None:
        inner = self.term._on_pairs(shape)
        return inner and Sublevel(inner, self.level)
