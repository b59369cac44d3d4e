"""scikit-learn estimators with scikit-learn's parameters, scaling and attributes, plus `device`."""

from ..checks.extras import require

require("sklearn", extra="sklearn", at_least=(1, 6))

from .classifier import LogisticRegression  # noqa: E402
from .classifier_cv import LogisticRegressionCV  # noqa: E402
from .cox import CoxRegression, CoxRegressionCV  # noqa: E402
from .glm import SparseGLM, SparseGLMCV  # noqa: E402
from .multi_task import MultiTaskElasticNet, MultiTaskElasticNetCV, MultiTaskLasso, MultiTaskLassoCV  # noqa: E402
from .paths import enet_path, lasso_path  # noqa: E402
from .regressor import ElasticNet, Lasso  # noqa: E402
from .regressor_cv import ElasticNetCV, LassoCV  # noqa: E402

__all__ = [
    "CoxRegression",
    "CoxRegressionCV",
    "ElasticNet",
    "ElasticNetCV",
    "Lasso",
    "LassoCV",
    "LogisticRegression",
    "LogisticRegressionCV",
    "MultiTaskElasticNet",
    "MultiTaskElasticNetCV",
    "MultiTaskLasso",
    "MultiTaskLassoCV",
    "SparseGLM",
    "SparseGLMCV",
    "enet_path",
    "lasso_path",
]

# Pickles name these classes by this package, so the modules behind it are free to change.
for _name in __all__:
    globals()[_name].__module__ = __name__
