"""Solve CVXPY models. Importing this registers ``problem.solve(method="trisplit")``. It needs the extra ``cvxpy``."""

import importlib.util

if importlib.util.find_spec("cvxpy") is None:
    raise ImportError("trisplit.cvxpy needs CVXPY: run `pip install cvxpy`, or install the extra [cvxpy]")

import cvxpy
from cvxpy.reductions.solvers import defines

from trisplit.cvxpy._conic import TRISPLIT
from trisplit.cvxpy._method import solve as _solve
from trisplit.cvxpy._method import terms_of

cvxpy.Problem.register_solve("trisplit", _solve)
# skfolio, and CVXPY's own reduction of a perspective, look a solver up by name. It comes last, so it is no default.
defines.SOLVER_MAP_CONIC[TRISPLIT().name()] = TRISPLIT()
for _names in defines.INSTALLED_SOLVERS, defines.CONIC_SOLVERS:
    _names.append(TRISPLIT().name())

__all__ = ["TRISPLIT", "terms_of"]
