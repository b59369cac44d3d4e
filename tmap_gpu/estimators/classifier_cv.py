"""LogisticRegressionCV."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from ..backend import CPU, to_host
from ..backend.arrays import Array
from ..checks import limits
from ..checks.caller import warn
from ..jobs.arguments import answer_dtype
from . import logistic_penalty
from .base import is_unset, on_host
from .classifier import Classifier
from .folds import Fold, Folds, splitter_for
from .routing import Splitting, routing_enabled
from .scoring import Scoring
from .search import Search, checked_rule


@dataclass(kw_only=True, repr=False, eq=False)
class LogisticRegressionCV(Splitting, Classifier):
    """`LogisticRegression` with `C`, and `l1_ratio` if there are several, chosen by cross-validation.

    Parameters and attributes are those of `sklearn.linear_model.LogisticRegressionCV`, with the
    differences of `LogisticRegression`. The default `scoring` is accuracy. The grid may be given as
    `Cs` or as ``alphas = 1 / Cs``. ``rule="1se"`` takes the smallest C whose score is within one
    standard error of the best.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).standard_normal((60, 3))
    >>> LogisticRegressionCV(Cs=[1e-3, 1.0]).fit(X, X[:, 0] > 0).C_
    array([1.])
    """

    Cs: Any = 10
    alphas: Any = None
    l1_ratios: Any = None
    penalty: str = "elasticnet"
    cv: Any = None
    scoring: Any = None
    rule: str = "best"
    refit: bool = True
    use_legacy_attributes: bool = True

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        groups: Any = None,
        **params: Any,
    ) -> LogisticRegressionCV:
        """Choose the penalty by `scoring` on held-out rows, then fit to all rows.

        `offset` is added to each row's log-odds. With more than two classes it has a column for each.
        """
        given, scoring = self.get_params(deep=False), Scoring(self.scoring)
        self.alphas_, self.l1_ratios_ = logistic_penalty.resolve(given, "Cs", "alphas", "l1_ratios")
        checked_rule(self.rule)
        if isinstance(self.cv, str):
            raise ValueError(
                f"cv={self.cv!r} is not built for LogisticRegressionCV, which takes folds. For 'aic', "
                "'bic' or 'ebic' with two classes, use SparseGLMCV('logistic')"
            )
        self.Cs_: Array = logistic_penalty.given_Cs(given, self.alphas_)
        for_splitter, for_scorer = self._route(sample_weight, groups, params)
        with self._fitting(X, y, sample_weight) as (X, y, weights):
            b, labels = self._encode(y, X), to_host(y)
            folds = self._folds(X, labels, to_host(b), weights, for_splitter)
            if for_scorer is None:
                for_scorer = {} if weights is None else {"sample_weight": weights}
            with self._job(X, b, weights, offset=offset) as (job, data):
                point = job.matrix.outputs, job.matrix.unrepeated.shape[1] + 1
                alphas = np.tile(self.alphas_, (len(self.l1_ratios_), 1))
                remedy = "Use fewer folds in cv, or fewer Cs"
                limits.check_room(folds.count * alphas.size * math.prod(point), CPU, "coefs_paths_", remedy)
                search = Search(job, data, folds, (self.l1_ratios_, alphas), np.divide, self.verbose)
                points = search.over_folds(lambda _, numbers: _points(search, numbers))
                n_iter = search.over_folds(lambda _, numbers: search.answers.n_iter[numbers].clip(1), 0)
                both = search.over_folds(partial(self._scores, search, points, labels, scoring, for_scorer))
                scores, comparable = both[..., 0], both[..., 1]
                self._check_scored(scores, folds)
                comparable = scores if np.isnan(comparable).all() else comparable
                best = self._choose(search, comparable, points, answer_dtype(X.dtype))
        self._publish(best, scores, points if self.fit_intercept else points[..., :-1], n_iter)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, **params: Any) -> float:
        """The predictions' score under `scoring`."""
        scoring, method = Scoring(self.scoring), f"{type(self).__name__}.score"
        metadata = {} if sample_weight is None else {"sample_weight": on_host(sample_weight, "sample_weight")}
        if routing_enabled(params, method) and scoring.routed is not None:
            router, metadata = self._with_scorer(MetadataRouter(owner=type(self).__name__)), metadata | params
            router.validate_metadata(method="score", params=metadata)
            metadata = router.route_params(caller="score", params=metadata)["scorer"]["score"]
        elif params:
            raise TypeError(f"{method} got {', '.join(params)}, but scoring asks for no metadata")
        logits = to_host(self._logits(X, offset)).T
        point = np.column_stack([self._dense_coef(), self.intercept_])
        return scoring.one(self.classes_, point, logits, on_host(y, "y"), metadata)

    def get_metadata_routing(self) -> MetadataRouter:
        """Where scikit-learn's metadata routing sends the arguments of `fit` and `score`."""
        return self._with_scorer(super().get_metadata_routing())

    # `fit` sets these two. A model stored by the first release works them out.
    @cached_property
    def alphas_(self) -> Array:
        return 1 / self.Cs_

    @cached_property
    def alpha_(self) -> Array:
        return 1 / self.C_

    def _with_scorer(self, router: MetadataRouter) -> MetadataRouter:
        scorer = Scoring(self.scoring).routed
        calls = MethodMapping().add(caller="fit", callee="score").add(caller="score", callee="score")
        return router if scorer is None else router.add(scorer=scorer, method_mapping=calls)

    def _folds(
        self, X: Any, labels: Array, codes: Array, weights: Array | None, metadata: dict[str, Any]
    ) -> Folds:
        # By default there are five folds, or as many as the largest class can fill.
        cv = max(2, min(5, np.bincount(codes.astype(int)).max())) if self.cv is None else self.cv
        points = limits.check_grid(len(self.l1_ratios_) * len(self.alphas_), "l1_ratios times Cs or alphas")
        reweigh, defect = partial(self._class_weighted, codes), partial(_one_class, codes)
        with warnings.catch_warnings():
            # A fold may lack a class.
            warnings.filterwarnings("ignore", "The least populated class")
            return Folds(splitter_for(cv, labels), X, labels, weights, metadata, points, reweigh, defect)

    def _scores(
        self,
        search: Search,
        points: Array,
        labels: Array,
        scoring: Scoring,
        metadata: Any,
        fold: Fold,
        numbers: Array,
    ) -> Array:
        """For each of a fold's answers, its score and the one to choose by.

        A held-out row of a class that the fold never trained on is as wrong at every C, but would swell the
        standard error. So ``rule="1se"`` chooses without those.
        """
        points, first = points[fold.number].reshape(len(numbers), *points.shape[3:]), 0
        codes: Array = np.searchsorted(self.classes_, labels)
        scores = np.full((len(numbers), 2), np.nan)
        known = np.isin(codes[fold.test], codes[search.folds.training_weights(fold) > 0])

        def score(points: Array, logits: Array, rows: Array) -> Array:
            held_out = {name: _on_rows(value, name, rows, len(labels)) for name, value in metadata.items()}
            return scoring.held_out(self.classes_, points, logits, labels[rows], held_out)

        for logits in map(to_host, search.predictions(numbers, fold.test)):
            part, first = slice(first, first + len(logits)), first + len(logits)
            scores[part, 0] = score(points[part], logits, fold.test)
            if self.rule == "best" or known.all():
                scores[part, 1] = scores[part, 0]
            elif fold.test_weights[known].any():
                scores[part, 1] = score(points[part], logits[..., known], fold.test[known])
        return scores

    def _check_scored(self, scores: Array, folds: Folds) -> None:
        """Some scorers give NaN on a fold with one class."""
        if np.isnan(scores).all():
            raise ValueError(f"scoring={self.scoring!r} is NaN on every fold: use folds with every class")
        for number in (fold.number for fold in folds.usable if np.isnan(scores[fold.number]).all()):
            warn(f"Left out of cross-validation: fold {number} scores NaN.")

    def _choose(self, search: Search, scores: Array, points: Array, dtype: Any) -> tuple[float, ...]:
        """Set the final coefficients, and return their C, alpha and l1 ratio."""
        usable = ~np.isnan(scores).all(axis=(1, 2))
        # In scikit-learn the first C wins a tie, and then the first l1 ratio.
        j, i = search.best(-scores, usable, self.rule, refit=bool(self.refit), order="F")
        self._fold_path = search.fold_path(j)
        if self.refit:
            start = points[usable, j, i, :, :-1].mean(axis=0) if self.nonconvex is None else None
            self._fit_at(search.job, search.data, self.alphas_[i], self.l1_ratios_[j], start, dtype)
            return self.Cs_[i], self.alphas_[i], self.l1_ratios_[j]
        if self.rule == "best":
            # Each fold gives its own best model.
            scores = np.where(np.isnan(scores) | search.barred, -np.inf, scores)[usable].swapaxes(1, 2)
            i, j = np.unravel_index(scores.reshape(len(scores), -1).argmax(axis=1), scores.shape[1:])
        average = points[np.flatnonzero(usable), j, i].mean(axis=0)
        self._set_solution(search.job, average[:, :-1], average[:, -1], dtype)
        # The mean is taken in the parameter that was given.
        if logistic_penalty.uses_alpha(self.get_params(deep=False), "Cs", "alphas"):
            alpha = self.alphas_[i].mean()
            return 1 / alpha if alpha else np.inf, alpha, self.l1_ratios_[j].mean()
        return self.Cs_[i].mean(), 1 / self.Cs_[i].mean(), self.l1_ratios_[j].mean()

    def _publish(self, best: tuple[float, ...], scores: Array, points: Array, n_iter: Array) -> None:
        """Lay the attributes out as scikit-learn does. The arrays come in as (fold, l1 ratio, C, ...)."""
        if self.use_legacy_attributes and self.use_legacy_attributes != "deprecated":
            scores, points, n_iter = (array.swapaxes(1, 2) for array in (scores, points, n_iter))
            if is_unset(self.l1_ratios):
                scores, points, n_iter = scores[:, :, 0], points[:, :, 0], n_iter[:, :, 0]
            labels = self.classes_ if len(self.classes_) > 2 else self.classes_[1:]
            paths = {label: points[..., k, :] for k, label in enumerate(labels)}
            chosen = np.outer(best, np.ones(len(labels)))
            attributes: Any = *chosen, dict.fromkeys(labels, scores), paths, n_iter[None]
        else:
            attributes = *map(float, best), scores, points, n_iter
        self.C_, self.alpha_, self.l1_ratio_, self.scores_, self.coefs_paths_, self.n_iter_ = attributes


logistic_penalty.report_in_force(LogisticRegressionCV)


def _points(search: Search, numbers: Array) -> Array:
    """As (answer, class, coefficient), with the intercepts last."""
    intercepts = search.answers.intercept[numbers].reshape(len(numbers), -1, 1)
    return np.dstack([search.answers.full(numbers).reshape(*intercepts.shape[:2], -1), intercepts])


def _on_rows(value: Any, name: str, rows: Array, length: int) -> Any:
    """Metadata for the held-out rows. What does not have an entry for each row is passed whole."""
    per_row = not isinstance(value, str | dict) and hasattr(value, "__len__") and len(value) == length
    return on_host(value, name)[rows] if per_row else value


def _one_class(b: Array, weights: Array) -> str | None:
    return None if np.ptp(b[weights > 0]) else "trains on one class"
