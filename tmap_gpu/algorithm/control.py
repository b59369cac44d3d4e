"""What each iteration teaches the next: the damping, the accuracy of CG, and how many coordinates enter."""

from __future__ import annotations

import math

from ..options import Options

# Factors on the damping constant after a full step that could do with less, after any other full
# step, and after a shortened one.
RELAX, EASE, TIGHTEN = 0.3, 0.8, 10.0
# An undamped step gains half of rhs . p, and one ruled by damping all of it. This divides the two.
HELD_BACK = 0.625
# A step that was not projected and gains this share shows that the quadratic model can be trusted.
TRUSTED = 0.49
# After this many iterations without halving the residual, CG stops taking short cuts.
PATIENCE = 10
# The lower end is the rounding error of a Gram matrix with a unit diagonal.
DAMPING_RANGE = (1e-14, 1e4)
# The relative accuracy of CG. Its products may be float32, which sets the lower end.
FORCING_RANGE = (1e-6, 0.1)
# At least this many coordinates may enter in one iteration.
FEWEST_ENTERING = 10
# Even an easy system takes about this many CG steps.
FEWEST_STEPS = 8


class Control:
    def __init__(self, options: Options) -> None:
        self.options = options
        self.c = options.c
        #: What CG is expected to need for the next system, to weigh against a factorisation.
        self.expected_steps: float = FEWEST_STEPS
        #: Whether the last step was a full one that needed no correction.
        self._clean = True
        #: Whether progress has been so slow that CG should solve fully and correct faces at any cost.
        self.struggling = False
        self.restart()

    def restart(self) -> None:
        """Forget the rate of convergence, because gamma or the working set has changed."""
        self._residual = self._milestone = math.inf
        self._rate, self._fruitless, self._slow = 1.0, 0, 0

    def observe(self, residual: float) -> None:
        """Note the residual at the start of an iteration."""
        self._rate = min(residual / self._residual, 1.0) if self._residual < math.inf else 1.0
        self._residual = residual
        self._slow += 1
        if residual < 0.5 * self._milestone:
            self._milestone, self._fruitless, self._slow = residual, 0, 0
        self.struggling |= self._slow >= PATIENCE

    def forcing(self, shortfall: float) -> float:
        """The relative accuracy for CG: beyond the last iteration's gain, but not beyond the goal."""
        if not self.options.adaptive:
            return self.options.tau
        return min(FORCING_RANGE[1], max(0.9 * self._rate**2, 0.5 / max(shortfall, 1.0), FORCING_RANGE[0]))

    def entry_limit(self, nonzeros: int, rank: int) -> int:
        """Near and beyond the rank of the Hessian, the Newton step says little of most that enter."""
        room = rank - nonzeros
        return max(FEWEST_ENTERING, min(nonzeros // 2, room // 3), room // 4 if self._clean else 0)

    def note_cg(self, steps: int, *, gave_up: bool) -> None:
        """Steps since the residual last halved count too, so many short solves also lead to factoring."""
        self._fruitless += steps
        self.expected_steps = max(FEWEST_STEPS, self._fruitless) * (4 if gave_up else 1)

    def note_step(self, length: float, share: float, *, direct: bool, corrected: bool, clipped: bool) -> None:
        """`share` is the decrease over rhs . p."""
        if self.options.adaptive:
            relax = direct or share > (HELD_BACK if clipped else TRUSTED)
            factor = TIGHTEN if length < 1 else (RELAX if relax else EASE)
            self.c = min(max(self.c * factor, DAMPING_RANGE[0]), DAMPING_RANGE[1])
            self._clean = not corrected and length == 1
