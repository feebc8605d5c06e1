"""scikit-learn estimators that take any loss and any penalty. They need the `sklearn` extra."""

from irpnm_model.estimators.models import (
    SparseClassifier,
    SparseClassifierCV,
    SparseRegressor,
    SparseRegressorCV,
)

__all__ = ["SparseClassifier", "SparseClassifierCV", "SparseRegressor", "SparseRegressorCV"]
