"""Running sums and maxima, and sums by label, against loops."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tmap_gpu.backend import Labels, RunningSumsInSegments, device_of, running, running_sums


@pytest.mark.parametrize("length", [2, 3, 8, 21])
def test_running_sums_decay_in_either_direction(backend, length):
    rng = np.random.default_rng(length)
    values, decay = rng.standard_normal((3, length)), rng.random((1, length - 1))
    forwards, backwards = values.copy(), values.copy()
    for i in range(length - 1):
        forwards[:, i + 1] += decay[:, i] * forwards[:, i]
        backwards[:, -i - 2] += decay[:, -i - 1] * backwards[:, -i - 1]
    moved = backend.put(values), backend.put(decay)
    assert_allclose(backend.get(running_sums(*moved)), forwards)
    assert_allclose(backend.get(running_sums(*moved, backwards=True)), backwards)
    linked = np.arange(length - 1)[None] != length // 2 - 1
    halves = [np.maximum.accumulate(half, axis=1) for half in np.split(values, [length // 2], axis=1)]
    assert_array_equal(
        backend.get(running(backend.xp.maximum, moved[0], backend.put(1.0 * linked))), np.hstack(halves)
    )


def test_no_segment_takes_on_anothers_rounding(backend):
    starts, rng = np.cumsum([0, 1, 2, 3, 4, 9, 1, 16, 5]), np.random.default_rng(0)
    values = rng.random((2, 50)) * 10.0 ** rng.choice([-90, 0, 90], 9).repeat(np.diff(starts, append=50))
    sums, parts = (
        RunningSumsInSegments(starts, 50, device_of(backend.put(values))),
        np.split(values, starts[1:], axis=1),
    )
    for step in (1, -1):
        expected = np.hstack([part[:, ::step].cumsum(axis=1)[:, ::step] for part in parts])
        assert_allclose(backend.get(sums(backend.put(values), backwards=step < 0)), expected, 1e-14)


@pytest.mark.parametrize(("vectors", "labelings", "length"), [(1, 1, 9), (3, 1, 9), (3, 1, 1500), (3, 3, 9)])
def test_labels(backend, vectors, labelings, length):
    rng = np.random.default_rng(0)
    index, values = rng.integers(4, size=(labelings, length)), rng.standard_normal((vectors, length))
    labels, own = Labels(backend.put(index), 5), index[:, :, None] == np.arange(5)
    sums = labels.sums(backend.put(values))
    assert_allclose(backend.get(sums), expected := (values[:, :, None] * own).sum(axis=1))
    assert_allclose(backend.get(labels.spread(sums)), (expected[:, None] * own).sum(axis=2))
    maxima = labels.maxima(backend.put(values), -9.0)
    assert_array_equal(backend.get(maxima), np.where(own, values[:, :, None], -9.0).max(axis=1))
    if labelings == 1:
        labels.add_to(sums, backend.put(values[:, 2:]), slice(2, None))
        assert_allclose(backend.get(sums), expected + (values[:, :, None] * own)[:, 2:].sum(axis=1))
