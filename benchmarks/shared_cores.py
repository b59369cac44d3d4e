"""One cross-validation, and two at once on the same cores, as under a second notebook."""

from __future__ import annotations

import importlib
import multiprocessing
import time
import warnings
from collections.abc import Iterator
from typing import Any

from .runner import OURS, Row

MODULES = {OURS: "tmap_gpu.estimators", "scikit-learn": "sklearn.linear_model"}


def rows(*, full: bool) -> Iterator[Row]:
    shape, context = (500, 3000) if full else (200, 1000), multiprocessing.get_context("spawn")
    for count in (1, 2):
        for method, module in MODULES.items():
            start, times = context.Barrier(count), context.Queue()
            workers = [context.Process(target=_fit, args=(module, shape, start, times)) for _ in range(count)]
            for worker in workers:
                worker.start()
            for worker in workers:
                worker.join()
            case = f"LassoCV {shape[0]}x{shape[1]}, {count} at once"
            label = {"suite": "shared", "case": case, "seed": 0, "method": method, "tolerance": 1e-8}
            yield label | {"seconds": max(times.get(timeout=1) for _ in workers)}


def _fit(module: str, shape: tuple[int, int], start: Any, times: Any) -> None:
    from sklearn.datasets import make_regression

    model = importlib.import_module(module).LassoCV()
    data = make_regression(*shape, n_informative=shape[0] // 10, noise=10, random_state=1)
    warnings.simplefilter("ignore")
    start.wait()
    begun = time.perf_counter()
    model.fit(*data)
    times.put(time.perf_counter() - begun)
