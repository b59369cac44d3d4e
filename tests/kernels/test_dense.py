"""The dense kernels against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

PRECISIONS = [(np.float64, np.float64), (np.float64, np.float32), (np.float32, np.float32)]


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(("computed", "stored"), PRECISIONS)
def test_products_match_numpy(compiled, threads, computed, stored):
    rng = np.random.default_rng(0)
    shapes = [(0, 3, 4), (2, 0, 4), (2, 3, 0), (1, 1, 1), (49, 5, 3000), (5, 3000, 7), (1, 9, 40_000)]
    for count, height, width in shapes + [tuple(rng.integers(1, 110, 3)) for _ in range(40)]:
        matrix = read_only(rng.standard_normal((height, width + 3)).astype(stored)[::-1, 1:-2])
        left = rng.standard_normal((count, height)) * (rng.random((count, height)) < rng.random())
        left, right = read_only(left.astype(computed)), rng.standard_normal((count, width)).astype(computed)
        error = 50 * np.finfo(computed).eps * (height + width) ** 0.5
        combined, dotted = (
            compiled.combine_rows(left, matrix, None, threads),
            compiled.dot_rows(right, matrix, threads),
        )
        assert combined.dtype == dotted.dtype == computed
        assert_allclose(combined, left @ matrix.astype(float), rtol=0, atol=error)
        assert_allclose(dotted, right @ matrix.T.astype(float), rtol=0, atol=error)


def laid_out(rng, shape, dtype):
    """A read-only matrix in any order, with steps and some rows of zeros."""
    matrix = rng.standard_normal(shape).astype(dtype) * (rng.random((shape[0], 1)) < 0.8)
    forms = [matrix, np.asfortranarray(matrix), matrix.repeat(2, axis=1)[:, ::2], matrix[::-1, ::-1]]
    return read_only(forms[rng.integers(len(forms))])


@pytest.mark.parametrize(("computed", "stored"), PRECISIONS)
def test_packed_products_match_numpy(compiled, threads, computed, stored):
    rng = np.random.default_rng(0)
    shapes = [(0, 3, 4), (2, 0, 4), (2, 3, 0), (1, 1, 1), (200, 600, 30), (99, 257, 1000), (5, 9, 3000)]
    for count, height, width in shapes + [tuple(rng.integers(1, 110, 3)) for _ in range(40)]:
        left, right = laid_out(rng, (height, count), computed).T, laid_out(rng, (height, width), stored)
        found, error = (
            compiled.matrix_product(left, right, threads),
            50 * np.finfo(computed).eps * height**0.5,
        )
        assert found.dtype == computed
        assert_allclose(found, left @ right.astype(float), rtol=0, atol=error)


@pytest.mark.parametrize("stored", [np.float32, np.float64])
def test_gram_matrices_match_numpy(compiled, threads, stored):
    rng = np.random.default_rng(0)
    for shape in [(0, 3), (3, 0), (1, 1), (700, 30), (300, 500), *rng.integers(1, 130, (40, 2))]:
        matrix, weights = laid_out(rng, shape, stored), rng.random(shape[0]) * (rng.random(shape[0]) < 0.7)
        exact, start = matrix.astype(float), rng.integers(shape[1] + 1)
        assert_allclose(compiled.gram_of_columns(matrix, None, 0, threads), exact.T @ exact, atol=1e-11)
        found = compiled.gram_of_columns(matrix, weights, start, threads)
        assert_allclose(found, exact.T[start:] * weights @ exact, atol=1e-11)


def test_each_vector_meets_the_matrix_of_its_group(compiled, threads):
    rng = np.random.default_rng(1)
    matrices, vectors = rng.standard_normal((4, 40, 40))[:, :31, :29], rng.standard_normal((130, 31))
    for choices in (np.sort(rng.integers(4, size=130)), rng.integers(4, size=130), np.full(130, 2)):
        expected = np.einsum("ki,kij->kj", vectors, matrices[choices])
        assert_allclose(compiled.combine_rows(vectors, matrices, choices, threads), expected, atol=1e-12)


def test_products_refuse_what_they_cannot_read(compiled):
    matrix, vectors = np.ones((3, 4)), np.ones((2, 3))
    for arguments in [
        (vectors, matrix.T, None),
        (vectors[:, :2], matrix, None),
        (vectors[0], matrix, None),
        (vectors.astype(np.float32), matrix, None),
        (vectors, matrix.astype(int), None),
        (vectors, matrix.astype(">f8"), None),
        (vectors, matrix[None], None),
        (vectors, matrix[None], [0, 1]),
        (vectors, matrix[None], [0, 0, 0]),
    ]:
        with pytest.raises((ValueError, IndexError)):
            compiled.combine_rows(*arguments, 1)
    with pytest.raises(ValueError, match="as long as"):
        compiled.dot_rows(vectors, matrix, 1)
    with pytest.raises(ValueError, match="do not match"):
        compiled.matrix_product(vectors, matrix.T, 1)
    with pytest.raises(ValueError, match="weights has shape"):
        compiled.gram_of_columns(matrix, np.ones(4), 0, 1)


def definite(rng, choices, side):
    roots = rng.standard_normal((choices, side, 2 * side))
    return read_only(roots @ roots.transpose(0, 2, 1) / side)


def reference(matrix, positions, shifts, rhs, mask, held):
    matrix, x = matrix[np.ix_(positions, positions)] + np.diag(shifts), held * ~mask
    if mask.any():
        x[mask] = scipy.linalg.solve(matrix[np.ix_(mask, mask)], (rhs - matrix @ x)[mask], assume_a="pos")
    return x


@pytest.mark.parametrize("width", [1, 5, 12, 13, 47, 230])
@pytest.mark.parametrize("slots", [1, 2, 6])
def test_factors_stay_right_as_coordinates_come_and_go(compiled, threads, width, slots):
    rng, count = np.random.default_rng(width), 6
    matrices, choices = definite(rng, 2, width + 4), np.arange(count) // 3
    factors, own = compiled.Factors(matrices, slots, width + 10), np.arange(count) * slots // count
    positions = np.array([np.sort(rng.permutation(width + 4)[:width]) for _ in range(count)])
    shifts, mask = np.full((count, width), 0.1), np.ones((count, width), bool)
    for changing in (0, 0.01, 0.03, 0, 0.1, 0.02, 0.02, 0.5, 0.02, 1, 0.05):
        mask = mask ^ (rng.random(mask.shape) < changing)
        shifts = np.where(rng.random(mask.shape) < changing / 4, 0.2, shifts)
        rhs, held = rng.standard_normal((2, count, width))
        found, solved = factors.solve(own, choices, positions, shifts, rhs, mask, held, threads)
        problems = zip(matrices[choices], positions, shifts, rhs, mask, held, strict=True)
        assert solved.all()
        assert_allclose(found, [reference(*problem) for problem in problems], atol=1e-10)


@pytest.mark.parametrize("smallest", [0.1, 1e-13])
def test_updated_factors_are_backward_stable(compiled, threads, smallest):
    rng, size = np.random.default_rng(3), 300
    pairs = rng.standard_normal((2 * size, size // 2)).repeat(2, axis=1) / size**0.5
    matrix, rhs = pairs.T @ pairs + smallest * np.eye(size), rng.standard_normal((1, size))
    factors, mask = compiled.Factors(matrix[None], 1, 2 * size), np.ones((1, size), bool)
    for _ in range(30):
        x, solved = factors.solve(0, 0, None, None, rhs, mask, None, threads)
        assert solved and abs((x @ matrix - rhs)[mask]).max() <= 1e-13 * abs(x).max()
        mask[0, rng.integers(size, size=3)] ^= True


@pytest.mark.parametrize("entry", [-1.0, np.nan, np.inf])
def test_a_matrix_that_is_not_definite_spoils_no_other(compiled, threads, entry):
    matrices = definite(np.random.default_rng(2), 3, 210).copy()
    matrices[1, 17, 17] = entry
    factors, rhs = compiled.Factors(matrices, 1, 210), np.ones((3, 210))
    found, solved = factors.solve(0, np.arange(3), None, None, rhs, None, None, threads)
    assert_array_equal(solved, [True, False, True])
    assert_allclose(found[2] @ matrices[2], 1)


def test_factors_refuse_places_that_do_not_exist(compiled):
    factors, rhs = compiled.Factors(np.eye(3)[None], 2, 3), np.ones((2, 3))
    for slots, choices, positions in [([0, 2], 0, None), ([1, 0], 0, None), (0, 1, None), (0, 0, [0, 1, 3])]:
        with pytest.raises((ValueError, IndexError)):
            factors.solve(slots, choices, positions, None, rhs, None, None, 1)
    with pytest.raises(ValueError, match="more entries"):
        factors.solve(0, 0, None, None, np.ones((2, 4)), None, None, 1)


def test_a_gram_matrix_with_subnormal_terms_leaves_the_threads_mode_alone(compiled, threads):
    blur = np.exp(-0.5 * (np.arange(300.0)[:, None] - np.arange(0, 300, 3)) ** 2 / 16)
    assert_allclose(compiled.gram_of_columns(blur, None, 0, threads), blur.T @ blur, rtol=1e-13, atol=1e-290)
    assert (np.full(9, 1e-155) ** 2).all()
    tiny = np.full((300, 300), 1e-155)
    assert compiled.matrix_product(tiny, tiny, threads).all()
    assert_allclose(compiled.gram_of_columns(np.ones((9, 1)), np.full(9, 1e-310), 0, threads), 9e-310)
