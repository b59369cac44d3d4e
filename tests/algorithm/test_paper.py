"""What arXiv:2504.12260 proves of Algorithm 1, seen on `Options.paper`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tmap_gpu
from tmap_gpu import Options

from .. import reference


def iterates(backend, A, b, gamma, loss, options):
    points = []
    result, _ = backend.solve(
        A,
        b,
        gamma,
        loss=loss,
        tol=1e-11,
        options=options,
        callback=lambda it: points.append(backend.get(it.x)),
    )
    assert result.converged
    return result, points


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_descent_identification_and_superlinear_rate(backend, loss):
    A, b, gamma = reference.problem(200, 400, loss, 0.25)
    A, gamma = A / 10, gamma / 10
    result, points = iterates(backend, A, b, gamma, loss, Options.paper(loss))
    values = [reference.objective(A, b, gamma, x, loss=loss) for x in points]
    assert np.diff(values).max() <= 1e-14 * values[0]
    assert all(np.array_equal(np.sign(x), np.sign(points[-1])) for x in points[-3:])
    assert [entry.step for entry in result.history[-3:]] == [1, 1, 1]
    residuals = np.array([reference.residual(A, b, gamma, x, loss) for x in points])
    rates = (residuals[1:] / residuals[:-1])[residuals[:-1] > 1e-9]
    assert rates[-1] < 1e-2 and rates[-1] < rates[-2] < rates[-3]


@pytest.mark.parametrize("options", [None, Options.paper("squared")], ids=["default", "paper"])
def test_singular_hessian(backend, options):
    A, b, gamma = reference.problem(40, 30)
    _, single = backend.solve(A / 6, b, gamma / 6, tol=1e-11)
    result, x = backend.solve(np.hstack([A, A]) / 6, b, gamma / 6, tol=1e-10, options=options)
    assert result.converged
    assert_allclose(x[:30] + x[30:], single, atol=1e-8)


def test_continuation_follows_section_5_2():
    A, b, gamma = tmap_gpu.datasets.gaussian_lasso(1024, 0.05)
    result = tmap_gpu.solve(A, b, gamma, tol=1e-10, options=Options.paper("squared"))
    assert list(dict.fromkeys(entry.gamma for entry in result.history)) == pytest.approx([2 * gamma, gamma])
    assert all(entry.n_working == 1024 and entry.n_cg for entry in result.history)


def test_constants_are_those_of_section_5():
    for loss, c, delta in (("logistic", 1e-4, 0.5), ("squared", 0.1, 0.7)):
        options = Options.paper(loss)
        assert (options.c, options.delta, options.beta) == (c, delta, 0.2)
        assert (options.sigma, options.tau, options.epsilon) == (0.1, 0.1, 1e-3)
