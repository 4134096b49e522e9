"""scikit-learn estimators: a thin skin over `solve` and `solve_cv`."""

try:
    from sklearn.utils.validation import validate_data  # noqa: F401
except ImportError as error:
    raise ImportError(
        "torch_spge.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn, or install torch_spge[sklearn]"
    ) from error

from ._classifiers import L0Classifier, L0ClassifierCV
from ._regressors import L0Regressor, L0RegressorCV

__all__ = ["L0Classifier", "L0ClassifierCV", "L0Regressor", "L0RegressorCV"]

for _estimator in (L0Classifier, L0ClassifierCV, L0Regressor, L0RegressorCV):
    _estimator.__module__ = __name__  # Pickles record it, so it must outlive the private files.
