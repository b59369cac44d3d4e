"""Sparse matrices on the host, in every form that SciPy allows and in some that it should not."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import tmap_gpu
from tmap_gpu.estimators import Lasso, LassoCV
from tmap_gpu.matrices.base import Columns
from tmap_gpu.matrices.compiled import sparse_matrix

from .. import optional, oracle, reference

da = optional.module("dask.array")


def untidy(A, form, index=np.int32):
    """Read-only, with every entry split in two and each line's indices shuffled."""
    matrix = sp.coo_matrix(A).asformat(form)
    lines = np.arange(len(matrix.indptr) - 1).repeat(2 * np.diff(matrix.indptr))
    order = np.lexsort((np.random.default_rng(0).random(len(lines)), lines))
    matrix.data, matrix.indices = (
        (matrix.data / 2).repeat(2)[order],
        matrix.indices.repeat(2)[order].astype(index),
    )
    matrix.indptr = 2 * matrix.indptr.astype(index)
    for array in (matrix.data, matrix.indices, matrix.indptr):
        array.flags.writeable = False
    return matrix


FORMS = {
    "csr": sp.csr_matrix,
    "csc": sp.csc_array,
    "coo": sp.coo_matrix,
    "untidy csr": lambda A: untidy(A, "csr"),
    "untidy csr, int64": lambda A: untidy(A, "csr", np.int64),
    "untidy csc, int64": lambda A: untidy(A, "csc", np.int64),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_every_form_gives_the_dense_answer(three_threads, form, dtype, loss):
    A, b, gamma = reference.problem(600, 300, loss, density=0.05)
    A[:, 0], A[:150], A[:, 7] = A[:, 0] + 1e4, A[:150] * (np.arange(300) == 0), 0
    A, settings = A.astype(dtype), {"loss": loss, "fit_intercept": True, "sample_weight": np.arange(600) % 3}
    given = FORMS[form](A)
    found = tmap_gpu.solve(given, b, gamma, **settings)
    assert_allclose(found.x, tmap_gpu.solve(A, b, gamma, **settings).x, atol=1e-7)
    assert_array_equal(given.toarray(), A)


@pytest.mark.parametrize("form", FORMS)
def test_a_standardised_path_is_optimal(three_threads, form):
    A, b, _ = reference.problem(300, 600, density=0.03)
    settings = {"fit_intercept": True, "standardize": True}
    path = tmap_gpu.solve_path(FORMS[form](A), b, min_ratio=0.05, **settings)
    for k in range(1, 100, 14):
        x = path.x[[k]].toarray()[0]
        assert not oracle.wrong_coordinates(A, b, path.gammas[k], x, path.intercept[k], **settings)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("density", [0.005, 0.3])
def test_a_working_set_matches_dense_algebra(three_threads, form, density):
    rng, A = np.random.default_rng(1), reference.design(3000, 200, density=density)
    matrix = sparse_matrix(FORMS[form](A))
    for size in (150, 120):
        index = rng.permutation(200)[:size]
        cut, (center, scale), weights = matrix.restrict(index), rng.random((2, size)), rng.random((9, 3000))
        columns, B = Columns(None, center / 100, scale), (A[:, index] - center / 100) * scale
        assert_allclose(cut.squares(columns, weights), weights @ B**2)
        assert_allclose(cut.gram(columns, weights[0], 30), B.T[30:] * weights[0] @ B, atol=1e-10)
        v, some = rng.standard_normal((9, size // 2)), A[:, index[::2]]
        product, _ = cut.narrow(np.arange(0, size, 2)).normal_product(v, weights, None)
        assert_allclose(product, (v @ some.T * weights) @ some, atol=1e-10)


def spoilt(form, field, change):
    matrix = sp.coo_matrix(np.ones((6, 4))).asformat(form)
    setattr(matrix, field, change(getattr(matrix, field)))
    return matrix


MALFORMED = [
    *(
        (form, *fault)
        for form in ("csr", "csc", "bsr")
        for fault in [
            ("indices", lambda a: a + 10**9),
            ("indices", lambda a: a - 1),
            ("indices", lambda a: a[:-1]),
            ("data", lambda a: a[:-1]),
            ("indptr", lambda a: a[::-1]),
            ("indptr", lambda a: a[:-1]),
            ("indptr", lambda a: a * 1000),
        ]
    ),
    ("coo", "row", lambda a: a + 1),
    ("coo", "col", lambda a: -a),
]


@pytest.mark.parametrize(("form", "field", "change"), MALFORMED)
def test_a_malformed_matrix_is_refused(form, field, change):
    A, b = spoilt(form, field, change), np.arange(6.0)
    with pytest.raises(ValueError, match="A is a malformed sparse matrix"):
        tmap_gpu.solve(A, b, 0.1)
    for call in (lambda: LassoCV(cv=2).fit(A, b), lambda: Lasso().fit(np.eye(6, 4), b).predict(A)):
        with pytest.raises(ValueError, match="X is a malformed sparse matrix"):
            call()


def test_a_malformed_chunk_is_refused():
    A = da.ones((6, 4)).map_blocks(lambda _: spoilt(*MALFORMED[0]), meta=np.empty((0, 0)))
    with pytest.raises(ValueError, match="a chunk of A is a malformed"):
        tmap_gpu.solve(A, np.arange(6.0), 0.1)


@pytest.mark.parametrize("form", [sp.csr_matrix, sp.csc_matrix])
@pytest.mark.parametrize("flaw", ["duplicates", "unsorted", "zeros"])
def test_scipy_may_tidy_a_matrix_during_the_solve(form, flaw):
    dense, b, gamma = reference.problem(300, 2000, fraction=0.02, density=0.05)
    A = form(dense)
    if flaw == "duplicates":
        A = form((A.data.repeat(2) / 2, A.indices.repeat(2), 2 * A.indptr), A.shape)
    elif flaw == "unsorted":
        order = np.concatenate([np.arange(*ends)[::-1] for ends in pairwise(A.indptr)])
        A = form((A.data[order], A.indices[order], A.indptr), A.shape)
    else:
        A.data[::3] = 0
    dense = A.toarray()
    result = tmap_gpu.solve(A, b, gamma, callback=lambda _: A.sum_duplicates() or A.eliminate_zeros())
    assert result.converged and reference.relative_gap(dense, b, gamma, result.x) <= 1e-8
