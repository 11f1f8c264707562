"""``verify`` accepts what the solver proves, and nothing else."""

import copy
import dataclasses
import pickle
import subprocess
import sys
import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import trisplit as ts
from tests.known_answers import KINDS, NAMES, fault_of, known_case, outcome

pytestmark = pytest.mark.filterwarnings("ignore::trisplit.ConvergenceWarning")

_rng = np.random.default_rng(0)
A, B = _rng.standard_normal((12, 6)), _rng.standard_normal(12)
FALLING = ts.Linear([0, -1, 0]) + ts.SecondOrderCone() + ts.L2(0.1).of([[0, 1, 0], [0, 0, 1]], [1, 1])
APART = ts.Linear([1.0, 0.0]) + ts.L2Ball(1.0) + ts.HalfSpace([-3.0, -4.0], -10.0)
SOLVABLE = {
    "lasso": ts.LeastSquares(A, B) + ts.L1(0.5),
    "variation": ts.LeastSquares(A, B) + ts.TotalVariation(0.5) + ts.Box(-0.1, 0.3),
    "quadratic": ts.Quadratic(A.T @ A, A.T @ B) + ts.Simplex(),
    "cone": ts.Linear(np.r_[3, B[:5]]) + ts.SecondOrderCone() + ts.Affine(A[:2], B[:2]),
    "matrix": ts.NegLogDet() + ts.Linear(A.T @ A) + ts.L1(0.3),
    "complex": ts.LeastSquares(A + 1j * A[::-1], B) + ts.L1(),
    "split": ts.Split(ts.L1(), ts.Box(0, 1), ts.LeastSquares(A, B)),
    "single": ts.LeastSquares(A.astype(np.float32), B) + ts.Box(0.1, None).of(A[:2].astype(np.float32)),
}
every_solvable = pytest.mark.parametrize("objective", SOLVABLE.values(), ids=SOLVABLE)


@pytest.mark.parametrize("first", range(len(KINDS)))
def test_problems_with_known_answers(first):
    """Every term of the catalogue comes first in one problem or more, and every kind is met."""
    found = [outcome(len(KINDS) * row + first) for row in range(first % 8, len(NAMES), 8)]
    assert [each for each in found if each.fault] == []
    assert sum(not each.is_right for each in found) <= 1


def test_a_cone_that_falls_for_ever_is_unbounded():
    result = ts.minimize(FALLING)
    assert (result.status, result.lower_bound) == ("diverged", None)
    assert ts.verify(FALLING, result).holds
    assert FALLING(result.x + 1e9 * result.ray + [1, 0, 0]) < -1e8


def test_the_same_cone_with_a_far_cap_has_a_far_optimum():
    result = ts.minimize(FALLING + ts.HalfSpace([1, 0, 0], 1e9))
    assert result.success
    assert result.lower_bound <= -9e8 + 0.11
    assert result.objective == pytest.approx(-9e8, rel=1e-6)


@every_solvable
def test_a_result_holds_with_its_own_bound(objective):
    result = ts.minimize(objective)
    check = ts.verify(objective, result)
    assert check.holds
    assert check.lower_bound == pytest.approx(result.lower_bound, rel=1e-12)
    assert 0 <= result.objective - result.lower_bound <= result.gap
    assert check.violation < 1e-6


@every_solvable
def test_a_spoiled_point_is_rejected(objective, rng):
    result = ts.minimize(objective)
    result.x = result.x + (0.01 * rng.standard_normal(result.x.shape)).astype(result.x.dtype)
    assert not ts.verify(objective, result).holds


@every_solvable
def test_spoiled_multipliers_are_rejected(objective):
    result = ts.minimize(objective)
    for index, multiplier in enumerate(result.certificate):
        spoiled = list(result.certificate)
        spoiled[index] = multiplier._replace(y=0.99 * multiplier.y + 0.01)
        if multiplier.point is not None:
            spoiled[index] = multiplier._replace(point=multiplier.point + 0.01)
        # A linear term has only one slope, which the check takes from the term itself.
        is_linear = isinstance(getattr(objective, "terms", [None] * 9)[index], ts.Linear)
        assert ts.verify(objective, dataclasses.replace(result, certificate=spoiled)).holds == is_linear


def test_dual_must_report_the_multipliers_of_the_proof():
    result = ts.minimize(SOLVABLE["lasso"])
    honest = result.dual
    result.dual = lambda term: 2 * honest(term)
    assert "is not the multiplier" in ts.verify(SOLVABLE["lasso"], result).reason


@pytest.mark.parametrize("objective", [SOLVABLE["variation"], SOLVABLE["cone"], FALLING, APART])
@pytest.mark.parametrize("status", list(ts.Status))
def test_only_the_true_status_holds(objective, status):
    result = ts.minimize(objective)
    ray = np.ones(result.x.shape) if result.ray is None and status == "diverged" else result.ray
    assert ts.verify(objective, dataclasses.replace(result, status=status, ray=ray)).holds == (status == result.status)


def test_the_results_own_figures_are_not_believed():
    objective = SOLVABLE["variation"]
    early, done = ts.minimize(objective, max_iter=3), ts.minimize(objective)
    boast = dataclasses.replace(early, status=ts.Status.CONVERGED, gap=0.0, lower_bound=early.objective)
    assert not ts.verify(objective, boast).holds
    assert (
        ts.verify(objective, dataclasses.replace(done, objective=-1.0, lower_bound=99.0)).lower_bound < done.objective
    )


def test_tol_is_the_runs_unless_given():
    objective = ts.LeastSquares(_rng.standard_normal((300, 900)), _rng.standard_normal(300)) + ts.L2(9.0)
    result = ts.minimize(objective, tol=1e-2)
    assert ts.verify(objective, result).holds
    assert not ts.verify(objective, result, tol=1e-12).holds


def test_a_result_of_another_problem_is_rejected():
    result = ts.minimize(SOLVABLE["lasso"])
    assert ts.verify(ts.LeastSquares(A, B) + ts.L1(0.5), result).holds
    assert not ts.verify(ts.LeastSquares(A, B) + ts.L1(0.4), result).holds
    assert "another sum" in ts.verify(SOLVABLE["variation"], result).reason
    assert "does not fit" in ts.verify(APART, result).reason


def test_the_check_imports_no_solver():
    code = "import sys, trisplit.check.verify; print(*{n.split('.')[1] for n in sys.modules if 'trisplit.' in n})"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert {name for name in loaded if not name.startswith("_")} == {"linalg", "terms", "check"}


@pytest.mark.parametrize("far", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("how", ["start", "pull"])
def test_a_far_point_excuses_no_contradiction(far, how):
    rows = ts.Box([1e-3, 0, 0], None).of([[0, 0, 1], [1, -1, -1], [-1, 1, 0]])
    point = np.array([far, far, 1e-3])
    result = (
        ts.minimize(rows + ts.L1().on([2]), point) if how == "start" else ts.minimize(rows + ts.SquaredDistance(point))
    )
    assert result.status == "infeasible"


@pytest.mark.parametrize("far", [1e6, 1e9, 1e12])
def test_a_far_start_excuses_no_miss_and_no_gap(far):
    objective = ts.LeastSquares([[1.0, -1.0]], [1.0]) + ts.Box(None, 0).of([[1.0, -1.0]])
    result = ts.minimize(objective, [far + 1, far])
    assert result.success
    assert result.objective == pytest.approx(0.5, rel=1e-6)
    assert result.gap <= 5e-7


@pytest.mark.parametrize("large", [1e6, 1e12, 1e18])
def test_a_large_block_of_a_cone_hides_no_small_one(large):
    values = np.array([[large, 0, 0], [0, 1, 2], [0, 2, 1]])
    objective = ts.PSD() + ts.FixedEntries(np.ones((3, 3), bool), values)
    result = ts.minimize(objective)
    assert result.status == "infeasible"
    assert not ts.verify(objective, dataclasses.replace(result, status=ts.Status.CONVERGED, x=values)).holds
    falling = ts.minimize(ts.PSD() + ts.Linear(values))
    assert falling.status == "diverged"


def test_the_gap_covers_what_a_miss_gains():
    """The row's bound is missed by less than tol/10, and its multiplier is 1."""
    objective = ts.Linear([1.0]).shift([1.0]) + ts.Box(1.0, None).of([[1.0]])
    result = ts.minimize(objective)
    result.x = np.array([1 - 5e-8])
    assert "the gap is 1e-07" in ts.verify(objective, result).reason


def laplacian(size):
    matrix = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)).tolil()
    matrix[0, 0] = matrix[-1, -1] = 1
    return matrix.tocsr()


def scattered(size):
    rows = scipy.sparse.random_array((size, size), density=3 / size, random_state=0, format="csr")
    return rows.T @ rows


@pytest.mark.parametrize(
    "semidefinite",
    [laplacian(50).toarray(), laplacian(30_000), laplacian(30_000) @ laplacian(30_000), scattered(3000)],
    ids=["dense", "dominant", "banded", "scattered"],
)
def test_a_slightly_indefinite_quadratic_is_refused(semidefinite):
    ts.Quadratic(semidefinite)
    identity = scipy.sparse.eye_array(semidefinite.shape[0])
    with pytest.raises(ValueError, match="positive semidefinite"):
        ts.Quadratic(semidefinite - 1e-10 * identity)


def test_an_indefinite_block_or_operator_is_refused():
    with pytest.raises(ValueError, match="positive semidefinite"):
        ts.Quadratic([[1e18, 0, 0], [0, 1, 1.001], [0, 1.001, 1]])
    diagonal = scipy.sparse.diags_array(np.r_[-1e-9, np.linspace(0.1, 1, 5000)])
    with pytest.raises(ValueError, match="positive semidefinite"):
        ts.Quadratic(scipy.sparse.linalg.aslinearoperator(diagonal))


class HalfL1(ts.L1):
    def __call__(self, x):
        return 0.5 * np.abs(x).sum()

    def prox(self, v, step=1.0):
        return super().prox(v, step / 2)


class UncheckedHalfL1(ts.L1):
    def value_at(self, x):
        return 0.5 * super().value_at(x)

    def prox_at(self, v, step):
        return super().prox_at(v, step / 2)


class OnlyItsProx(ts.L1):
    def prox(self, v, step=1.0):
        return super().prox(v, step / 2)


@pytest.mark.parametrize("kind", [HalfL1, UncheckedHalfL1, OnlyItsProx])
@pytest.mark.parametrize(
    "written",
    [
        lambda term: term,
        lambda term: 0.5 * term + 0.5 * term + ts.Box(-9, 9),
        lambda term: term.of(np.eye(2)),
        lambda term: term.on([0]) + term.on([1]),
        lambda term: term.conjugate().conjugate(),
    ],
)
def test_a_subclass_gets_no_shortcut_of_its_parent(kind, written):
    result = ts.minimize(ts.SquaredDistance([3, 1]) + written(kind()))
    np.testing.assert_allclose(result.x, [2.5, 0.5], atol=1e-4)
    assert result.objective == (None if kind is OnlyItsProx else pytest.approx(1.75))


def test_a_subclass_of_a_fit_is_not_read_as_its_rows():
    class Ridge(ts.LeastSquares):
        def value_at(self, x):
            return super().value_at(x) + x @ x / 2

        def gradient_at(self, x):
            return super().gradient_at(x) + x

    expected = ts.minimize(ts.LeastSquares(A, B) + ts.SquaredL2() + ts.L1())
    np.testing.assert_allclose(ts.minimize(Ridge(A, B) + ts.L1()).x, expected.x, atol=1e-4)


def test_a_subclass_that_only_watches_keeps_its_proof():
    class Watched(ts.L1):
        calls = 0

        def prox(self, v, step=1.0):
            self.calls += 1
            return super().prox(v, step)

    term = Watched()
    objective = ts.LeastSquares(A, B) + term
    result = ts.minimize(objective)
    assert ts.verify(objective, result).holds
    assert term.calls >= 10
    assert np.abs(result.dual(term)).max() == pytest.approx(1)


def test_a_subclass_whose_value_contradicts_its_prox_is_refused():
    class Doubled(ts.L1):
        def __call__(self, x):
            return 2 * np.abs(x).sum()

    with pytest.raises(TypeError, match="override that too"):
        ts.minimize(ts.SquaredDistance([3, 1]) + Doubled())


def test_a_mask_in_a_dask_array_is_refused():
    masked = np.ma.masked_array([1.0, 1.0, 100.0], [False, False, True])
    for build in (
        lambda: ts.LeastSquares(np.ones((3, 1)), da.from_array(masked)),
        lambda: ts.LeastSquares(da.from_array(masked[:, None]), np.ones(3)),
        lambda: ts.SquaredDistance(da.from_array(masked)),
    ):
        with pytest.raises(ValueError, match="NaN"):
            build()


def test_multipliers_survive_pickling():
    fit, cap = ts.Smooth(lambda x: x @ x, lambda x: 2 * x), ts.Box(1.0, 2.0).of([[1.0, 1.0]])
    result = ts.minimize(fit + cap + ts.Box(-5, 5))
    copied, its_cap = pickle.loads(pickle.dumps((result, cap)))
    for each in (copied.dual(its_cap), copied.dual(cap), copy.deepcopy(result).dual(cap)):
        np.testing.assert_allclose(each, [-1], atol=1e-5)
    assert ts.verify(fit + cap + ts.Box(-5, 5), copied).holds


def test_blocks_have_multipliers_and_a_proof():
    def miss(x):
        return x["a"] + x["b"] - [3.0, 0.5]

    coupling = ts.Smooth(lambda x: 0.5 * miss(x) @ miss(x), lambda x: {"a": miss(x), "b": miss(x)})
    box, cap, l1 = ts.Box(0, 1), ts.Box(None, 0.5).of([[1.0, 0.0]]), ts.L1(0.25)
    terms = {"a": cap + box + l1, "b": ts.L1() + l1}
    result = ts.minimize_blocks(coupling, terms, {"a": np.zeros(2), "b": np.zeros(2)})
    np.testing.assert_allclose(result.dual(coupling)["b"], [-1.25, -0.25], atol=1e-5)
    np.testing.assert_allclose(result.dual(cap), [1.0], atol=1e-5)
    np.testing.assert_allclose(result.dual(l1, "a"), [0.25, 0.25], atol=1e-5)
    with pytest.raises(ValueError, match="several blocks"):
        result.dual(l1)
    assert ts.verify((coupling, terms), result).holds


@pytest.mark.parametrize(
    ("term", "lacking"),
    [
        (ts.Proximable(ts.L1().prox), "lacks a value"),
        (ts.Smooth(lambda x: np.cosh(x).sum(), np.sinh), "conjugate_near"),
    ],
)
def test_a_term_that_gives_too_little_is_named(term, lacking):
    objective = ts.Linear(B[:3] / 9) + term
    result = ts.minimize(objective, np.ones(3))
    assert (result.success, result.gap, result.lower_bound) == (True, None, None)
    assert "no proof" in result.message
    check = ts.verify(objective, result)
    assert not check.holds
    assert lacking in check.reason


@pytest.mark.parametrize("decades", [0, 3, 6])
def test_barriers_in_mixed_units(decades, rng):
    units, plain = 10 ** rng.uniform(-decades, decades, 6), A.T @ A / 12
    S = plain * np.outer(units, units)
    shift = 2 * np.log(units).sum()
    assert ts.minimize(ts.NegLogDet() + ts.Linear(S)).objective == pytest.approx(
        np.linalg.slogdet(plain)[1] + 6 + shift
    )
    sparse = ts.minimize(ts.NegLogDet() + ts.Linear(S) + ts.L1(0.1 * np.outer(units, units)), max_iter=300)
    assert sparse.objective == pytest.approx(
        ts.minimize(ts.NegLogDet() + ts.Linear(plain) + ts.L1(0.1)).objective + shift
    )
    capped = ts.minimize(ts.LogBarrier() + ts.Linear(1 / units) + ts.Box(None, units / 2), max_iter=300)
    np.testing.assert_allclose(capped.x, units / 2, rtol=1e-5)
    assert sparse.success
    assert capped.success


def test_entropy_with_its_optimum_on_the_edge():
    result = ts.minimize(ts.Entropy() + ts.Affine([[1, 1, 1, 1], [0, 0, 1, 2]], [1, 0]))
    assert result.success
    np.testing.assert_allclose(result.x, [0.5, 0.5, 0, 0], atol=1e-5)


def test_slow_growth_is_not_unbounded():
    """The optimum is at e¹⁴⁹, beyond any distance at which a slope could be probed."""
    assert ts.minimize(ts.Entropy() + ts.Linear([-150.0]), max_iter=500).ray is None


@pytest.mark.parametrize(
    "solve",
    [
        lambda: ts.markowitz(A / 100),
        lambda: ts.markowitz(A / 100, risk="cvar"),
        lambda: ts.max_sharpe(A / 100 + 0.01),
        lambda: ts.risk_parity(A / 100),
        lambda: ts.nearest_dnn(A[:6] + A[:6].T),
        lambda: ts.nearest_correlation(A[:6] + A[:6].T),
        lambda: ts.complete_matrix(np.where(A > -1, A, np.nan), penalty=1.0),
    ],
)
def test_ready_made_problems_have_a_lower_bound(solve):
    result = solve()
    assert 0 < result.objective - result.lower_bound <= 1.0001 * result.gap + 1e-15 * abs(result.objective)


@pytest.mark.parametrize("size", [8, 40])
def test_nearest_matrices_are_semidefinite_in_their_small_blocks_too(size, rng):
    units, plain = np.repeat([1e5, 1e-4], size // 2), rng.standard_normal((size, size))
    x = ts.nearest_dnn((plain + plain.T + 6 * np.eye(size)) * np.outer(units, units)).x
    roots = np.sqrt(np.where(x.diagonal() > 0, x.diagonal(), 1))
    assert np.linalg.eigvalsh(x / roots / roots[:, None])[0] > -1e-12


def test_a_covariance_that_is_indefinite_in_a_small_block_is_not_taken_in_silence():
    with pytest.warns(ts.DataWarning, match="smallest variances"):
        ts.markowitz(cov=[[1e12, 0, 0], [0, 1, 2], [0, 2, 1]])


@pytest.mark.parametrize("seed", [2338, 2738, 2855, 3379, 3959, 4030, 4266])
def test_huge_multipliers_and_offsets_buy_no_proof(seed):
    case = known_case(seed)
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        assert fault_of(case, ts.minimize(case.objective, max_iter=200, **case.options)) is None
