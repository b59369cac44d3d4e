"""How the user's b and x, which may be complex or have several outputs, lie in the solver's real vectors.

Outputs follow one another, and a complex one has its real parts and then its imaginary parts.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..backend import Device, device_of, is_sparse, to_host
from ..backend.arrays import Array, Coefficients
from ..checks import containers
from .data import TaskVectors


class UserLayout(NamedTuple):
    #: That of the user's x.
    shape: tuple[int, ...]
    has_intercept: bool = False
    is_complex: bool = False
    #: On the host, what was taken off a complex A and b in place of an intercept: `ComplexMatrix.means`, and
    #: the means of b as (task, output and part).
    column_means: Array = None
    target_means: Array = None

    @property
    def size(self) -> int:
        """The solver's coordinates."""
        return math.prod(self.shape) * (1 + self.is_complex)

    def start(self, x0: Any, device: Device) -> Coefficients:
        """From the user's, checked."""
        shape, counted = self.shape, f"A has {self.shape[-1]} columns"
        x0 = (checks.numeric_array if self.is_complex else checks.real_array)(x0, "x0")
        if len(shape) > 1:
            counted = f"{counted} and there are {shape[0]} classes or targets"
            if x0.ndim > 1 and x0.shape != shape:
                raise ValueError(f"x0 has shape {x0.shape} but {counted}")
        x0 = device.put(x0).ravel() if len(shape) > 1 else device.put(x0)
        parts = (x0.real, x0.imag) if self.is_complex else (x0,)
        vectors = (
            checks.require_finite(checks.vector(p, "x0", math.prod(shape), counted, device), "x0")
            for p in parts
        )
        return device.xp.stack([v.reshape(-1, shape[-1]) for v in vectors], axis=1).reshape(1, -1)

    def starts(self, x0: Any, problems: int, device: Device) -> TaskVectors:
        """From the user's: one for all the problems, or flat rows that are made dense a few at a time."""
        rows, size = containers.unwrap(x0, "x0"), math.prod(self.shape)
        if is_sparse(rows) and rows.ndim == 2:
            rows = checks.well_formed(to_host(rows), "x0").tocsr(copy=True)
            values = rows.data
        else:
            rows = values = checks.numeric_array(rows.toarray() if is_sparse(rows) else rows, "x0")
        if not is_sparse(rows) and (rows.ndim < 2 or rows.shape == self.shape):
            one = self.start(rows, device)
            return lambda part: one.repeat(part.stop - part.start, axis=0)
        if rows.shape not in ((problems, size), (1, size)):
            raise ValueError(
                f"x0 has shape {rows.shape}, but must have a row for each problem, as in {(problems, size)}, "
                f"or be one start of shape {self.shape}"
            )
        if not self.is_complex:
            checks.require_real(values.dtype, "x0")
        with device_of(values).current():
            checks.require_finite(values, "x0")

        def vectors(part: slice) -> Coefficients:
            own = rows[part] if rows.shape[0] > 1 else rows
            own = device.put(own.toarray() if is_sparse(own) else own).reshape(-1, self.shape[-1])
            own = device.xp.stack([own.real, own.imag], axis=1) if self.is_complex else own
            own = own.astype(np.float64).reshape(-1, self.size)
            return own.repeat((part.stop - part.start) // len(own), axis=0)

        return vectors

    def solution(self, x: Array) -> Array:
        """One vector as the user gets it."""
        if not self.is_complex:
            return x.reshape(self.shape)
        parts = x.reshape(-1, 2, self.shape[-1])
        return (parts[:, 0] + 1j * parts[:, 1]).reshape(self.shape)

    def solutions(self, x: Any) -> Any:
        """The same for the rows of a SciPy array, which stay flat."""
        if not self.is_complex:
            return x
        real, imaginary = np.arange(self.size).reshape(-1, 2, self.shape[-1]).transpose(1, 0, 2)
        x = x[:, real.ravel()] + np.complex64(1j) * x[:, imaginary.ravel()]
        x.sort_indices()
        return x

    def intercepts(self, found: Array, x: Any) -> Array:
        """From the solver's intercepts and solutions on the host, which have a row for each problem."""
        problems, outputs = x.shape[0], self.shape[:-1]
        if self.column_means is not None:
            shifts = x.reshape(-1, 2 * self.shape[-1]) @ self.column_means.T
            found = self.target_means - shifts.reshape(problems, -1)
        elif not self.has_intercept:
            found = np.zeros((problems, math.prod(outputs) * (1 + self.is_complex)))
        found = np.array(found).reshape(problems, -1)
        found = found[:, 0::2] + 1j * found[:, 1::2] if self.is_complex else found
        return found.reshape(problems, *outputs)
