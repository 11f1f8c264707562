"""scikit-learn estimators. They need the extra ``sklearn``."""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ImportError("trisplit.sklearn needs scikit-learn: run `pip install scikit-learn`")

from trisplit.sklearn._imputer import CompletionImputer
from trisplit.sklearn._linear import SplitClassifier, SplitRegressor
from trisplit.sklearn._validated import SplitClassifierCV, SplitRegressorCV

__all__ = ["CompletionImputer", "SplitClassifier", "SplitClassifierCV", "SplitRegressor", "SplitRegressorCV"]
