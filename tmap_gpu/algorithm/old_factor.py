"""The factor of an earlier iteration's system, as a preconditioner for CG on the host.

Near the solution the Hessian barely changes, and CG then costs less than a new factor.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..backend import Array, scatter


class OldFactor(NamedTuple):
    #: Its coordinates, as columns of A.
    names: Array
    solve: Callable[[Array], Array]

    def changes(self, names: Array) -> int:
        """How many coordinates have come or gone. Each may cost CG a step."""
        return len(names) + len(self.names) - 2 * int(self._find(names)[1].sum())

    def preconditioner(self, names: Array, mask: Array | None, diagonal: Array) -> Callable[[Array], Array]:
        """For one system on these coordinates. Those that are new get their diagonal entry alone."""
        slots, known = self._find(names)
        known = known if mask is None else known & mask[0]
        slots = slots[known]

        def apply(residual: Array) -> Array:
            out = residual / diagonal
            out[0, known] = self.solve(scatter(residual[0, known], slots, len(self.names)))[slots]
            return out

        return apply

    def _find(self, names: Array) -> tuple[Array, Array]:
        order = self.names.argsort()
        slots = order[self.names.searchsorted(names, sorter=order).clip(0, len(order) - 1)]
        return slots, self.names[slots] == names
