"""The short cuts that the host takes in evaluating a loss."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tmap_gpu
from tmap_gpu.backend import pieces
from tmap_gpu.losses import Logistic, as_loss, softplus
from tmap_gpu.losses.separable import SHORT_STEP

from .. import reference


@pytest.mark.parametrize("shape", [(1, 1000), (7, 131), (300, 4)])
def test_pieces_give_the_same_entries(monkeypatch, shape):
    monkeypatch.setattr(pieces, "LONG", 0)
    monkeypatch.setattr(pieces, "PIECE", 50)
    rng, loss = np.random.default_rng(0), Logistic()
    z, b, shrink = rng.standard_normal(shape), rng.choice([-1, 1], (1, shape[1])), rng.random((shape[0], 1))
    assert_array_equal(pieces.in_pieces(loss.derivatives, z, b), loss.derivatives(z, b))
    assert_allclose(
        pieces.in_pieces(loss.fenchel_gap, z, shrink, b), loss.fenchel_gap(z, shrink, b), atol=1e-15
    )


def test_softplus_keeps_its_last_places_on_long_vectors():
    t = np.r_[np.linspace(-700, 700, 5001), np.linspace(-3, 3, 5001), -np.inf]
    assert_allclose(softplus(t), np.logaddexp(0, t.astype(np.longdouble)).astype(float), rtol=1e-15)


@pytest.mark.parametrize("name", ["logistic", "poisson", "gamma"])
def test_a_short_step_is_judged_to_a_hundredth_of_its_second_order_term(name):
    z, b = np.linspace(-5, 0, 50)[None], np.r_[np.ones(49), 1 - 2 * (name == "logistic")][None]
    fit = as_loss(name).fit(b, None, None, intercept=False)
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
