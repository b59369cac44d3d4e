"""The main job: the paper's Gaussian instances, made on the device, beside one pass over A and the peers."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import tmap_gpu

from .. import peers
from ..problems import Case
from . import first_order
from .judge import errors
from .worker import Bench, Row

FIRST_POWER, REHEARSED_POWER, RHOS = 14, 10, (0.1, 0.01)
# The residual that every method must reach, which in float32 the peers can still resolve.
RESIDUALS = {"float64": 1e-10, "float32": 1e-4}
# The relative duality gap that `solve` promises when it is given no tolerance.
DEFAULT_GAPS = {"float64": 1e-8, "float32": 1e-4}
# A may take this share of the free memory. The rest is for the working set and the judge.
MEMORY_SHARE = 0.5
# Twice the columns are four times the entries, and so at most about four times the time.
GROWTH = 4.5
# A peer judges itself in A's dtype, so it may miss the residual by this factor.
PEER_SLACK = 2.0
PEERS = {"FISTA": first_order.fista, "BB": first_order.barzilai_borwein}


def in_float64(bench: Bench) -> Iterator[Row]:
    return _at_every_size(bench, "float64")


def in_float32(bench: Bench) -> Iterator[Row]:
    return _at_every_size(bench, "float32")


def with_cuml(bench: Bench) -> Iterator[Row]:
    """Its coordinate descent launches kernels for every column, so it gets only the smallest size."""
    for dtype, rho in itertools.product(("float32", "float64"), RHOS[::-1]):
        key, instance = _instance(_first_power(bench), rho, dtype, "F")
        # Its tolerance is on the last sweep's change. The residual that it has reached is reported.
        seconds, x = bench.time(partial(peers.cuml(Case("", *instance)), RESIDUALS[dtype]))
        found = _judge_peer(instance, bench.cupy.asarray(x))
        yield key | {"method": "cuML", **found, "timed": {"seconds": seconds}}


def _first_power(bench: Bench) -> int:
    return REHEARSED_POWER if bench.rehearsal else FIRST_POWER


def _instance(power: int, rho: float, dtype: str, order: str) -> tuple[Row, tuple[Any, Any, float]]:
    key = {"table": "gaussian", "dtype": dtype, "power": power, "rho": rho, "order": order}
    return key, tmap_gpu.datasets.gaussian_lasso(2**power, rho, dtype=dtype, order=order, device="cuda")


def _at_every_size(bench: Bench, dtype: str) -> Iterator[Row]:
    for power in itertools.count(_first_power(bench)):
        if 4 ** (power - 1) * bench.cupy.dtype(dtype).itemsize > MEMORY_SHARE * bench.free_bytes():
            yield {"table": "notes", "note": f"n = 2^{power} in {dtype} does not fit."}
            return
        before = bench.seconds_left
        for rho, order in itertools.product(RHOS, "CF"):
            bench.free_bytes()
            yield from _compare(bench, *_instance(power, rho, dtype, order))
        if bench.rehearsal:
            return
        # The first size spends most of its time in compiling, which says nothing of the next.
        if power > FIRST_POWER and GROWTH * (before - bench.seconds_left) > bench.seconds_left:
            yield {"table": "notes", "note": f"There was no time for n = 2^{power + 1} in {dtype}."}
            return


def _compare(bench: Bench, key: Row, instance: tuple[Any, Any, float]) -> Iterator[Row]:
    (A, b, _), tol = instance, RESIDUALS[key["dtype"]]
    promises = {
        "tmap-gpu": ({"tol": tol}, "residual", tol),
        "tmap-gpu, default": ({}, "gap", DEFAULT_GAPS[key["dtype"]]),
    }
    for method, (settings, measure, most) in promises.items():
        solve = partial(tmap_gpu.solve, *instance, **settings)
        first, earlier = bench.once(solve)
        seconds, result = bench.time(solve)
        found = errors(*instance, result.x)
        yield key | {
            "method": method,
            **found,
            "right": result.converged and found[measure] <= most,
            "iterations": result.n_iter,
            "cg_steps": result.n_cg,
            "passes": result.n_passes,
            "same_bits": bool((earlier.x.get() == result.x.get()).all()),
            "timed": {"seconds": seconds, "first_seconds": first},
        }
    # The peers get the order in which CuPy makes arrays.
    if key["order"] == "C":
        seconds, _ = bench.time(partial(first_order.transposed_product, A, b))
        yield key | {"method": "one pass", "timed": {"seconds": seconds}}
        for method, peer in PEERS.items():
            seconds, (x, iterations) = bench.time(partial(peer, *instance, tol))
            found = _judge_peer(instance, x) | {"iterations": iterations, "passes": 2 * iterations + 1}
            yield key | {"method": method, **found, "timed": {"seconds": seconds}}


def _judge_peer(instance: tuple[Any, Any, float], x: Any) -> Row:
    found = errors(*instance, x)
    return found | {"reached": found["residual"] <= PEER_SLACK * RESIDUALS[instance[0].dtype.name]}
