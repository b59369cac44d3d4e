"""How many problems go into one batch, and whether it holds all the columns."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..losses.base import Loss
from ..matrices.base import Matrix

# The share of a task's columns that are new to a batch of tasks with the same targets.
NEW_COLUMNS = 0.3
# A product that costs this many overheads leaves none worth sharing.
COSTLY_PRODUCT = 25
# With more nonzeros, CG gains more from a lone problem's preconditioner than from sharing a product.
LONE_SUPPORT = 700
# A product that costs fewer overheads than this leaves nothing to save by a smaller working set.
CHEAP_PRODUCT = 4
# No batch is larger: by then its overhead is negligible, and its arrays have left the cache.
LARGEST_BATCH = 1024
# A matrix that is not small is held whole only up to this many columns, and for at least this many problems.
WHOLE_COLUMNS, WHOLE_PROBLEMS = 1500, 4


def most_problems(matrix: Matrix, *, with_rows: bool) -> int:
    """What the memory budget allows."""
    (m, n), device = matrix.shape, matrix.device
    stacked = min(n, device.largest_stacked) ** 2 // 2
    return max(1, min(LARGEST_BATCH, device.batch_entries // max(m * with_rows, n, stacked)))


def most_grams(matrix: Matrix) -> int:
    """How many tasks may each have a Gram matrix of all the columns. The usual folds always go together."""
    return max(10, 2 * matrix.device.batch_entries // matrix.shape[1] ** 2)


def even_share(count: int, most: int) -> int:
    """The size of the first of the fewest parts of about equal size, which leave no small one over."""
    return math.ceil(count / math.ceil(count / most))


def worth_taking_whole(matrix: Matrix, problems: int, *, quadratic: bool) -> bool:
    """Whether A itself, if it is small, or a Gram matrix of all the columns costs less than a few passes."""
    m, n = matrix.shape
    suits_gram = quadratic and problems >= WHOLE_PROBLEMS and n <= min(m / 3, WHOLE_COLUMNS)
    if matrix.is_small or not matrix.has_columns:
        return matrix.has_columns
    return suits_gram and matrix.gram_cost(n, 0) <= 8 * matrix.product_cost(problems)


def in_small_batches(matrix: Matrix, loss: Loss) -> bool:
    """Whether a batch of a path's points saves nothing beyond `Matrix.vectors_per_product`."""
    costly = matrix.product_cost() > COSTLY_PRODUCT * matrix.device.overhead
    return matrix.sparse and not loss.quadratic and costly


def small_batch(matrix: Matrix, support: float) -> int:
    """The size of such a batch, for solutions with about this many nonzeros."""
    return matrix.vectors_per_product if support <= LONE_SUPPORT else 1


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
