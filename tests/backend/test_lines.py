"""A GPU's own dense products give NumPy's answers from every stored type, and should run at memory speed."""

import importlib
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tmap_gpu
from tmap_gpu.backend import joined, joining, lines, products
from tmap_gpu.backend.lines import CombineLines, DotLines, gather_columns

from .. import reference

DTYPES = [np.float64, np.float32, np.float16, np.int8, np.uint8, bool]
OTHER_DTYPES = [np.int16, np.uint16, np.int32, np.uint32, np.int64, np.uint64]
# The last two have too few outputs for one of the products, which then splits its sums.
SHAPES = [(1, 1), (1, 37), (37, 1), (7, 9), (64, 128), (131, 517), (3, 70_001), (70_001, 3)]


def entries(shape, dtype, seed=0):
    rng = np.random.default_rng(seed)
    if np.dtype(dtype).kind == "f":
        return rng.standard_normal(shape).astype(dtype)
    if dtype is bool:
        return rng.random(shape) < 0.5
    return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def surrounded(gpu, matrix, left, right):
    """On the device, inside a larger matrix whose other entries would spoil any sum that they got into."""
    whole = np.pad(matrix, ((1, 1), (left, right)), constant_values=np.nan if matrix.dtype.kind == "f" else 1)
    return gpu.put(whole)[1:-1, left : left + matrix.shape[1]]


def assert_product(found, vectors, matrix):
    """To the rounding of float64, which sums in any shorter type would miss."""
    expected = vectors.astype(np.longdouble) @ matrix.astype(np.longdouble)
    assert found.dtype == np.float64 and found.shape == expected.shape
    assert (abs(found.get() - expected) <= 1e-14 * (abs(vectors) @ abs(matrix.astype(float)))).all()


@pytest.mark.parametrize("dtype", DTYPES + OTHER_DTYPES)
def test_products_at_odd_shapes_strides_and_addresses(gpu, dtype):
    for shape in SHAPES if dtype in DTYPES else SHAPES[3:6]:
        matrix = entries(shape, dtype)
        # Lines that are aligned but end in part of a pack; that start badly; and that are badly spaced.
        for margins in ((0, -shape[1] % 16), (1, 15 - shape[1] % 16), (0, 1 + shape[1] % 2)):
            stored = surrounded(gpu, matrix, *margins)
            for batch in [(), (1,), (3,), (9,)] if dtype in DTYPES else [()]:
                left, right = (entries((*batch, length), float, seed=1) for length in shape)
                assert_product(products.times(gpu.put(left), stored), left, matrix)
                assert_product(products.times(gpu.put(right), stored.T), right, matrix.T)


def test_every_float16_is_read_exactly(gpu):
    halves = np.arange(2**16, dtype=np.uint16).view(np.float16)
    assert_array_equal(CombineLines(gpu.put(halves[None]))(None).get(), halves.astype(float))


@pytest.mark.parametrize("shape", [(131, 517), (3, 70_001), (70_001, 3)])
def test_scales_masks_and_squares(gpu, shape):
    matrix, scale, mask = entries(shape, np.float32), entries(shape[0], float), np.arange(shape[0]) % 3 > 0
    left, right = entries(shape[0], float, seed=1) * mask, entries(shape[1], float, seed=1)
    stored, scaled = gpu.put(matrix), scale[:, None] * matrix
    assert_product(DotLines(stored, squared=True)(None), np.ones(shape[1]), matrix.astype(float).T ** 2)
    assert_product(CombineLines(stored, squared=True)(gpu.put(left)), left, matrix.astype(float) ** 2)
    # What is masked, or multiplied by zero, is not read.
    stored[gpu.put(~mask)] = np.nan
    assert_product(CombineLines(stored, scale=gpu.put(scale))(gpu.put(left)), left, scaled)
    masked = DotLines(stored, scale=gpu.put(scale), mask=gpu.put(mask))
    assert_product(masked(gpu.put(right.repeat(2))[::2]), right, scaled.T * mask)


def test_a_vector_of_another_length_is_refused(gpu):
    with pytest.raises(ValueError, match="prepared for 5 entries, not 4"):
        DotLines(gpu.xp.ones((4, 5)))(gpu.xp.ones(4))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(1, 1), (33, 70), (100, 31)])
def test_columns_are_gathered_from_either_order(gpu, dtype, shape):
    matrix, index = entries(shape, dtype), np.random.default_rng(0).integers(shape[1], size=45)
    for stored in (surrounded(gpu, matrix, 1, 2), surrounded(gpu, matrix.T, 1, 2).T):
        out = gpu.xp.zeros((47, shape[0]))
        gather_columns(stored, gpu.put(index), out[1:-1])
        assert_array_equal(out.get(), np.pad(matrix[:, index].T, ((1, 1), (0, 0))))


def test_offsets_past_32_bits(gpu):
    count, length = 2**15 + 3, 2**16 + 8
    stored, last = gpu.xp.zeros((count, length), np.uint8), entries((3, length), np.uint8)
    stored[-3:] = gpu.put(last)
    left, right = entries(count, float), entries(length, float)
    assert_product(CombineLines(stored)(gpu.put(left)), left[-3:], last)
    found = DotLines(stored)(gpu.put(right))
    assert_product(found[-3:], right, last.T)
    assert not found[:-3].get().any()
    assert DotLines(stored.reshape(1, -1))(None).get() == last.sum()
    rows, columns = gpu.xp.empty((1, length)), gpu.xp.empty((1, count))
    gather_columns(stored.T, gpu.xp.array([count - 1]), rows)
    gather_columns(stored, gpu.xp.array([length - 1]), columns)
    assert_array_equal(rows.get()[0], last[-1])
    assert_array_equal(columns.get()[0, -3:], last[:, -1])


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", DTYPES[1:])
def test_a_solve_reads_any_type_in_place(gpu, allocations, dtype, order):
    A = entries((200, 3000), dtype)
    centred = A - A.mean(axis=0, dtype=float)
    b = centred[:, :5] @ np.arange(1.0, 6.0)
    gamma, (stored, targets) = 0.5 * tmap_gpu.gamma_max(centred, b), (gpu.matrix(A, order), gpu.put(b))
    with allocations:
        result = tmap_gpu.solve(stored, targets, gamma, fit_intercept=True)
    assert result.converged and max(allocations.sizes) < 2 * A.size
    assert reference.relative_gap(centred, b, gamma, result.x.get()) <= 1e-8


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_entry_in_a_row_that_is_not_read_is_refused(gpu, order, value):
    A, b, gamma = reference.problem(100, 900)
    A[7, 800], b[7] = value, 0.0
    with pytest.raises(ValueError, match="NaN or inf"):
        gpu.solve(A, b, gamma, order)


@pytest.mark.parametrize("name", [DotLines.name, CombineLines.name])
@pytest.mark.parametrize("itemsize", [1, 2, 4, 8])
def test_a_large_product_has_a_block_for_every_multiprocessor(name, itemsize):
    for count, length in itertools.product([1, 100, 2**12, 2**16, 2**24], repeat=2):
        (blocks, parts), (across, down), share = lines.launch_for(name, count, length, itemsize, 1)
        assert across * down == lines.THREADS and parts < 2**16
        assert (parts - 1) * share < (length if name == DotLines.name else count) <= parts * share
        assert count * length < 2**24 or blocks * parts >= 128


@pytest.mark.parametrize("dtype", [*DTYPES, lines.BFLOAT16])
def test_nvrtc_gives_wide_loads_no_spills_and_room_for_two_blocks(machine, dtype):
    usage, dtype = importlib.import_module("cpucuda.real_nvrtc").usage, np.dtype(dtype)
    for name, grouped, squared in itertools.product([DotLines.name, CombineLines.name], *[[False, True]] * 2):
        found = usage(lines.source(name, dtype, grouped, squared), "sm_90")
        assert found.registers <= 128 and found.local_bytes == 0, (name, grouped, squared, found)
        assert found.widest_load >= min(16, 8 * dtype.itemsize)
    assert usage(lines.source("gather_columns", dtype), "sm_90").local_bytes == 0


def test_nvrtc_compiles_the_joining_kernel(machine):
    assert importlib.import_module("cpucuda.real_nvrtc").usage(joining.source(), "sm_90").local_bytes == 0


@pytest.mark.parametrize("batch", [(), (1,), (3,)])
@pytest.mark.parametrize(("kept", "new"), [(0, 0), (0, 3), (3, 0), (300, 1)])
@pytest.mark.parametrize("dtypes", [[float], [np.int64, float, float, float], [np.int32], [float] * 5])
def test_vectors_are_joined(backend, batch, kept, new, dtypes):
    pairs = [(entries((*batch, kept), t, k), entries((*batch, new), t, 9 + k)) for k, t in enumerate(dtypes)]
    found = joined(kept + new, *((backend.put(first), backend.put(second)) for first, second in pairs))
    for vector, pair in zip(found, pairs, strict=True):
        assert_array_equal(backend.get(vector), np.concatenate(pair, axis=-1), strict=True)
    (padded,) = joined(kept + new, (backend.put(pairs[0][0]), None))
    assert_allclose(backend.get(padded), np.concatenate([pairs[0][0], 0 * pairs[0][1]], axis=-1))
