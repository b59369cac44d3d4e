"""What all the problems of one call have in common, once checked."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..backend.arrays import Coefficients
from ..losses.base import Loss
from ..options import Options
from ..penalties.base import Penalty
from ..penalties.bounds import Bounds
from ..working_set.grouping import Grouping


class Settings(NamedTuple):
    loss: Loss
    penalty: Penalty
    fit_intercept: bool
    standardize: bool
    bounds: Bounds | None
    #: Of the answers.
    dtype: Any
    options: Options
    grouping: Grouping
    #: False if A's two products disagree, so that no gradient can be trusted.
    true_gradients: bool = True
    #: For every coordinate; None if they are all 1.
    l2_weights: Coefficients | None = None
    #: Whether a fit with no minimum is to say so by its status, under every loss.
    strict: bool = False

    @property
    def capped_least_squares(self) -> bool:
        """Then starts come from a stepwise search, and the iteration sees the penalty's envelope."""
        return self.penalty.capped and self.loss.quadratic

    @property
    def allow_first_order(self) -> bool:
        return self.loss.quadratic and self.options.adaptive and self.options.rescale and self.true_gradients

    @property
    def allow_proposals(self) -> bool:
        """Whether compiled kernels may propose points. They use all of these departures from the paper."""
        options = self.options
        departures = options.adaptive, options.rescale, options.face_corrections, options.max_direct
        return all(departures) and not self.penalty.has_smooth_part
