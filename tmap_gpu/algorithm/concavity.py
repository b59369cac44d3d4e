"""The curvature of a penalty's smooth part in the Newton system, where it may be negative."""

from __future__ import annotations

from ..backend import TINY, device_of, fused, namespace
from ..backend.arrays import Coefficients
from ..models.base import Hessian
from ..models.hessians import ColumnHessian
from ..penalties.term import PenaltyTerm
from .iterate import Iterate
from .newton import FreeSet


def smooth_curvature(hessian: Hessian, here: Iterate, free: FreeSet) -> Coefficients:
    """On the free set. It may make the system indefinite."""
    term = here.point.term.pick(free.subset)
    if (diagonal := hessian.diagonal()) is None:
        diagonal = device_of(free.rhs).send(here.progress.curvature)
    return _secant(term, free.orthant.x, free.rhs, diagonal)


def is_least_squares(hessian: Hessian) -> bool:
    """Under least squares, an indefinite system is left to CG, whose products are cheap there."""
    return not isinstance(hessian, ColumnHessian) or hessian.curvature.fit.loss.quadratic


@fused
def _secant(term: PenaltyTerm, x: Coefficients, rhs: Coefficients, diagonal: Coefficients) -> Coefficients:
    """The curvature, but not so negative that a coordinate's own step would use up the penalty's slope.

    So the diagonal stays positive, and near a strict minimum the system is Newton's.
    """
    xp, (_, derivative, curvature) = namespace(x), term.smooth_part(x)
    slope = xp.maximum(term.threshold - abs(derivative), 0.0)
    return xp.maximum(curvature, -diagonal * (slope / (slope + abs(rhs) + TINY)))
