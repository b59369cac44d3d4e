"""Running sums and maxima along each vector, in linear time and with no loop over the entries."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .arrays import Array
from .device import namespace


def running_sums(values: Array, decay: Array | None = None, *, backwards: bool = False) -> Array:
    """On the way between entries i and i + 1, in either direction, the sum is multiplied by decay[i]."""
    if backwards:
        return running_sums(values[:, ::-1], None if decay is None else decay[:, ::-1])[:, ::-1]
    if decay is None:
        return values.cumsum(axis=1)
    factors = namespace(decay).concatenate([decay[:, :1], decay], axis=1)
    return _scan(values, factors, lambda earlier, factor, later: earlier * factor + later)


def running_maxima(values: Array) -> Array:
    if (xp := namespace(values)) is np:
        return np.maximum.accumulate(values, axis=1)
    return _scan(values, xp.ones((1, values.shape[1])), lambda earlier, _, later: xp.maximum(earlier, later))


def _scan(values: Array, factors: Array, combine: Callable[..., Array]) -> Array:
    """out[i] = combine(out[i - 1], factors[i], values[i]), from the same for half as many pairs."""
    if (length := values.shape[1]) == 1:
        return values
    first, second, out = slice(0, length - 1, 2), slice(1, None, 2), values.copy()
    pairs = combine(values[:, first], factors[:, second], values[:, second])
    out[:, second] = _scan(pairs, factors[:, first] * factors[:, second], combine)
    out[:, 2::2] = combine(out[:, 1:-1:2], factors[:, 2::2], values[:, 2::2])
    return out
