"""Several variables coupled by one smooth function: Algorithm 3 of the paper."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from trisplit._checks import ArrayLike, Shape, real_array
from trisplit.model.roles import roles_of_parts
from trisplit.solve.driver import warn_unless_converged
from trisplit.solve.minimize import solve_statement
from trisplit.solve.options import Keywords, Options, shows_options
from trisplit.solve.result import Result
from trisplit.solve.views import viewed
from trisplit.terms.base import Expression
from trisplit.terms.custom import Smooth
from trisplit.terms.decomposition import Part, decompose
from trisplit.terms.selection import OnSlice
from trisplit.terms.split import Split
from trisplit.terms.statement import BlockStatement
from trisplit.terms.term import Sum, Term


@shows_options
def minimize_blocks(
    coupling: Smooth | None,
    terms: Sequence[Term | Split | None] | Mapping[Any, Term | Split | None],
    x0: Sequence[ArrayLike] | Mapping[Any, ArrayLike],
    **keywords: Unpack[Keywords],
) -> Result:
    """Minimise φ(x₁, …, xₘ) + Σ (fᵢ(xᵢ) + gᵢ(xᵢ)) over blocks of any shapes.

    Parameters
    ----------
    coupling
        φ: a :class:`Smooth` whose functions take the tuple or dict of blocks, and whose gradient returns one.
    terms
        For each block a sum of terms, a :class:`Split` or ``None``.
    x0
        A tuple or dict of arrays.
    **keywords
        The options of :func:`minimize`.

    Returns
    -------
    Result
        Its ``x`` has the form of ``x0``.

    Examples
    --------
    >>> import numpy as np, trisplit as ts
    >>> miss = lambda x: x["a"] + x["b"] - 3
    >>> phi = ts.Smooth(lambda x: 0.5 * (miss(x) ** 2).sum(), lambda x: dict(a=miss(x), b=miss(x)))
    >>> result = minimize_blocks(phi, dict(a=ts.Box(0, 1), b=ts.L1()), dict(a=[0.0], b=[0.0]))
    >>> result.x["a"].round(4), result.x["b"].round(4)
    (array([1.]), array([1.]))
    """
    options = Options.of(keywords)
    statement = BlockStatement(coupling, terms, x0)
    roles: dict[str, list[tuple[int, Expression]]] = {"f": [], "g": [], "h": []}
    places = itertools.count()
    for key, group in itertools.groupby(zip(statement.summands, statement.parts), lambda pair: pair[0].block):
        parts = [(summand.positions, part) for summand, own in group for part in own]
        shape = parts[0][1].atom.variable if parts else ()
        given = statement.block_terms.get(key) if parts and parts[0][0] is not None else None
        for (positions, part), role in zip(parts, _roles_of(given, [part for _, part in parts], shape)):
            roles[role].append((next(places), part.whole if positions is None else OnSlice(part.whole, positions)))
    split = Split(*(Sum(term for _, term in role) if role else None for role in roles.values()))
    order = np.argsort([place for role in roles.values() for place, _ in role]).tolist()
    options = viewed(options, lambda blocks: statement.pack(blocks, "warm_start.x"), statement.unpack)
    x = statement.pack(x0, "x0") if options.warm_start is None else real_array(options.warm_start.x, "warm_start.x")
    result = solve_statement(statement, split, x.astype(float), options, order=order)
    warn_unless_converged(result)
    return result


def _roles_of(given: Term | Split | None, parts: Sequence[Part], shape: Shape) -> list[str]:
    """The role of each part of one block's terms."""
    if isinstance(given, Split):
        terms = {"f": given.f, "g": given.g, "h": given.h}
        return [role for role, term in terms.items() if term is not None for _ in decompose(term, shape)]
    exact = roles_of_parts(parts, shape).g
    in_g = [] if exact is None else exact.members
    return ["h" if part.whole.smooth else "g" if part.whole in in_g else "f" for part in parts]
