"""The flags that state a portfolio's limits and its attitude to risk."""

import enum
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import pandas as pd

import trisplit as ts
from trisplit._checks import Labelled
from trisplit.cli.shared import flag
from trisplit.io.assets import read_weights
from trisplit.io.source import Hints, notice
from trisplit.problems.labels import listed

Columns: TypeAlias = dict[str, dict[str, Any]]  # Of the --assets file: for each, its filled cells by asset.

_PERCENT_LIKE = 5  # A weight this large was probably meant in percent.
_WHOLE = 0.01  # A benchmark whose weights miss the budget by more gets a notice.
_TERMS = ("SquaredL2", "L1", "L2", "MaxNorm", "Entropy", "LogBarrier", "L2Ball", "L1Ball")
_RISK, _LIMITS = "Risk (per period)", "Limits"


class RiskName(enum.StrEnum):
    VARIANCE = "variance"
    TARGET = "target"
    CVAR = "cvar"
    CDAR = "cdar"
    MAD = "mad"
    SEMIVARIANCE = "semivariance"
    WORST = "worst"


def fraction(text: str | None, name: str, word: str | None = None) -> Any:
    """A yearly figure stays text, until the dates are known."""
    try:
        if text is not None and text.endswith("/year") and math.isfinite(float(text[:-5].removesuffix("%"))):
            return text
        return text if text in (word, None) else float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise ValueError(
            f"{name} takes a number such as 0.01 or 1%{f', or {word}' if word else ''}, not {text!r}"
        ) from None


def for_every_asset(columns: Columns, name: str, assets: list[str]) -> Labelled:
    absent = [asset for asset in assets if asset not in columns.get(name, {})]
    if absent:
        raise ValueError(f"the --assets file needs a value in the column {name!r} for {listed(absent)}")
    return pd.Series(columns[name]).reindex(assets)


def _ranges(demands: list[str] | None, option: str, example: str) -> dict[str, tuple[float | None, ...]]:
    ranges = {}
    for demand in demands or ():
        name, *limits = demand.rsplit(":", 2)
        if len(limits) != 2 or name in ranges:
            raise ValueError(
                f"{option} takes NAME:LO:HI, once for each {option[2:]}, such as {example}, not {demand!r}"
            )
        ranges[name] = tuple(fraction(limit or None, option) for limit in limits)
    return ranges


def _members(name: str, membership: dict[str, str]) -> list[str]:
    members = [asset for asset, group in membership.items() if group == name]
    if not members:
        known = listed(sorted(set(membership.values()))) or "none"
        raise ValueError(f"--group {name}: no asset has that group in the --assets file, which has {known}")
    return members


def _term(demand: str) -> ts.Term:
    name, _, size = demand.partition(":")
    known = {term.lower(): term for term in _TERMS}
    if name.lower() not in known or not size:
        raise ValueError(f"--extra takes TERM:NUMBER, with one of {', '.join(_TERMS)}, not {demand!r}")
    term: ts.Term = getattr(ts, known[name.lower()])(fraction(size, "--extra"))
    return term


@dataclass
class Mandate:
    risk: Annotated[RiskName, flag(_RISK, "target is the paper's mean of (aᵀw − target)².")] = RiskName.VARIANCE
    level: Annotated[str | None, flag(_RISK, "Of cvar and cdar; 0.95 by default.")] = None
    max_volatility: Annotated[str | None, flag(_RISK, "The highest return under this cap, such as 1% or 15%/year.")] = (
        None
    )
    max_risk: Annotated[str | None, flag(_RISK, "The same, in the units of --risk.")] = None
    risk_aversion: Annotated[float | None, flag(_RISK, "Maximise the mean less this times the risk.")] = None
    benchmark: Annotated[
        str | None, flag(_RISK, "Measure risk against these weights: a file of them, or equal.", metavar="FILE")
    ] = None
    bounds: Annotated[tuple[str, str], flag(_LIMITS, "For every weight.", metavar="LO HI")] = ("0", "1")
    budget: Annotated[str, flag(_LIMITS, "What the weights add up to; 0 is market-neutral.")] = "1"
    leverage: Annotated[str | None, flag(_LIMITS, "The most that longs and shorts may add up to.")] = None
    group: Annotated[list[str] | None, flag(_LIMITS, "Limit a group's total.", metavar="NAME:LO:HI")] = None
    exposure: Annotated[
        list[str] | None,
        flag(
            _LIMITS,
            "Limit the weighted sum of a column of --assets.",
            "--exposure",
            "--exposures",
            metavar="NAME:LO:HI",
        ),
    ] = None
    max_turnover: Annotated[str | None, flag(_LIMITS, "The most that purchases and sales may add up to.")] = None
    turnover_cost: Annotated[str | None, flag(_LIMITS, "Added to the objective for each unit traded.")] = None
    max_assets: Annotated[int | None, flag(_LIMITS, "The most assets that may be held.")] = None
    min_position: Annotated[str | None, flag(_LIMITS, "The least weight of an asset that is held.")] = None
    extra: Annotated[
        list[str] | None, flag(_LIMITS, "A further term, such as SquaredL2:1e-4 or L2Ball:0.3.", metavar="TERM:NUMBER")
    ] = None

    @property
    def benchmark_file(self) -> Path | None:
        return None if self.benchmark is None or self.benchmark == "equal" else Path(self.benchmark)

    @property
    def exposures(self) -> dict[str, tuple[float | None, ...]]:
        return _ranges(self.exposure, "--exposure", "beta:0.9:1.1")

    def figures(self) -> dict[str, Any]:
        """The arguments that need no file."""
        if self.level is not None and self.risk not in (RiskName.CVAR, RiskName.CDAR):
            raise ValueError("--level goes with --risk cvar or cdar")
        names = (
            "level",
            "max_volatility",
            "max_risk",
            "budget",
            "leverage",
            "max_turnover",
            "turnover_cost",
            "min_position",
        )
        given = {name: fraction(getattr(self, name), f"--{name.replace('_', '-')}") for name in names}
        extra = [_term(demand) for demand in self.extra or ()]
        given |= {
            "risk": str(self.risk),
            "max_assets": self.max_assets,
            "extra": sum(extra[1:], extra[0]) if extra else None,
        }
        return {
            name: value for name, value in given.items() if value is not None and (value or name != "turnover_cost")
        }

    def for_parity(self, limits: dict[str, Any], columns: Columns) -> dict[str, Any]:
        """Those of the limits that risk parity takes."""
        if self != Mandate(bounds=self.bounds) or "benchmark" in columns:
            raise ValueError("--risk-parity takes no limits but bounds, no benchmark and no --risk")
        return {"budgets": columns.get("budget"), "holdings": limits["holdings"], "bounds": limits["bounds"]}

    def _benchmark(self, columns: Columns, assets: list[str], hints: Hints, source: Path) -> dict[str, float] | None:
        budget, path = fraction(self.budget, "--budget"), self.benchmark_file
        if self.benchmark is not None and "benchmark" in columns:
            raise ValueError("give --benchmark, or a benchmark column in --assets, but not both")
        if self.benchmark == "equal":
            return dict.fromkeys(assets, budget / len(assets))
        weights = columns.get("benchmark") if path is None else read_weights(path, hints)
        if weights is not None and abs(sum(weights.values()) - budget) > _WHOLE:
            notice(path or source, f"the benchmark adds up to {sum(weights.values()):g}, and the budget is {budget:g}")
        return weights

    def by_asset(self, columns: Columns, assets: list[str], hints: Hints, source: Path) -> dict[str, Any]:
        """The arguments that need the --assets columns. Notices name ``source``."""
        lower, upper = (
            pd.Series([columns.get(side, {}).get(asset, fraction(bound, "--bounds")) for asset in assets], assets)
            for side, bound in zip(("lower", "upper"), self.bounds)
        )
        for name, sizes in (("a cap", upper[upper < math.inf]), ("a holding", columns.get("holding", {}).values())):
            if (most := max(sizes, default=0)) >= _PERCENT_LIKE:
                notice(source, f"{name} of {most:g} means {most:.0%}; weights are fractions of 1")
        groups = _ranges(self.group, "--group", "tech::0.3").items()
        return {
            "bounds": (lower, upper),
            "groups": {name: (_members(name, columns.get("group", {})), *limits) for name, limits in groups},
            "exposures": {
                name: (for_every_asset(columns, name.lower(), assets), *limits)
                for name, limits in self.exposures.items()
            },
            "benchmark": self._benchmark(columns, assets, hints, source),
            "holdings": columns.get("holding"),
        }
