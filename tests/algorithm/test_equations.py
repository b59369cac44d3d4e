"""Each equation of the paper's section 3, against values worked out by hand or by dense algebra."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tmap_gpu import Options
from tmap_gpu.algorithm.entry import limit_entry
from tmap_gpu.algorithm.face import correct_face
from tmap_gpu.algorithm.iterate import Iterate, stacked_norm
from tmap_gpu.algorithm.linesearch import LineSearch, ProjectionArc, required_decrease, try_step
from tmap_gpu.algorithm.newton import FreeSet, NewtonSystem
from tmap_gpu.algorithm.partition import partition, project, subgradient
from tmap_gpu.algorithm.rules import PaperAccuracy, rules_for
from tmap_gpu.backend import CPU, cholesky
from tmap_gpu.backend.batch import ALL, CoordinateSubset
from tmap_gpu.linear_solvers.cg import DampedSystem, conjugate_gradients
from tmap_gpu.linear_solvers.direct import FactoredSystem, SeparateSystems, StackedSystems
from tmap_gpu.linear_solvers.lbfgs import LBFGS
from tmap_gpu.linear_solvers.woodbury import Woodbury
from tmap_gpu.matrices.dense import DenseMatrix
from tmap_gpu.models.base import LowRankForm, Point
from tmap_gpu.penalties.bounds import Bounds
from tmap_gpu.penalties.l1 import L1
from tmap_gpu.penalties.orthant import Orthant
from tmap_gpu.penalties.term import PenaltyTerm
from tmap_gpu.working_set.base import WorkingSet
from tmap_gpu.working_set.grouping import Grouping

pytestmark = pytest.mark.usefixtures("quiet")

# One coordinate for each case of eqs. 20 to 28, with gamma = 1 and epsilon = 0.1.
X = np.array([[2.0, 0.05, 0.0, -2.0, -0.05, 0.0, 0.0, -0.05, 0.05]])
GRADIENT = np.array([[5.0, -1.0, -3.0, -5.0, 1.0, 2.0, 0.5, -2.0, 2.0]])
TERM = PenaltyTerm(L1(), np.ones((1, 9)))
SPLIT = partition(X, GRADIENT, TERM, 0.1)
ORTHANT_GRADIENT = GRADIENT + subgradient(SPLIT, TERM)
ONE = np.float64(1.0)


@pytest.fixture
def quiet():
    """As in a solve, overflow and division by zero are tested for, not warned of."""
    with np.errstate(all="ignore"):
        yield


def test_partition_covers_every_case():
    assert_array_equal(SPLIT.sign[0], [1, 1, 1, -1, -1, -1, 0, 0, 0])
    assert_array_equal(SPLIT.free[0], [True] * 6 + [False] * 3)


def test_partition_frees_no_negative_orthant_under_a_bound():
    split = partition(
        np.zeros(2), np.array([3.0, -3.0]), PenaltyTerm(L1(), np.ones(2), Bounds(0.0, np.inf)), 0.1
    )
    assert_array_equal(split.sign, [0, 1])


def test_a_coordinate_near_a_bound_is_free_only_if_it_is_pushed_away():
    x, gradient = np.array([2, 1.95, 2, 1.5, -1, -1]), np.array([-3, -3, -0.5, -3, 3, 0.5])
    split = partition(x, gradient, PenaltyTerm(L1(), np.ones(6), Bounds(-1.0, 2.0)), 0.1)
    assert_array_equal(split.sign, [0, 0, 1, 1, 0, -1])


def test_unpenalised_coordinates_cross_zero():
    term = PenaltyTerm(L1(), np.array([0.0, 1.0]))
    split = partition(np.ones(2), np.ones(2), term, 0.1)
    assert_array_equal(project(np.ones(2), 2.0, split, term, 1.0), [-1, 0])


def test_omega():
    assert_array_equal(ORTHANT_GRADIENT[0], [6, 0, -2, -6, 0, 1, 0.5, -2, 2])


def test_residual_is_the_distance_to_the_proximal_step():
    assert_allclose(TERM.residual(X, GRADIENT)[0], [4, 0, -2, -4, 0, 1, 0, -1, 1], atol=1e-15)


def test_damping():
    norm = stacked_norm(TERM.residual(X, GRADIENT), ORTHANT_GRADIENT, SPLIT.free)
    options = Options(c=0.1, delta=0.5, rescale=False, adaptive=False)
    mu = rules_for(options).damping(SimpleNamespace(damping_norm=norm, unit=1.0, omega_norm=6**0.5))
    assert mu == pytest.approx(0.1 * (36 + 4 + 36 + 1 + 1 + 1) ** 0.25)


@pytest.mark.parametrize(("mu", "expected"), [(0.1, 0.05), (10.0, 0.2)])
def test_allowed_error_takes_the_smaller_bound(mu, expected):
    assert PaperAccuracy(mu, 0.1, 4.0).allowed(np.array([[3.0, 4.0]])) == pytest.approx(expected**2)


def test_projection():
    point = np.array([[-1.0, 0.3, 0.2, 1.0, -0.3, -0.2, 0.4, -2.0, 2.0]])
    assert_allclose(project(point, 0.0, SPLIT, TERM, 0.5)[0], [0, 0.3, 0.2, 0, -0.3, -0.2, 0, -1.5, 1.5])


def iterate(x, orthant_gradient, split, term):
    return Iterate(Point(None, x, None, term), split, orthant_gradient, None)


def test_entry_limit_keeps_the_steepest():
    assert_array_equal(
        limit_entry(iterate(X, ORTHANT_GRADIENT, SPLIT, TERM), ONE).sign[0], [1, 1, 1, -1, -1, 0, 0, 0, 0]
    )


def test_entry_limit_holds_for_each_problem_and_among_equals():
    x, gradient = np.zeros((2, 5)), np.full((2, 5), 3.0)
    split = partition(x, gradient, PenaltyTerm(L1(), np.ones((2, 5))), 0.1)
    assert_array_equal(
        limit_entry(iterate(x, gradient - 1, split, TERM), np.array([[2.0], [9.0]])).free.sum(axis=1), [2, 5]
    )


def arc_from(x, gradient, term, split, newton):
    return ProjectionArc(Point(CoordinateSubset(None, x.shape[1]), x, gradient, term), split, newton, 1.0)


def test_gradient_map_and_required_decrease():
    model = SimpleNamespace(device=CPU, try_point=lambda *_: 0.0)
    mapped = (
        try_step(model, arc_from(X, GRADIENT, TERM, SPLIT, GRADIENT * SPLIT.free), 0.5).proximal_distance
        / 0.5**2
    )
    assert mapped == pytest.approx((-1) ** 2 + 1**2)
    assert required_decrease(0.5, 3.0, mapped, Options.paper()) == pytest.approx(
        0.1 * 0.5 * 0.9 * 3 + 0.1 * 0.5 * 2
    )


def test_backtracking_is_a_loop_for_each_problem():
    """For x^2 / 2 from 1, with a step 100 times too long, only the fourth trial is short enough."""
    x, term, tried = np.ones((2, 1)), PenaltyTerm(L1(), np.zeros((2, 1))), []

    def try_point(new, step, chosen=ALL):
        tried.append(len(new))
        return (new * new - 1) / 2

    arc = arc_from(x, x, term, partition(x, x, term, 0.1), np.array([[100.0], [1.0]]))
    model = SimpleNamespace(device=CPU, try_point=try_point)
    search = LineSearch(model, arc, try_step(model, arc, 1.0), ONE, ONE, Options.paper())
    search.backtrack()
    assert_allclose([search.length, search.decrease], [[[0.008], [1]], [[0.48], [0.5]]])
    assert tried == [2, 1, 1, 1]


def spd(size=12):
    factor = np.random.default_rng(0).standard_normal((2 * size, size))
    return factor.T @ factor, np.arange(1.0, size + 1)


def cg(backend, apply, rhs, **settings):
    accuracy = PaperAccuracy(1e100, 1e-13, 1.0)
    settings = {"mask": None, "diagonal": None} | {k: backend.put(v) for k, v in settings.items()}
    system = DampedSystem(0.0, settings["mask"], settings["diagonal"])
    return conjugate_gradients(apply, system, backend.put(rhs), None, accuracy, 50)


@pytest.mark.parametrize("preconditioned", [False, True])
def test_masked_cg_solves_each_submatrix(backend, preconditioned):
    H, rhs = spd()
    masks, moved = np.arange(12) % np.array([[3], [4]]) > 0, backend.put(H)
    diagonal = H.diagonal()[None] if preconditioned else None
    result = cg(backend, lambda v: v @ moved, np.array([rhs, rhs]), mask=masks, diagonal=diagonal)
    assert not result.unfinished.any()
    for solution, mask in zip(backend.get(result.solution), masks, strict=True):
        assert_allclose(solution[mask], np.linalg.solve(H[np.ix_(mask, mask)], rhs[mask]))
        assert not solution[~mask].any()


def test_cg_stops_at_negative_curvature_with_a_descent_direction(backend):
    diagonals = backend.put(np.array([[4.0, -1.0], [4.0, 1.0]]))
    result = cg(backend, lambda v: diagonals * v, np.ones((2, 2)))
    assert_allclose(backend.get(result.solution), [[2 / 3, 2 / 3], [1 / 4, 1]])


def hessian(H, problems=1):
    return SimpleNamespace(
        places=np.arange(problems)[:, None],
        apply=lambda v: v @ H,
        in_parts=lambda: (lambda v: v @ H, None),
        diagonal=lambda: None,
        stack=lambda: H[None].repeat(problems, axis=0),
        matrix=lambda _, own: H[own][:, own].copy(),
        costs=lambda _: (1, 1),
        low_rank_form=lambda: None,
        submatrices=lambda: None,
        allow_sampling=lambda: None,
    )


@pytest.mark.parametrize(
    ("kind", "size"),
    [(StackedSystems, 12), (StackedSystems, 120), (SeparateSystems, 12), (SeparateSystems, 300)],
)
def test_direct_solves_with_more_and_more_held(backend, kind, size):
    H, rhs = spd(size)
    sizes, guess = np.array([[size], [size // 2]]), np.tile(np.linspace(-1, 1, size), (2, 1))
    own = np.arange(size) < sizes
    system = kind(
        hessian(backend.put(H), 2),
        np.float64(0.0),
        backend.put(rhs * own),
        *[sizes, None] * (kind is SeparateSystems),
    )
    for every in (60, 30, 2):
        mask = own & (np.arange(size) % every > 0)
        solution = backend.get(system.solve(backend.put(mask), backend.put(guess * own)))
        assert_array_equal(solution[~mask], (guess * own)[~mask])
        assert_allclose((solution @ H)[mask], (rhs * own)[mask])


@pytest.mark.parametrize("centred", [False, True])
def test_wide_systems_are_solved_by_their_rows_unless_that_cancels(backend, centred):
    rng, put = np.random.default_rng(0), backend.put
    A, weights = rng.standard_normal((9, 60)), rng.choice([0.0, 1.0, 3.0], (2, 9))
    ridge, (rhs, guess) = np.outer([1, 2], 0.1 + rng.random(60)), rng.standard_normal((2, 2, 60))
    working_set = WorkingSet(DenseMatrix(put(A)), None, Grouping(None, CPU), center=centred, rescale=False)
    working_set.resize(None, backend.xp.arange(60), 0.0)
    columns = [A - centred * own @ A / own.sum() for own in weights]
    H = np.array([B.T * own @ B + np.diag(d) for B, own, d in zip(columns, weights, ridge, strict=True)])

    def system(ridge):
        unit = put(ridge.max(axis=1, keepdims=True))
        form = LowRankForm(working_set, CoordinateSubset(None, 60), put(weights), put(ridge), unit)
        return Woodbury(form, np.float64(0.0), put(rhs))

    def product(v):
        return (v[:, None] @ H)[:, 0]

    assert_allclose(product(backend.get(system(ridge).solve(None, None))), rhs)
    assert_allclose(backend.get(system(ridge).apply(put(guess))), product(guess))
    for share in (0.9, 0.95, 0.3):
        mask = rng.random((2, 60)) < share
        solution = backend.get(system(ridge).solve(put(mask), put(guess)))
        assert_array_equal(solution[~mask], guess[~mask])
        assert_allclose(product(solution)[mask], rhs[mask])
    assert system(1e-16 * ridge).solve(None, None) is None


def test_an_indefinite_matrix_is_not_factored(backend):
    assert FactoredSystem(backend.put(np.diag([1.0, -1.0])), backend.xp.ones(2)).solution is None


def newton_system(H, x, sign, rhs, options):
    free = FreeSet(
        CoordinateSubset(np.arange(len(x))[None], len(x)),
        np.float64(len(x)),
        None,
        Orthant(L1(), x[None], sign[None]),
        rhs[None],
    )
    return NewtonSystem(hessian(H), free, rules_for(options), mu=np.float64(0.05), curvature=ONE)


def test_newton_direction_meets_equation_33():
    H, rhs = spd()
    p = newton_system(H, np.zeros(12), np.zeros(12), rhs, Options.paper()).solve()[0]
    error = np.linalg.norm(H @ p + 0.05 * p - rhs)
    assert error <= 0.1 * min(0.05 * np.linalg.norm(p), np.linalg.norm(rhs))


def test_face_correction_finds_the_minimum_on_the_face():
    H, x, rhs = np.array([[1.0, 0.9], [0.9, 1.0]]), np.array([1.0, 1.0]), np.array([1.0, 0.2])
    system = newton_system(H, x, np.ones(2), rhs, Options())
    target = system.solve()
    assert target[0, 0] > 1
    assert_allclose(correct_face(system, target, 5)[0], [1, (0.2 - 0.9) / (1 + system.mu)])


@pytest.mark.parametrize("size", [127, 128, 700])
@pytest.mark.parametrize("smallest", [0.1, 1e-13])
def test_cholesky_is_backward_stable_at_every_size(size, smallest):
    rng = np.random.default_rng(size)
    # Neighbouring columns are nearly equal.
    B = rng.standard_normal((2 * size, size // 2 + 1)).repeat(2, axis=1)[:, :size] / size**0.5
    H, rhs = B.T @ B + smallest * np.eye(size), rng.standard_normal(size)
    x = cholesky(H)(rhs)
    assert abs(H @ x - rhs).max() <= 1e-13 * abs(x).max()
    H[-1, -1] = -1
    assert cholesky(H) is None


def remembering(H, columns, steps, mu=0.5):
    """A preconditioner that has seen some products, and their directions."""
    lbfgs, directions = LBFGS(), np.random.default_rng(0).standard_normal((steps, len(H)))
    for part in np.array_split(directions, 2):
        lbfgs.begin_solve(columns, None, H.diagonal()[None] + mu, mu, 1e9)
        for direction in part:
            lbfgs.recording(lambda v: v @ H)(direction[None])
    return lbfgs, directions


def as_matrix(lbfgs, size):
    return np.concatenate([lbfgs.precondition(row[None]) for row in np.eye(size)])


def test_remembered_steps_give_the_bfgs_inverse_in_any_order_of_coordinates():
    (H, _), order = spd(), np.arange(12)[::-1]
    lbfgs, directions = remembering(H, np.arange(100, 112), 5)
    H = H + 0.5 * np.eye(12)
    inverse = np.diag(1 / H.diagonal())
    for s in directions:
        left = np.eye(12) - np.outer(s, H @ s) / (s @ H @ s)
        inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ H @ s)
    lbfgs.begin_solve(100 + order, None, H.diagonal()[None, order], 0.5, 1e9)
    assert_allclose(as_matrix(lbfgs, 12), inverse[order][:, order], atol=1e-5 * inverse.max())


@pytest.mark.parametrize(("new", "forgets"), [(1, False), (6, True)])
def test_remembered_steps_stay_positive_definite_as_coordinates_come_and_go(new, forgets):
    lbfgs, _ = remembering(spd()[0], np.arange(12), 8)
    mask = np.arange(12)[None] > 0
    lbfgs.begin_solve(np.arange(12) + new, mask, np.full((1, 12), 4.0), 0.5, 1e9)
    found = as_matrix(lbfgs, 12)
    assert not found[0].any() and not found[:, 0].any() and np.linalg.eigvalsh(found[1:, 1:]).min() > 0
    assert_allclose(found[-1], np.eye(12)[-1] / 4)
    assert np.allclose(found[1:, 1:], np.eye(11) / 4) == forgets
