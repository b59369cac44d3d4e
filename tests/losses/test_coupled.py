"""A loss that couples its rows needs nothing outside its own classes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tmap_gpu
from tmap_gpu.backend import device_of, dot, namespace
from tmap_gpu.losses.base import DataFit, FitSummary, Loss, Predictions

from .. import reference

M = 80
#: Removes the correlation of 0.6 between neighbouring rows' errors.
WHITENING = np.eye(M) - 0.6 * np.eye(M, k=-1)


class CorrelatedErrors(Loss):
    """Generalised least squares: |WHITENING (z - b)|^2 / 2."""

    def fit(self, data):
        return CorrelatedFit(self, data)


class CorrelatedFit(DataFit):
    coupled = True

    def hessian_product(self, here, dz):
        return dz @ device_of(dz).put(WHITENING.T @ WHITENING)

    def hessian_matrix(self, here, tiles, outputs):
        columns = namespace(outputs).concatenate([tile for _, tile in tiles], axis=1)
        return self.hessian_product(here, columns) @ columns.T

    def value(self, z):
        return dot(z - self.b, self.hessian_product(None, z - self.b)) / 2

    def evaluate(self, z, intercept):
        return Predictions(z, intercept, self.hessian_product(None, z - self.b), 1.36 + 0 * z)

    def moved(self, here, dz, centring):
        return dot(dz, here.dloss + self.hessian_product(here, dz) / 2), here.z + dz, here.intercept

    def summary(self, here, z_factor):
        return FitSummary(
            self.value(here.z), dot(here.dloss, here.dloss) ** 0.5, 1.36, z_factor * dot(here.z, here.z)
        )

    def dloss_errors(self, here, terms):
        return 3 * (abs(here.z) + terms)

    def fenchel_gap(self, z, shrink):
        return (1 - shrink) ** 2 * self.value(z)


@pytest.mark.parametrize(("kind", "max_direct"), [("C", 6000), ("csr", 6000), ("C", 0)])
def test_it_matches_least_squares_on_whitened_rows(backend, kind, max_direct):
    A, b, _ = reference.problem(M, 900, correlation=0.9)
    settings = {"loss": CorrelatedErrors(), "options": tmap_gpu.Options(max_direct=max_direct)}
    path = tmap_gpu.solve_path(
        backend.matrix(A, kind), backend.put(b), n_gammas=6, min_ratio=0.05, **settings
    )
    assert path.converged and path.n_iter.max() < 40
    A, b = WHITENING @ A, WHITENING @ b
    for gamma, x, objective in zip(path.gammas, path.x.toarray(), path.objective, strict=True):
        assert reference.relative_gap(A, b, gamma, x) < 1e-8
        assert_allclose(objective, reference.objective(A, b, gamma, x), rtol=1e-12)
