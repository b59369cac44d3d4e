"""A fused function is one kernel on CuPy, with NumPy's answers, that NVIDIA's own compiler accepts."""

import importlib
import itertools
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tmap_gpu
from benchmarks.problems import blur
from tmap_gpu.backend import (
    Segments,
    choose,
    count,
    dot,
    fetch,
    fetch_floats,
    fused,
    fusion,
    identity_outside,
    largest,
    namespace,
    scalars,
    solve_stack,
    top,
    total,
)
from tmap_gpu.estimators import ElasticNetCV

from .. import reference, survival
from ..penalties.test_example import examples

BLUR = blur(400, 10)
ODD = np.array([np.nan, np.inf, -np.inf, 0.0, -0.0, 1e-310, 1.0, -2.5, 800.0])


class Pair(NamedTuple):
    rows: object
    column: object


@fused
def entrywise(x, y, scale):
    xp, mask = namespace(x), (x > y) | ((x <= 0) & ~(y == 1))
    return (
        mask,
        x * scale - y / x + (1 - x) * mask,
        xp.where(mask, -(abs(x) ** 0.5), x**2),
        *(function(x, y) for function in (xp.maximum, xp.minimum, xp.fmin, xp.fmax, xp.copysign, xp.hypot)),
        *(function(x) for function in (xp.abs, xp.square, xp.sqrt, xp.sin, xp.cos, xp.arctan)),
        *(function(x) for function in (xp.sinh, xp.cosh, xp.tanh)),
        *(x**3, abs(x) ** -1.5, 2.0**x, abs(x) ** scale, xp.power(abs(x), y), mask**3.0),
        *(function(x) for function in (xp.sign, xp.exp, xp.expm1, xp.log, xp.log1p)),
        x.clip(-scale, np.inf),
    )


@fused
def in_three_phases(pair, weights, mask, negate):
    centred = pair.rows - total(pair.rows * weights) / total(weights)
    peak = largest(abs(centred))
    unit = choose(peak > pair.column, centred / peak, 0.0)
    return Pair(-unit if negate else unit, dot(unit, unit)), count(mask & (unit > 0)), weights, None


def test_every_operation_agrees_with_numpy_on_odd_numbers(gpu):
    x, y = np.meshgrid(ODD, ODD)
    with np.errstate(all="ignore"):
        expected = entrywise(x, y, 3.0)
    for found, wanted in zip(entrywise(gpu.put(x), gpu.put(y), 3.0), expected, strict=True):
        assert found.dtype == wanted.dtype
        assert_allclose(found.get(), wanted, rtol=1e-14)
    assert all(fusion.KERNELS[entrywise.__wrapped__].values())


@pytest.mark.parametrize("problems", [1, 3])
@pytest.mark.parametrize("width", [2, 33, 1000, fusion.LONG_VECTOR + 1, 150_001])
def test_reductions_agree_with_numpy_at_any_length(gpu, problems, width):
    rng = np.random.default_rng(width)
    rows, weights, column = (
        rng.standard_normal((width, problems)).T,
        rng.random(2 * width),
        rng.random((problems, 1)),
    )
    column[1:2] = 99
    (unit, squares), positives, *_ = in_three_phases(Pair(rows, column), weights[::2], rows < 1, True)
    strided = gpu.put(weights)[::2]
    found = in_three_phases(Pair(gpu.put(rows), gpu.put(column)), strided, gpu.put(rows < 1), True)
    assert found[2] is strided and found[3] is None
    assert_allclose(found[0].rows.get(), unit, atol=1e-13)
    assert_allclose(np.ravel(fetch(found[0].column, found[1])), np.ravel([squares, positives]), rtol=1e-12)


@pytest.mark.parametrize("dtype", [bool, np.int32, np.float32, np.float64])
@pytest.mark.parametrize("shape", [(0,), (1,), (5,), (2, 0), (3, 1), (2, 3, 4), (1, fusion.LONG_VECTOR + 1)])
def test_a_lone_reduction_takes_any_shape_and_type(gpu, dtype, shape):
    values = np.random.default_rng(0).integers(0, 3, shape).astype(dtype)
    assert_array_equal(total(gpu.put(values)).get(), values.sum(axis=-1, keepdims=True) * 1.0)
    assert_array_equal(count(gpu.put(values > 0)).get(), (values > 0).sum(axis=-1, keepdims=True))
    if values.size:
        assert_array_equal(largest(gpu.put(values)).get(), values.max(axis=-1, keepdims=True))


@fused
def over_segments(segments, x, y):
    unit = x / segments.norms(x)
    return segments.sums(unit * y - total(y)), largest(segments.sums(segments.norms(y) * unit))


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(
    ("width", "longest"), [(2, 2), (60, 1), (700, 4), (700, 300), (fusion.LONG_VECTOR + 9, 50)]
)
def test_sums_over_segments_agree_with_a_loop(backend, width, longest, shared):
    rng = np.random.default_rng(width)
    (x, y), first = rng.standard_normal((2, 3, width)), rng.random((1 if shared else 3, width)) < 1 / longest
    first[:, 0] = True
    sums, peaks = map(
        backend.get, over_segments(Segments(backend.put(first)), backend.put(x), backend.put(y))
    )
    for k in range(3):
        parts = np.split(np.arange(width), np.flatnonzero(first[0 if shared else k])[1:])
        units = [x[k, j] / np.linalg.norm(x[k, j]) for j in parts]
        wanted = [[u @ y[k, j] - len(j) * y[k].sum()] * len(j) for u, j in zip(units, parts, strict=True)]
        assert_allclose(sums[k], np.concatenate(wanted), atol=1e-8)
        assert_allclose(
            peaks[k], max(u.sum() * np.linalg.norm(y[k, j]) for u, j in zip(units, parts, strict=True))
        )


def test_a_nan_survives_a_maximum(gpu):
    rows = gpu.put(np.array([[1.0, np.nan, 2.0], [1.0, 3.0, 2.0]]))
    assert_array_equal(fused(lambda x: largest(x))(rows).get(), [[np.nan], [3]])


def test_one_launch_and_one_wait(gpu, machine):
    rows = gpu.put(reference.design(4, 500))
    arguments = Pair(rows, 0.1), rows * rows, rows < 1, False
    counts = machine.restart_counts()
    (_, squares), positives, *_ = in_three_phases(*arguments)
    fetch(squares, positives)
    assert (counts.kernels, counts.waits) == ({"tmap_in_three_phases": 1}, 1)


def test_columns_from_anywhere_are_read_together(gpu):
    rows = gpu.put(np.array([[1.0, 2.0], [3.0, 4.0]]))
    found = fetch(dot(rows, rows), 7.0, total(rows) > 5, rows.max(), (rows > 1).sum(), rows[:, 1:])
    for column, expected in zip(found, ([[5], [25]], 7, [[False], [True]], 4, 3, [[2], [4]]), strict=True):
        assert_array_equal(column, expected, strict=isinstance(expected, list) and column.dtype == bool)
    assert fetch_floats(rows[0, 1], rows[1, 0]) == [2, 3]


def test_a_launcher_is_not_used_for_arguments_of_another_form(gpu):
    """In turn, so that each call meets the launchers of those before it."""
    scaled = fused(lambda x, y, scale: (x * scale + y, dot(x, y) * scale))
    x, y = reference.design(2, 120).reshape(2, 3, 40)
    layouts = [
        lambda v: v,
        lambda v: v[:1],
        lambda v: v[0],
        lambda v: v[:, :20],
        lambda v: v[:, ::-2],
        lambda v: v[::2],
        lambda v: v.T.copy().T,
        lambda v: v.astype(np.float32).astype(np.float32 if type(v) is not np.ndarray else float),
    ]
    for layout, other, scale in itertools.product(layouts, (x, y), (2, 0.5, x[:1, :1], None)):
        on_host = layout(x), layout(other), layout(y)[..., 3:4] if scale is None else scale
        given = layout(gpu.put(x)), layout(gpu.put(other)), gpu.put(on_host[2])
        for found, expected in zip(scaled(*given), scaled(*on_host), strict=True):
            assert_allclose(found.get().ravel(), np.ravel(expected), rtol=1e-12)
        assert_allclose(scaled(*given)[0].get().ravel(), np.ravel(scaled(*on_host)[0]), rtol=1e-12)


def test_scalars_outlive_their_slab_and_neighbours_come_in_one_wait(gpu, machine):
    x = gpu.xp.ones((1, 2))
    with scalars.own_slab(0):
        sums = [total(x * float(k)) for k in range(2 * scalars.SLAB_SCALARS)]
    counts = machine.restart_counts()
    assert fetch_floats(*sums[3:9]) == [6, 8, 10, 12, 14, 16]
    assert counts.copies == {"to_host": 1} and not counts.kernels
    assert fetch_floats(sums[-1], sums[0], sums[100]) == [2 * len(sums) - 2, 0, 200]


@pytest.mark.parametrize(
    "function",
    [
        lambda x, t: x if t > 0 else -x,
        lambda x, t: namespace(x).cbrt(x) * t,
        lambda x, t: np.exp2(x) + x // t,
        lambda x, t: x.cumsum(axis=1) * total(x),
    ],
)
def test_what_the_tracer_lacks_runs_unfused(gpu, function):
    x, unfused = reference.design(3, 5), fused(function)
    for t in (2.0, -2.0):
        assert_allclose(unfused(gpu.put(x), t).get(), function(x, t))
    assert list(fusion.KERNELS[function].values()) == [None]


def test_a_fault_in_a_fused_function_is_raised(gpu):
    with pytest.raises(AttributeError, match="no_such"):
        fused(lambda x: namespace(x).no_such(x))(gpu.xp.ones((1, 2)))


def test_a_stack_of_systems_and_the_largest_entries(backend):
    matrices, rhs = reference.design(20, 4).reshape(5, 4, 4), reference.design(5, 4, seed=1)
    solutions = backend.get(solve_stack(backend.put(matrices), backend.put(rhs)))
    assert_allclose((matrices @ solutions[:, :, None])[:, :, 0], rhs)
    assert_array_equal(backend.get(top(backend.put(np.array([5.0, 1, 9, 7, 2])), 3)), [0, 2, 3])


def test_masked_rows_and_columns_become_the_identitys(backend):
    matrices, mask = reference.design(15, 5).reshape(3, 5, 5), reference.design(3, 4) > 0
    found = backend.get(identity_outside(backend.put(matrices)[:, :4, :4], backend.put(mask)))
    for matrix, own, result in zip(matrices, mask, found, strict=True):
        assert_array_equal(result, np.where(np.outer(own, own), matrix[:4, :4], np.eye(4)))


@pytest.mark.parametrize("loss", reference.LOSSES)
@pytest.mark.parametrize("kind", ["F", "csr"])
def test_other_numbers_compile_nothing(gpu, machine, monkeypatch, loss, kind):
    def solve(m, n, fraction):
        A, b, gamma = reference.problem(m, n, loss, fraction, density=0.3)
        chosen = tmap_gpu.Huber(threshold=10 * fraction) if loss == "huber" else loss
        assert gpu.solve(A, b, gamma, kind, loss=chosen, fit_intercept=True, l2=fraction / 100)[0].converged

    # The first problem is hard enough to take every branch that the second takes.
    solve(100, 900, 0.02)
    compiled = []
    monkeypatch.setattr(
        importlib.import_module("cpucuda.nvrtc"), "_build", lambda program, _: compiled.append(program)
    )
    solve(131, 1207, 0.11)
    assert not compiled


def nvrtc_log(source):
    return importlib.import_module("cpucuda.real_nvrtc").complaints(source, ("-arch=sm_80", *fusion.OPTIONS))


def test_nvrtc_compiles_every_kernel_that_we_define(gpu, machine):
    assert "nonsense" in nvrtc_log('extern "C" __global__ void k() { nonsense(); }')
    for loss in reference.LOSSES:
        problem = reference.problem(100, 900, loss, 0.02, correlation=0.9)
        gpu.solve(*problem, loss=loss, options=tmap_gpu.Options(max_direct=0 if loss == "poisson" else 999))
    gpu.solve(
        *reference.problem(100, 900, "logistic", density=0.1),
        "csr",
        loss="logistic",
        fit_intercept=True,
        l2=0.01,
        options=tmap_gpu.Options(max_direct=0),
    )
    shares = (problem[1] > 0) * 0.7 + 0.1
    for loss in ("logistic", tmap_gpu.Tweedie()):
        gpu.solve(problem[0], shares, 1e-3, loss=loss, bounds=(-0.1, 0.1), standardize=True, l2=1e-3)
    gpu.solve(np.tile(problem[0][:, :50], 2), 1e3 * problem[1], 1.0, loss="huber")
    gpu.solve(BLUR.A, BLUR.b, BLUR.gamma, fit_intercept=True)
    tmap_gpu.minimize(lambda x: x @ x / 2, lambda x: x, lambda _, v: v, gpu.xp.ones(5), 0.1)
    tmap_gpu.solve_many(gpu.put(problem[0]), problem[0][:, :9] + problem[0][:, -9:], 3.0)
    gpu.solve(1e-170 * problem[0], problem[1], 1e-170 * problem[2])
    ElasticNetCV(alphas=5, cv=2).fit(*map(gpu.put, reference.problem(60, 8)[:2]))
    gpu.solve(*problem, penalty=examples()["LogSum"](0.1))
    gpu.solve(*problem, groups=5, options=tmap_gpu.Options(max_direct=0))
    gpu.solve(*problem, groups=5)
    gpu.solve(*problem, loss="huber", penalty=tmap_gpu.SCAD())
    # Many targets on correlated columns make the reduced Newton system the cheapest.
    targets = problem[0][:, :30] @ np.random.default_rng(0).standard_normal((30, 40))
    gpu.solve(problem[0][:, :60], targets, 1.0, joint=True)
    gpu.solve(problem[0], survival.times(problem[0]), 0.1, loss="cox", options=tmap_gpu.Options(max_direct=0))
    gpu.solve(*problem, "operator", gap_tol=1e-2)
    ours = {f: kernels for f, kernels in fusion.KERNELS.items() if f.__module__.startswith("tmap_gpu")}
    assert [function.__qualname__ for function, kernels in ours.items() if not any(kernels.values())] == []
    entrywise(*gpu.put(np.ones((2, 2, 3))), 3.0)
    ours[entrywise] = fusion.KERNELS[entrywise.__wrapped__]
    for kernel in (kernel for kernels in ours.values() for kernel in kernels.values()):
        # A test's own loss or penalty may be beyond the tracer.
        assert kernel is None or nvrtc_log(kernel.program.source) == ""
