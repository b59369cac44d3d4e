"""What CG has needed so far, to weigh against a factorisation. A batch shares this, and hands it on."""

from __future__ import annotations

import math

from .lbfgs import LBFGS

# CG gets at least this many steps, which even an easy system takes.
FEWEST_STEPS = 8
# Several problems share an iteration's fixed cost, so what counts is that an exact step often finishes one.
# That is worth this many CG steps even on a well-conditioned system.
BATCH_STEPS = 20.0
# While this share of the free columns is parallel to another, CG needs at least this many steps. Fewer would
# spread the step over all of them.
MANY_PARALLEL, PARALLEL_STEPS = 0.3, 200.0
# A sample of the rows repays its cost over this many CG steps. It can miss the few rows that tell two columns
# apart, which is suspected if a step that projection leaves alone gains less than this share of rhs . p.
SAMPLING_STEPS, MISLED = 10, 0.25
# While each step shrinks the residual by this factor or more, it does so steadily enough to foresee the end.
STEADY_RATE = 0.5


class CGHistory:
    def __init__(self) -> None:
        #: The steps that CG last took, and whether in this round it then gave up.
        self._steps, self._gave_up = FEWEST_STEPS, False
        #: Steps since the residual last halved. They add up, so that many short solves lead to factoring too.
        self._since_progress = 0
        self.lbfgs = LBFGS()
        #: Whether many of the free columns, when last compared, were nearly parallel.
        self.many_parallel = False
        #: Whether a sample of the rows may have spoilt a step in this round.
        self._misled = False
        #: The factor by which a step shrank the residual in the last solve, on a device that measures it.
        self._rate = math.inf

    def restart(self) -> None:
        self._since_progress, self._misled, self._gave_up = 0, False, False

    def note_progress(self) -> None:
        self._since_progress = 0

    def note_cg(self, steps: int, *, gave_up: bool) -> None:
        self._since_progress += steps
        self._steps, self._gave_up = max(FEWEST_STEPS, self._since_progress), gave_up

    def note_outcome(self, rate: float, *, misled: bool) -> None:
        self._rate, self._misled = rate, self._misled or misled

    def note_parallels(self, share: float) -> None:
        self.many_parallel = bool(share >= MANY_PARALLEL)

    def foreseen_steps(self, forcing: float) -> int | None:
        """Those that will shrink the residual by this factor, or None if only tests can tell."""
        if not 0 < self._rate <= STEADY_RATE:
            return None
        return math.ceil(math.log(forcing) / math.log(self._rate))

    @property
    def wants_sample(self) -> bool:
        return self._steps >= SAMPLING_STEPS and not self._misled

    def expected_steps(self, in_batch: bool) -> float:
        recent = self._steps * (4 if self._gave_up else 1)
        return max(recent, BATCH_STEPS * in_batch, PARALLEL_STEPS * self.many_parallel)
