"""How many problems go into one batch, and whether it holds all the columns."""

from __future__ import annotations

import enum
import math
from typing import NamedTuple

import numpy as np

from ..backend import costs
from ..matrices.base import MOST_ENTRIES, Matrix
from ..models.hessians import WIDE
from ..problems.settings import Settings

# The share of a task's columns that are new to a batch of tasks with the same targets.
NEW_COLUMNS = 0.3
# A product that costs fewer overheads than this leaves nothing to save by a smaller working set.
CHEAP_PRODUCT = 4
# No batch is larger: by then its overhead is negligible, and its arrays have left the cache.
LARGEST_BATCH = 1024
# A matrix with more entries than this is held whole only for at least this many problems.
SMALL_ENTRIES, WHOLE_PROBLEMS = 2**16, 4
# A Gram matrix of all the columns may take this share of the device's memory.
GRAM_MEMORY = 1 / 16
# The kernels may use all the columns of a matrix with this many entries, which a core's cache nearly holds.
# Judging and certifying their points costs as much for each column as this many further rows would.
WHOLE_ENTRIES, ROWS_PER_COLUMN = 800_000, 150


class Holding(enum.Enum):
    """How much of A a job's working set holds."""

    WORKING_SETS = enum.auto()
    #: All the columns, for good; and those with their Gram matrices, which then replace the rows.
    COLUMNS = enum.auto()
    GRAMS = enum.auto()


class Load(NamedTuple):
    """A job's problems, their tasks, the Gram matrices that those need, and whether all have a ridge."""

    problems: int
    tasks: int
    grams: int
    ridge: bool


def most_problems(matrix: Matrix, *, with_rows: bool) -> int:
    """What the memory budget allows."""
    (m, n), device = matrix.shape, matrix.device
    stacked = min(n, device.largest_stacked) ** 2 // 2
    return max(1, min(LARGEST_BATCH, device.batch_entries // max(m * with_rows, n, stacked)))


def most_grams(matrix: Matrix) -> int:
    """How many tasks may each have a Gram matrix of all the columns: the usual folds, if those fit."""
    entries = matrix.shape[1] ** 2
    return max(1, min(max(10, 2 * matrix.device.batch_entries // entries), MOST_ENTRIES // entries))


def even_share(count: int, most: int) -> int:
    """The size of the first of the fewest parts of about equal size, which leave no small one over."""
    return math.ceil(count / math.ceil(count / most))


def whole_grams_cost(matrix: Matrix, grams: int) -> float:
    """Of this many Gram matrices of all the columns; infinite if one would take too much memory."""
    entries, device = matrix.shape[1] ** 2, matrix.device
    if entries > MOST_ENTRIES and 8 * entries > GRAM_MEMORY * device.memory():
        return math.inf
    formed = math.ceil(grams / most_grams(matrix))
    return formed * matrix.gram_cost(matrix.shape[1], 0) + grams * device.prices.adjusted_entry * entries


def holding(matrix: Matrix, load: Load, settings: Settings, *, proposals: bool) -> Holding:
    """The cheapest way for a job. Under `joint`, the matrix and the load are those of one output."""
    (m, n), options, prices = matrix.shape, settings.options, matrix.device.prices
    if not (options.working_set and matrix.has_columns):
        return Holding.WORKING_SETS
    if not settings.loss.quadratic or load.problems < WHOLE_PROBLEMS:
        return Holding.COLUMNS if _is_small(matrix) else Holding.WORKING_SETS
    by_grams = whole_grams_cost(matrix, load.grams) if n <= options.max_direct else math.inf
    cached = n * (m + ROWS_PER_COLUMN) <= WHOLE_ENTRIES
    if proposals and not settings.penalty.grouped and cached and matrix.fits_dense(np.arange(n)):
        # With a ridge, a wide face is solved by rows, which takes the columns themselves.
        by_rows = load.ridge and n >= WIDE * m
        by_columns = costs.proposals_on_all_columns(m * n, load.problems, load.tasks)
        return Holding.GRAMS if by_grams <= by_columns and not by_rows else Holding.COLUMNS
    product_costs = matrix.product_cost(load.problems), matrix.product_cost()
    on_working_sets = prices.on_working_sets(*product_costs, load.tasks)
    # The loop's products cost n^2 with a Gram matrix, but the kernels read only its rows for the nonzeros.
    repays = (proposals or n <= m / 3) and by_grams <= on_working_sets
    return Holding.GRAMS if repays or _is_small(matrix) else Holding.WORKING_SETS


def _is_small(matrix: Matrix) -> bool:
    """Whether iterating on all the columns costs less than choosing among them."""
    if matrix.outputs == 1 or matrix.unrepeated.sparse:
        return math.prod(matrix.shape) <= SMALL_ENTRIES
    # Some output soon needs each column, and then leaving it out for the others saves nothing.
    return math.prod(matrix.unrepeated.shape) <= matrix.outputs * SMALL_ENTRIES / 2


def fills_locally(matrix: Matrix) -> bool:
    """Whether a working set that suits each stretch of a path is worth the further batches."""
    return matrix.product_cost() > CHEAP_PRODUCT * matrix.device.overhead


def is_tiny(matrix: Matrix) -> bool:
    """Whether a tall matrix is so narrow that factoring costs less than the overhead of a CG step."""
    m, n = matrix.shape
    return n <= m and 100 * n**2 <= matrix.device.overhead


class Demand(NamedTuple):
    """What one task would need if it were alone, and how the tasks differ."""

    problems: int
    columns: float
    same_targets: bool
    own_grams: bool


def tasks_per_batch(matrix: Matrix, most: int, demand: Demand) -> int:
    """Tasks share the overhead and the passes, but each pays for the columns that the others need."""
    m, n = matrix.shape
    per_column = min(matrix.product_cost() / n, m) if matrix.has_columns else 0.0

    def cost_of_each(tasks: int) -> float:
        problems = tasks * demand.problems
        columns = min(n, demand.columns * (1 + (tasks - 1) * (NEW_COLUMNS if demand.same_targets else 1.0)))
        product = matrix.device.prices.dense_product(per_column * columns, problems, per_column * columns)
        whole = matrix.product_cost(problems)
        product, whole = (product, whole) if matrix.has_columns else (whole, 0.0)
        grams = demand.own_grams * tasks * columns**2
        return matrix.device.prices.whole_batch(product, whole, problems * columns, grams) / tasks

    return min({most, *(2**k for k in range(int(math.log2(most)) + 1))}, key=cost_of_each)
