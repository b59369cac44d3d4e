"""What is known of the copies and the nearly parallel columns of A.

Finding either takes a pass over A. So each is first looked for in the working set, where that costs next to
nothing, and only data that has them pays for the pass, once.
"""

from __future__ import annotations

import math

import numpy as np

from ..backend import scatter, top
from ..backend.arrays import Array, Coefficients, Indices, Mask
from ..backend.batch import any_problem, batch_min
from ..models.linear import LinearModel
from ..models.tasks import Tasks
from ..penalties.bounds import Bounds
from ..working_set import collinear, copies
from ..working_set.base import WorkingSet
from ..working_set.copies import Copies
from ..working_set.sketch import sketch

# The strongest columns that are tested for being parallel. An operator pays a product for each.
STRONGEST, OPERATOR_STRONGEST = 16, 4
# A has parallel columns if those have this many parallel pairs for each column.
PAIR_SHARE = 0.25
# They are tested in the first round, and then in rounds this factor apart.
TEST_SPACING = 5
# With no more columns than this, face correction copes with any that are parallel.
FEW_COLUMNS = 64


class Redundancy:
    def __init__(self, working_set: WorkingSet, bounds: Bounds | None, copies: bool, parallels: bool) -> None:
        """The flags say what to look for."""
        self.working_set, self.matrix, self.bounds = working_set, working_set.matrix, bounds
        #: Whether the working set has gained columns since it was last searched for copies.
        self._grown = False
        self._seeks_copies, self._seen_ties = copies, False
        self._seeks_parallels = parallels and self.matrix.unrepeated.shape[1] > FEW_COLUMNS
        self._copies: Copies | None = None
        self._sketches: Array | None = None
        #: Some tasks; for each, every coordinate's representative, and where that is another coordinate.
        self._representatives: tuple[Tasks, tuple[Indices, Mask]] | None = None
        self._rounds, self._next_test = 0, 1.0

    @property
    def has_parallels(self) -> bool:
        return self._sketches is not None

    def note_joining(self, columns: Indices) -> None:
        self._grown |= len(columns) > 0

    def look_for_copies(self, model: LinearModel) -> bool:
        """Returns whether copies have just been found. A ridge needs them all, and then none are sought."""
        if not (self._seeks_copies and self._grown) or batch_min(model.l2) > 0:
            return False
        self._grown, working_set, eps = False, self.working_set, self.matrix.eps
        if not copies.has_ties(model.gradient[int(np.argmin(model.l2))], working_set.scaled_norm, eps):
            return False
        # Columns that are in use tie too, if they are of one length. That must not cost a search every round.
        if self._seen_ties or Copies.find(self._sketch(copies.PROBES, working_set.columns), eps):
            self._copies, self._seeks_copies = Copies.find(self._sketch(copies.PROBES), eps), False
        self._seen_ties = True
        return self._copies is not None

    def redundant_copies(self, model: LinearModel) -> Mask | None:
        """The coordinates whose representative can do their work. None if there are none."""
        if self._copies is None or batch_min(model.l2) > 0:
            return None
        device, working_set = self.matrix.device, self.working_set
        representatives, redundant = self._representatives_for(self._copies, model)
        if any_problem(model.l2 > 0):
            redundant = redundant & device.send(model.l2 == 0)
        if self.bounds is not None:
            lower, upper = self.bounds.at(working_set.index).scaled(working_set.inverse_scale)
            at_bound = (model.x != 0) & ((model.x <= lower) | (model.x >= upper))
            at_bound = scatter(at_bound, working_set.index, self.matrix.shape[1])
            redundant = redundant & ~at_bound[device.xp.arange(len(at_bound))[:, None], representatives]
        return redundant

    def merged(self, x: Coefficients, model: LinearModel, moving: Mask) -> Coefficients:
        """A whole x in the user's units, with its `moving` entries added to their representatives'."""
        assert self._copies is not None
        xp, length = self.matrix.device.xp, self.matrix.for_each_output(self._copies.length)
        targets = xp.broadcast_to(self._representatives_for(self._copies, model)[0], x.shape)
        out = x * ~moving
        moved = xp.where(moving & (x != 0), x * (length / length[targets]), 0.0)
        xp.add.at(out, (xp.arange(len(x))[:, None], targets), moved)
        return out

    def count_round(self) -> bool:
        """Returns whether this round should look for parallel columns: ever fewer rounds do."""
        self._rounds += 1
        if self._rounds < self._next_test or not self._seeks_parallels:
            return False
        self._next_test = TEST_SPACING * self._rounds if self.matrix.has_columns else math.inf
        return True

    def look_for_parallels(self, strengths: Array) -> None:
        """Test the columns of the working set that have the greatest of these strengths."""
        size = min(len(strengths), STRONGEST if self.matrix.has_columns else OPERATOR_STRONGEST)
        if not self._seeks_parallels or size < 2:
            return
        gram = self.working_set.sample_gram(top(strengths, size))
        if collinear.count_parallel_pairs(gram) >= PAIR_SHARE * size:
            self._sketches = collinear.unit_sketches(self._sketch(collinear.PROBES))
            self._seeks_parallels = False
            # A column is not parallel to itself in another output, so each output gets its own signs.
            signs = np.random.default_rng(0).choice([-1, 1], (self.matrix.outputs, collinear.PROBES))
            self._signs = self.matrix.device.put(signs, np.float32)

    def sketches(self, coordinates: Indices) -> Array:
        """With `has_parallels`: their unit sketches, along a new last axis."""
        assert self._sketches is not None
        n = len(self._sketches)
        return self._sketches[coordinates % n] * self._signs[coordinates // n]

    def _representatives_for(self, found: Copies, model: LinearModel) -> tuple[Indices, Mask]:
        if self._representatives is None or self._representatives[0] is not model.tasks:
            coordinates, n = self.matrix.device.xp.arange(self.matrix.shape[1]), len(found.length)
            weights, grouping = model.tasks.penalty_weights, self.working_set.grouping
            if grouping.stds is not None:
                weights = grouping.stds[None] * (1.0 if weights is None else weights[:, :n])
            # Every output has the weights and bounds of the first.
            columns = found.representatives(weights, self.bounds)
            chosen = self.matrix.for_each_output(columns) + coordinates // n * n
            self._representatives = model.tasks, (chosen, chosen != coordinates)
        return model.tasks.each(self._representatives[1], model.task)

    def _sketch(self, probes: int, columns: WorkingSet | None = None) -> Array:
        """Of these columns, or of all."""
        A, weights = self.matrix.unrepeated, self.working_set.weights
        return sketch(A if columns is None else columns, A, probes, weights, center=self.working_set.center)
