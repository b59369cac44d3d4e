"""Other libraries. Each function puts the data in that library's preferred layout, outside the
timing, and returns a solver that takes the library's own tolerance."""

from __future__ import annotations

import importlib.util
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from tmap_gpu.kernels.threads import thread_limit

from .problems import Case, GroupCase

Solver = Callable[[float], Any]
MANY = 10**6


def by_columns(A: Any) -> Any:
    return A.tocsc() if scipy.sparse.issparse(A) else np.asfortranarray(A)


def scikit_learn(case: Case, *, precompute: bool = False) -> Solver:
    from sklearn.linear_model import Lasso, lasso_path

    A, alpha = by_columns(case.A), case.gamma / len(case.b)
    settings = {"max_iter": MANY, "copy_X": False}
    if np.ndim(alpha):
        return lambda tol: lasso_path(A, case.b, alphas=alpha, tol=tol, **settings)[1].T
    model = partial(Lasso, alpha, fit_intercept=False, precompute=precompute, **settings)
    return lambda tol: model(tol=tol).fit(A, case.b).coef_


def l1_settings() -> dict[str, Any]:
    """scikit-learn 1.8 replaced `penalty` with `l1_ratio`."""
    from sklearn.linear_model import LogisticRegression

    return {"penalty": "l1"} if LogisticRegression().get_params().get("penalty") == "l2" else {"l1_ratio": 1}


def liblinear(case: Case, iterations: int = 10_000) -> Solver:
    from sklearn.linear_model import LogisticRegression

    C = 1 / (case.gamma * len(case.b))
    model = partial(
        LogisticRegression, C=C, solver="liblinear", fit_intercept=False, random_state=0, **l1_settings()
    )
    return lambda tol: model(tol=tol, max_iter=iterations).fit(case.A, case.b).coef_


def celer(case: Case) -> Solver:
    from celer import celer_path

    A, squared = by_columns(case.A), case.loss == "squared"
    kind, alpha = ("lasso", case.gamma / len(case.b)) if squared else ("logreg", case.gamma * len(case.b))
    return lambda tol: celer_path(A, case.b, kind, alphas=np.array([alpha]), tol=tol, max_iter=200)[1]


def skglm(case: Case) -> Solver:
    from skglm import Lasso, SparseLogisticRegression

    if isinstance(case, GroupCase):
        return _skglm_on_groups(case)
    if case.loss == "cox":
        return _skglm_on_survival(case)
    A, squared = by_columns(case.A), case.loss == "squared"
    model = (
        partial(Lasso, case.gamma / len(case.b)) if squared else partial(SparseLogisticRegression, case.gamma)
    )
    return lambda tol: model(tol=tol, fit_intercept=False, max_iter=200).fit(A, case.b).coef_


def _skglm_on_survival(case: Case) -> Solver:
    """In skglm 0.5 `CoxEstimator` takes Efron's ties whatever it is told, so this calls its solver."""
    from skglm import datafits, penalties, solvers

    A, b = by_columns(case.A), np.asfortranarray(case.b)

    def solve(tol: float) -> Any:
        datafit, solver = (
            datafits.Cox(use_efron=False),
            solvers.ProxNewton(max_iter=1000, tol=tol, fit_intercept=False),
        )
        datafit.initialize(A, b)
        return solver.solve(A, b, datafit, penalties.L1(case.gamma))[0]

    return solve


def _by_groups(case: GroupCase) -> tuple[Any, Any, Any]:
    """A with each group's columns together; where the groups start and end; and the way back."""
    order = np.argsort(case.labels, kind="stable")
    ends = np.append(0, np.bincount(case.labels).cumsum())
    return by_columns(case.A[:, order]), ends, np.argsort(order)


def _skglm_on_groups(case: GroupCase) -> Solver:
    from skglm import datafits, penalties, solvers

    (A, ends, back), squared = _by_groups(case), case.loss == "squared"
    layout = ends.astype(np.int32), np.arange(A.shape[1], dtype=np.int32)
    if not squared and scipy.sparse.issparse(A):
        # Its logistic solver for groups takes no sparse matrix.
        A = A.toarray(order="F") if np.prod(A.shape) < 2**27 else A
    penalty = penalties.WeightedGroupL2(case.gamma / (len(case.b) if squared else 1), case.weights, *layout)
    datafit = (datafits.QuadraticGroup if squared else datafits.LogisticGroup)(*layout)
    solver = partial(solvers.GroupBCD if squared else solvers.GroupProxNewton, max_iter=1000)
    return lambda tol: solver(tol=tol, fit_intercept=False).solve(A, case.b, datafit, penalty)[0][back]


def adelie(case: Case, *, points: int = 1) -> Solver:
    A, threads, squared = by_columns(case.A), thread_limit(), case.loss == "squared"
    scale = len(case.b) if squared else 1
    penalties = np.atleast_1d(case.gamma / scale)
    top = np.abs(A.T @ case.dloss(np.zeros(len(case.b)))).max() / scale
    groups, back = None, slice(None)
    if isinstance(case, GroupCase):
        A, ends, back = _by_groups(case)
        groups, top = ends[:-1], case.at(1.0).gamma / scale
    if points > 1:
        penalties = np.geomspace(top, penalties[0], points + 1)[1:]

    # Importing adelie pins this thread to one core, and any thread started later. So it is imported
    # only in the forked process, and only once the product above has started BLAS's threads.
    import adelie as ad

    def solve(tol: float) -> Any:
        X = (ad.matrix.sparse if scipy.sparse.issparse(A) else ad.matrix.dense)(A, n_threads=threads)
        glm = ad.glm.gaussian(case.b) if squared else ad.glm.binomial((case.b > 0).astype(float))
        settings = {"intercept": False, "early_exit": False, "progress_bar": False, "max_iters": 100 * MANY}
        state = ad.grpnet(
            X, glm, groups=groups, lmda_path=penalties, tol=tol, irls_tol=tol, n_threads=threads, **settings
        )
        return state.betas if np.ndim(case.gamma) else state.betas[-1].toarray()[0, back]

    return solve


def glmnet(case: Case) -> Solver:
    """For a path of the squared loss."""
    from glmnet import ElasticNet

    settings = {"standardize": False, "fit_intercept": False, "n_splits": 0, "max_iter": 100 * MANY}
    model = partial(ElasticNet, alpha=1, lambda_path=case.gamma / len(case.b), **settings)
    return lambda tol: model(tol=tol).fit(case.A, case.b).coef_path_.T


def coxnet(case: Case) -> Solver:
    """For a path."""
    from sksurv.linear_model import CoxnetSurvivalAnalysis
    from sksurv.util import Surv

    A = np.asfortranarray(case.A.toarray() if scipy.sparse.issparse(case.A) else case.A)
    y = Surv.from_arrays(case.b[:, 1] > 0, case.b[:, 0])
    model = partial(CoxnetSurvivalAnalysis, alphas=case.gamma, l1_ratio=1.0, max_iter=100 * MANY)
    return lambda tol: model(tol=tol).fit(A, y).coef_.T


def cuml(case: Case) -> Solver:
    """`case` is on the GPU already."""
    from cuml.linear_model import Lasso, LogisticRegression

    if case.loss == "squared":
        model, b = partial(Lasso, alpha=case.gamma / len(case.b)), case.b
    else:
        model = partial(LogisticRegression, penalty="l1", C=1 / (case.gamma * len(case.b)))
        b = (case.b > 0).astype(float)
    return lambda tol: model(tol=tol, fit_intercept=False, max_iter=10_000).fit(case.A, b).coef_


@dataclass(frozen=True)
class Peer:
    module: str
    prepare: Callable[[Case], Solver]
    #: Its own tolerances, loosest first.
    ladder: tuple[float, ...]

    def installed(self) -> bool:
        return importlib.util.find_spec(self.module) is not None


DECADES = tuple(10.0**-k for k in range(4, 19))
# adelie's and glmnet's tolerances bound a squared step, so two decades of them are one of the residual.
SQUARES = tuple(10.0**-k for k in range(8, 34, 2))
PEERS = {
    "scikit-learn": Peer("sklearn", scikit_learn, DECADES),
    "scikit-learn Gram": Peer("sklearn", partial(scikit_learn, precompute=True), DECADES),
    "LIBLINEAR": Peer("sklearn", liblinear, DECADES),
    "celer": Peer("celer", celer, DECADES),
    "skglm": Peer("skglm", skglm, DECADES),
    "adelie": Peer("adelie", adelie, SQUARES),
    "adelie 5-point": Peer("adelie", partial(adelie, points=5), SQUARES),
    "glmnet": Peer("glmnet", glmnet, SQUARES[3:]),
    "Coxnet": Peer("sksurv", coxnet, SQUARES[2:]),
    "cuML": Peer("cuml", cuml, DECADES),
}
