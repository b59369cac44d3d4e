"""The sparse kernels against SciPy."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

SHAPES = [(1, 1), (1, 40), (40, 1), (7, 5), (60, 300), (300, 60), (90, 2000)]


@pytest.fixture(params=["int32 float64", "int64 float64", "int32 float32", "int64 float32"])
def dtypes(request):
    return request.param.split()


def random_lines(rng, shape, dtypes, *, canonical):
    """Read-only CSR arrays with empty rows and columns, and the matrix that they stand for."""
    fill = rng.random((shape[0], 1)) ** 3 * (rng.random((shape[0], 1)) < 0.9) * (rng.random(shape[1]) < 0.9)
    matrix = scipy.sparse.csr_matrix(rng.integers(-9, 10, shape) / 8 * (rng.random(shape) < fill))
    if not canonical:
        matrix.indices = rng.permutation(matrix.indices)
    arrays = matrix.indptr.astype(dtypes[0]), matrix.indices.astype(dtypes[0]), matrix.data.astype(dtypes[1])
    for array in arrays:
        array.flags.writeable = False
    return arrays, matrix.toarray()


def cases(compiled, dtypes, layouts=("unsorted", "sorted", "strips")):
    rng = np.random.default_rng(0)
    for shape in SHAPES:
        for layout in layouts:
            arrays, dense = random_lines(rng, shape, dtypes, canonical=layout != "unsorted")
            matrix = compiled.Compressed(*arrays, shape[1])
            if layout == "strips":
                matrix.cut_into_strips(rng.integers(1, 6))
            some = rng.integers(shape[0], size=rng.integers(shape[0] + 1))
            yield rng, matrix, None, dense
            yield rng, matrix, some, dense[some]


def to_dense(arrays, length):
    return scipy.sparse.csr_matrix(arrays[::-1], (len(arrays[0]) - 1, length)).toarray()


@pytest.mark.parametrize("count", [1, 3, 4, 7, 9, 18])
def test_products(compiled, threads, dtypes, count):
    for rng, matrix, chosen, dense in cases(compiled, dtypes):
        x, r = (rng.standard_normal((count, size)) for size in dense.shape)
        x *= rng.random(len(dense)) < 0.7
        assert_allclose(compiled.combine_lines(matrix, chosen, x, threads), x @ dense, atol=1e-11)
        assert_allclose(compiled.dot_lines(matrix, chosen, r, threads), r @ dense.T, atol=1e-11)


@pytest.mark.parametrize("count", [1, 2, 8, 9])
def test_normal_product(compiled, threads, dtypes, count):
    for rng, matrix, chosen, dense in cases(compiled, dtypes):
        v, each = rng.standard_normal((count, len(dense))), rng.random((count, matrix.length))
        for weights, offsets in [(None, None), (each[:1], None), (each, rng.standard_normal((count, 1)))]:
            w = (v @ dense - (0 if offsets is None else offsets)) * (1 if weights is None else weights)
            found, sums = compiled.normal_product(matrix, chosen, v, weights, offsets, threads)
            error = 1e-13 * max(1, abs(w).sum(axis=1).max())
            assert_allclose(found, w @ dense.T, rtol=0, atol=error)
            if offsets is not None:
                assert_allclose(sums[:, 0], w.sum(axis=1), rtol=0, atol=error)


@pytest.mark.parametrize("count", [1, 5])
def test_squares(compiled, threads, dtypes, count):
    squared, ones = compiled.Entries.SQUARED, compiled.Entries.ONES
    for rng, matrix, chosen, dense in cases(compiled, dtypes, ("sorted", "strips")):
        center, scale = rng.standard_normal((2, len(dense)))
        x, r = (rng.random((count, size)) for size in dense.shape)
        centred = ((dense.T - center) * scale * (dense.T != 0)) ** 2
        assert_allclose(compiled.dot_lines(matrix, chosen, r, threads, squared, center, scale), r @ centred)
        assert_allclose(compiled.dot_lines(matrix, chosen, r, threads, ones), r @ (dense.T != 0))
        found = compiled.combine_lines(matrix, chosen, x, threads, squared, scale)
        assert_allclose(found, x @ (dense * scale[:, None]) ** 2)


def test_gram(compiled, threads, dtypes):
    for rng, matrix, chosen, dense in cases(compiled, dtypes, ("sorted", "strips")):
        weights = rng.random(matrix.length) * (rng.random(matrix.length) < 0.8)
        start = rng.integers(len(dense) + 1)
        assert_allclose(compiled.gram_of_lines(matrix, chosen, None, 0, threads), dense @ dense.T, atol=1e-11)
        found = compiled.gram_of_lines(matrix, chosen, weights, start, threads)
        assert_allclose(found, (dense[start:] * weights) @ dense.T, atol=1e-11)


def test_cuts(compiled, threads, dtypes):
    for rng, matrix, chosen, dense in cases(compiled, dtypes):
        wanted = rng.permutation(matrix.length)[: rng.integers(matrix.length + 1)]
        cut = compiled.take_indices(matrix, chosen, wanted, threads)
        assert_array_equal(to_dense(cut, len(wanted)), dense[:, wanted])
        if chosen is not None:
            assert_array_equal(to_dense(compiled.take_lines(matrix, chosen, threads), matrix.length), dense)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_dense_copies(compiled, threads, dtypes, dtype):
    for rng, matrix, chosen, dense in cases(compiled, dtypes, ("sorted", "strips")):
        for first, last in [(0, matrix.length), np.sort(rng.integers(matrix.length + 1, size=2))]:
            out = np.full((len(dense), last - first + 1), 7, dtype)
            compiled.fill_dense(matrix, chosen, first, out[:, :-1], threads)
            assert_array_equal(out, np.c_[dense[:, first:last], np.full(len(dense), 7)])


def test_columns_out_of_rows(compiled, threads, dtypes):
    for rng, matrix, chosen, dense in cases(compiled, dtypes, ("unsorted", "sorted")):
        if chosen is not None:
            continue
        crosswise = compiled.Crosswise(matrix, threads)
        for _ in range(4):
            columns = rng.permutation(matrix.length)[: rng.integers(matrix.length + 1)]
            arrays = crosswise.take(columns, threads)
            assert_array_equal(to_dense(arrays, len(dense)), dense[:, columns].T)
            repeats = any(len(set(line)) < len(line) for line in np.split(arrays[1], arrays[0][1:-1]))
            assert compiled.Compressed(*arrays, len(dense)).is_canonical != repeats


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
@pytest.mark.parametrize(
    ("pointers", "indices"),
    [
        ([0, 1, 3], [0, 1, 4]),
        ([0, 1, 3], [0, -1, 2]),
        ([0, 1, 3], [0, 2**31 - 1, 2]),
        ([0, 4, 3], [0, 1, 2]),
        ([0, 1, 4], [0, 1, 2, 3]),
        ([0, 1, 3], [0, 1]),
        ([1, 1, 3], [0, 1, 2]),
        ([0, -5, 3], [0, 1, 2]),
        ([], [0, 1, 2]),
    ],
)
def test_a_malformed_matrix_is_refused(compiled, dtype, pointers, indices):
    with pytest.raises(ValueError, match=r"malformed|vectors"):
        compiled.Compressed(np.array(pointers, dtype), np.array(indices, dtype), np.ones(3), 4)


def test_arguments_that_do_not_match_the_matrix_are_refused(compiled):
    matrix = compiled.Compressed(np.array([0, 2, 3]), np.array([2, 0, 1]), np.ones(3), 4)
    tidy = compiled.Compressed(np.array([0, 2, 3]), np.array([0, 2, 1]), np.ones(3), 4)
    x, r, crosswise = np.ones((1, 2)), np.ones((1, 4)), compiled.Crosswise(matrix, 1)
    for call in [
        lambda: matrix.cut_into_strips(2),
        lambda: compiled.combine_lines(matrix, None, r, 1),
        lambda: compiled.combine_lines(matrix, [0, 2], x, 1),
        lambda: compiled.dot_lines(matrix, None, x, 1),
        lambda: compiled.dot_lines(matrix, [-1], r, 1),
        lambda: compiled.normal_product(matrix, None, x, np.ones(3), None, 1),
        lambda: compiled.gram_of_lines(matrix, None, np.ones(3), 0, 1),
        lambda: compiled.gram_of_lines(matrix, None, None, 3, 1),
        lambda: compiled.take_indices(matrix, None, [4], 1),
        lambda: compiled.fill_dense(matrix, [0], 0, r, 1),
        lambda: compiled.fill_dense(tidy, None, 0, r, 1),
        lambda: compiled.fill_dense(tidy, [0], 1, r, 1),
        lambda: crosswise.take([1, 1], 1),
        lambda: crosswise.take([4], 1),
    ]:
        with pytest.raises((ValueError, IndexError)):
            call()
