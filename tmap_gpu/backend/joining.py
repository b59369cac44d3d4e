"""Appending to several vectors at once, as a growing working set does. CuPy would launch twice for each."""

from __future__ import annotations

import sys
from functools import cache
from typing import Any

import numpy as np

from .arrays import Array
from .device import namespace
from .launchers import NULL
from .tracing import THREADS

MOST_PAIRS = 4


def source() -> str:
    return f"""
typedef unsigned long long word;
extern "C" __global__ void tmap_join(long long n_first, long long n_second,
    {", ".join(f"const word *first{k}, const word *second{k}, word *out{k}" for k in range(MOST_PAIRS))}) {{
  const long long i = blockIdx.x * (long long)blockDim.x + threadIdx.x;
  if (i >= n_first + n_second) return;
#define JOIN(k) if (out##k) out##k[i] = i < n_first ? first##k[i] : second##k ? second##k[i - n_first] : 0;
  {" ".join(f"JOIN({k})" for k in range(MOST_PAIRS))}
}}
"""


def joined(length: int, *pairs: tuple[Array, Array | None]) -> list[Array]:
    """Each pair as one vector of this length, in the first one's dtype. None stands for zeros.

    The first vectors all have one shape.
    """
    xp, (*batch, n_first) = namespace(pairs[0][0]), pairs[0][0].shape
    if xp is np or len(pairs) > MOST_PAIRS or not (length and all(map(_fit_the_kernel, pairs))):
        rest = (xp.zeros((*batch, length - n_first)) if second is None else second for _, second in pairs)
        return [xp.concatenate((pair[0], second), axis=-1) for pair, second in zip(pairs, rest, strict=True)]
    outs, arguments = [], [n_first, length - n_first]
    for first, second in pairs:
        outs.append(xp.ndarray((*batch, length), first.dtype))
        arguments += first, NULL if second is None else second, outs[-1]
    _kernel()((-(-length // THREADS),), (THREADS,), (*arguments, *[NULL] * 3 * (MOST_PAIRS - len(pairs))))
    return outs


def _fit_the_kernel(pair: tuple[Array, Array | None]) -> bool:
    first, second = pair
    if second is not None and (second.dtype != first.dtype or not second.flags.c_contiguous):
        return False
    return first.itemsize == 8 and first.shape[:-1] in ((), (1,)) and first.flags.c_contiguous


@cache
def _kernel() -> Any:
    return sys.modules["cupy"].RawKernel(source(), "tmap_join")
