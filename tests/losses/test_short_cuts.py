"""The short cuts that the host takes in evaluating a loss."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tmap_gpu
from tmap_gpu.losses import as_loss, softplus
from tmap_gpu.losses.base import Observations
from tmap_gpu.losses.separable import SHORT_STEP

from .. import reference


def test_softplus_keeps_its_last_places():
    t = np.r_[np.linspace(-700, 700, 5001), np.linspace(-3, 3, 5001), -np.inf]
    assert_allclose(softplus(t), np.logaddexp(0, t.astype(np.longdouble)).astype(float), rtol=1e-15)


@pytest.mark.parametrize("name", ["logistic", "poisson", "gamma"])
def test_a_short_step_is_judged_to_a_hundredth_of_its_second_order_term(name):
    z, b = np.linspace(-5, 0, 50)[None], np.r_[np.ones(49), 1 - 2 * (name == "logistic")][None]
    fit = as_loss(name).fit(Observations(b))
    here, step = fit.predict(z), np.full(z.shape, SHORT_STEP)
    exact = fit.value(z + step) - fit.value(z)
    assert abs(fit.moved(here, step, None)[0] - exact) <= 0.0102 * (exact - np.sum(here.dloss * step))


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_the_history_holds_true_objectives(loss):
    A, b, gamma = reference.problem(200, 50, loss)
    seen = []
    tmap_gpu.solve(A, b, gamma, loss=loss, callback=seen.append)
    expected = [reference.objective(A, b, step.gamma, step.x, loss=loss) for step in seen]
    assert len(seen) > 3
    assert_allclose([step.objective for step in seen], expected, rtol=1e-12)
