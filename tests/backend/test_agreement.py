"""CuPy gives NumPy's answers: the main job, and a job of each other kind.

These are the gpu tests of a plain `pytest`. Their time goes into compiling kernels, so they are chosen to
share most of them.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tmap_gpu
from tmap_gpu.estimators import LassoCV

from .. import reference, survival
from ..conftest import Backend

HOST = Backend(np, "cpu")
A, B, _ = reference.problem(60, 150, density=0.3)
JOBS = {
    "sparse logistic": ("csr", A, np.sign(B), {"loss": "logistic", "fit_intercept": True}),
    "operator": ("operator", A, B, {}),
    "groups": ("C", A, B, {"groups": 5}),
    "cox": ("C", A, survival.times(A), {"loss": "cox"}),
    "mcp": ("C", A, B, {"penalty": tmap_gpu.MCP(30)}),
}


@pytest.mark.parametrize(("dtype", "order", "gap"), [(np.float64, "F", 1e-8), (np.float32, "C", 1e-4)])
def test_the_main_job(gpu, dtype, order, gap):
    A, b, gamma = tmap_gpu.datasets.gaussian_lasso(2**12, 0.1, dtype=dtype, order=order, device="cuda")
    result, expected = tmap_gpu.solve(A, b, gamma), tmap_gpu.solve(A.get(), b.get(), gamma)
    x = gpu.get(result.x)
    assert result.converged and result.device == gpu.device and x.dtype == dtype
    assert reference.relative_gap(A.get().astype(float), b.get().astype(float), gamma, x.astype(float)) <= gap
    assert_allclose(x, expected.x, atol=1e-5)


@pytest.mark.parametrize("job", JOBS)
def test_one_solve(gpu, job):
    kind, A, b, settings = JOBS[job]
    gamma = 0.3 * tmap_gpu.gamma_max(A, b, **settings)
    (result, x), (_, expected) = (each.solve(A, b, gamma, kind, **settings) for each in (gpu, HOST))
    assert result.converged and x.any()
    assert_allclose(x, expected, atol=1e-6)


def test_cross_validation(gpu):
    found, expected = (
        LassoCV(alphas=8, eps=0.1, cv=3).fit(each.put(A[:, :20]), each.put(B)) for each in (gpu, HOST)
    )
    assert_allclose(found.mse_path_, expected.mse_path_, rtol=1e-6)
    assert_allclose(found.coef_, expected.coef_, atol=1e-6)
