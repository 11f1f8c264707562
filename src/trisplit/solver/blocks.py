"""Several variables coupled by one smooth function: Algorithm 3 of the paper."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from trisplit._checks import Array, real_array
from trisplit.methods.formulation import Layout
from trisplit.solver.driver import warn_unless_converged
from trisplit.solver.minimize import solve
from trisplit.solver.options import Keywords, Options, shows_options
from trisplit.solver.result import Result
from trisplit.solver.roles import Split, assign_roles, total_of
from trisplit.solver.views import viewed
from trisplit.terms.base import Expression
from trisplit.terms.custom import Smooth, on_vectors
from trisplit.terms.decomposition import check_shape
from trisplit.terms.selection import OnSlice
from trisplit.terms.term import Sum, Term


class _Packing:
    """A tuple or dict of arrays as one vector."""

    def __init__(self, x0: Any) -> None:
        if not isinstance(x0, Mapping | tuple | list) or not x0:
            raise TypeError("x0 must be a tuple or dict with an array for each block")
        self.named = isinstance(x0, Mapping)
        self.keys = list(x0) if self.named else list(range(len(x0)))
        self.layout = Layout([real_array(x0[key], f"x0[{key!r}]").shape for key in self.keys])

    def in_order(self, blocks: Any, name: str) -> list[Any]:
        """The entries in the order of x0. A dict may leave some out."""
        if self.named:
            if not isinstance(blocks, Mapping) or not set(blocks) <= set(self.keys):
                raise ValueError(f"{name} must be a dict with keys among those of x0, {self.keys}")
            return [blocks.get(key) for key in self.keys]
        if not isinstance(blocks, tuple | list) or len(blocks) != len(self.keys):
            raise ValueError(f"{name} must be a tuple with {len(self.keys)} entries, like x0")
        return list(blocks)

    def pack(self, blocks: Any, name: str) -> Array:
        arrays = self.in_order(blocks, name)
        for key, array, shape in zip(self.keys, arrays, self.layout.shapes):
            if array is None or np.shape(array) != shape:
                raise ValueError(f"block {key!r} of {name} must be an array of shape {shape}")
        return Layout.join([np.asarray(array) for array in arrays])

    def unpack(self, vector: Array) -> Any:
        arrays = self.layout.split(vector)
        return dict(zip(self.keys, arrays)) if self.named else tuple(arrays)


@shows_options
def minimize_blocks(
    coupling: Smooth | None,
    terms: Sequence[Term | Split | None] | Mapping[Any, Term | Split | None],
    x0: Sequence[Any] | Mapping[Any, Any],
    **keywords: Unpack[Keywords],
) -> Result:
    """Minimise φ(x₁, …, xₘ) + Σ (fᵢ(xᵢ) + gᵢ(xᵢ)) over blocks of any shapes.

    ``x0`` is a tuple or dict of arrays, and ``result.x`` has the same form. ``terms`` gives each block
    a sum of terms, a :class:`Split` or ``None``. ``coupling`` is a :class:`Smooth` whose functions take
    the tuple or dict, and whose gradient returns one. The other options are those of :func:`minimize`.

    >>> import numpy as np, trisplit as ts
    >>> miss = lambda x: x["a"] + x["b"] - 3
    >>> phi = ts.Smooth(lambda x: 0.5 * (miss(x) ** 2).sum(), lambda x: dict(a=miss(x), b=miss(x)))
    >>> result = minimize_blocks(phi, dict(a=ts.Box(0, 1), b=ts.L1()), dict(a=[0.0], b=[0.0]))
    >>> result.x["a"].round(4), result.x["b"].round(4)
    (array([1.]), array([1.]))
    """
    options = Options.of(keywords)
    if not isinstance(coupling, Smooth | None):
        raise TypeError("coupling must be Smooth(value, gradient), with functions that take the blocks")
    packing = _Packing(x0)
    f: list[Expression] = []
    g: list[Expression] = []
    h: list[Expression] = []
    if coupling is not None:
        h.append(on_vectors(coupling, packing.unpack, lambda blocks: packing.pack(blocks, "the coupling's gradient")))
    positions = packing.layout.split(np.arange(packing.layout.size))
    for key, block, place in zip(packing.keys, packing.in_order(terms, "terms"), positions):
        if block is None:
            continue
        if not isinstance(block, Term | Split):
            raise TypeError(f"terms[{key!r}] must be a term, a Split or None, not {type(block).__name__}")
        place = np.atleast_1d(place)
        check_shape(total_of(block), place.shape)
        if isinstance(block, Term):
            roles, parts = assign_roles(block, place.shape)
            for part in parts:
                in_g = roles.g is not None and part.whole in roles.g.members
                (h if part.whole.smooth else g if in_g else f).append(OnSlice(part.whole, place))
        else:
            for role, term in ((f, block.f), (g, block.g), (h, block.h)):
                role += [] if term is None else [term.on(place)]
    options = viewed(options, lambda blocks: packing.pack(blocks, "warm_start.x"), packing.unpack)
    split = Split(*(Sum(role) if role else None for role in (f, g, h)))
    result = solve(split, packing.pack(x0, "x0"), options)
    result.x = packing.unpack(result.x)
    result.ray, result._multipliers = None if result.ray is None else packing.unpack(result.ray), ()
    warn_unless_converged(result)
    return result
