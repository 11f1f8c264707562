"""Published problems with known answers."""

import json

import numpy as np
import pytest

import trisplit as ts
from benchmarks.programs import Program


def test_maros_meszaros_programs(real):
    optima = json.loads(real("qp/optima.json").read_text())
    refused = {}
    for name, optimum in optima.items():
        program = Program.load(real(f"qp/{name}.mat"))
        try:
            objective = program.objective()
        except ValueError:
            refused[name] = np.linalg.eigvalsh(program.P.toarray())[0]
            continue
        result = ts.minimize(objective, max_iter=2000)
        assert result.success, name
        assert ts.verify(objective, result), name
        assert program.error(result.x, optimum) <= 1e-5, name
        # The stored optima are good to about 7 digits.
        assert result.objective + program.r - optimum <= result.gap + 5e-7 * abs(optimum), name
    assert list(refused) == ["VALUES"]
    assert refused["VALUES"] < -1e-6


def test_netlib_infeasible_programs_come_with_a_farkas_certificate(real):
    paths = sorted(real("infeasible").glob("*.mat"))
    assert paths
    for path in paths:
        program = Program.load(path)
        rows = ts.Box(program.lower, program.upper).of(program.A)
        with pytest.warns(ts.ConvergenceWarning):
            result = ts.minimize(ts.Linear(program.q) + rows, max_iter=3000)
        assert result.status == "infeasible", path.name
        y = result.dual(rows)
        assert np.abs(program.A.T @ y).max() <= 1e-12 * (abs(program.A).T @ np.abs(y)).max()
        assert y[y > 0] @ program.upper[y > 0] + y[y < 0] @ program.lower[y < 0] < -1e-8


def test_nist_regressions(real):
    paths = sorted(real("nist").glob("*.dat"))
    assert paths
    for path in paths:
        lines = path.read_text().splitlines()
        certified = float(
            next(line for line in lines if line.startswith("Residual ") and len(line.split()) > 3).split()[2]
        )
        parameters = sum(line.split()[0][1:].isdigit() for line in lines[30:60] if line.strip().startswith("B"))
        y, *columns = np.loadtxt(lines[60:]).T
        A = np.vander(columns[0], parameters) if len(columns) == 1 else np.c_[np.ones(len(y)), *columns]
        assert np.sum((A @ ts.minimize(ts.LeastSquares(A, y)).x - y) ** 2) == pytest.approx(certified, rel=1e-6)
