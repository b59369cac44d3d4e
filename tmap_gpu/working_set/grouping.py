"""Which coordinates of the whole problem form a group."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from ..backend import TINY, Device, Segments, fetch_floats, fused, largest, namespace
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Indices


class Grouping:
    """Groups of columns. Several outputs share each one if they are `joint`, and else have one each.

    In a list of coordinates those of a group stand together. If it is joint, they go column by column.
    """

    #: If not, each coordinate stands alone, and there are no labels, norms or members to ask for.
    grouped = joint = False
    #: Whether each group's columns are neighbours in A, and whether each group has one column.
    in_order = single_columns = True
    #: If the penalties act on x times the columns' standard deviations, those.
    stds: Array | None = None

    def __init__(
        self, labels: Indices | None, device: Device, outputs: int = 1, *, joint: bool = False
    ) -> None:
        """`labels` is on the host, and numbers the columns' groups from 0."""
        if labels is None:
            return
        order, n = np.argsort(labels, kind="stable"), len(labels)
        self.device, self.outputs, self.joint, self.grouped = device, outputs, joint, True
        self._per_output = int(labels.max()) + 1
        self.in_order, self.single_columns = bool((order == np.arange(n)).all()), self._per_output == n
        self._labels, self._order, self._sorted = (device.put(a) for a in (labels, order, labels[order]))
        self.segments = Segments.of(self._sorted)
        self._starts = self.segments.starts()
        self._leaders = self._order[self._starts]

    @property
    def count(self) -> int:
        return self._per_output * (1 if self.joint else self.outputs)

    @cached_property
    def error_growth(self) -> float:
        """The most that an error of 1 in each entry of a gradient can add to a group's norm."""
        if not self.grouped:
            return 1.0
        ones = self.device.xp.ones((1, self.outputs * len(self._labels)))
        return fetch_floats(largest(self.norms(ones, -1)))[0] or 1.0

    def standardised(self, stds: Array) -> Grouping:
        grouping = copy.copy(self)
        grouping.stds = stds
        return grouping

    def for_one_output(self) -> Grouping:
        grouping = copy.copy(self)
        grouping.outputs = 1
        return grouping

    def groups_of(self, coordinates: Indices) -> Indices:
        if self.outputs == 1:
            return self._labels[coordinates]
        n = len(self._labels)
        groups = self._labels[coordinates % n]
        return groups if self.joint else groups + coordinates // n * self._per_output

    def members(self, groups: Indices) -> Indices:
        """The coordinates of some groups, which may be named more than once."""
        xp, n = self.device.xp, len(self._labels)
        wanted = xp.zeros(self.count, dtype=bool)
        wanted[groups] = True
        places = xp.flatnonzero(wanted.reshape(-1, self._per_output).take(self._sorted, axis=1))
        if self.outputs == 1:
            return self._order[places]
        if self.joint:
            return (self._order[places][:, None] + xp.arange(0, self.outputs * n, n)).reshape(-1)
        return self._order[places % n] + places // n * n

    def whole_groups(self, coordinates: Indices) -> Indices:
        """The members of every group that has one of these coordinates."""
        return self.members(self.groups_of(coordinates)) if self.grouped else coordinates

    def per_group(self, values: Coefficients) -> Array:
        """From values that are the same throughout a group."""
        by_output = values.reshape(len(values), self.outputs, -1)[:, : 1 if self.joint else None]
        return by_output.take(self._leaders, axis=2).reshape(len(values), -1)

    def norms(self, values: Coefficients, exponent: int = 0) -> Array:
        """Of each group, with the values times the standard deviations to this exponent."""
        xp, problems, n = self.device.xp, len(values), len(self._labels)
        if exponent and self.stds is not None:
            factors = xp.where(self.stds > 0, self.stds**exponent, 0.0)
            values = (values.reshape(-1, n) * factors).reshape(problems, -1)
        squares, peak = _relative_squares(values)
        if self.joint and self.outputs > 1:
            squares = xp.ones((problems, 1, self.outputs)) @ squares.reshape(problems, self.outputs, n)
        squares = squares.reshape(-1, n)
        squares = squares if self.in_order else squares.take(self._order, axis=1)
        squares = squares if self.single_columns else self.segments.totals(squares, self._starts)
        return xp.sqrt(squares.reshape(problems, -1)) * peak

    def scaling(self, columns: Indices, norms: Array, ridge_norm: float | None) -> tuple[Array, ...]:
        """For whole groups of columns: `WorkingSet.scale`, `group_scale`, and the inverse of each.

        The columns of a group get a mean square of 1, unless `ridge_norm` is None.
        """
        stds = 1.0 if self.stds is None else self.stds[columns]
        return _scaling(Segments.of(self._labels[columns]), norms[None], stds, ridge_norm)


@fused
def _relative_squares(values: Coefficients) -> tuple[Coefficients, DevicePerProblem]:
    peak = largest(abs(values)) + TINY
    relative = values * (1 / peak)
    return relative * relative, peak


@fused
def _scaling(segments: Segments, norms: Array, stds: Array, ridge_norm: float | None) -> tuple[Array, ...]:
    xp, usable = namespace(norms), (norms > 0) & (stds > 0)
    lengths = xp.where(usable, norms / stds, 0.0)
    # Dividing by their sum keeps the squares within range.
    length = segments.sums(lengths)
    typical = length * segments.norms(lengths / length) / segments.sums(1.0 * usable) ** 0.5
    inverse = xp.where(length > 0, 1.0 if ridge_norm is None else xp.hypot(typical, ridge_norm), 0.0)
    scale = xp.where(length > 0, 1 / inverse, 0.0)
    return xp.where(usable, scale / stds, 0.0), xp.where(usable, inverse * stds, 0.0), scale, inverse
