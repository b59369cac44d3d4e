"""What `solve_path` and `solve_many` return. Users pickle these, so each goes by its name in `tmap_gpu`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from . import checks
from .backend import CPU, Device, all_entries, choose_device, namespace, slices, working_on
from .backend.arrays import Array
from .matrices.base import Matrix
from .matrices.placement import place, recognise
from .result import Status


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PathResult:
    """The outcome of `solve_path`: entry i of each field belongs to ``gammas[i]``. All are on the host.

    Attributes
    ----------
    gammas
        In the order given, or falling if the grid is the default one.
    x
        A SciPy CSR array with one solution per row. ``path.x[[i]].toarray()[0]`` is solution i.
        With several outputs a row is ``x.ravel()``.
    intercept, objective, residual, duality_gap, n_iter, status
        As in `Result`. A gap is NaN where there is no dual point.
    n_passes, device
        As in `Result`, for the whole path.
    stds
        A CSR array of shape (1, n) with the standard deviation of each column that a path uses. None for a
        batch, an operator, a complex A, or a path stored before 0.4.
    """

    gammas: Array
    x: Array
    intercept: Array
    objective: Array
    residual: Array
    duality_gap: Array
    n_iter: Array
    status: tuple[Status, ...]
    n_passes: int
    device: str
    stds: Array | None = None

    @property
    def converged(self) -> bool:
        """Whether every point converged."""
        return all(status is Status.CONVERGED for status in self.status)

    def predict(self, A: Any, *, offset: Any = None) -> Array:
        """``A @ x + intercept + offset``, with a row for each solution, in float64 and where A lives.

        A may be anything that `solve` takes. With T classes or targets the shape is (solutions, m, T).
        `offset` is laid out as it is in the call that gave this result.

        Examples
        --------
        >>> import tmap_gpu
        >>> tmap_gpu.solve_path([[1.0]], [4.0], [3.0, 1.0]).predict([[1.0], [2.0]]).round(6)
        array([[1., 2.],
               [3., 6.]])
        """
        source, outputs = recognise(A, self.x.data), self.intercept.shape[1:]
        (m, n), x = source.shape, self.x.astype(np.result_type(self.x.dtype, np.float64))
        if n * math.prod(outputs) != x.shape[1]:
            raise ValueError(f"A has {n} columns, but the solutions have {x.shape[1] // math.prod(outputs)}")
        if source.kind == "operator":
            # It cannot say where it lives, so it is taken to be where the solve was.
            source = replace(source, home=choose_device(self.device, CPU))
        with working_on(device := source.home, source):
            shifts = self._offset(offset, m, device)
            matrix, parts = place(source, device, np.finfo(self.x.dtype).dtype), []
            for part in slices(x.shape[0], device.batch_entries // x.shape[1]):
                rows = device.put(x[part].toarray().reshape(-1, n))
                parts.append(_products(matrix, rows, complex_matrix=source.dtype.kind == "c"))
            z = device.xp.concatenate(parts).reshape(-1, *outputs, m) + device.put(self.intercept)[..., None]
            if not all_entries(device.xp.isfinite(z)):
                raise ValueError("A holds NaN or infinity, or values whose products overflow")
            return (z + shifts).swapaxes(1, -1)

    def _offset(self, offset: Any, m: int, device: Device) -> Array:
        """Checked, with the rows along its last axis."""
        offset = device.put(checks.numeric_array(0.0 if offset is None else offset, "offset"))
        columns = self.intercept.shape[1:] or self.intercept.shape * isinstance(self, BatchResult)
        if offset.shape not in ((), (m,), (m, 1), (m, *columns)):
            raise ValueError(
                f"offset has shape {offset.shape}, but must be a number or of shape {(m, *columns)}"
            )
        return checks.require_finite(offset, "offset").T

    def __repr__(self) -> str:
        return (
            f"PathResult({len(self.gammas)} gammas from {self.gammas[0]:.3g} to {self.gammas[-1]:.3g}, "
            f"converged={self.converged}, device={self.device!r})"
        )


class BatchResult(PathResult):
    """The outcome of `solve_many`, with the fields of `PathResult`: entry k of each belongs to problem k."""

    def __repr__(self) -> str:
        return f"BatchResult({len(self.gammas)} problems, converged={self.converged}, device={self.device!r})"


def _products(matrix: Matrix, x: Array, *, complex_matrix: bool) -> Array:
    """With each row of x, which may be complex."""
    if complex_matrix:
        real, imaginary = namespace(x).split(matrix.matvec(namespace(x).hstack([x.real, x.imag])), 2, axis=1)
        return real + 1j * imaginary
    z = matrix.matvec(x.real.copy())
    return z + 1j * matrix.matvec(x.imag.copy()) if x.dtype.kind == "c" else z


PathResult.__module__ = BatchResult.__module__ = "tmap_gpu"
