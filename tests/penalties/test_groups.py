"""Group norms: labelled groups, and outputs that are joint."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import tmap_gpu
from benchmarks.problems import blur
from tmap_gpu.matrices import base, distributed, placement
from tmap_gpu.penalties.l1 import L1

from .. import campaign, group_campaign, optional, oracle, reference
from ..conftest import Backend

da = optional.module("dask.array")

CPU = Backend(np, "cpu")
SCATTERED = 3 * np.random.default_rng(0).integers(60, size=300) - 20


def several_targets(A, count=3):
    return np.transpose(
        [reference.targets(A, seed=k // 2) + np.sin(k * np.arange(len(A))) for k in range(count)]
    )


def assert_solves(backend, A, b, fraction, kind="C", most=40, **model):
    """Returns x."""
    options = {"options": model.pop("options", None)}
    gamma = fraction * tmap_gpu.gamma_max(A, b, **model)
    result, x = backend.solve(A, b, gamma, kind, **model, **options)
    intercept = backend.get(result.intercept) if x.ndim > 1 else result.intercept
    assert result.converged and result.n_iter <= most and x.any()
    assert not oracle.judge_groups(A, b, gamma, x, intercept, **model)[0]
    assert result.objective == pytest.approx(
        float(reference.group_objective(A, b, gamma, x, intercept, **model))
    )
    return x


@pytest.mark.parametrize(
    ("x", "wrong"),
    [
        ([2.4, 3.2, 0], []),
        ([2.4, 3.2, 0.1], [1]),  # A group that should be zero.
        ([0, 0, 0], [0]),  # One that should not.
        ([3.2, 2.4, 0], [0]),  # The right norm, in the wrong direction.
        ([2, 3, 0], [0]),  # The answer under the l1 norm.
    ],
)
def test_the_oracle_names_the_wrong_groups(x, wrong):
    model = {"groups": np.array([0, 0, 1]), "penalty_weights": np.ones(2)}
    assert (
        oracle.judge_groups(np.eye(3), np.array([3.0, 4.0, 0.5]), 1.0, np.array(x, float), **model)[0]
        == wrong
    )


def test_orthogonal_columns_shrink_by_groups(backend):
    b, labels = np.array([3.0, 0.5, 4.0, -2.0]), np.array([7, 2, 7, -1])
    result, x = backend.solve(np.eye(4), b, 1.0, groups=labels, penalty_weights=np.array([0.5, 1, 2.5]))
    assert_allclose(x, [1.5, 0, 2, -1.5], atol=1e-8)
    assert x[1] == 0 and result.objective == pytest.approx((2.5**2 + 0.5**2 + 0.5**2) / 2 + 2.5**2 + 0.75)


def test_default_weights():
    """The root of the number of columns, whatever the number of targets."""
    assert tmap_gpu.gamma_max(np.eye(4), np.ones(4), groups=4) == pytest.approx(1)
    assert tmap_gpu.gamma_max(np.eye(4), np.ones((4, 9)), joint=True) == pytest.approx(3)
    assert tmap_gpu.gamma_max(np.eye(4), np.ones((4, 9)), joint=True, groups=2) == pytest.approx(3)


def test_groups_of_one_column_and_a_lone_target_are_the_lasso():
    A, b, gamma = reference.problem()
    weights = 1 + np.arange(150) / 100
    lasso = tmap_gpu.solve(A, b, gamma, penalty_weights=weights).x
    assert_allclose(
        tmap_gpu.solve(A, b, gamma, groups=-np.arange(150), penalty_weights=weights[::-1]).x, lasso
    )
    joint = tmap_gpu.solve(A, b[:, None], gamma, joint=True, penalty_weights=weights)
    assert_allclose(joint.x, lasso[None], atol=1e-7)
    assert joint.intercept.shape == (1,)


@pytest.mark.parametrize("loss", [*reference.LOSSES, "multinomial", tmap_gpu.Tweedie(power=1.5)])
@pytest.mark.parametrize("standardize", [False, True])
def test_every_loss_with_every_term(loss, standardize):
    rng, A = (
        np.random.default_rng(1),
        reference.design(90, 300, correlation=0.5) * np.geomspace(0.2, 5, 300) + 1,
    )
    b = (
        reference.labels(A, 3)
        if loss == "multinomial"
        else reference.targets(A, loss if loss in reference.LOSSES else "poisson")
    )
    weights = np.r_[0.0, np.inf, 1 + rng.random(len(set(SCATTERED)) - 2)]
    terms = {
        "sample_weight": rng.integers(3, size=90) * 1.0,
        "offset": rng.normal(0, 0.1, (90, 3) if loss == "multinomial" else 90),
    }
    model = {"loss": loss, "groups": SCATTERED, "penalty_weights": weights, "standardize": standardize}
    x = assert_solves(CPU, A, b, 0.1, l2=1e-2, fit_intercept=True, **model, **terms)
    first, second = (label == SCATTERED for label in np.unique(SCATTERED)[:2])
    assert x[..., first].all() and not x[..., second].any()


@pytest.mark.parametrize(("kind", "max_direct"), [("C", 6000), ("F", 0), ("csr", 6000), ("operator", 6000)])
@pytest.mark.parametrize("form", ["groups", "targets", "classes"])
def test_the_devices_agree(gpu, kind, max_direct, form):
    A = reference.design(80, 300, density=0.3)
    b, model = {
        "groups": (reference.targets(A), {"groups": SCATTERED}),
        "targets": (several_targets(A), {"joint": True}),
        "classes": (reference.labels(A, 3), {"joint": True, "groups": SCATTERED, "loss": "multinomial"}),
    }[form]
    model |= {"fit_intercept": True, "options": tmap_gpu.Options(max_direct=max_direct)}
    assert_allclose(*(assert_solves(each, A, b, 0.1, kind, **model) for each in (gpu, CPU)), atol=1e-6)


@pytest.mark.parametrize("kind", ["C", "csc", "operator"])
@pytest.mark.parametrize("groups", [None, SCATTERED], ids=["columns", "groups"])
@pytest.mark.parametrize("loss", ["squared", "multinomial"])
def test_joint_outputs_use_a_column_together(kind, groups, loss):
    A = reference.design(70, 300, correlation=0.7)
    b = several_targets(A) if loss == "squared" else reference.labels(A, 3)
    offset = np.cos(np.arange(210)).reshape(70, 3)
    x = assert_solves(
        CPU, A, b, 0.1, kind, loss=loss, joint=True, groups=groups, fit_intercept=True, offset=offset
    )
    assert x.shape == (3, 300) and not x.all()
    assert_array_equal(x.any(axis=0), x.all(axis=0))


@pytest.mark.parametrize("defect", ["repeated", "empty", "constant", "wide", "scales", "parallel"])
@pytest.mark.parametrize("targets", [0, 3])
def test_awkward_groups(defect, targets):
    A, labels = reference.design(30, 400, correlation=0.999 * (defect == "parallel")), np.arange(400) // 5
    if defect == "repeated":
        A = A[:, np.arange(400) // 2 % 100]
    elif defect in ("empty", "constant"):
        A[:, ::3] = A[:, :10] = 7 * (defect == "constant")
    elif defect == "wide":
        labels = np.arange(400) % 5
    elif defect == "scales":
        A = A * 10 ** np.random.default_rng(0).uniform(-4, 4, 400)
    b = several_targets(A) if targets else reference.targets(A)
    x = assert_solves(CPU, A, b, 1e-3, most=60, groups=labels, joint=bool(targets), fit_intercept=True)
    assert defect not in ("empty", "constant") or not x[..., ::3].any()


@pytest.mark.parametrize("standardize", [False, True])
def test_joint_outputs_use_one_of_a_set_of_copies(backend, standardize):
    rng, A = np.random.default_rng(0), reference.design(80, 60)
    b, origins = several_targets(A), rng.zipf(1.3, 900) % 60
    model = {"joint": True, "standardize": standardize, "penalty_weights": rng.choice([1.0, 2.0], 900)}
    x = assert_solves(backend, A[:, origins] * rng.choice([-1, 1, 3], 900), b, 0.03, most=25, **model)
    assert np.bincount(origins, x.any(axis=0)).max() == 1


def test_joint_outputs_on_nearly_parallel_columns(backend):
    case = blur(400, 10)
    assert_solves(backend, case.A, np.c_[case.b, np.roll(case.b, 2)], 0.01, joint=True)


@pytest.mark.parametrize("size", [1e-150, 1e150])
def test_the_units_of_a_do_not_matter(size):
    A, b, gamma = reference.problem(100, 900)
    x = tmap_gpu.solve(A, b, gamma / 2, groups=5).x
    assert_allclose(tmap_gpu.solve(A * size, b, gamma / 2 * size, groups=5).x * size, x, atol=1e-7)


@pytest.mark.parametrize(
    "model", [{"groups": SCATTERED}, {"joint": True}, {"groups": 4, "standardize": True}]
)
def test_gamma_max_is_where_the_first_group_enters(model):
    A = reference.design(40, 300) * np.geomspace(1, 9, 300)
    b = several_targets(A) if "joint" in model else reference.targets(A)
    top = tmap_gpu.gamma_max(A, b, fit_intercept=True, **model)
    above, below = (
        tmap_gpu.solve(A, b, factor * top, fit_intercept=True, **model).x for factor in (1 + 1e-9, 0.9999)
    )
    assert below.any() and not above.any()


@pytest.mark.parametrize("joint", [False, True])
def test_a_start_at_the_answer_needs_no_iteration_and_a_callback_sees_x(joint):
    A = reference.design(50, 300)
    b, model, seen = (
        several_targets(A) if joint else reference.targets(A),
        {"groups": SCATTERED, "joint": joint},
        [],
    )
    first = tmap_gpu.solve(A, b, 10.0, gap_tol=1e-11, callback=lambda step: seen.append(step.x), **model)
    assert_allclose(seen[-1], first.x)
    assert first.history[-1].n_nonzero == np.count_nonzero(first.x) > 0
    assert tmap_gpu.solve(A, b, 10.0, x0=first.x, **model).n_iter == 0


def test_the_gap_bounds_the_error_of_an_early_stop(no_proposals):
    A, b, gamma = reference.problem(60, 300, correlation=0.9)
    for model in ({"groups": SCATTERED}, {"groups": 5, "l2": 3.0}):
        best = tmap_gpu.solve(A, b, gamma / 4, gap_tol=1e-13, **model).objective
        with pytest.warns(tmap_gpu.ConvergenceWarning):
            early = [tmap_gpu.solve(A, b, gamma / 4, max_iter=k, **model) for k in range(7)]
        assert all(0 < result.objective - best <= result.duality_gap for result in early)


@pytest.mark.parametrize(("m", "n"), [(200, 12), (30, 90)])
@pytest.mark.parametrize("joint", [False, True])
def test_a_path_matches_single_solves(backend, m, n, joint):
    A = reference.design(m, n, correlation=0.8)
    b, model = (
        several_targets(A) if joint else reference.targets(A),
        {"joint": joint, "groups": None if joint else 3},
    )
    path = tmap_gpu.solve_path(
        backend.put(A), backend.put(b), n_gammas=12, min_ratio=0.01, fit_intercept=True, **model
    )
    assert path.converged and not path.x[[0]].nnz
    for gamma, x, intercept in zip(path.gammas, path.x.toarray(), path.intercept, strict=True):
        alone = tmap_gpu.solve(A, b, gamma, fit_intercept=True, **model)
        assert_allclose(np.append(x, intercept), np.append(alone.x, alone.intercept), atol=1e-5)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("joint", [False, True])
def test_many_problems_with_their_own_targets_and_weights(standardize, joint):
    rng, A = np.random.default_rng(0), reference.design(50, 24) * np.geomspace(1, 30, 24)
    b = several_targets(A, 8).reshape((50, 2, 4) if joint else (50, 8))[..., :4]
    rows, weights = rng.integers(3, size=(50, 4)) * 1.0, 1 + rng.random((8, 4))
    model = {"groups": np.arange(24) % 8, "joint": joint, "standardize": standardize, "fit_intercept": True}
    found = tmap_gpu.solve_many(A, b, 5.0, sample_weight=rows, penalty_weights=weights, **model)
    for k, x in enumerate(found.x.toarray()):
        own = {"sample_weight": rows[:, k], "penalty_weights": weights[:, k]}
        assert (
            x.any() and not oracle.judge_groups(A, b[..., k], 5.0, x, found.intercept[k], **own, **model)[0]
        )


def test_minimize_takes_groups(backend):
    A, b, gamma = reference.problem(80, 300)
    (M, y), seen = map(backend.put, (A, b)), []
    functions = lambda x: (M @ x - y) @ (M @ x - y) / 2, lambda x: (M @ x - y) @ M, lambda _, v: (M @ v) @ M
    result = tmap_gpu.minimize(
        *functions, backend.xp.zeros(300), gamma, groups=SCATTERED, callback=lambda step: seen.append(step.x)
    )
    x = backend.get(result.x)
    assert result.converged and x.any() and not oracle.judge_groups(A, b, gamma, x, groups=SCATTERED)[0]
    assert_array_equal(backend.get(seen[-1]), x)


def test_the_papers_options_work_too():
    A, b, _ = reference.problem(60, 300)
    assert_solves(CPU, A / 8, b, 0.2, most=200, groups=SCATTERED, options=tmap_gpu.Options.paper("squared"))


def held_elsewhere(A, how, folder):
    if how == "file":
        np.save(folder / "A.npy", A)
        return np.load(folder / "A.npy", mmap_mode="r")
    return da.from_array(A, chunks=(50, 130)).map_blocks(
        sp.csr_matrix if how == "sparse chunks" else np.asarray
    )


@pytest.mark.parametrize("how", ["file", "chunks", "sparse chunks", "workers"])
@pytest.mark.parametrize("joint", [False, True])
def test_files_and_dask_arrays(monkeypatch, tmp_path, how, joint):
    if how == "workers":
        monkeypatch.setattr(base, "SMALL_BYTES", 0)
        monkeypatch.setattr(distributed, "CLIENT_SHARE", 0)
    A = reference.design(230, 300, density=0.3)
    b, model = several_targets(A) if joint else reference.targets(A), {"groups": SCATTERED, "joint": joint}
    found = tmap_gpu.solve(held_elsewhere(A, how, tmp_path), b, 30.0, fit_intercept=True, **model)
    assert (
        found.x.any()
        and not oracle.judge_groups(A, b, 30.0, found.x, found.intercept, fit_intercept=True, **model)[0]
    )


def test_a_matrix_that_stays_on_the_host(gpu, monkeypatch):
    monkeypatch.setattr(placement, "UPLOAD_SHARE", 0)
    A = reference.design(230, 300)
    b, model = several_targets(A), {"groups": SCATTERED, "joint": True}
    x = tmap_gpu.solve(A, b, 80.0, device="cuda", **model).x
    assert x.any() and not oracle.judge_groups(A, b, 80.0, x, **model)[0]


def test_a_multi_task_path_with_over_256_active_columns(gpu):
    """CuPy solves stacks of larger systems by a loop over cuSOLVER's LU factorisation."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((1000, 300)) + 2 * rng.standard_normal((1000, 1))
    B = A @ rng.standard_normal((300, 3))
    gammas = tmap_gpu.gamma_max(A, B, joint=True) * np.geomspace(1e-3, 1e-4, 12)
    path = tmap_gpu.solve_path(gpu.put(A), gpu.put(B), gammas, joint=True)
    assert path.converged and path.x.toarray()[-1].reshape(3, -1).any(axis=0).sum() > 256
    for gamma, x in zip(gammas, path.x.toarray(), strict=True):
        assert not oracle.judge_groups(A, B, gamma, x, joint=True)[0]


def test_float32_passes_miss_no_group():
    A, b, gamma = tmap_gpu.datasets.gaussian_lasso(2048, 0.05, dtype=np.float32)
    b = b.astype(float)
    x = tmap_gpu.solve(A, b, gamma, groups=np.arange(2048) % 500, standardize=True).x
    assert not oracle.judge_groups(
        A.astype(float), b, gamma, x, groups=np.arange(2048) % 500, standardize=True
    )[0]


@pytest.mark.parametrize("form", sorted(set(group_campaign.FORMS)))
@pytest.mark.slow
def test_random_problems(form):
    seeds = range(100 * len(form), 100 * len(form) + 24)
    found = [
        campaign.check_groups(
            CPU, seed, form=form, twist=None, b_scale=0, extended=seed % 2, n=(7, 30, 120)[seed % 3]
        )
        for seed in seeds
    ]
    assert sum(status == "converged" for status, _ in found) >= 23


@pytest.mark.parametrize("seed", range(6))
def test_random_problems_on_a_gpu(gpu, seed):
    assert campaign.check_groups(gpu, seed, twist=None, b_scale=0, m=30, n=30)[0] == "converged"


EYE, ONES = np.eye(4), np.ones(4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"groups": [0, 1, 1]}, "groups has 3 labels but A has 4 columns"),
        ({"groups": [0.0, 0.5, 1.0, 1.0]}, "groups must be an integer label.*float64"),
        ({"groups": list("aabb")}, "groups must be an integer label"),
        ({"groups": [[0, 1], [2, 3]]}, "groups must be an integer label"),
        ({"groups": [[0], [1, 2, 3]]}, "groups cannot be read"),
        ({"groups": True}, "groups must be an integer label"),
        ({"groups": 0}, "groups must be at least 1"),
        ({"groups": 3}, "groups=3 is a size, but A has 4 columns"),
        ({"groups": 2, "penalty_weights": ONES}, "penalty_weights has 4 entries but groups makes 2 groups"),
        ({"groups": 2, "penalty_weights": [1, -1]}, "penalty_weights holds NaN or negative"),
        ({"groups": 2, "bounds": (-1, 1)}, "groups cannot be combined with bounds"),
        ({"groups": 2, "positive": True}, "groups cannot be combined with positive"),
        ({"groups": 2, "penalty": L1()}, "groups cannot be combined with penalty"),
        ({"joint": "yes"}, "joint must be True or False"),
        ({"joint": True}, "joint=True needs several outputs: a column of b"),
        ({"joint": True, "b": EYE, "loss": "huber"}, "joint=True needs.*not loss='huber'"),
        ({"joint": True, "b": EYE, "positive": True}, "joint=True cannot be combined with positive"),
        ({"joint": True, "b": EYE[:3]}, r"b has shape \(3, 4\) but A has 4 rows"),
        ({"joint": True, "b": EYE[:, :0]}, "b is empty"),
        ({"joint": True, "b": EYE + np.nan}, "b holds NaN"),
        ({"joint": True, "b": EYE, "offset": EYE[:, :2]}, "offset has shape"),
        ({"joint": True, "b": EYE, "x0": EYE[:2]}, "x0 has shape"),
        ({"b": EYE}, "joint=True"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tmap_gpu.solve(**{"A": EYE, "b": ONES, "gamma": 0.1} | change)


def test_minimize_refuses_bounds_with_groups():
    with pytest.raises(ValueError, match="groups cannot be combined with bounds"):
        tmap_gpu.minimize(np.sum, np.ones_like, np.minimum, ONES, 1.0, groups=2, bounds=(0, 1))
