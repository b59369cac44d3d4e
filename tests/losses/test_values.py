"""The accuracy of the losses' values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tmap_gpu
from tmap_gpu.losses import softplus

from .. import reference


def test_softplus_keeps_its_last_places():
    t = np.r_[np.linspace(-700, 700, 5001), np.linspace(-3, 3, 5001), -np.inf]
    assert_allclose(softplus(t), np.logaddexp(0, t.astype(np.longdouble)).astype(float), rtol=1e-15)


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_the_history_holds_true_objectives(loss):
    A, b, gamma = reference.problem(200, 50, loss)
    seen = []
    tmap_gpu.solve(A, b, gamma, loss=loss, callback=seen.append)
    expected = [reference.objective(A, b, step.gamma, step.x, loss=loss) for step in seen]
    assert len(seen) > 3
    assert_allclose([step.objective for step in seen], expected, rtol=1e-12)
