"""Sparse device matrices, with the interface of the oldest CuPy that we support."""

import numpy as np
import scipy.sparse

from .arrays import ndarray, unwrap, wrap
from .machine import STATE

PARTS = {
    "csr": ("data", "indices", "indptr"),
    "csc": ("data", "indices", "indptr"),
    "coo": ("data", "row", "col"),
}


class spmatrix:
    __array_ufunc__ = None

    def __init__(self, arg1, shape=None):
        if scipy.sparse.issparse(arg1):
            host = arg1.asformat(self.format).copy()
            STATE.upload(sum(getattr(host, part).nbytes for part in PARTS[self.format]))
        else:
            if not all(isinstance(part, ndarray) for part in arg1):
                raise ValueError("data, indices, and indptr must be 1-D cupy arrays")
            STATE.counts.waits += 1
            host = getattr(scipy.sparse, f"{self.format}_matrix")(unwrap(arg1), shape=shape)
        self._adopt(host)

    def _adopt(self, host):
        if host.dtype not in (np.bool_, np.float32, np.float64):
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")
        self._matrix = host
        for part in PARTS[self.format]:
            setattr(self, part, wrap(getattr(host, part)))
        return self

    @property
    def _host(self):
        unwrap(self.data)
        return self._matrix

    shape = property(lambda self: self._matrix.shape)
    dtype = property(lambda self: self._matrix.dtype)
    nnz = property(lambda self: self._matrix.nnz)
    T = property(lambda self: _from_host(self._matrix.T))

    @property
    def has_canonical_format(self):
        return self._host.has_canonical_format

    def sum_duplicates(self):
        if not self.has_canonical_format:
            STATE.counts.waits += 1
            self._host.sum_duplicates()
            self._adopt(self._host)

    def get(self):
        STATE.download(self.data.nbytes)
        return self._matrix.copy()

    def copy(self):
        return _from_host(self._host.copy())

    def astype(self, t, /):
        return _from_host(self._host.astype(t))

    def _convert(self, format):
        if format == self.format:
            return self
        self.sum_duplicates()
        return _from_host(self._host.asformat(format, copy=True))

    def tocsr(self):
        return self._convert("csr")

    def tocsc(self):
        return self._convert("csc")

    def tocoo(self):
        return self._convert("coo")

    def toarray(self):
        return wrap(self._host.toarray(order="C"))

    def __getitem__(self, key):
        if self.format == "coo":
            raise TypeError("'coo_matrix' object is not subscriptable")
        STATE.counts.waits += 1
        return _from_host(self._host[unwrap(key)].copy())

    def __matmul__(self, other):
        self.sum_duplicates()
        if np.result_type(self.dtype, other.dtype) != self.dtype:
            STATE.hidden_copy(self.nnz * other.dtype.itemsize)
        if isinstance(other, spmatrix):
            other.sum_duplicates()
            return _from_host((self._host @ other._host).tocsr())
        return wrap(self._host @ unwrap(other))


class csr_matrix(spmatrix):
    format = "csr"


class csc_matrix(spmatrix):
    format = "csc"


class coo_matrix(spmatrix):
    format = "coo"


def _from_host(host):
    kind = {"csr": csr_matrix, "csc": csc_matrix, "coo": coo_matrix}[host.format]
    return kind.__new__(kind)._adopt(host)


def issparse(x):
    return isinstance(x, spmatrix)


def hstack(blocks, format=None):
    return _from_host(scipy.sparse.hstack([block._host for block in blocks], format=format))
