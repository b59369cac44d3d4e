"""Each way to solve a Newton system under a group norm, against the system written out in full."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, null_space

import tmap_gpu
from tmap_gpu.algorithm import iteration, newton
from tmap_gpu.backend import to_host
from tmap_gpu.linear_solvers.choice import Factoring
from tmap_gpu.linear_solvers.radial import RadialSystems, StackedRadialSystems

from .. import reference
from ..penalties.test_groups import several_targets


def written_out(hessian, problem, entries, x, sign, threshold):
    """The Hessian in p, and a basis of the steps that are allowed."""
    first, blocks, bases = to_host(hessian.directions.of(problem, entries).segments.first)[0], [], []
    for j in np.split(np.arange(len(first)), np.flatnonzero(first)[1:]):
        across, norm = np.eye(len(j)) - np.outer(sign[j], sign[j]), np.linalg.norm(x[j])
        blocks.append(threshold[j[0]] / norm * across if norm else 0 * across)
        bases.append(null_space(across, 1e-9) if threshold[j[0]] and not norm else np.eye(len(j)))
    return to_host(hessian.smooth.matrix(problem, entries)) + block_diag(*blocks), block_diag(*bases)


@pytest.mark.parametrize(
    ("way", "m", "groups", "joint"),
    [
        (None, 60, 4, False),
        (None, 60, 4, True),
        (RadialSystems, 60, 4, False),
        (RadialSystems, 12, 8, False),
        (RadialSystems, 60, None, True),
        (RadialSystems, 8, 4, True),
        (StackedRadialSystems, 60, None, True),
    ],
)
def test_the_step_solves_the_newton_system(backend, no_proposals, monkeypatch, way, m, groups, joint):
    checked, thresholds, build = [], [], iteration.GroupHessian

    def remembering(smooth, orthant, threshold, curvature):
        thresholds.append(to_host(threshold))
        return build(smooth, orthant, threshold, curvature)

    class Checked(newton.NewtonSystem):
        def direction(self):
            self.mu, self._direct = 1e-13 * self.curvature, None
            self._factor()
            direction, free = super().direction(), self.free
            p, rhs, x, sign = map(to_host, (self.hessian.step(direction.p), free.rhs, *free.orthant[1:3]))
            gradient = to_host(self.hessian.directions.inverse_times(free.rhs))
            for k in range(len(rhs)):
                own = np.arange(rhs.shape[1]) if free.mask is None else np.flatnonzero(to_host(free.mask)[k])
                if len(own):
                    threshold = np.broadcast_to(thresholds[-1], x.shape)[k, own]
                    matrix, basis = written_out(
                        self.hessian, k, backend.put(own), x[k, own], sign[k, own], threshold
                    )
                    assert_allclose(basis @ (basis.T @ p[k, own]), p[k, own], atol=1e-12)
                    assert_allclose(
                        (matrix @ p[k, own] - gradient[k, own]) @ basis, 0, atol=1e-6 * abs(rhs[k]).max()
                    )
                    checked.append((len(own), basis.shape[1]))
            return direction

    monkeypatch.setattr(iteration, "GroupHessian", remembering)
    monkeypatch.setattr(iteration, "NewtonSystem", Checked)
    monkeypatch.setattr(newton, "factorings", lambda *_: [Factoring(0.0, way)])
    A = reference.design(m, 48, correlation=0.5)
    b, weights = (
        several_targets(A) if joint else reference.targets(A),
        np.r_[0.0, np.ones(48 // (groups or 1) - 1)],
    )
    model = {"groups": groups, "joint": joint, "l2": 0.05, "fit_intercept": True, "penalty_weights": weights}
    gammas = tmap_gpu.gamma_max(backend.put(A), b, **model) * np.array([0.2, 0.05])
    rows = np.c_[np.ones(m), 1 + np.arange(m) % 2]
    assert tmap_gpu.solve_many(backend.put(A), backend.put(b), gammas, sample_weight=rows, **model).converged
    # Some groups were entering, and with few rows some systems were wide.
    assert any(allowed < size for size, allowed in checked)
    assert m == 60 or max(checked)[0] >= 1.5 * m * (3 if joint else 1)
