"""Functions of complex variables, as real functions of pairs."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from trisplit._checks import Array, Shape
from trisplit._linalg import eigh, svd
from trisplit.linalg.complex import as_complex, as_pairs, real_parts
from trisplit.linalg.derivatives import Derivative, Jacobian, on_groups
from trisplit.linalg.semidefinite import Violation, semidefinite_near, semidefinite_violation
from trisplit.linalg.spectral import eigenvalue_derivative, hermitian_part, singular_value_derivative
from trisplit.terms.base import Expression, Sum, Wrapper, is_close
from trisplit.terms.composition import Composed
from trisplit.terms.conic import AffineArray, ConicModel, Epigraph
from trisplit.terms.function import Conjugacy, StepSize


class _Through(Wrapper):
    """A real term of some real numbers that a complex array has, and that its prox alone changes."""

    def __init__(self, term: Expression, name: object) -> None:
        super().__init__(term)
        self.entrywise, self.shape, self._name = False, None, repr(name)

    def __repr__(self) -> str:
        return self._name

    def _check_shape(self, shape: Shape) -> None:
        """The term that this stands for has done so."""


class OfModuli(_Through):
    """term(|z|), for a term that ignores signs."""

    def _changed(self, pairs: Array, moduli: Array, new: Array) -> Array:
        return np.asarray(pairs * (new / np.where(moduli > 0, moduli, 1))[..., None])

    def value_at(self, x: Array) -> float:
        return self.term.value_at(np.abs(as_complex(x)))

    def prox_at(self, v: Array, step: StepSize) -> Array:
        moduli = np.abs(as_complex(v))
        return self._changed(v, moduli, self.term.prox_at(moduli, step))

    def conjugate_near(self, y: Array) -> Conjugacy | None:
        moduli = np.abs(as_complex(y))
        found = self.term.conjugate_near(moduli)
        return found and (self._changed(y, moduli, found[0]), found[1])

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        """The term's own along each phase, and the factor by which the modulus shrinks across it."""
        moduli = np.abs(as_complex(v))
        along, phases = (
            Derivative.of(self.term.prox_derivative(moduli, step), moduli.shape),
            self._changed(v, moduli, 1 + 0 * moduli),
        )
        across = np.where(
            moduli > 0,
            self.term.prox_at(moduli, step) / np.where(moduli > 0, moduli, 1),
            along.diagonal.reshape(moduli.shape),
        ).ravel()
        whole = on_groups(
            across.repeat(2), np.arange(v.size), np.full(moduli.size, 2), phases.ravel(), along.diagonal - across
        )
        if along.vectors is not None:
            whole.weights = np.append(whole.weights, along.weights + np.zeros(along.vectors.shape[1]))
            whole.vectors = scipy.sparse.hstack([whole.vectors, whole.vectors @ along.vectors], "csc")
        return whole

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        moduli = model.variables(z.shape[:-1])
        model.second_order(moduli, z)
        return self.term.conic_form(moduli, model)


class OfSingularValues(_Through):
    """term(σ(Z)), for a term that ignores signs and order."""

    def _spectrum(self, pairs: Array) -> tuple[Array, Array, Array]:
        return svd(as_complex(pairs))

    def value_at(self, x: Array) -> float:
        return self.term.value_at(self._spectrum(x)[1])

    def prox_at(self, v: Array, step: StepSize) -> Array:
        left, values, right = self._spectrum(v)
        return as_pairs((left * self.term.prox_at(values, step)) @ right)

    def conjugate_near(self, y: Array) -> Conjugacy | None:
        left, values, right = self._spectrum(y)
        found = self.term.conjugate_near(values)
        return found and (y + as_pairs((left * (found[0] - values)) @ right), found[1])

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        def change(values: Array) -> tuple[Array, Derivative]:
            return self.term.prox_at(values, step), Derivative.of(self.term.prox_derivative(values, step), values.shape)

        kind = eigenvalue_derivative if isinstance(self, OfEigenvalues) else singular_value_derivative
        product = kind(as_complex(v), change)
        return lambda direction: as_pairs(product(as_complex(direction)))

    def cost(self, shape: Shape) -> float:
        return min(shape[:2]) * super().cost(shape) / 4


class OfEigenvalues(OfSingularValues):
    """The positive semidefinite Hermitian matrices. The term is the cone of their eigenvalues."""

    def _spectrum(self, pairs: Array) -> tuple[Array, Array, Array]:
        values, vectors = eigh(hermitian_part(as_complex(pairs)))
        return vectors, values, vectors.conj().T

    def value_at(self, x: Array) -> float:
        return 0.0 if is_close(x, self.prox_at(x, 1.0)) else math.inf

    def conjugate_near(self, y: Array) -> Conjugacy:
        return as_pairs(-semidefinite_near(-as_complex(y))), 0.0

    def violation(self, x: Array, slack: Array, tol: float) -> Violation:
        move, excess = semidefinite_violation(as_complex(x), slack.sum(axis=-1))
        return Violation(np.expand_dims(move, -1), excess)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        real, imaginary = z[..., 0], z[..., 1]
        rows = [real, -imaginary], [imaginary, real]
        model.semidefinite(AffineArray.concatenate([AffineArray.concatenate(row) for row in rows], 0))
        return 0.0


class Whole(Wrapper):
    """A term that is made with a linear map, though its user wrote none. So its multiplier is shaped like x."""

    def __repr__(self) -> str:
        return repr(self.term)

    def value_at(self, x: Array) -> float:
        return self.term.value_at(x)

    def gradient_at(self, x: Array) -> Array:
        return self.term.gradient_at(x)

    def _parts(self, shape: Shape) -> Sequence[Expression]:
        return self.term._parts(shape)


def holds_complex(term: Expression) -> bool:
    return term._dtype is not None and np.dtype(term._dtype).kind == "c"


def takes_complex(term: Expression, shape: Shape) -> bool:
    return term._on_pairs(shape) is not None


def on_pairs(term: Expression, shape: Shape) -> Expression:
    found = term._on_pairs(shape)
    if found is None:
        raise TypeError(f"{term!r} takes real numbers, not complex ones")
    return Whole(found) if isinstance(found, Sum) else found


def on_reals(term: Expression, shape: Shape, *, with_map: bool = False) -> Expression:
    """A term with complex data, as a function of a real variable."""
    if not holds_complex(term):
        return term
    paired = on_pairs(term, shape)
    rows = paired._rows((*shape, 2)) if with_map else None
    if rows is None:
        return Whole(Composed(paired, real_parts(shape)))
    K = rows.K.after(real_parts(shape))
    K.outer = ()  # To the user they are one map.
    return Composed(rows.outer, K)
