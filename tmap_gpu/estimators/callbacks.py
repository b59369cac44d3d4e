"""scikit-learn's fit callbacks, which it has from 1.9 on. Each Newton iteration is a task."""

from __future__ import annotations

import importlib
import importlib.util
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..algorithm.monitor import Monitor
from ..backend import to_host
from ..backend.arrays import Array

_module: Any = importlib.util.find_spec("sklearn.callback") and importlib.import_module("sklearn.callback")
CallbackSupport: Any = _module.CallbackSupportMixin if _module else type("CallbackSupport", (), {})
with_callbacks: Callable[[Any], Any] = _module.with_callbacks if _module else lambda method: method


class Reporter(Monitor):
    """Ends a task and begins the next after each iteration. The last task is the certificate."""

    def __init__(self, root: Any, arguments: dict[str, Any], *, verbose: bool) -> None:
        super().__init__(verbose=verbose)
        self.root, self.arguments, self.sees_points = root, arguments, True
        self._begin(None)

    def record(self, problem: Any, *rest: Any) -> bool:
        super().record(problem, *rest)

        def attributes() -> dict[str, Array]:
            coef = to_host(problem.solution()).reshape(problem.matrix.outputs, -1)
            return {"coef_": coef, "intercept_": np.ravel(problem.in_user_units()[1]) + np.zeros(len(coef))}

        stop = self.task.call_on_fit_task_end(**self.arguments, reconstruction_attributes=attributes)
        self._begin(attributes)
        return bool(stop)

    def _begin(self, attributes: Any) -> None:
        self.task = self.root.subcontext(task_name="newton-iteration")
        self.task.call_on_fit_task_begin(**self.arguments, reconstruction_attributes=attributes)


@contextmanager
def monitoring(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Iterator[Monitor | None]:
    """The monitor for one fit, if one is needed."""
    verbose = bool(estimator.verbose)
    if not _module:
        yield Monitor(verbose=True) if verbose else None
        return
    root = estimator._init_callback_context(max_subtasks=None)
    metadata = None if sample_weight is None else {"sample_weight": sample_weight}
    arguments = {"estimator": estimator, "X": X, "y": y, "metadata": metadata}
    root.call_on_fit_task_begin(**arguments)
    reporter = Reporter(root, arguments, verbose=verbose)
    yield reporter
    reporter.task.call_on_fit_task_end(estimator=estimator)
    root.call_on_fit_task_end(**arguments, reconstruction_attributes={})
