"""The public names, which the package loads on first use."""

from trisplit._errors import ConvergenceWarning, DataWarning, InfeasibleError, ParameterWarning
from trisplit.check.verify import Verification, verify
from trisplit.engines.splitting.paper import IFDR, DavisYin, RestartedIFDR, StrongDavisYin
from trisplit.engines.splitting.theory import AcceleratedSchedule, RateMonitor, max_inertia
from trisplit.io.plots import plot
from trisplit.io.readers import read_matrix, read_ratings, read_returns, read_sdpa
from trisplit.problems.completion.complete import CompletionResult, complete_matrix
from trisplit.problems.completion.model import CompletedMatrix, CompletionModel, load_model
from trisplit.problems.completion.observations import Ratings
from trisplit.problems.imputation.impute import impute
from trisplit.problems.nearest.common import NearestResult
from trisplit.problems.nearest.correlation import nearest_correlation, nearest_covariance
from trisplit.problems.nearest.dnn import nearest_dnn
from trisplit.problems.portfolio.backtest import BacktestResult, backtest
from trisplit.problems.portfolio.covariance import FactorModel
from trisplit.problems.portfolio.frontier import FrontierResult, efficient_frontier
from trisplit.problems.portfolio.markowitz import markowitz
from trisplit.problems.portfolio.parity import risk_parity
from trisplit.problems.portfolio.ratio import max_sharpe
from trisplit.problems.portfolio.report import Binding, PortfolioResult
from trisplit.problems.portfolio.shares import whole_shares
from trisplit.solve.blocks import minimize_blocks
from trisplit.solve.inclusions import find_zero, linear_resolvent, normal_cone, subdifferential
from trisplit.solve.minimize import minimize
from trisplit.solve.path import minimize_path
from trisplit.solve.result import Iterate, Record, Result, Status
from trisplit.terms.cones import ExponentialCone, PowerCone, SecondOrderCone
from trisplit.terms.conic import AffineArray, ConicModel
from trisplit.terms.custom import Proximable, Smooth
from trisplit.terms.data_fit import HuberLoss, LeastSquares, Logistic, Multinomial, Poisson, SquaredHinge
from trisplit.terms.entrywise import KL, L1, ElasticNet, Entropy, Hinge, Huber, LogBarrier, Pinball
from trisplit.terms.exponentials import Exp, LogSumExp
from trisplit.terms.function import PiecewiseQuadratic
from trisplit.terms.groups import GroupL2, SparseGroupL2
from trisplit.terms.linear_sets import Affine, HalfSpace, Slab
from trisplit.terms.norms import L2, MaxNorm, SortedL1, SumLargest
from trisplit.terms.quadratics import Linear, Quadratic, SquaredDistance, SquaredL2
from trisplit.terms.sets import (
    Box,
    CappedSimplex,
    FixedEntries,
    L1Ball,
    L2Ball,
    Monotone,
    NonNegative,
    Simplex,
    SquaredDistanceToSet,
)
from trisplit.terms.spectral import PSD, NegLogDet, Nuclear, NuclearBall, Spectral, Spectraplex
from trisplit.terms.split import Split
from trisplit.terms.term import Term
from trisplit.terms.variation import TotalVariation, TrendFilter

__all__ = [
    "IFDR",
    "KL",
    "L1",
    "L2",
    "PSD",
    "AcceleratedSchedule",
    "Affine",
    "AffineArray",
    "BacktestResult",
    "Binding",
    "Box",
    "CappedSimplex",
    "CompletedMatrix",
    "CompletionModel",
    "CompletionResult",
    "ConicModel",
    "ConvergenceWarning",
    "DataWarning",
    "DavisYin",
    "ElasticNet",
    "Entropy",
    "Exp",
    "ExponentialCone",
    "FactorModel",
    "FixedEntries",
    "FrontierResult",
    "GroupL2",
    "HalfSpace",
    "Hinge",
    "Huber",
    "HuberLoss",
    "InfeasibleError",
    "Iterate",
    "L1Ball",
    "L2Ball",
    "LeastSquares",
    "Linear",
    "LogBarrier",
    "LogSumExp",
    "Logistic",
    "MaxNorm",
    "Monotone",
    "Multinomial",
    "NearestResult",
    "NegLogDet",
    "NonNegative",
    "Nuclear",
    "NuclearBall",
    "ParameterWarning",
    "PiecewiseQuadratic",
    "Pinball",
    "Poisson",
    "PortfolioResult",
    "PowerCone",
    "Proximable",
    "Quadratic",
    "RateMonitor",
    "Ratings",
    "Record",
    "RestartedIFDR",
    "Result",
    "SecondOrderCone",
    "Simplex",
    "Slab",
    "Smooth",
    "SortedL1",
    "SparseGroupL2",
    "Spectral",
    "Spectraplex",
    "Split",
    "SquaredDistance",
    "SquaredDistanceToSet",
    "SquaredHinge",
    "SquaredL2",
    "Status",
    "StrongDavisYin",
    "SumLargest",
    "Term",
    "TotalVariation",
    "TrendFilter",
    "Verification",
    "backtest",
    "complete_matrix",
    "efficient_frontier",
    "find_zero",
    "impute",
    "linear_resolvent",
    "load_model",
    "markowitz",
    "max_inertia",
    "max_sharpe",
    "minimize",
    "minimize_blocks",
    "minimize_path",
    "nearest_correlation",
    "nearest_covariance",
    "nearest_dnn",
    "normal_cone",
    "plot",
    "read_matrix",
    "read_ratings",
    "read_returns",
    "read_sdpa",
    "risk_parity",
    "subdifferential",
    "verify",
    "whole_shares",
]
