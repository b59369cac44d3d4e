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
    if not term.penalty.concave:
        return term.smooth_part(free.orthant.x).curvature
    if (diagonal := hessian.diagonal()) is None:
        diagonal = device_of(free.rhs).send(here.progress.curvature)
    return _secant(term, free.orthant.x, free.rhs, diagonal)


def is_least_squares(hessian: Hessian) -> bool:
    """Under least squares, an indefinite system is left to CG, whose products are cheap there."""
    return not isinstance(hessian, ColumnHessian) or hessian.curvature.fit.loss.quadratic


@fused
def _secant(term: PenaltyTerm, x: Coefficients, rhs: Coefficients, diagonal: Coefficients) -> Coefficients:
    """The curvature, or its mean on the way if a coordinate alone would go on to where the penalty is flat.

    So the diagonal stays positive, and near a strict minimum the system is Newton's.
    """
    xp, (_, derivative, curvature) = namespace(x), term.smooth_part(x)
    slope = xp.maximum(term.threshold - abs(derivative), 0.0)
    return xp.maximum(curvature, -diagonal * (slope / (slope + abs(rhs) + TINY)))
