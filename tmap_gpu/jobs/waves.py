"""Cuts the paths of the current tasks into waves, and each wave into batches."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..algorithm.proposals import largest_system
from ..backend.arrays import Indices
from ..models.hessians import WIDE
from ..problems.shared import SharedState
from . import schedule, sizing
from .starts import Batch, Starts

# With more nonzeros, CG gains more from a lone problem's preconditioner than from sharing a sparse product,
# if that product costs this many overheads.
LONE_SUPPORT, COSTLY_PRODUCT = 700, 25


def batches(starts: Starts) -> Iterator[Batch]:
    """Each must be solved before the next is asked for."""
    shared, matrix, numbers, l2s = starts.shared, starts.shared.matrix, starts.numbers, starts.l2s
    most = sizing.most_problems(matrix, with_rows=shared.tasks.at_zero is None)
    for wave in _schedule(starts, most):
        own, left, right = (None if at is None else numbers[:, :, at].ravel() for at in wave[:3])
        task = np.arange(len(numbers)).repeat(numbers.shape[1] * len(wave.places))
        origins = own // numbers.shape[2] if left is None else left
        problems = Batch(own, task, left, right, origins if wave.is_stretch else None)
        # Problems with no penalty have no duality gap, and are judged in another way.
        unpenalised = ((starts.answers.gammas[own] == 0) | (not shared.tasks.penalised)) & (l2s[own] == 0)
        # On a wide matrix, only those with a ridge can use Woodbury's identity.
        kinds = unpenalised + 2 * ((l2s[own] > 0) & (matrix.shape[1] >= WIDE * matrix.shape[0]))
        size = 1 if _better_alone(starts, left, None if wave.is_stretch else right) else most
        for (waiting,) in ((kinds == kind).nonzero() for kind in range(3)):
            while len(waiting):
                chosen, waiting = np.split(waiting, [sizing.even_share(len(waiting), size)])
                yield Batch(*(None if each is None else each[chosen] for each in problems))


def _better_alone(starts: Starts, left: Indices | None, right: Indices | None) -> bool:
    """Whether a wave's problems, which lie beyond or between these solved ones, should go one by one."""
    matrix, nonzeros = starts.shared.matrix, starts.answers.nonzeros
    if left is None or not matrix.sparse or starts.shared.settings.loss.quadratic:
        return False
    support = schedule.COARSE_FACTOR * nonzeros[left].max() if right is None else nonzeros[right].max()
    return support > LONE_SUPPORT and matrix.product_cost() > COSTLY_PRODUCT * matrix.device.overhead


def _schedule(starts: Starts, most: int) -> Iterator[schedule.Wave]:
    shared, matrix, numbers, answers = starts.shared, starts.shared.matrix, starts.numbers, starts.answers
    points, fits = numbers.shape[2], partial(_suits_kernels, shared, ridge=bool(starts.l2s[numbers].any()))
    if shared.settings.capped_least_squares:
        return schedule.in_turn(points)
    if points > 1 and shared.whole and fits(matrix.unrepeated.shape[1]):
        paths, rows = numbers[..., 0].size, matrix.shape[0] * (shared.tasks.at_zero is None)
        # A stretch's arrays should stay in the cache.
        cached = 3 * matrix.device.tile_entries // (paths * max(rows, matrix.shape[1]))
        length = max(1, min(max(cached, schedule.STRETCH), most // paths))
        return schedule.in_turn(points, sizing.even_share(points, length), stretches=True)

    def suits_kernels(place: int) -> bool:
        return fits(answers.nonzeros[numbers[..., place]].max() // matrix.outputs)

    local = not shared.whole and sizing.fills_locally(matrix)
    tiny = shared.whole and sizing.is_tiny(matrix)
    strengths = answers.gammas[numbers[0, 0]] + starts.l2s[numbers[0, 0]]
    return schedule.waves(strengths, suits_kernels, local=local, tiny=tiny)


def _suits_kernels(shared: SharedState, columns: int, *, ridge: bool) -> bool:
    """Whether they can go through a stretch whose solutions use up to this many columns."""
    if not shared.takes_proposals or shared.grams is None:
        return False
    grouped = shared.settings.penalty.grouped
    by_columns = not (grouped or shared.grams.ready) and shared.working_set.cached_columns is not None
    # Without a ridge no face is much larger than the number of rows. With one it may be solved by rows.
    size = columns if grouped or (ridge and not by_columns) else min(columns, shared.matrix.shape[0])
    most = largest_system(shared.settings.options, shared_factor=not (ridge or grouped))
    return size <= most and (by_columns or shared.grams.ready)
