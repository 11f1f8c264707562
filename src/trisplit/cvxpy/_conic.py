"""The door for libraries that only pass a solver: CVXPY's conic form, minimise ½xᵀPx + cᵀx over b − Ax ∈ cones."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from cvxpy import settings
from cvxpy.constraints import PSD, SOC, ExpCone, NonNeg, PowCone3D, Zero
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver

import trisplit as ts
from trisplit._checks import Array, Shape
from trisplit.cvxpy._running import NAME, options_of, quadratic, run, statistics_of, status_of
from trisplit.linalg.linear_maps import as_csr

_CITATION = """@misc{cevher_vu_yurtsever,
  author = {Cevher, V. and Vũ, B. C. and Yurtsever, A.},
  title = {Inertial Three-Operator Splitting Method and Applications}
}"""


def _cones(dims: Any, matrices: Sequence[Shape]) -> Iterator[tuple[ts.Term, Array]]:
    """Each term, with the rows that it takes. ``matrices`` are the shapes of the semidefinite constraints."""
    sizes = [dims.zero, dims.nonneg, *dims.soc, *map(math.prod, matrices), 3 * dims.exp, 3 * len(dims.p3d)]
    zero, nonnegative, *rest, exponential, power = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    yield ts.Box(0, 0), zero
    yield ts.NonNegative(), nonnegative
    for size in sorted(set(dims.soc)):
        yield ts.SecondOrderCone().along(1), np.array([rows for rows in rest[: len(dims.soc)] if len(rows) == size])
    for shape, rows in zip(matrices, rest[len(dims.soc) :]):
        stack = rows.reshape(shape, order="F").reshape(-1, *shape[-2:])  # A stack's matrices are interleaved.
        yield from ((ts.PSD(), matrix) for matrix in stack)
    yield ts.ExponentialCone().along(1), exponential.reshape(-1, 3)
    if len(power):
        yield ts.PowerCone(np.ravel(dims.p3d)).along(1), power.reshape(-1, 3)


class TRISPLIT(ConicSolver):  # type: ignore[misc]
    """A solver for ``problem.solve(solver=TRISPLIT())``, which takes the options of :func:`trisplit.minimize`.

    It gets the model after CVXPY has reduced it to cones. ``method="trisplit"`` keeps its structure, and is quicker.

    Examples
    --------
    >>> import cvxpy as cp
    >>> x = cp.Variable(2)
    >>> round(float(cp.Problem(cp.Minimize(cp.norm2(x)), [cp.sum(x) >= 2]).solve(solver=TRISPLIT())), 4)
    1.4142
    """

    MIP_CAPABLE = False
    # For a solver that takes bounds, CVXPY 1.9 infers some for its own variables, and can get 0 ≤ |Ax| ≤ 0.
    BOUNDED_VARIABLES = False
    SUPPORTED_CONSTRAINTS: ClassVar[list[type]] = [Zero, NonNeg, SOC, PSD, ExpCone, PowCone3D]
    EXP_CONE_ORDER: ClassVar[list[int]] = [0, 1, 2]

    def name(self) -> str:
        return NAME

    def __eq__(self, other: object) -> bool:
        """CVXPY keeps its reduction for as long as the solver stays equal, and skfolio seeks it among names."""
        return type(other) is type(self) or other == NAME

    def __hash__(self) -> int:
        return hash(NAME)

    def import_solver(self) -> None:
        """It is imported already."""

    def cite(self, data: Any) -> str:
        return _CITATION

    def supports_quad_obj(self) -> bool:
        return True

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> dict[str, Any]:
        options, cache = options_of(solver_opts, verbose), {} if solver_cache is None else solver_cache
        G, h, cost, constraints = as_csr(-data[settings.A]), data[settings.B], data[settings.C], []
        matrices = [each.args[0].shape for each in data[settings.PARAM_PROB].constr_map[PSD]]
        for cone, rows in _cones(data[self.DIMS], matrices):
            K, offset = G[rows.ravel()], h[rows]
            if isinstance(cone, ts.PSD):  # CVXPY's constraint is on the symmetric part.
                K, offset = (K + G[rows.T.ravel()]) / 2, (offset + offset.T) / 2
            if isinstance(cone, ts.Box) and rows.size:  # As bounds, since a constant may be infinite.
                constraints.append((ts.Box(-offset, cone.upper - np.where(offset < np.inf, offset, 0)).of(K), rows))
            elif rows.size:
                constraints.append((cone.of(K, offset, shape=cost.shape), rows))
        objective = sum((term for term, _ in constraints), ts.Linear(cost))
        if (P := data.get(settings.P)) is not None and P.count_nonzero():
            objective += quadratic(P)
        cache[NAME] = result = run(objective, np.zeros(len(cost)), options, cache.get(NAME) if warm_start else None)
        duals, equations = np.zeros(len(h)), data[self.DIMS].zero
        for term, rows in constraints if result.certificate else ():
            duals[rows] = -result.dual(term)
        return {
            "status": status_of(result, options),
            "value": np.nan if result.objective is None else result.objective,
            "primal": result.x,
            "eq_dual": duals[:equations],
            "ineq_dual": duals[equations:],
            "result": result,
        }

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        inverted = super().invert(solution, inverse_data)
        inverted.attr = statistics_of(solution["result"])
        if solution["status"] == settings.INFEASIBLE:  # The duals are then the Farkas certificate.
            inverted.dual_vars = super().invert(solution | {"status": settings.OPTIMAL}, inverse_data).dual_vars
        for each in inverse_data[self.NEQ_CONSTR] if inverted.dual_vars else ():
            if isinstance(each, PSD):  # CVXPY leaves the dual of a stack of matrices flat.
                inverted.dual_vars[each.id] = np.reshape(inverted.dual_vars[each.id], each.args[0].shape, order="F")
        return inverted
