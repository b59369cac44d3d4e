"""The routine that minimises penalised quadratics, judged by optimality in extended precision."""

from typing import Any, NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tmap_gpu import kernels

from ..optional import property_test

HUGE, TOLERANCE = 1e300, 1e-9
DESIGNS = ["random", "correlated", "copies", "empty columns", "low rank"]
MODULES = [module for module in kernels.available().values() if module is not None]

pytestmark = pytest.mark.skipif(not MODULES, reason="the kernels have not been compiled")


class Paths(NamedTuple):
    """Least squares for a few tasks, each with a path. Arrays have a row for each problem, or one for all."""

    #: Centred and weighted for each task, with its targets.
    designs: Any
    targets: Any
    as_columns: tuple
    task: Any
    thresholds: Any
    ridge: Any
    bounds: Any = None
    starts: Any = None

    def gradient(self, x, dtype=np.longdouble):
        B, Y = self.designs[self.task].astype(dtype), self.targets[self.task]
        data = B.transpose(0, 2, 1) @ (B @ x.reshape(len(x), B.shape[2], -1) - Y)
        return data.reshape(x.shape) + self.ridge * x

    def norms(self, values):
        """Of each entry's group."""
        if self.starts is None:
            return abs(values)
        edges = self.starts * self.targets.shape[2]
        return np.sqrt(np.add.reduceat(values**2, edges[:-1], axis=1)).repeat(np.diff(edges), axis=1)

    def objective(self, x):
        B, Y = self.designs[self.task].astype(np.longdouble), self.targets[self.task]
        squares = ((B @ x.reshape(len(x), B.shape[2], -1) - Y) ** 2).sum(axis=(1, 2))
        sizes = self.norms(np.ones_like(x)) ** 2
        return (squares + (self.ridge * x * x).sum(1)) / 2 + (self.thresholds * self.norms(x) / sizes).sum(1)

    def is_optimal(self, x):
        """Whether a proximal gradient step would leave each point where it is."""
        v = x - self.gradient(x)
        moved = v * np.maximum(1 - self.thresholds / np.maximum(self.norms(v), 1e-30), 0)
        moved = moved if self.bounds is None else moved.clip(*self.bounds)
        rounding = 1e-13 * (np.linalg.norm(self.targets) + abs(x).sum(axis=1, keepdims=True))
        finite = np.where(self.thresholds < HUGE, self.thresholds, 0)
        return (self.norms(moved - x) <= 2 * TOLERANCE * finite + rounding).all(axis=1)

    def minimise(self, compiled, x=None, *, by_columns=False, chained=True, **changes):
        x = np.zeros(self.thresholds.shape) if x is None else x
        settings = {
            "hessians": self.as_columns if by_columns else self.designs.transpose(0, 2, 1) @ self.designs,
            "choices": self.task,
            "follows": np.append(False, np.diff(self.task) == 0) & chained,
            "x": x,
            "gradient": self.gradient(x, np.float64),
            "thresholds": self.thresholds,
            "ridge": self.ridge,
            "bounds": self.bounds,
            "starts": self.starts,
            "tolerance": TOLERANCE,
            "residual_size": np.linalg.norm(self.targets),
            "rank": self.designs.shape[1],
            "earlier": 0,
            "most_iterations": 200,
            "capacity": 1000,
            "budget": 1e9,
            "trail": False,
            "threads": 1,
        }
        return compiled.minimise_quadratics(**settings | changes)


def paths(seed, m=20, n=30, design="random", features=(), *, tasks=2, points=5, outputs=0):
    """With `outputs`, the norm is over groups."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    if design == "correlated":
        A = A.cumsum(axis=1)
    elif design == "copies":
        A = A[:, rng.integers(n // 2 + 1, size=n) % n] * rng.choice([-1.0, 1.0], n)
    elif design == "empty columns":
        A[:, ::3] = 0
    elif design == "low rank":
        A = rng.standard_normal((m, 3)) @ rng.standard_normal((3, n))
    norms, weights = np.linalg.norm(A, axis=0), rng.choice([0.0, 1.0, 2.0], (tasks, m), p=[0.2, 0.6, 0.2])
    weights[:, 0], scales = 1.0, 1 / np.where(norms > 0, norms, np.inf)
    means = weights @ (A * scales) / weights.sum(axis=1, keepdims=True) * ("centred" in features)
    designs = (A * scales - means[:, None]) * weights[:, :, None] ** 0.5
    as_columns = A.T.copy(), scales, norms * scales, weights, "centred" in features

    starts, sizes = None, np.ones(n, dtype=int)
    if outputs:
        starts = np.flatnonzero(np.r_[True, rng.random(n - 1) < 0.5, True])
        sizes = np.diff(starts) * outputs
    factors = (
        rng.choice([0.0, 0.5, 1.0, 3.0, np.inf], len(sizes)) if "weights" in features else 1.0 + 0 * sizes
    )
    gammas = np.tile(np.geomspace(1, 0.02, points), tasks)[:, None]
    thresholds = np.minimum(gammas * factors.repeat(sizes), HUGE)
    ridge = gammas * ("ridge" in features) * rng.uniform(0.1, 1, n).repeat(outputs or 1)
    bounds = None
    if "bounds" in features and not outputs:
        bounds = -rng.choice([0.0, 0.3, HUGE], (1, n)), rng.choice([0.0, 0.3, HUGE, HUGE], (1, n))
    targets, task = rng.standard_normal((tasks, m, outputs or 1)), np.arange(tasks).repeat(points)
    return Paths(designs, targets, as_columns, task, thresholds, ridge, bounds, starts)


def a_start(problems, seed):
    """A feasible point with many nonzeros."""
    rng, shape = np.random.default_rng(seed), problems.thresholds.shape
    x = rng.standard_normal(shape) * (rng.random(shape) < 0.5) * (problems.thresholds < HUGE)
    x *= problems.designs.any(axis=(0, 1)).repeat(problems.targets.shape[2])
    return x if problems.bounds is None else x.clip(*problems.bounds)


def any_paths(st):
    return {
        "compiled": st.sampled_from(MODULES),
        "seed": st.integers(0, 10**6),
        "m": st.integers(2, 45),
        "n": st.integers(1, 70),
        "design": st.sampled_from(DESIGNS),
        "features": st.sets(st.sampled_from(["weights", "ridge", "bounds", "centred"])),
        "warm": st.booleans(),
        "chained": st.booleans(),
    }


@property_test(400, lambda st: any_paths(st) | {"by_columns": st.booleans()})
def test_under_the_l1_norm_it_finds_the_minimum(
    compiled, seed, m, n, design, features, warm, chained, by_columns
):
    problems = paths(seed, m, n, design, features)
    start = a_start(problems, seed) if warm else None
    x, _, optimal, _ = problems.minimise(compiled, start, by_columns=by_columns, chained=chained)
    assert problems.is_optimal(x).all()
    # Among dependent columns with no penalty, rounding can keep it from being sure.
    assert optimal.all() or "weights" in features
    assert problems.bounds is None or (x == x.clip(*problems.bounds)).all()
    assert not x[problems.thresholds == HUGE].any()


@property_test(200, lambda st: any_paths(st) | {"outputs": st.sampled_from([1, 2, 3, 5, 9])})
def test_sweeps_descend_and_are_right_when_they_say_so(
    compiled, seed, m, n, design, features, warm, chained, outputs
):
    problems = paths(seed, m, n, design, features, outputs=outputs)
    start = a_start(problems, seed) * warm
    x, _, optimal, _ = problems.minimise(compiled, start, chained=chained)
    assert problems.is_optimal(x)[optimal].all()
    assert optimal.all() or design != "random" or m < 3 * n + 10
    assert chained or (problems.objective(x) <= problems.objective(start) * (1 + 1e-12)).all()


@pytest.mark.parametrize("outputs", [0, 3])
def test_the_trail_has_each_iterate_with_its_gradient(compiled, outputs):
    whole = paths(0, 40, 60, features=["ridge"], outputs=outputs, tasks=1)
    problem = whole._replace(task=whole.task[:1], thresholds=whole.thresholds[-1:], ridge=whole.ridge[-1:])
    x, (n_iter,), _, trail = problem.minimise(compiled, trail=True)
    assert len(trail) == n_iter > 2
    assert (np.diff([problem.objective(point[None])[0] for point in trail[:, 0]]) <= 1e-15).all()
    for done, (point, gradient) in enumerate(trail, 1):
        assert_allclose(gradient, problem.gradient(point[None], np.float64)[0], atol=1e-13)
        cut_short, _, optimal, _ = problem.minimise(compiled, most_iterations=done)
        assert_array_equal(cut_short[0], point)
        assert optimal[0] == (done == n_iter)
    assert_array_equal(x[0], trail[-1, 0])


def test_a_dense_path_takes_about_one_iteration_for_each_point(compiled):
    problems = paths(0, 200, 100, points=100)
    assert (
        problems.minimise(compiled)[1].sum()
        < 1.2 * 200
        < problems.minimise(compiled, chained=False)[1].sum() / 2
    )


def test_with_a_ridge_a_face_may_be_wider_than_any_factor(compiled):
    problems = paths(0, 20, 300, features=["ridge", "centred"])
    problems = problems._replace(thresholds=problems.thresholds / 100)
    x, _, optimal, _ = problems.minimise(compiled, by_columns=True, capacity=36, rank=900)
    assert optimal.all() and problems.is_optimal(x).all() and np.count_nonzero(x, axis=1).min() > 200


@pytest.mark.parametrize(
    "limit", [{"capacity": 0}, {"capacity": 12}, {"budget": 1e3}, {"most_iterations": 0}]
)
@pytest.mark.parametrize(("outputs", "by_columns"), [(0, False), (0, True), (2, False)])
def test_it_gives_up_at_its_limits_and_no_higher_than_it_began(compiled, limit, outputs, by_columns):
    problems = paths(0, 60, 50, outputs=outputs)
    x, _, optimal, _ = problems.minimise(compiled, by_columns=by_columns, chained=False, **limit)
    assert not optimal[-1] and problems.is_optimal(x)[optimal].all()
    assert (problems.objective(x) <= problems.objective(0 * x)).all()


@pytest.mark.parametrize("outputs", [0, 2])
@pytest.mark.parametrize("spoilt", [np.nan, np.inf])
def test_numbers_that_are_not_finite_are_never_optimal(compiled, outputs, spoilt):
    problems = paths(0, outputs=outputs)
    gradient = problems.gradient(np.zeros(problems.thresholds.shape), np.float64)
    gradient[:, 3] = spoilt
    assert not problems.minimise(compiled, gradient=gradient, chained=False)[2].any()


@pytest.mark.parametrize(("outputs", "by_columns"), [(0, False), (0, True), (2, False)])
@pytest.mark.parametrize("tasks", [1, 7])
def test_threads_change_no_bit(compiled, outputs, by_columns, tasks):
    problems = paths(0, 300, 250, tasks=tasks, outputs=outputs)
    alone, shared = (problems.minimise(compiled, by_columns=by_columns, threads=k)[0] for k in (1, 3))
    assert_array_equal(alone, shared)


@pytest.mark.parametrize(
    "wrong",
    [
        {"choices": 2},
        {"choices": -1},
        {"hessians": np.ones((2, 30, 29))},
        {"hessians": np.ones((2, 29, 29))},
        {"hessians": np.ones((2, 15, 15))},
        {"hessians": np.ones((2, 30, 30), np.float32)},
        {"hessians": (np.ones((30, 20)), np.ones(29), np.ones(30), 1.0, False)},
        {"hessians": (np.ones((30, 20)), np.ones(30), np.ones(30), np.ones((2, 19)), False)},
        {"gradient": np.ones((3, 30))},
        {"thresholds": None},
        {"bounds": (np.zeros(30), None)},
        {"starts": [0, 10]},
        {"starts": [1, 30]},
        {"starts": [0, 20, 10, 30]},
        {"starts": [0, 30], "bounds": (0.0, 1.0)},
        {"follows": [True, False]},
        {"capacity": -1},
        {"trail": True},
    ],
)
def test_arguments_that_do_not_match_are_refused(compiled, wrong):
    with pytest.raises((ValueError, IndexError, TypeError)):
        paths(0).minimise(compiled, **wrong)
