"""CVXPY as an independent reference."""

import warnings

import cvxpy as cp


def optimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for accuracy in (1e-11, 1e-9, 1e-8):
            try:
                problem.solve(solver="CLARABEL", tol_gap_abs=accuracy, tol_gap_rel=accuracy, tol_feas=accuracy)
            except cp.SolverError:
                continue
            if problem.status == "optimal":
                break
    assert problem.status in ("optimal", "optimal_inaccurate")
    return problem.value
