"""Seeded random mandates on tables of returns, and Clarabel's verdict on each.

Everything here is written from the definitions, and shares no code with the solver.
"""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import trisplit as ts

RISKS = ["variance", "variance", "cvar", "cdar", "mad", "semivariance", "worst"]
UNIT = 100  # Clarabel works on percent returns, at which scale its absolute tolerances are tight.
ORACLE_ERROR = 2e-8  # Of the objective, or of a typical asset's where that is larger.


def risk_of(name, returns, level=0.95):
    """The measure, from the portfolio's returns in each period."""
    deviations = returns - returns.mean()
    if name in ("cvar", "cdar"):
        total = np.cumsum(returns)
        losses = -returns if name == "cvar" else np.maximum.accumulate(np.maximum(total, 0)) - total
        ranked = np.sort(losses)[::-1]  # The least over the threshold a is at one of the losses.
        return np.min(
            ranked + (np.cumsum(ranked) - np.arange(1, len(ranked) + 1) * ranked) / ((1 - level) * len(ranked))
        )
    return {
        "variance": deviations @ deviations / (len(returns) - 1),
        "semivariance": np.sum(np.minimum(deviations, 0) ** 2) / (len(returns) - 1),
        "mad": np.abs(deviations).mean(),
        "worst": -returns.min(),
    }[name]


def degree(name):
    return 2 if name.endswith("variance") else 1


def modelled(name, returns, active, level):
    """The measure for CVXPY, with the constraints that it needs. Squared measures come as their roots."""
    days, centred = len(returns), returns - returns.mean(axis=0)
    if name == "variance":
        return cp.norm(np.linalg.qr(centred / np.sqrt(days - 1), "r") @ active), []
    if name == "semivariance":
        return cp.norm(cp.neg(centred / np.sqrt(days - 1) @ active)), []
    if name in ("mad", "worst"):
        return (cp.norm1(centred @ active) / days if name == "mad" else cp.max(-returns @ active)), []
    losses, needs, threshold = -returns @ active, [], cp.Variable()
    if name == "cdar":
        falls = cp.Variable(days + 1, nonneg=True)
        losses, needs = falls[1:], [falls[1:] >= falls[:-1] + losses, falls[0] == 0]
    return threshold + cp.sum(cp.pos(losses - threshold)) / ((1 - level) * days), needs


def squared(norm):
    """As a quadratic, which Clarabel solves more accurately than a cone."""
    return cp.sum_squares(norm.args[0])


def clarabel(objective, constraints):
    """The least value, with each miss of a constraint paid for at its multiplier; ``None`` if Clarabel cannot say."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    for accuracy in (1e-11, 1e-9, 1e-8):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve(solver="CLARABEL", **dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], accuracy))
            except cp.SolverError:
                continue
        if problem.status == "optimal":
            return problem.value + sum(np.sum(np.abs(c.dual_value) * c.violation()) for c in constraints)
        if problem.status in ("infeasible", "unbounded"):
            return problem.value
    return None


def limits_of(given, w, scale=1.0):
    """The linear limits. For a ratio, w is the weights times ``scale``."""
    lower, upper = given["bounds"]
    limits = [cp.sum(w) == given["budget"] * scale]
    limits += ([] if lower is None else [w >= lower * scale]) + ([] if upper is None else [w <= upper * scale])
    rows = [(np.isin(np.arange(w.size), members), *rest) for members, *rest in given.get("groups", {}).values()]
    for row, least, most in [*rows, *given.get("exposures", {}).values()]:
        limits += [] if least is None else [1.0 * row @ w >= least * scale]
        limits += [] if most is None else [1.0 * row @ w <= most * scale]
    if "leverage" in given:
        limits.append(cp.norm1(w) <= given["leverage"] * scale)
    if "max_turnover" in given:
        limits.append(cp.norm1(w - given["holdings"] * scale) <= given["max_turnover"] * scale)
    return limits


@dataclass
class Mandate:
    returns: np.ndarray
    given: dict
    goal: str
    penalty: tuple = ()

    def model(self, w, scale=1.0):
        """The risk, and every constraint, in percent."""
        given, returns = self.given, UNIT * self.returns
        active = w - given.get("benchmark", 0.0) * scale
        risk, limits = modelled(given["risk"], returns, active, given["level"])
        limits += limits_of(given, w, scale)
        if "target" in given:
            limits.append(returns.mean(axis=0) @ w >= UNIT * given["target"] * scale)
        if "max_volatility" in given:
            limits.append(modelled("variance", returns, active, 0)[0] <= UNIT * given["max_volatility"] * scale)
        if "max_risk" in given:
            limits.append(risk <= UNIT * given["max_risk"] ** (1 / degree(given["risk"])) * scale)
        if self.penalty[:1] == ("ball",):
            limits.append(cp.norm(w) <= self.penalty[1] * scale)
        return risk, limits

    def optimum(self):
        """With the size of the objective for a typical asset."""
        given, w, mean = self.given, cp.Variable(self.returns.shape[1]), self.returns.mean(axis=0)
        if self.goal == "ratio":
            scale = cp.Variable(nonneg=True)
            risk, limits = self.model(w, scale)
            earned = UNIT * mean @ (w - given.get("benchmark", 0.0) * scale) - UNIT * given["risk_free"] * scale
            least = clarabel(risk, [*limits, earned == 0.1])
            return least and (-0.1 / least if least > 1e-7 else -np.inf) if least != np.inf else np.inf, 0.1
        (risk, limits), power = self.model(w), degree(given["risk"])
        weight = {"least": 1.0, "cap": 0.0}.get(self.goal, given.get("risk_aversion"))
        objective = weight * (squared(risk) if power == 2 else risk) / UNIT**power if weight else 0.0
        size = weight * self.returns.std() ** power + np.abs(mean).max() * (self.goal != "least")
        objective = objective - mean @ w * (self.goal != "least")
        objective += given["turnover_cost"] * cp.norm1(w - given["holdings"]) if "turnover_cost" in given else 0.0
        objective += 0.5 * self.penalty[1] * cp.sum_squares(w) if self.penalty[:1] == ("ridge",) else 0.0
        least = clarabel(objective / size, limits)
        return least and least * size, size

    def solve(self, **options):
        extra = {"ball": ts.L2Ball, "ridge": ts.SquaredL2}[self.penalty[0]](self.penalty[1]) if self.penalty else None
        return (ts.max_sharpe if self.goal == "ratio" else ts.markowitz)(
            self.returns, **self.given, extra=extra, **options
        )

    def value(self, weights):
        given, mean = self.given, self.returns.mean(axis=0)
        active = weights - given.get("benchmark", 0.0)
        risk = risk_of(given["risk"], self.returns @ active, given["level"])
        if self.goal == "ratio":
            return -(mean @ active - given["risk_free"]) / risk ** (1 / degree(given["risk"]))
        value = risk if self.goal == "least" else given.get("risk_aversion", 0.0) * risk - mean @ weights
        value += given.get("turnover_cost", 0.0) * np.abs(weights - given.get("holdings", 0.0)).sum()
        return value + (0.5 * self.penalty[1] * weights @ weights if self.penalty[:1] == ("ridge",) else 0.0)

    def miss(self, weights):
        """The worst miss of a limit, each in its own natural unit."""
        given, w, mean = self.given, cp.Variable(len(weights)), self.returns.mean(axis=0)
        w.value, returns = weights, self.returns @ (weights - given.get("benchmark", 0.0))
        misses = [np.max(limit.violation()) for limit in limits_of(given, w)]
        misses.append((given.get("target", -np.inf) - mean @ weights) / np.abs(mean).max())
        misses.append(returns.std(ddof=1) / given.get("max_volatility", np.inf) - 1)
        misses.append(risk_of(given["risk"], returns, given["level"]) / given.get("max_risk", np.inf) - 1)
        return max(misses) / max(1, np.abs(weights).sum())


def _linear_limits(rng, size):
    """Limits around a portfolio that meets them all, some of them only just."""
    budget = rng.choice([1.0, 1.0, 1.0, 0.0, 0.6])
    shorts = not budget or rng.random() < 0.45
    inside = budget * rng.dirichlet(np.full(size, 3.0))
    inside += (lambda tilt: tilt - tilt.mean())(rng.standard_normal(size) / size) if shorts else 0.0
    choices = [(-0.3, 0.6), (None, None), (inside - rng.random(size) / size, inside + 3 * rng.random(size) / size)]
    choices = choices if shorts else [(0, 1), (0, 1), (0, None), (0, 1.5 * inside.max())]
    lower, upper = choices[rng.integers(len(choices))]
    if np.isscalar(lower) and upper:
        lower, upper = min(lower, inside.min()), max(upper, inside.max())
    given = {"budget": budget, "bounds": (lower, upper)}

    def around(level, width):
        return [
            None if rng.random() < 0.2 else level + side * width * rng.choice([0, 1e-9, 0.2, 1]) for side in (-1, 1)
        ]

    for name in range(rng.choice([0, 0, 1, 4])):
        members = rng.choice(size, max(size // 4, 1), replace=False)
        given.setdefault("groups", {})[name] = (members, *around(inside[members].sum(), 0.2))
    for name in range(rng.choice([0, 0, 1, 2])):
        betas = rng.normal(1, 0.4, size)
        given.setdefault("exposures", {})[name] = (betas, *around(betas @ inside, 0.2))
    if shorts and rng.random() < 0.6:
        given["leverage"] = np.abs(inside).sum() * rng.choice([1, 1.3, 2])
    if rng.random() < 0.35:
        given["holdings"] = inside if rng.random() < 0.4 else rng.dirichlet(np.ones(size)) * budget
        if rng.random() < 0.7:
            given["max_turnover"] = np.abs(inside - given["holdings"]).sum() + rng.choice([1e-9, 0.1, 0.5])
    if rng.random() < 0.25:
        given["benchmark"] = rng.dirichlet(np.ones(size)) * budget
    return given, inside


def random_mandate(seed, tables):
    rng = np.random.default_rng(seed)
    table = tables[seed % len(tables)]
    size = int(rng.choice([rng.integers(3, 12), rng.integers(12, 26), table.shape[1]], p=[0.25, 0.5, 0.25]))
    days = min(int(rng.choice([size // 2 + 3, 120, 400], p=[0.15, 0.55, 0.3])), len(table))
    first = rng.integers(len(table) - days + 1)
    returns = table[first : first + days, rng.choice(table.shape[1], size, replace=False)]
    (given, inside), mean = _linear_limits(rng, size), returns.mean(axis=0)
    given |= {"risk": str(rng.choice(RISKS)), "level": float(rng.choice([0.95, 0.95, 0.8, 0.99]))}
    mandate = Mandate(returns, given, str(rng.choice(["least", "least", "cap", "aversion", "ratio"])))
    typical, w = returns.std() ** degree(given["risk"]), cp.Variable(size)
    if mandate.goal == "ratio":
        given["risk_free"] = float(rng.choice([0, 1e-4]))
    elif "holdings" in given and rng.random() < 0.6:
        given["turnover_cost"] = (typical if mandate.goal == "least" else 1e-3) * 10 ** rng.uniform(-3, -0.5)
    if mandate.goal == "aversion":
        given["risk_aversion"] = 1e-3 / typical * 10 ** rng.uniform(-0.5, 1.5)
    if rng.random() < 0.1:
        ridge = mandate.goal != "ratio" and rng.random() < 0.6
        mandate.penalty = ("ridge", 0.3 * typical) if ridge else ("ball", 1.3 * np.linalg.norm(inside))
    elif mandate.goal == "least" and rng.random() < 0.7:
        best = clarabel(-UNIT * mean @ w, limits_of(given, w))
        best = mean.max() if best is None or np.isinf(best) else -best / UNIT
        # The shares near 1 are the top of the frontier, and the last is beyond it.
        share = rng.choice([0, 0.3, 0.8, 0.999, 1 - 1e-7, 1.01])
        given["target"] = best - (1 - share) * max(best - mean @ inside, 0.01 * np.abs(mean).max())
    for _ in range(
        rng.choice([1, 1, 1, 2]) if mandate.goal == "cap" else int(mandate.goal != "least" and rng.random() < 0.15)
    ):
        name = str(rng.choice(["max_volatility", "max_risk"]))
        risk, limits = mandate.model(w)
        active = w - given.get("benchmark", 0.0)
        least = clarabel(
            modelled("variance", UNIT * returns, active, 0)[0] if name == "max_volatility" else risk, limits
        )
        is_clear = least is not None and 0.01 < least < np.inf
        root = least * rng.choice([0.98, 1 + 1e-5, 1.05, 1.3, 1.3, 3]) / UNIT if is_clear else 0.5 * returns.std()
        given[name] = root ** (degree(given["risk"]) if name == "max_risk" else 1)
    return mandate


def fault(mandate, best, size):
    """What is wrong with our answer, if anything. A fault that starts with "slow" is honest, and the rest are not."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ts.ConvergenceWarning)
            result = mandate.solve(max_iter=2000)
    except ts.InfeasibleError as error:
        return None if best == np.inf else f"refused a feasible mandate: {error}"
    except ValueError as error:
        return None if best == -np.inf or "no maximum" in str(error) else f"refused a bounded mandate: {error}"
    value, slack = mandate.value(result.weights), ORACLE_ERROR * max(size, abs(best))
    if mandate.miss(result.weights) > 1e-11:
        return f"misses a limit by {mandate.miss(result.weights):.1e}"
    if abs(value - result.objective) > 1e-11 * max(size, abs(value)):
        return f"reports {result.objective} for {value}"
    if not result.success:
        return f"slow: {result.message}"
    if result.gap is None or result.gap > 1e-6 * abs(value) + 1e-11 * size:
        return f"converged with the gap {result.gap} for {value}"
    if not np.isfinite(best) or value - best > result.gap + slack:
        return f"the gap {result.gap} does not reach from {value} to {best}"
    return None
