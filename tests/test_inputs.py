import importlib
import pickle
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import tmap_gpu

from . import optional, reference
from .conftest import Operator

pd = optional.module("pandas")

# Zeros and ones, so that every dtype holds it exactly, and wide enough for a working set.
A = (reference.design(90, 800) > 0.8).astype(float)
B = reference.targets(A)
GAMMA = 0.1 * abs(A.T @ B).max()


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def reordered(matrix):
    """Each row's entries reversed, each stored as two halves, and an explicit zero at the end."""
    rows, columns = np.nonzero(matrix[:, ::-1])
    indices = np.append((matrix.shape[1] - 1 - columns).repeat(2), 0)
    indptr = np.append(0, 2 * np.bincount(rows, minlength=len(matrix)).cumsum())
    indptr[-1] += 1
    return sp.csr_matrix((np.append(np.full(2 * len(rows), 0.5), 0.0), indices, indptr), shape=matrix.shape)


def int64_indices(matrix):
    matrix = sp.csc_array(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


def contents(matrix):
    return matrix.to_csv() if hasattr(matrix, "to_csv") else pickle.dumps(getattr(matrix, "args", matrix))


FORMS = {
    "read-only": read_only,
    "strided": lambda A: A.repeat(2, axis=1)[:, ::2],
    "sliced": lambda A: np.hstack([A, A])[:, :800],
    "reversed": lambda A: A[::-1, ::-1].copy()[::-1, ::-1],
    "byte-swapped": lambda A: A.astype(">f8"),
    "integer": lambda A: A.astype(np.int8),
    "boolean": lambda A: A.astype(bool, order="F"),
    "float16": lambda A: A.astype(np.float16),
    "long double": lambda A: A.astype(np.longdouble),
    "object": lambda A: A.astype(object),
    "matrix": np.asmatrix,
    "lists": np.ndarray.tolist,
    "pandas": pd.DataFrame,
    "nullable pandas": lambda A: pd.DataFrame(A).astype({0: "Int64", 1: bool}),
    "untidy csr": reordered,
    "untidy coo": lambda A: reordered(A).tocoo(),
    "untidy csc": lambda A: reordered(A.T).T,
    "int64 indices": int64_indices,
    "sparse boolean": lambda A: sp.csr_array(A.astype(bool)),
    "dia": sp.dia_matrix,
    "lil": sp.lil_array,
    "dok": sp.dok_matrix,
    "bsr": lambda A: sp.bsr_matrix(A, blocksize=(2, 2)),
    "LinearOperator": aslinearoperator,
}


@pytest.mark.filterwarnings(
    "ignore::PendingDeprecationWarning", "ignore::scipy.sparse.SparseEfficiencyWarning"
)
@pytest.mark.parametrize("form", FORMS)
def test_untidy_matrices_give_the_answer_and_are_left_alone(backend, form):
    matrix, device = FORMS[form](A), backend.device
    vectors = {"x0": np.full(800, 1e-3), "sample_weight": np.ones(90), "penalty_weights": np.ones(800)}
    vectors = {name: read_only(value) for name, value in vectors.items()}
    before = contents(matrix)
    result = tmap_gpu.solve(matrix, read_only(B), GAMMA, tol=1e-10, device=device, **vectors)
    assert contents(matrix) == before
    assert result.x.dtype == np.float64 and reference.residual(A, B, GAMMA, result.x) <= 1e-10


@pytest.mark.parametrize(
    "form", [lambda b: b[:, None], list, pd.Series, pd.DataFrame, lambda b: b.astype(">f8")]
)
def test_untidy_targets(form):
    assert reference.residual(A, B, GAMMA, tmap_gpu.solve(A, form(B), GAMMA, tol=1e-10).x) <= 1e-10


def test_operator_that_reuses_its_buffers():
    z, g = np.empty(90), np.empty(800)

    def product(matrix, v, out):
        np.matmul(matrix, v, out=out)
        v[:] = np.nan
        return out

    operator = SimpleNamespace(
        shape=A.shape, matvec=lambda x: product(A, x, z), rmatvec=lambda r: product(A.T, r, g)
    )
    assert reference.residual(A, B, GAMMA, tmap_gpu.solve(operator, B, GAMMA, tol=1e-10).x) <= 1e-10


def test_passes_count_an_operators_products():
    operator = Operator(A)
    assert tmap_gpu.solve(operator, B, GAMMA).n_passes == operator.calls


def test_very_wide_sparse_matrix_needs_memory_for_its_width_only():
    rng = np.random.default_rng(0)
    entries = rng.integers(100, size=20_000), rng.integers(10**6, size=20_000)
    wide, b = sp.csr_matrix((rng.standard_normal(20_000), entries), (100, 10**6)), rng.standard_normal(100)
    tracemalloc.start()
    result = tmap_gpu.solve(wide, b, 0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert reference.relative_gap(wide, b, 0.1, result.x) <= 1e-8
    assert peak < 12 * 8 * 10**6


def spoilt(array, where, value=np.nan):
    array = array.copy()
    array[where] = value
    return array


REFUSED = [
    ({"A": A + 0j, "loss": "huber"}, "A holds complex"),
    ({"A": sp.csr_matrix(A + 0j), "loss": "huber"}, "A holds complex"),
    ({"A": aslinearoperator(A + 0j), "loss": "huber"}, "A holds complex"),
    ({"A": A.astype(str)}, "A holds text"),
    ({"A": np.ma.masked_array(A)}, "A is a masked array"),
    ({"A": [[1.0, 2.0], [3.0]]}, "A cannot be read"),
    ({"A": A[:, :0]}, "A is empty"),
    ({"A": A[0]}, "A must have two dimensions"),
    ({"A": None}, "A must"),
    ({"A": LinearOperator(A.shape, matvec=A.dot)}, "without rmatvec"),
    ({"A": SimpleNamespace(shape=A.shape, matvec=A.dot)}, "without rmatvec"),
    ({"A": LinearOperator(A.shape, lambda x: A @ x * np.nan, A.T.dot, dtype=float)}, "A.* returned NaN"),
    ({"A": LinearOperator(A.shape, A.dot, lambda r: r @ A * np.nan, dtype=float)}, "A.* returned NaN"),
    ({"b": B[:-1]}, "b has 89 entries but A has 90 rows"),
    ({"b": np.ones((90, 2))}, "b must be a vector"),
    ({"b": B + 0j, "loss": "huber"}, "b holds complex"),
    ({"b": np.ma.masked_array(B)}, "b is a masked array"),
    ({"b": spoilt(B, 3, np.inf)}, "b holds NaN or infinity, first at entry 3"),
    ({"b": B * 1e-200}, "rescale b"),
    ({"gamma": -1}, "gamma must be non-negative"),
    ({"gamma": np.nan}, "gamma must be finite"),
    ({"gamma": "1"}, "gamma must be a real number"),
    ({"gamma": [1.0, 2.0]}, "gamma must be a real number"),
    ({"l2": -1}, "l2 must be non-negative"),
    ({"loss": "hinge"}, "loss must be one of"),
    ({"loss": object()}, "has no value"),
    ({"loss": "logistic"}, "two classes"),
    ({"loss": "logistic", "b": np.arange(90) % 3 - 1}, "two classes"),
    ({"loss": "logistic", "b": np.ones(90)}, "one class"),
    ({"loss": "logistic", "b": B > 0, "sample_weight": B > 0}, "one class"),
    ({"loss": "poisson"}, "b has negative entries"),
    ({"loss": "poisson", "b": 0 * B, "fit_intercept": True}, "minus infinity"),
    ({"x0": np.zeros(3)}, "x0 has 3 entries but A has 800 columns"),
    ({"x0": np.full(800, np.nan)}, "x0 holds NaN"),
    ({"sample_weight": -np.ones(90)}, "sample_weight holds negative"),
    ({"sample_weight": np.zeros(90)}, "sample_weight is zero in every row"),
    ({"penalty_weights": np.full(800, np.nan)}, "penalty_weights holds NaN"),
    ({"loss": "logistic", "b": np.linspace(0, 1.01, 90)}, "b must hold .* proportions"),
    ({"loss": "logistic", "b": np.linspace(-1, 1, 90)}, "b must hold .* proportions"),
    ({"loss": tmap_gpu.Tweedie(power=1.5)}, "b has negative entries"),
    ({"loss": tmap_gpu.Tweedie(power=2), "b": np.arange(90)}, "b must be positive"),
    ({"loss": "multinomial", "b": np.arange(90) % 3 - 1}, "b must hold class numbers .* -1"),
    ({"loss": "multinomial", "b": np.arange(90) % 3 / 2}, "b must hold class numbers .* 0.5"),
    ({"loss": "multinomial", "b": np.arange(90) % 3 * 1e9}, "b has the label 2e\\+09, out of range"),
    ({"loss": "multinomial", "b": np.full(90, np.nan)}, "b .* nan"),
    ({"loss": "multinomial", "b": np.ones(90)}, "b holds one class"),
    ({"loss": "multinomial", "b": B > 0, "sample_weight": B > 0}, "b holds one class"),
    ({"loss": "multinomial", "b": B > 0, "x0": np.zeros((800, 2))}, "x0 has shape .* 2 classes"),
    ({"loss": "multinomial", "b": B > 0, "offset": np.zeros((90, 3))}, "offset has 3 columns"),
    ({"offset": np.full(90, np.nan)}, "offset holds NaN"),
    ({"offset": np.zeros(3)}, "offset has 3 entries but A has 90 rows"),
    ({"bounds": (1, 2)}, "bounds must have lower <= 0 <= upper, but lower is 1"),
    ({"bounds": (-2, np.linspace(1, -1, 800))}, "bounds .* upper is .* for column 400"),
    ({"bounds": (np.nan, 1)}, "bounds .* lower is nan"),
    ({"bounds": (-1, np.ones(3))}, "bounds has 3 entries"),
    ({"bounds": [(-1, 1)] * 800}, "bounds must be a pair"),
    ({"bounds": 1}, "bounds must be a pair"),
    ({"standardize": "yes"}, "standardize must be True or False"),
    ({"tol": -1}, "tol must be non-negative"),
    ({"gap_tol": np.nan}, "gap_tol must be finite"),
    ({"max_iter": 1.5}, "max_iter must be an integer"),
    ({"fit_intercept": "no"}, "fit_intercept must be True or False"),
    ({"device": "gpu"}, "device must be"),
    ({"options": {}}, "options must be"),
    ({"callback": 3}, "callback must be callable"),
]


@pytest.mark.parametrize(("change", "message"), REFUSED)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tmap_gpu.solve(**{"A": A, "b": B, "gamma": GAMMA} | change)


@pytest.mark.parametrize("kind", ["C", "F", "csr"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize(
    "change",
    [
        {},
        {"gamma": 1e9},
        {"standardize": True},
        {"bounds": (0, 0)},
        {"loss": "multinomial", "b": np.arange(90) % 3},
        {"b": 0 * B},
        {"sample_weight": spoilt(np.ones(90), 5, 0)},
        {"penalty_weights": spoilt(np.ones(800), 7, np.inf)},
        {"penalty_weights": spoilt(np.ones(800), 7, 0), "fit_intercept": True},
        {"x0": np.ones(800), "options": tmap_gpu.Options.paper()},
    ],
)
def test_nan_is_found_wherever_it_hides(backend, kind, value, change):
    with pytest.raises(ValueError, match="A holds NaN or infinity in column 7"):
        backend.solve(**{"A": spoilt(A, (5, 7), value), "b": B, "gamma": GAMMA, "kind": kind} | change)


@pytest.mark.parametrize("change", [{"beta": 1.0}, {"c": 0}, {"max_direct": -1}, {"adaptive": 1}])
def test_bad_options(change):
    with pytest.raises((ValueError, TypeError), match=next(iter(change))):
        tmap_gpu.Options(**change)


def test_a_frame_of_text_is_refused():
    with pytest.raises((TypeError, ValueError), match="A holds text"):
        tmap_gpu.solve(pd.DataFrame({"word": ["1"] * 90}), B, GAMMA)


@pytest.mark.parametrize("library", ["torch", "jax.numpy"])
def test_real_tensors_on_the_host(library):
    module = importlib.import_module(library)
    matrix = module.asarray(A.astype(np.float32))
    if library == "torch":
        matrix.requires_grad_()
    result = tmap_gpu.solve(matrix, module.asarray(B.astype(np.float32)), GAMMA)
    assert_allclose(result.x, tmap_gpu.solve(A, B, GAMMA).x, atol=1e-4)
