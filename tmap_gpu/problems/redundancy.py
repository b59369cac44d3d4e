"""What is known of the copies and the nearly parallel columns of A.

Finding either takes a pass over A. So each is first looked for in the working set, where that costs next to
nothing, and only data that has them pays for the pass, once.
"""

from __future__ import annotations

import math

import numpy as np

from ..backend import Array, scatter, top
from ..backend.batch import anywhere, batch_min
from ..models.linear import LinearModel
from ..models.tasks import Tasks
from ..penalties.term import Bounds, scaled_bounds
from ..working_set import copies, parallel
from ..working_set.base import WorkingSet
from ..working_set.sketch import sketch

# The strongest columns that are tested for being parallel. An operator pays a product for each.
SAMPLE, OPERATOR_SAMPLE = 16, 4
# A has parallel columns if that sample has this many parallel pairs for each column.
PAIR_SHARE = 0.25
# Samples are taken in the first round, and then in rounds this factor apart.
SAMPLE_SPACING = 5
# With no more columns than this, face correction copes with any that are parallel.
FEW_COLUMNS = 64


class Redundancy:
    tasks: Tasks

    def __init__(self, working_set: WorkingSet, bounds: Bounds | None, *, wanted: bool) -> None:
        self.working_set, self.matrix, self.bounds = working_set, working_set.matrix, bounds
        self.copies: copies.Copies | None = None
        #: For each task: the leader of each coordinate, and where that is another one.
        self._leaders: tuple[Array, Array] | None = None
        #: Whether the working set has gained columns since it was last searched for copies.
        self.grown = False
        self._seeks_copies, self._seen_ties = wanted, False
        self._seeks_parallels = wanted and self.matrix.unrepeated.shape[1] > FEW_COLUMNS
        self._directions: Array | None = None
        self._rounds, self._next_sample = 0, 1.0

    @property
    def has_parallels(self) -> bool:
        return self._directions is not None

    def begin(self, tasks: Tasks) -> None:
        self.tasks, self._leaders = tasks, None

    def look_for_copies(self, model: LinearModel) -> bool:
        """Returns whether copies have just been found. A ridge needs them all, and then none are sought."""
        if not (self._seeks_copies and self.grown) or batch_min(model.l2) > 0:
            return False
        self.grown, working_set, eps = False, self.working_set, self.matrix.eps
        if not copies.has_ties(model.gradient[int(np.argmin(model.l2))], working_set.unit_norm, eps):
            return False
        # Columns that are in use tie too, if they are of one length. That must not cost a search every round.
        if self._seen_ties or copies.Copies.find(working_set.sketch(copies.PROBES), eps):
            self.copies, self._seeks_copies = copies.Copies.find(self._sketch(copies.PROBES), eps), False
        self._seen_ties = True
        return self.copies is not None

    def spare_copies(self, model: LinearModel) -> Array | None:
        """For each problem, the coordinates whose leader can do their work. None if there are none."""
        if self.copies is None or batch_min(model.l2) > 0:
            return None
        device, working_set, (leaders, spare) = (
            self.matrix.device,
            self.working_set,
            self._leaders_for(model.task),
        )
        if anywhere(model.l2 > 0):
            spare = spare & device.send(model.l2 == 0)
        if self.bounds is not None:
            lower, upper = scaled_bounds(self.bounds.at(working_set.index), working_set.inverse)
            full = (model.x != 0) & ((model.x <= lower) | (model.x >= upper))
            full = scatter(full, working_set.index, self.matrix.shape[1])
            spare = spare & ~full[device.xp.arange(len(full))[:, None], leaders]
        return spare

    def merged(self, x: Array, task: Array, moving: Array) -> Array:
        """Rows of x in the user's units, with the entries that are `moving` added to their leaders'."""
        assert self.copies is not None
        xp, length = self.matrix.device.xp, self.matrix.for_each_output(self.copies.length)
        leaders, out = xp.broadcast_to(self._leaders_for(task)[0], x.shape), x * ~moving
        moved = xp.where(moving & (x != 0), x * (length / length[leaders]), 0.0)
        xp.add.at(out, (xp.arange(len(x))[:, None], leaders), moved)
        return out

    def wants_sample(self) -> bool:
        """Count a round, and say if it should look for parallel columns: ever fewer rounds do."""
        self._rounds += 1
        if self._rounds < self._next_sample or not self._seeks_parallels:
            return False
        self._next_sample = SAMPLE_SPACING * self._rounds if self.matrix.has_columns else math.inf
        return True

    def look_for_parallels(self, strengths: Array) -> None:
        """Test the columns of the working set that have the greatest of these strengths."""
        size = min(len(strengths), SAMPLE if self.matrix.has_columns else OPERATOR_SAMPLE)
        if not self._seeks_parallels or size < 2:
            return
        if (
            parallel.count_parallel_pairs(self.working_set.sample_gram(top(strengths, size)))
            >= PAIR_SHARE * size
        ):
            self._directions, self._seeks_parallels = (
                parallel.directions(self._sketch(parallel.PROBES)),
                False,
            )

    def directions(self, columns: Array) -> Array:
        """Those of some columns, along a new last axis."""
        assert self._directions is not None
        if self.matrix.outputs == 1:
            return self._directions[columns]
        # A column is not parallel to itself in another class, so each class turns the directions in its own
        # way.
        n, shape = len(self._directions), (self.matrix.outputs, parallel.PROBES)
        signs = self.matrix.device.put(np.random.default_rng(0).choice([-1, 1], shape), np.float32)
        return self._directions[columns % n] * signs[columns // n]

    def _leaders_for(self, task: Array) -> tuple[Array, Array]:
        assert self.copies is not None
        if self._leaders is None:
            xp, n, weights = (
                self.matrix.device.xp,
                self.matrix.unrepeated.shape[1],
                self.tasks.penalty_weights,
            )
            # Every class has the weights and bounds of the first.
            found = self.copies.leaders(weights, self.bounds)
            if self.matrix.outputs > 1:
                found = xp.concatenate([found + k * n for k in range(self.matrix.outputs)], axis=1)
            self._leaders = found, found != xp.arange(self.matrix.shape[1])
        return self.tasks.each(self._leaders, task)

    def _sketch(self, probes: int) -> Array:
        unrepeated, working_set = self.matrix.unrepeated, self.working_set
        return sketch(
            unrepeated.rmatvec,
            unrepeated.device,
            unrepeated.shape[0],
            probes,
            working_set.weights,
            center=working_set.center,
        )
