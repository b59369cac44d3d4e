"""MultiTaskLasso and MultiTaskElasticNet, and their cross-validated forms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from ..backend.arrays import Array
from .base import LinearEstimator
from .regressor import ElasticNet, Lasso, Regressor
from .regressor_cv import ElasticNetCV, LassoCV


@dataclass(kw_only=True, repr=False, eq=False)
class MultiTask(Regressor):
    """All the columns of y use a feature, or none does."""

    # These are no parameters here.
    positive: ClassVar[bool] = False  # type: ignore[misc]
    bounds: ClassVar[Any] = None  # type: ignore[misc]
    nonconvex: ClassVar[Any] = None  # type: ignore[misc]
    relax: ClassVar[Any] = 0.0  # type: ignore[misc]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags

    def _fitting(self, X: Any, y: Any, sample_weight: Any, *, many_targets: bool = True) -> Any:
        return super()._fitting(X, y, sample_weight, many_targets=True)

    def _job(self, X: Any, y: Array, weights: Array | None, **model: Any) -> Any:
        if isinstance(cv := getattr(self, "cv", None), str):
            raise ValueError(f"cv={cv!r} is not built for {type(self).__name__}, which takes folds")
        if y.ndim != 2:
            single = type(self).__name__.removeprefix("MultiTask")
            raise ValueError(f"y must have a column for each task. For mono-task outputs, use {single}")
        return super()._job(X, y, weights, **model | {"joint": True, "many": False})

    def _dense_coef(self) -> Array:
        return LinearEstimator._dense_coef(self)


@dataclass(repr=False, eq=False)
class MultiTaskLasso(MultiTask, Lasso):
    """Minimise ``sum((Y - X @ W.T - c)**2) / (2 * n_samples) + alpha * sum(norm(W, axis=0))``.

    Parameters and attributes are those of `sklearn.linear_model.MultiTaskLasso`, with the differences of
    `Lasso`. There is no `bounds`, `nonconvex` or `relax`.

    Examples
    --------
    >>> MultiTaskLasso(alpha=2.5).fit([[0.0], [2.0]], [[0.0, 0.0], [6.0, 8.0]]).coef_.round(6)
    array([[1.5],
           [2. ]])
    """


@dataclass(repr=False, eq=False)
class MultiTaskElasticNet(MultiTask, ElasticNet):
    """`MultiTaskLasso` with its penalty times `l1_ratio`, plus ``alpha * (1 - l1_ratio) / 2 * sum(W**2)``.

    Examples
    --------
    >>> MultiTaskElasticNet(alpha=2.0).fit([[0.0], [2.0]], [[0.0, 0.0], [6.0, 8.0]]).coef_.round(6)
    array([[1.2],
           [1.6]])
    """


@dataclass(kw_only=True, repr=False, eq=False)
class MultiTaskLassoCV(MultiTask, LassoCV):
    """`MultiTaskLasso` with `alpha` chosen as in `LassoCV`, by the mean squared error over all tasks.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).standard_normal((50, 3))
    >>> MultiTaskLassoCV(alphas=10).fit(X, X[:, :1] * [1, 2]).coef_.round(2)
    array([[1., 0., 0.],
           [2., 0., 0.]])
    """


@dataclass(kw_only=True, repr=False, eq=False)
class MultiTaskElasticNetCV(MultiTask, ElasticNetCV):
    """`MultiTaskElasticNet` with `alpha`, and `l1_ratio` if it is a list, chosen by cross-validation.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).standard_normal((50, 3))
    >>> MultiTaskElasticNetCV(l1_ratio=[0.1, 1.0], alphas=10).fit(X, X[:, :1] * [1, 2]).l1_ratio_
    1.0
    """
