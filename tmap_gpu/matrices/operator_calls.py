"""Calls of a user's operator: with the vectors that it expects, one at a time or as a matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import checks
from ..backend import Device, fetch_floats, safe_norm
from ..backend.arrays import Array
from ..backend.tensors import TensorOperator

NO_RMATVEC = "A is an operator without rmatvec: the solver needs products with the transpose too"
FOR_MATRICES = {"matvec": "matmat", "rmatvec": "rmatmat"}


class OperatorCalls:
    """The solver has batches of real vectors. A complex one is its real and then its imaginary part."""

    def __init__(self, operator: Any, home: Device, dtype: Any) -> None:
        """The operator lives on `home`, and gets arrays of this dtype."""
        self._operator, self._home, self._dtype = operator, home, np.dtype(dtype)
        self._is_complex = self._dtype.kind == "c"
        self._lengths = dict(zip(FOR_MATRICES, map(int, operator.shape), strict=True))
        self.shape = tuple((1 + self._is_complex) * length for length in self._lengths.values())
        self.eps = float(operator.eps if isinstance(operator, TensorOperator) else np.finfo(dtype).eps)
        self._takes_matrices: dict[str, bool] = {}
        #: The calls that have given a product.
        self.count = 0

    def products(self, method: str, vectors: Array) -> Array:
        """Those of "matvec" or "rmatvec" with a batch, on the home device."""
        with self._home.current():
            xp, given = self._home.xp, self._home.put(vectors)
            if self._is_complex:
                given = given[:, : given.shape[1] // 2] + 1j * given[:, given.shape[1] // 2 :]
            if len(given) > 1 and self._has_own(method, given.shape[1]):
                found = self._all_at_once(method, given)
            else:
                rows = [self._one(method, vector) for vector in given]
                found = rows[0][None] if len(rows) == 1 else xp.stack(rows)
            return xp.concatenate([found.real, found.imag], axis=1) if self._is_complex else found

    def _one(self, method: str, vector: Array) -> Array:
        try:
            result, length = self._call(method, vector), self._lengths[method]
        except NotImplementedError as error:
            if method == "matvec":
                raise
            raise TypeError(NO_RMATVEC) from error
        if result.shape not in ((length,), (length, 1)):
            raise ValueError(
                f"the result of A.{method} has shape {result.shape} but should have {length} entries"
            )
        return result.reshape(length)

    def _all_at_once(self, method: str, vectors: Array) -> Array:
        result, shape = self._call(FOR_MATRICES[method], vectors.T), (self._lengths[method], len(vectors))
        if result.shape != shape:
            raise ValueError(f"the result of A.{FOR_MATRICES[method]} has shape {result.shape}, not {shape}")
        return self._home.xp.ascontiguousarray(result.T)

    def _call(self, method: str, argument: Array) -> Array:
        """It copies both ways, in case the operator writes to its argument or reuses its result."""
        result = getattr(self._operator, method)(argument.astype(self._dtype, order="C"))
        self.count += argument.size > 0
        as_array = checks.numeric_array if self._is_complex else checks.real_array
        result = self._home.put(as_array(result, f"the result of A.{method}"))
        return result.astype(np.complex128 if self._is_complex else np.float64)

    def _has_own(self, method: str, length: int) -> bool:
        """Whether it has a method for matrices that is its own, and agrees with the one for vectors.

        SciPy and PyLops give every operator one that loops. SciPy's hands `matvec` columns of shape (n, 1),
        which many misread. Such a loop fails on a matrix with no columns, without calling `matvec` at all.
        """
        if method not in self._takes_matrices:
            xp = self._home.xp
            try:
                self._all_at_once(method, xp.zeros((0, length)))
                probes = xp.random.default_rng(0).standard_normal((2, length))
                probes = probes + 1j * probes[::-1] if self._is_complex else probes
                together, alone = self._all_at_once(method, probes)[1], self._one(method, probes[1])
                error, size = fetch_floats(safe_norm(abs(together - alone)), safe_norm(abs(alone)))
                self._takes_matrices[method] = error <= 100 * self.eps * size
            except Exception:  # Whatever it raises, `matvec` can do the work.
                self._takes_matrices[method] = False
        return self._takes_matrices[method]
