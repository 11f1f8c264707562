"""What the estimators share: the door for their data, and their warning."""

from typing import Any

from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import validate_data

import trisplit as ts
from trisplit._checks import as_floats
from trisplit._frames import as_pandas, is_pandas


class FitWarning(ts.ConvergenceWarning, ConvergenceWarning):  # type: ignore[misc]
    """A fit did not converge. A filter for either library's warning catches it."""


def validated(estimator: Any, X: Any, *y: Any, **checks: Any) -> Any:
    """scikit-learn's checks, after ours: every kind of gap is NaN, and a column of dates or text is refused by name."""
    if is_pandas(X := as_pandas(X)) and X.ndim == 2 and X.size and any(kind.kind in "OmM" for kind in X.dtypes):
        X = type(X)(as_floats(X, "X"), X.index, X.columns)
    return validate_data(estimator, X, *map(as_pandas, y), **checks)
