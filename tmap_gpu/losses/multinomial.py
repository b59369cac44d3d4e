"""The multinomial loss. Its arrays are laid out as (problem, class, row)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, count, device_of, fetch, largest, namespace, read, to_host
from ..checks.caller import caller
from .base import Loss
from .logistic import Logistic

# A step that moves no difference of two logits further than this is short.
SHORT_STEP = 10.0


class Softmax(NamedTuple):
    probabilities: Array
    #: For each row: the chance of a wrong class, and the loss. Both keep their accuracy near zero.
    miss: Array
    value: Array


class Multinomial(Loss):
    mean = True

    def __init__(self, classes: int = 0) -> None:
        self.classes = classes

    @classmethod
    def for_labels(cls, b: Array) -> Multinomial:
        """The loss with as many classes as b's labels need."""
        name = caller().targets
        with device_of(b).current():
            labels = to_host(namespace(b).unique(b)).astype(np.float64)
        if len(wrong := labels[~(np.isfinite(labels) & (labels >= 0) & (labels == labels.round()))]):
            raise ValueError(
                f"{name} must hold class numbers from 0 for the multinomial loss, but holds {wrong[0]:g}"
            )
        if len(labels) > 1 and labels.max() >= 2 * len(labels):
            raise ValueError(
                f"{name} has the label {labels.max():g}, out of range for its {len(labels)} classes: "
                "number them from 0, as numpy.unique does with return_inverse"
            )
        if len(labels) < 2:
            raise ValueError(
                f"{name} holds one class or none; the multinomial loss needs at least two classes"
            )
        return cls(int(labels.max()) + 1)

    def prepared(self, b: Array, active: Array | None, *, intercept: bool) -> tuple[Any, Array]:
        """b becomes 1 at each row's own class, and 0 elsewhere."""
        own = b[:, None, :] == namespace(b).arange(self.classes)[:, None]
        counted = own if active is None or active is True else own & active[:, None, :]
        if np.min(*fetch(count(count(counted)[:, :, 0] > 0))) < 2:
            raise ValueError(
                f"{caller().targets} holds one class among the rows with weight; "
                "the multinomial loss needs at least two classes"
            )
        return self, own.astype(np.float64)

    def softmax(self, z: Array, own: Array, others: Array) -> Softmax:
        """`others` is 1 - own."""
        xp = namespace(z)
        powers = z - over_classes(z, own)
        top = powers.max(axis=1, keepdims=True)
        powers -= top
        xp.exp(powers, out=powers)
        wrong, right = over_classes(powers, others), xp.exp(-top)
        share = 1 / (wrong + right)
        powers *= share
        return Softmax(powers, wrong * share, (top + xp.log1p(wrong + (right - 1)))[:, 0])

    def tilted(self, here: Softmax, step: Array, own: Array, others: Array) -> Softmax:
        """The softmax after a short step that is the same in every row."""
        xp, step = namespace(step), step[:, None, :]
        probabilities = here.probabilities * xp.exp(step).transpose(0, 2, 1)
        probabilities /= probabilities.sum(axis=1, keepdims=True)
        miss = over_classes(probabilities, others)
        value = (
            here.value
            + (
                xp.log1p(xp.expm1(step) @ here.probabilities)
                - step @ xp.broadcast_to(own, probabilities.shape)
            )[:, 0]
        )
        return Softmax(probabilities, miss, xp.where(miss[:, 0] < 0.5, -xp.log1p(-miss[:, 0]), value))

    def change(self, here: Softmax, z: Array, dz: Array, own: Array) -> Array:
        """The change of each row's loss, accurate even when it is tiny."""
        xp, step = namespace(dz), dz - over_classes(dz, own)
        near = xp.log1p(over_classes(here.probabilities, xp.expm1(step)))[:, 0]
        if read(largest(abs(step).reshape(-1)))[0] <= SHORT_STEP:
            return near
        # A long step would overflow or cancel above, and is safe to subtract.
        far = self.softmax(z + dz, own, 1 - own).value - here.value
        return xp.where(abs(step).max(axis=1) <= SHORT_STEP, near, far)

    def fenchel_gap(self, here: Softmax, shrink: Array) -> Array:
        # All wrong classes shrink alike, so the divergence is that of the choice between right and wrong.
        return Logistic().fenchel_gap(-here.value - namespace(here.miss).log(here.miss[:, 0]), shrink, 1.0)


def over_classes(left: Array, right: Array) -> Array:
    """The sum of the products over the classes, which keeps that axis."""
    if type(left) is np.ndarray:
        return np.einsum("...km,...km->...m", left, right)[:, None, :]
    return (left * right).sum(axis=1, keepdims=True)
