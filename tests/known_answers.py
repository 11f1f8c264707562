"""Seeded problems whose answer is chosen first, and whose data are then made to fit it.

``python -m tests.known_answers [COUNT [FIRST_SEED]]`` runs the whole sweep; the tests run a slice of it.

Each problem is ⟨c, x⟩ + Σ fᵢ(Kᵢx + offsetᵢ). It is built around a point with its multipliers, a ray, or a Farkas
certificate. The oracle's allowances are roundings of that construction, and never depend on the solver's result.
"""

import collections
import math
import multiprocessing
import sys
import warnings
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import numpy as np

import trisplit as ts

TOL = 1e-6
KINDS = ["solvable"] * 4 + ["nearly infeasible", "nearly unbounded"] + ["infeasible", "unbounded"] * 2
RIGHT = {"infeasible": "infeasible", "unbounded": "diverged"}


class Sample(NamedTuple):
    """``slope`` is a subgradient of ``term`` at ``point``. Along ``ray`` the term finally rises at ``rate``."""

    term: ts.Term
    point: np.ndarray
    slope: np.ndarray
    ray: np.ndarray
    rate: float = 0.0
    domain: ts.Term | None = None
    units: str = "one"  # What a change of units may scale by itself: "rows", "sides" of a matrix, or all as "one".


def dyadic(rng, *shape):
    """Multiples of 1/16, whose sums and products are exact."""
    return np.round(16 * rng.standard_normal(shape)) / 16


def by_prox(rng, term, shape, ray=None, rate=0.0, **traits):
    """v − prox(v) is a subgradient at prox(v), which lies on a kink or a face as often as not."""
    v = 2 * rng.standard_normal(shape)
    point = term.prox(v)
    traits.setdefault("domain", term if term.indicator else None)
    return Sample(term, point, v - point, np.zeros(shape) if ray is None else ray, rate, **traits)


def by_gradient(rng, term, shape):
    point = rng.standard_normal(shape)
    return Sample(term, point, term.gradient(point), np.zeros(shape))


def norm_like(rng, term, shape):
    ray = dyadic(rng, *shape)
    return by_prox(rng, term, shape, ray, term(ray))


def sum_of_lengths(rng, term, shape, maps):
    """For a term Σ‖Mx‖ over these matrices M, at a point where about half of them vanish."""
    size, flat = math.prod(shape), rng.random(len(maps)) < 0.4
    point = rng.standard_normal(size)
    if flat.any():
        rows = np.vstack([M for M, is_flat in zip(maps, flat) if is_flat])
        point -= np.linalg.pinv(rows) @ (rows @ point)
    slope = np.zeros(size)
    for M in maps:
        vanishes = np.linalg.norm(M @ point) < 1e-9
        direction = rng.standard_normal(len(M)) if vanishes else M @ point
        slope += M.T @ direction / np.linalg.norm(direction) * (rng.random() if vanishes else 1)
    ray = dyadic(rng, *shape)
    return Sample(term, point.reshape(shape), slope.reshape(shape), ray, term(ray))


def variation(rng, isotropic):
    cells = np.eye(6).reshape(2, 3, 6)
    steps = [
        [cells[i + a, j + b] - cells[i, j] for a, b in ((1, 0), (0, 1)) if i + a < 2 and j + b < 3]
        for i in range(2)
        for j in range(3)
    ]
    maps = [np.array(pair) for pair in steps if pair] if isotropic else [row[None] for pair in steps for row in pair]
    return sum_of_lengths(rng, ts.TotalVariation(isotropic=isotropic), (2, 3), maps)


def overlapping(rng):
    groups = [[0, 1, 2], [2, 3], [3, 4, 0], [2, 4]][: rng.integers(2, 5)]
    return sum_of_lengths(rng, ts.GroupL2(groups), (5,), [np.eye(5)[group] for group in groups])


def gram(rng, size):
    root = dyadic(rng, size, int(rng.integers(1, size + 1)))
    return root @ root.T


def light_ray(rng, size):
    """On the second-order cone's boundary, or inside it."""
    return np.r_[5.0 + rng.integers(2), rng.permutation(np.r_[3.0, -4.0, np.zeros(size - 3)])] / 4


def exponential_ray(rng):
    """On the cone's curved boundary, on its face, or inside it."""
    return np.array([[0.0, 1, 1], [-1, 0, 0.5], [-1, 0, 0], [0.5, 1, 2]])[rng.integers(4)]


def on_positive(rng, term, size, ray=None):
    """Some entries are all but at the edge of the domain."""
    point = np.exp(rng.standard_normal(size) - rng.choice([0, 0, 5, 14], size))
    weight, reference = term.weight, getattr(term, "reference", math.exp(-1))
    slope = -weight / point if isinstance(term, ts.LogBarrier) else weight * np.log(point / reference)
    return Sample(term, point, slope, np.zeros(size) if ray is None else ray, 0.0, ts.NonNegative(), "rows")


def catalogue(rng):
    """For each term, a function that draws a sample of it."""
    n, side = int(rng.integers(3, 7)), int(rng.integers(2, 5))
    v, square, wide = (n,), (side, side), (side, side + 1)
    weight, weights, center = rng.uniform(0.3, 2), rng.uniform(0.3, 2, n), rng.standard_normal(n)
    signs, positive = rng.choice([-1.0, 1.0], n), np.abs(dyadic(rng, n)) * (rng.random(n) < 0.7)
    A, labels, ray = dyadic(rng, n + 2, n), rng.choice([-1.0, 1.0], n + 2), dyadic(rng, n)
    A[0, 0], halves, mask = 1.0, [range(n // 2), range(n // 2, n)], np.arange(n) < rng.integers(1, n)
    cones = np.array([light_ray(rng, 3) for _ in range(2)])
    return {
        "L1": lambda: by_prox(rng, ts.L1(weights, center), v, ray, weights @ np.abs(ray)),
        "Hinge": lambda: by_prox(rng, ts.Hinge(signs), v, ray, np.maximum(-signs * ray, 0).sum()),
        "Pinball": lambda: by_prox(rng, ts.Pinball(0.25, center), v, ray, np.maximum(0.75 * ray, -0.25 * ray).sum()),
        "ElasticNet": lambda: by_prox(rng, ts.ElasticNet(weights, weight), v),
        "Huber": lambda: by_prox(rng, ts.Huber(0.5, weights), v, ray, 0.5 * weights @ np.abs(ray)),
        "LogBarrier": lambda: on_positive(rng, ts.LogBarrier(weights), n, positive),
        "Entropy": lambda: on_positive(rng, ts.Entropy(weights), n),
        "KL": lambda: on_positive(rng, ts.KL(np.exp(center), weights), n),
        "L2": lambda: norm_like(rng, ts.L2(3 * weight), v),
        "MaxNorm": lambda: norm_like(rng, ts.MaxNorm(3 * weight), v),
        "SumLargest": lambda: norm_like(rng, ts.SumLargest(2, weight), v),
        "SortedL1": lambda: norm_like(rng, ts.SortedL1(np.sort(weights)[::-1]), v),
        "GroupL2": lambda: norm_like(rng, ts.GroupL2(halves, 2 * weight), v),
        "GroupL2, overlapping": lambda: overlapping(rng),
        "SparseGroupL2": lambda: norm_like(rng, ts.SparseGroupL2(halves, weight, 0.5), v),
        "TotalVariation": lambda: variation(rng, False),
        "TotalVariation, isotropic": lambda: variation(rng, True),
        "TrendFilter": lambda: sum_of_lengths(rng, ts.TrendFilter(), v, np.diff(np.eye(n), 2, axis=0)[:, None]),
        "Nuclear": lambda: norm_like(rng, ts.Nuclear(2 * weight), wide),
        "Spectral": lambda: norm_like(rng, ts.Spectral(3 * weight), wide),
        "NegLogDet": lambda: by_prox(
            rng, ts.NegLogDet(weight), square, gram(rng, side), domain=ts.PSD(), units="sides"
        ),
        "PSD": lambda: by_prox(rng, ts.PSD(), square, gram(rng, side), units="sides"),
        "Spectraplex": lambda: by_prox(rng, ts.Spectraplex(weight), square),
        "NuclearBall": lambda: by_prox(rng, ts.NuclearBall(weight), wide),
        "Box": lambda: by_prox(rng, ts.Box(-weights, np.where(mask, 1, np.inf)), v, positive * ~mask),
        "NonNegative": lambda: by_prox(rng, ts.NonNegative(), v, positive, units="rows"),
        "FixedEntries": lambda: by_prox(rng, ts.FixedEntries(mask, center), v, ray * ~mask),
        "Simplex": lambda: by_prox(rng, ts.Simplex(weight), v),
        "CappedSimplex": lambda: by_prox(rng, ts.CappedSimplex(0.5), v),
        "L1Ball": lambda: by_prox(rng, ts.L1Ball(weight), v),
        "L2Ball": lambda: by_prox(rng, ts.L2Ball(weight), v),
        "SecondOrderCone": lambda: by_prox(rng, ts.SecondOrderCone(), v, light_ray(rng, n)),
        "Monotone": lambda: by_prox(rng, ts.Monotone(), v, np.sort(ray)),
        "Slab": lambda: by_prox(rng, ts.Slab(A[0], -0.1, 0.2), v),
        "HalfSpace": lambda: by_prox(rng, ts.HalfSpace(A[0], -1.0), v, -A[0]),
        "Affine": lambda: by_prox(rng, ts.Affine(A[:2], A[:2] @ center), v),
        "SquaredDistanceToSet": lambda: by_prox(
            rng, ts.SquaredDistanceToSet(ts.SecondOrderCone()), v, light_ray(rng, n)
        ),
        "SquaredDistance": lambda: by_gradient(rng, ts.SquaredDistance(center, weights), v),
        "SquaredL2": lambda: by_gradient(rng, ts.SquaredL2(weight), v),
        "Quadratic": lambda: by_gradient(rng, ts.Quadratic(gram(rng, n), center), v),
        "LeastSquares": lambda: by_gradient(rng, ts.LeastSquares(A, labels), v),
        "HuberLoss": lambda: by_gradient(rng, ts.HuberLoss(A, labels), v)._replace(ray=ray, rate=np.abs(A @ ray).sum()),
        "Logistic": lambda: by_gradient(rng, ts.Logistic(A, labels), v)._replace(
            ray=ray, rate=np.maximum(-labels * (A @ ray), 0).sum()
        ),
        "SquaredHinge": lambda: by_gradient(rng, ts.SquaredHinge(A, labels), v),
        "Multinomial": lambda: by_gradient(rng, ts.Multinomial(A[:, :2], np.arange(n + 2) % 3), (2, 3)),
        "Exp": lambda: by_prox(rng, ts.Exp(weights), v, -positive),
        "LogSumExp": lambda: by_prox(rng, ts.LogSumExp(weight), v, ray, weight * ray.max()),
        "Poisson": lambda: by_gradient(rng, ts.Poisson(A / 4, np.arange(n + 2) % 3), v),
        "ExponentialCone": lambda: by_prox(rng, ts.ExponentialCone(), (3,), exponential_ray(rng)),
        "PowerCone": lambda: by_prox(rng, ts.PowerCone(weight / 2.2), (3,), np.array([1, 1, rng.integers(-2, 3) / 2])),
        "exponential cones along an axis": lambda: by_prox(
            rng, ts.ExponentialCone().along(1), (2, 3), np.array([exponential_ray(rng) for _ in range(2)])
        ),
        "a weighted norm at most": lambda: by_prox(rng, ts.L1(weights) <= weight, v),
        "a log-sum-exp at most": lambda: by_prox(rng, ts.LogSumExp() <= weight, v, -positive),
        "a spectral norm at most": lambda: by_prox(rng, ts.Spectral() <= weight, wide),
        "cones along an axis": lambda: by_prox(rng, ts.SecondOrderCone().along(1), (2, 3), cones),
        "a conjugate": lambda: by_prox(rng, ts.Nuclear(weight).conjugate(), wide),
        "an envelope": lambda: by_prox(rng, ts.L2(weight).envelope(0.5), v, ray, weight * np.linalg.norm(ray)),
        "a tilt": lambda: by_prox(rng, ts.L2Ball(weight).tilt(center, 0.5), v, domain=ts.L2Ball(weight)),
    }  # fmt: skip


NAMES = list(catalogue(np.random.default_rng(0)))
CURVED = ["SecondOrderCone", "PSD", "NegLogDet", "Entropy", "LogBarrier", "L2", "L2Ball", "Nuclear", "Spectraplex"]
CURVED += ["ExponentialCone", "PowerCone"]
SETS = ["SecondOrderCone", "PSD", "L2Ball", "Spectraplex", "NonNegative", "Simplex", "NuclearBall", "Affine"]
SETS += ["ExponentialCone", "PowerCone"]


@dataclass
class Row:
    """sample.term(K(x − center) + at), where ``at`` is the sample's point unless the problem is infeasible."""

    sample: Sample
    K: np.ndarray
    at: np.ndarray
    is_direct: bool = False  # K is the identity, and the term is written without it.


@dataclass
class Case:
    kind: str
    traits: dict
    objective: ts.Term = None
    options: dict = field(default_factory=dict)
    optimum: float = math.nan
    size: float = 0.0  # Of all that the optimum adds up.
    parts: list = field(default_factory=list)  # (sample, K, offset, the sizes of its rows at the center)
    factor: float = 1.0
    linear: tuple = ()

    def measure(self, x):
        """The objective, and the worst distance to a domain beside the sizes of the construction."""
        x, (cost, origin) = np.ravel(x).astype(float), self.linear
        value, violation = cost @ (x - origin), 0.0
        for sample, K, offset, sizes in self.parts:
            image = (K @ x).reshape(offset.shape) + offset
            if sample.domain is not None:
                units = sizes if sample.units != "one" else sizes.max()
                if sample.units == "sides":
                    units = np.sqrt(np.outer(sizes.diagonal(), sizes.diagonal()))
                scaled = image if sample.units == "one" else image / units
                nearest = sample.domain.prox(scaled)
                violation = max(violation, np.abs(nearest - scaled).max() / (units if sample.units == "one" else 1))
                if not sample.term.indicator and sample.term(image) == math.inf:
                    image = nearest if sample.units == "one" else nearest * units
            value += 0.0 if sample.term.indicator else value_of(sample.term, image)
        return self.factor * value, violation


def value_of(term, z):
    """A quadratic's is found exactly, since far along its null space all its digits cancel."""
    if not isinstance(term, ts.Quadratic):
        return term(z)
    z, Q, q = (np.vectorize(Fraction)(array) for array in (z, term.Q, term.q))
    return float(z @ Q @ z / 2 + q @ z)


def units_of(rng, decades, *shape):
    """Powers of two, so that a change of units rounds nothing."""
    return np.exp2(np.round(rng.uniform(-1, 1, shape) * decades * math.log2(10)))


def in_other_units(rng, row, decades):
    """The rows rescaled, as far as the term is the same but for a linear part and a constant."""
    sample, term = row.sample, row.sample.term
    if sample.units == "one":
        return row, np.ones(sample.point.shape)
    sides = units_of(rng, decades / 2, len(sample.point))
    units = np.outer(sides, sides) if sample.units == "sides" else sides**2
    if isinstance(term, ts.Entropy):
        term = ts.KL(getattr(term, "reference", math.exp(-1)) * units, term.weight / units)
    sample = sample._replace(term=term, point=sample.point * units, slope=sample.slope / units, ray=sample.ray * units)
    return Row(sample, row.K * units.reshape(-1, 1), row.at * units, row.is_direct), units


def normal_at_the_edge(rng, sample):
    """A point on the boundary of the term's domain, and an outward normal there."""
    while True:
        v = 3 * rng.standard_normal(sample.point.shape)
        point = sample.domain.prox(v)
        if np.linalg.norm(v - point) > 0.1:
            return point, (v - point) / np.linalg.norm(v - point)


def set_apart(rng, rows, margin):
    """Makes the normals of the domains balance, Σ Kᵀy = 0, and then moves each domain away along its own."""
    limited = [row for row in rows if row.sample.domain is not None]
    edges = [normal_at_the_edge(rng, row.sample) for row in limited]
    residual = sum(row.K.T @ normal.ravel() for row, (_, normal) in zip(limited, edges))
    limited[-1].K = limited[-1].K - np.outer(edges[-1][1], residual)
    for row, (point, normal) in zip(limited, edges):
        row.at = point + margin * normal


def send_along(rows, ray):
    """Changes the first column of each K, so that it takes ``ray`` to the term's own ray."""
    for row in rows:
        if not row.is_direct:
            row.K[:, 0] += (row.sample.ray.ravel() - row.K @ ray) / ray[0]


def half_line(normal, slack, multiplier):
    """The constraint ⟨normal, x − center⟩ + slack ≥ 0."""
    at = np.array([slack])
    sample = Sample(ts.NonNegative(), at, np.array([-multiplier]), np.zeros(1), 0.0, ts.NonNegative(), "rows")
    return Row(sample, normal[None], at)


def draw_rows(rng, seed, kind):
    names = [NAMES[seed // len(KINDS) % len(NAMES)]]
    names += [str(rng.choice(CURVED if rng.random() < 0.6 else NAMES)) for _ in range(rng.integers(0, 3))]
    names += [str(rng.choice(SETS))] * ("infeasible" in kind)
    samples = [catalogue(rng)[name]() for name in names]
    first = samples[0]
    is_direct = rng.random() < 0.4
    if "unbounded" in kind:  # The first term's ray is then that of the problem, and its first entry divides exactly.
        is_direct &= kind == "unbounded" and first.ray.flat[0] != 0 and abs(math.frexp(first.ray.flat[0])[0]) == 0.5
    shape = first.point.shape if is_direct else (int(rng.integers(2, 12)),)
    rows = [Row(sample, dyadic(rng, sample.point.size, math.prod(shape)), sample.point) for sample in samples]
    if is_direct:
        rows[0] = Row(first, np.eye(first.point.size), first.point, True)
    return names, rows, shape


def known_case(seed):
    rng, kind = np.random.default_rng([seed, 18]), KINDS[seed % len(KINDS)]
    names, rows, shape = draw_rows(rng, seed, kind)
    size, is_direct = math.prod(shape), rows[0].is_direct
    distance, decades = rng.choice([0, 0, 0, 3, 6, 9]), rng.choice([0, 0, 3, 6])
    # A margin below 1e-10 of the data would be lost in their rounding.
    margin = 10.0 ** -rng.choice([0, 0, 3, 6] if kind in RIGHT else [3, 6, 8])
    margin = max(margin, 10.0 ** (distance - 10)) if "infeasible" in kind else margin
    center = 10.0**distance * rng.standard_normal(size)
    if is_direct and not distance:
        center = rows[0].at.ravel()

    ray = rows[0].sample.ray.ravel() if is_direct else np.r_[1.0, dyadic(rng, size - 1)]
    if kind == "infeasible":
        set_apart(rng, rows, margin)
    elif kind == "nearly infeasible":  # A half-space leaves only a sliver of the last set.
        normal = rows[-1].K.T @ rows[-1].sample.slope.ravel()
        rows.append(half_line(normal / (np.linalg.norm(normal) or 1), margin, 0.0))
    elif kind == "unbounded":
        send_along(rows, ray)
    elif kind == "nearly unbounded":  # Only a small multiplier keeps x from going along the ray.
        for row in rows:
            row.sample = row.sample._replace(ray=0 * row.sample.ray)
        send_along(rows, ray)
        rows.append(half_line(ray / (ray @ ray), 0.0, margin))
    cost = -sum(row.K.T @ row.sample.slope.ravel() for row in rows)
    if kind == "unbounded":
        rise = cost @ ray + sum(row.sample.rate for row in rows)
        cost -= (rise + margin * max(1.0, np.abs(cost) @ np.abs(ray))) * ray / (ray @ ray)

    columns = units_of(rng, decades, size)
    rows, scales = zip(*(in_other_units(rng, row, decades) for row in rows))
    columns = 1 / scales[0].ravel() if is_direct else columns
    center, cost = center / columns, cost * columns
    case = Case(kind, {"names": names, "distance": int(distance), "decades": int(decades), "margin": float(margin)})
    # With the linear term written about the center, the optimum stays small however far away it is.
    origin = center if rng.random() < 0.3 else np.zeros(size)
    case.factor, case.linear = float(units_of(rng, decades)), (cost, origin)
    terms = [ts.Linear(cost.reshape(shape))]
    terms[0] = terms[0].shift(origin.reshape(shape)) if origin.any() else terms[0]
    case.optimum, case.size = cost @ (center - origin), np.abs(cost) @ np.abs(center)
    for row, scale in zip(rows, scales):
        sample, K = row.sample, row.K * columns
        offset = row.at - (K @ center).reshape(row.at.shape)
        sizes = (np.abs(K) @ np.abs(center)).reshape(offset.shape) + np.abs(row.at) + scale
        if not row.is_direct:
            terms.append(sample.term.of(K, offset, shape=shape))
        else:
            terms.append(sample.term.shift(-offset) if offset.any() else sample.term)
        value = 0.0 if sample.term.indicator else sample.term(sample.point)
        case.optimum += value
        case.size += abs(value) + np.sum((np.abs(sample.slope) + 1 / scale) * sizes)
        case.parts.append((sample, K, offset, sizes))
    case.optimum, case.size = case.factor * case.optimum, case.factor * case.size
    case.objective = case.factor * sum(terms[index] for index in rng.permutation(len(terms)))

    start = rng.choice(["default", "default", "default", "x0", "warm_start"])
    far = (10.0 ** rng.choice([3, 6, 9]) * rng.standard_normal(size) / columns).reshape(shape)
    if start == "x0":
        case.options = {"x0": far}
    elif start == "warm_start":
        case.options = {"warm_start": ts.minimize(ts.SquaredDistance(far) + ts.L1())}
    case.traits |= {"start": str(start), "direct": bool(is_direct)}
    return case


class Outcome(NamedTuple):
    seed: int
    kind: str
    status: str
    fault: str | None
    n_iter: int
    seconds: float
    traits: dict

    @property
    def is_right(self):
        return self.fault is None and self.status == RIGHT.get(self.kind, "converged")


def fault_of(case, result):
    """What is false in the result, if anything."""
    claims = result.status in ("converged", "infeasible") or result.ray is not None
    if result.status in ("converged", "infeasible", "diverged") and result.status != RIGHT.get(case.kind, "converged"):
        return "false status"
    if claims and not (check := ts.verify(case.objective, result)).holds:
        return f"not verified: {check.reason}"
    if case.kind == "unbounded" and result.lower_bound is not None:
        return "a bound on an unbounded problem"
    if case.kind in RIGHT:
        return None
    # The optimum is known to a few roundings of what it adds up. The manual lets a gap be some hundreds of them.
    known, floor = 1e-15 * case.size, 1e-13 * case.size
    if result.lower_bound is not None and result.lower_bound > case.optimum + known:
        return "lower_bound above the optimum"
    if not result.success:
        return None
    value, violation = case.measure(result.x)
    if not abs(value - case.optimum) <= result.gap + known:
        return "gap understated"
    if not abs(value - case.optimum) <= 1.01 * TOL * abs(case.optimum) + floor:
        return "objective off"
    return None if violation <= TOL else "constraint violated"


def outcome(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ConvergenceWarning)
        case = known_case(seed)
        result = ts.minimize(case.objective, **case.options)
    status = str(result.status)
    return Outcome(seed, case.kind, status, fault_of(case, result), result.n_iter, result.seconds, case.traits)


def main(count=10_000, first=0):
    with multiprocessing.Pool() as pool:
        outcomes = pool.map(outcome, range(first, first + count), chunksize=10)
    for found in outcomes:
        if not found.is_right:
            print(found)
    for kind, total in collections.Counter(found.kind for found in outcomes).items():
        print(f"{kind}: {sum(found.is_right for found in outcomes if found.kind == kind)} of {total} right")
    right, false = sum(found.is_right for found in outcomes), sum(found.fault is not None for found in outcomes)
    print(f"{right} of {count} had the right status; {false} had a false status, bound or gap")
    return int(false > 0 or right < 0.97 * count)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
