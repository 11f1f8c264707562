"""CVXPY's affine expressions as matrices. Arrays are flattened by rows here, as everywhere in trisplit."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from cvxpy import Variable

from trisplit._checks import Array, Entries, Shape
from trisplit.linalg.linear_maps import SPARSE_READS, along_axis, as_csr, dense, one_entry_each

# Atoms that only move their arguments' entries about, and may add zeros.
_MOVING = {"index", "special_index", "reshape", "transpose", "Promote", "broadcast_to", "Hstack", "Vstack"}
_MOVING |= {"Concatenate", "diag_vec", "diag_mat", "upper_tri", "Wrap", "conj", "real"}


class UnsupportedError(Exception):
    """The model holds something that only CVXPY's own reduction can take."""


def kinds_of(expression: Any) -> set[str]:
    """By name, as CVXPY's classes move between its modules."""
    return {kind.__name__ for kind in type(expression).__mro__}


def value_of(constant: Any) -> Array:
    value = constant.value
    return np.reshape(np.asarray(value.toarray() if scipy.sparse.issparse(value) else value, float), constant.shape)


def _matrix_of(constant: Any) -> Entries:
    value = constant.value
    return (
        as_csr(value).astype(float, copy=False)
        if scipy.sparse.issparse(value) and value.ndim == 2
        else value_of(constant)
    )


def _places(shape: Shape) -> Array:
    return np.arange(math.prod(shape)).reshape(shape)


def _picking(places: Array, size: int, factors: Array | float = 1.0) -> Entries:
    """Each entry is the argument's at its place, times a factor; or 0 where the place is negative."""
    flat = np.ravel(places).astype(np.intp)
    matrix = one_entry_each(np.maximum(flat, 0), size, np.ravel(factors + np.zeros(np.shape(places))) * (flat >= 0))
    matrix.eliminate_zeros()
    return matrix


class Jacobian(NamedTuple):
    """Of an affine atom in one argument. With a ``width``, the matrix acts on each of that many columns."""

    matrix: Entries
    width: int = 1

    def flat(self) -> Entries:
        return along_axis(self.matrix, (0, self.width), 0)

    def transposed_times(self, weights: Array, shape: Shape) -> Array:
        return np.reshape(self.matrix.T @ weights.reshape(-1, self.width), shape)


def _of_a_product(atom: Any, place: int) -> Jacobian:
    argument, factor = atom.args[place], _matrix_of(atom.args[1 - place])
    if place == 1:
        return Jacobian(factor if factor.ndim == 2 else factor[None], math.prod(argument.shape[1:]))
    transposed = factor.T if factor.ndim == 2 else factor[None]
    return Jacobian(along_axis(transposed, (math.prod(argument.shape[:-1]), 0), 1))


def _applied(atom: Any, place: int, value: Array, others: float) -> Array:
    """The atom at this value of one argument, and a constant in those others that vary."""
    values = [
        value
        if index == place
        else value_of(each)
        if each.is_constant() and not others
        else np.full(each.shape, others)
        for index, each in enumerate(atom.args)
    ]
    result = atom.numeric(values)
    return np.reshape(dense(result) if scipy.sparse.issparse(result) else np.asarray(result, float), atom.shape)


def jacobian(atom: Any, place: int) -> Jacobian:
    kinds, argument = kinds_of(atom), atom.args[place]
    places = _places(argument.shape)
    if kinds & {"AddExpression", "NegExpression", "multiply", "DivExpression"}:
        factors = (
            -1.0 if "NegExpression" in kinds else 1.0 if "AddExpression" in kinds else value_of(atom.args[1 - place])
        )
        factors = 1 / factors if "DivExpression" in kinds else factors
        return Jacobian(_picking(np.broadcast_to(places, atom.shape), argument.size, factors))
    if "MulExpression" in kinds and all(1 <= each.ndim <= 2 for each in atom.args):
        return _of_a_product(atom, place)
    if kinds & _MOVING:
        # Numbering the entries from 2 shows where each goes. Other arguments give 1, and padding 0.
        return Jacobian(_picking(_applied(atom, place, places + 2.0, 1.0) - 2, argument.size))
    if "Sum" in kinds:
        sums = _places(np.sum(places, axis=atom.axis, keepdims=True).shape)
        return Jacobian(as_csr(_picking(np.broadcast_to(sums, argument.shape), atom.size).T))
    if kinds & {"Trace", "trace"} and argument.ndim == 2:
        return Jacobian(as_csr(np.eye(argument.shape[0]).reshape(1, -1)))
    at_zero = _applied(atom, place, np.zeros(argument.shape), 0.0)
    columns = (_applied(atom, place, 1.0 * (places == entry), 0.0) - at_zero for entry in range(argument.size))
    return Jacobian(as_csr(scipy.sparse.vstack([as_csr(column.reshape(1, -1)) for column in columns]).T))


def constant_part(atom: Any) -> Array:
    """Its value where the arguments that vary are 0."""
    if "MulExpression" in kinds_of(atom):
        return np.zeros(atom.shape)
    place = next(place for place, each in enumerate(atom.args) if not each.is_constant())
    return _applied(atom, place, np.zeros(atom.args[place].shape), 0.0)


class Affine(NamedTuple):
    """Σ blockᵢ·variableᵢ + offset. With a ``width``, each block acts on the variable as a matrix of that width."""

    blocks: Mapping[int, Jacobian]
    offset: Array


def _is_identity(matrix: Entries) -> bool:
    if isinstance(matrix, np.ndarray) or not matrix.shape[0] == matrix.shape[1] == matrix.nnz or matrix.format != "csr":
        return False
    return bool((matrix.data == 1).all() and (matrix.diagonal() == 1).all())


def by_columns(block: Jacobian, width: int) -> Entries | None:
    """The matrix that does the same to each of this many columns, if there is one."""
    if block.width == width:
        return block.matrix
    if width == 1:
        return block.flat()
    matrix = block.flat()
    if isinstance(matrix, np.ndarray) or matrix.shape[0] % width or matrix.shape[1] % width:
        return None
    first = as_csr(matrix)[::width][:, ::width]
    is_alike = first.nnz * width == matrix.nnz and not (Jacobian(first, width).flat() != matrix).nnz
    return first if is_alike else None


def _on_one_width(first: Jacobian, second: Jacobian) -> tuple[Entries, Entries, int]:
    width = max(first.width, second.width)
    if (left := by_columns(first, width)) is not None and (right := by_columns(second, width)) is not None:
        return left, right, width
    return first.flat(), second.flat(), 1


def _after(outer: Jacobian, inner: Jacobian) -> Jacobian:
    if _is_identity(outer.matrix) or _is_identity(inner.matrix):
        return inner if _is_identity(outer.matrix) else outer
    left, right, width = _on_one_width(outer, inner)
    return Jacobian(left @ right, width)


def _plus(first: Jacobian | None, second: Jacobian) -> Jacobian:
    if first is None:
        return second
    left, right, width = _on_one_width(first, second)
    return Jacobian(left + right, width)


def side_by_side(matrices: list[Entries]) -> Entries:
    """Dense, if that is the quicker."""
    if len(matrices) == 1:
        return matrices[0]
    if SPARSE_READS * sum(matrix.size for matrix in matrices) > sum(math.prod(matrix.shape) for matrix in matrices):
        return np.hstack([dense(matrix) for matrix in matrices])
    return scipy.sparse.hstack([as_csr(matrix) for matrix in matrices], "csr")


class AffineReader:
    """It remembers every expression that holds no parameter, so only the others are read again."""

    def __init__(self, variables: Mapping[int, Entries]) -> None:
        """``variables`` maps each id to the matrix from what is stored of it to its entries."""
        self._variables = variables
        self._known: dict[int, tuple[Any, Affine]] = {}

    def __call__(self, expression: Any) -> Affine:
        if id(expression) in self._known:
            return self._known[id(expression)][1]
        found = self._read(expression)
        if not expression.parameters():
            self._known[id(expression)] = expression, found
        return found

    def _read(self, expression: Any) -> Affine:
        if isinstance(expression, Variable):
            return Affine({expression.id: Jacobian(self._variables[expression.id])}, np.zeros(expression.shape))
        if expression.is_constant():
            return Affine({}, value_of(expression))
        if "AffAtom" not in kinds_of(expression):
            raise UnsupportedError
        blocks, offset = dict[int, Jacobian](), constant_part(expression)
        for place, argument in enumerate(expression.args):
            if not argument.is_constant():
                outer, inner = jacobian(expression, place), self(argument)
                if inner.offset.any():
                    offset = offset + np.reshape(outer.matrix @ inner.offset.reshape(-1, outer.width), offset.shape)
                blocks |= {key: _plus(blocks.get(key), _after(outer, block)) for key, block in inner.blocks.items()}
        return Affine(blocks, offset)
