"""However a product is cut up on the host, it is the same product."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tmap_gpu.backend import products


@pytest.mark.parametrize("count", [1, 3, 9, 30])
@pytest.mark.parametrize("rows", [5, 203])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("short", [False, True])
def test_products_in_pieces(monkeypatch, count, rows, dtype, short):
    for name, value in {
        "CACHED_BYTES": 1000,
        "TILE_BYTES": 1000,
        "SERIAL_PRODUCT": 500,
        "SHORT_WIDTH": 2,
        "LONE_ENTRIES": 500,
    }.items():
        monkeypatch.setattr(products, name, value)
    monkeypatch.setattr(products, "SHORT_ENTRIES", 10**6 * short)
    rng = np.random.default_rng(0)
    matrix, vectors = rng.standard_normal((rows, 30), dtype)[:, :20], rng.standard_normal((count, 20), dtype)
    for found in (products.times_rows(vectors, matrix), products.times(vectors, matrix.T.copy())):
        assert found.dtype == dtype
        assert_allclose(found, vectors @ matrix.T, atol=100 * np.finfo(dtype).eps)
