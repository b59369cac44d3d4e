"""The softmax and its cross-entropy, accurate near zero. Arrays are laid out as (problem, class, row).

`own` is 1 at each row's own class and 0 elsewhere, and `others` is 1 - own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backend import fetch_floats, largest, namespace
from ..backend.arrays import Array, DevicePerProblem, RowValues
from .logistic import Logistic

# A step that moves no difference of two logits further than this can neither overflow nor cancel.
SAFE_LOGITS = 10.0


class Softmax(NamedTuple):
    probabilities: Array
    #: For each row: the probability of a wrong class, and the loss.
    miss: Array
    value: RowValues

    @classmethod
    def of(cls, z: Array, own: Array, others: Array) -> Softmax:
        xp = namespace(z)
        powers = z - over_classes(z, own)
        top = powers.max(axis=1, keepdims=True)
        powers -= top
        xp.exp(powers, out=powers)
        wrong, right = over_classes(powers, others), xp.exp(-top)
        share = 1 / (wrong + right)
        powers *= share
        return cls(powers, wrong * share, (top + xp.log1p(wrong + (right - 1)))[:, 0])

    def shifted(self, step: Array, own: Array, others: Array) -> Softmax:
        """After a short step that is the same in every row. It takes no exponential for each row."""
        xp, step = namespace(step), step[:, None, :]
        probabilities = self.probabilities * xp.exp(step).transpose(0, 2, 1)
        probabilities /= probabilities.sum(axis=1, keepdims=True)
        miss = over_classes(probabilities, others)
        own = xp.broadcast_to(own, probabilities.shape)
        value = self.value + (xp.log1p(xp.expm1(step) @ self.probabilities) - step @ own)[:, 0]
        return Softmax(probabilities, miss, xp.where(miss[:, 0] < 0.5, -xp.log1p(-miss[:, 0]), value))

    def change(self, z: Array, dz: Array, own: Array) -> RowValues:
        """The change of each row's loss, accurate even when it is tiny."""
        xp, step = namespace(dz), dz - over_classes(dz, own)
        near = xp.log1p(over_classes(self.probabilities, xp.expm1(step)))[:, 0]
        if fetch_floats(largest(abs(step).reshape(-1)))[0] <= SAFE_LOGITS:
            return near
        far = Softmax.of(z + dz, own, 1 - own).value - self.value
        return xp.where(abs(step).max(axis=1) <= SAFE_LOGITS, near, far)

    def fenchel_gap(self, shrink: DevicePerProblem) -> RowValues:
        # All wrong classes shrink alike, so the divergence is that of the choice between right and wrong.
        return Logistic().fenchel_gap(-self.value - namespace(self.miss).log(self.miss[:, 0]), shrink, 1.0)


def over_classes(left: Array, right: Array) -> Array:
    """The sum of the products over the classes, which keeps that axis."""
    if type(left) is np.ndarray:
        return np.einsum("...km,...km->...m", left, right)[:, None, :]
    return (left * right).sum(axis=1, keepdims=True)
