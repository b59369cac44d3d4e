"""Whichever routine takes a product on the host, it is the same product."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tmap_gpu.backend import products

LAYOUTS = [np.ascontiguousarray, np.asfortranarray, lambda matrix: matrix.repeat(2, axis=1)[:, ::2]]


@pytest.mark.parametrize("shape", [(1, 1), (5, 1), (1, 20), (203, 20)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_products(three_threads, shape, dtype, layout):
    rng = np.random.default_rng(0)
    matrix = layout(rng.standard_normal(shape, dtype))
    for count in [(), (1,), (3,), (30,)]:
        vectors = rng.standard_normal((*count, shape[0]), dtype)
        found = products.times(vectors, matrix)
        assert found.dtype == dtype and found.shape == (*count, shape[1])
        assert_allclose(found, vectors @ matrix, atol=200 * np.finfo(dtype).eps)


@pytest.mark.parametrize("groups", [[1], [0] * 20 + [2] * 20, [0, 1, 2, 3] * 10])
def test_products_by_group(needs_kernels, three_threads, groups):
    rng, groups = np.random.default_rng(0), np.sort(groups)
    matrices, vectors = rng.standard_normal((4, 9, 9)), rng.standard_normal((40, 9))
    expected = (vectors[:, None] @ matrices[groups])[:, 0]
    assert_allclose(products.times_own_matrix(vectors, matrices, groups), expected)
