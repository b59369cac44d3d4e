"""How many problems go into one batch. Costs are in the unit of `matrices.base`."""

from __future__ import annotations

import math

from ..backend import costs
from ..matrices.base import Matrix

# What a batch typically needs: the fixed cost of its iterations and rounds in CG steps, products with
# its working set, and passes over A.
FIXED_STEPS, PRODUCTS, PASSES = 250, 50, 2
# The cost of a problem's own arithmetic, per column of the working set.
COLUMN_COST = 300.0
# The cost per entry of keeping and using a Gram matrix for each task's row weights.
GRAM_COST = 200.0
# The share of a task's columns that are new to a batch of tasks with the same targets.
NOVELTY = 0.3
# A product that costs this many CG overheads leaves none worth sharing.
DEAR_STEPS = 25
# With more nonzeros, CG gains more from a lone problem's preconditioner and sample of rows than from lanes.
LONE_SUPPORT = 700
# A product that costs fewer than this many leaves nothing to save by a smaller working set.
LOCAL_STEPS = 4
# No batch is larger: by then its overhead is negligible, and its arrays have left the cache.
MOST_PROBLEMS = 1024
# A matrix with no more entries than this is iterated on whole: choosing columns would cost more.
SMALL_MATRIX = 2**16
# A larger one is held whole only up to this many columns, and only for at least this many problems.
WHOLE_COLUMNS, WHOLE_PROBLEMS = 1500, 4


def most_problems(matrix: Matrix, *, with_rows: bool) -> int:
    """What the memory budget allows."""
    (m, n), device = matrix.shape, matrix.device
    stacked = min(n, device.largest_stacked) ** 2 // 2
    return max(1, min(MOST_PROBLEMS, device.batch_entries // max(m * with_rows, n, stacked)))


def most_grams(matrix: Matrix) -> int:
    """How many tasks may each have a Gram matrix of all the columns. The usual folds always go together."""
    return max(10, 2 * matrix.device.batch_entries // matrix.shape[1] ** 2)


def even_share(count: int, most: int) -> int:
    """The size of the first of the fewest parts of about equal size, which leave no small one over."""
    return math.ceil(count / math.ceil(count / most))


def worth_taking_whole(matrix: Matrix, problems: int, *, quadratic: bool) -> bool:
    """Whether a Gram matrix of all the columns, or A itself if it is small, costs less than the passes."""
    m, n = matrix.shape
    if matrix.outputs > 1 and not matrix.unrepeated.sparse:
        # Some class soon needs each column, and then leaving out pairs saves nothing.
        return matrix.has_columns and math.prod(matrix.unrepeated.shape) <= matrix.outputs * SMALL_MATRIX / 2
    if not matrix.has_columns or m * n <= SMALL_MATRIX or problems < WHOLE_PROBLEMS:
        return matrix.has_columns and m * n <= SMALL_MATRIX
    return (
        quadratic
        and n <= min(m / 3, WHOLE_COLUMNS)
        and matrix.gram_cost(n, 0) <= 4 * PASSES * matrix.product_cost(problems)
    )


def in_small_batches(matrix: Matrix, *, quadratic: bool) -> bool:
    """Whether a batch of a path's points saves nothing beyond the lanes of a sparse product."""
    return matrix.sparse and not quadratic and matrix.product_cost() > DEAR_STEPS * matrix.device.overhead


def small_batch(matrix: Matrix, support: float) -> int:
    """The size of such a batch, for solutions with about this many nonzeros."""
    return matrix.vectors_per_product if support <= LONE_SUPPORT else 1


def fills_locally(matrix: Matrix) -> bool:
    """Whether a working set that suits each stretch of a path is worth the further batches."""
    return matrix.product_cost() > LOCAL_STEPS * matrix.device.overhead


def is_tiny(matrix: Matrix) -> bool:
    """Whether a tall matrix is so narrow that factoring costs less than the fixed cost of a CG step."""
    m, n = matrix.shape
    return n <= m and 100 * n**2 <= matrix.device.overhead


def tasks_per_batch(
    matrix: Matrix, most: int, width: float, each: int, *, same_targets: bool, own_grams: bool
) -> int:
    """How many tasks to solve together, if one alone has `each` problems in a batch and this many columns.

    They share the overhead and the passes, but each pays for the columns that the others need.
    """
    m, n = matrix.shape
    per_column = min(matrix.product_cost() / n, m) if matrix.has_columns else 0.0

    def cost(tasks: int) -> float:
        problems = tasks * each
        columns = min(n, width * (1 + (tasks - 1) * (NOVELTY if same_targets else 1.0)))
        working_set = per_column * columns * min(problems, costs.GEMM_START + 2 * problems / costs.GEMM_SPEED)
        passes = (PASSES if matrix.has_columns else PRODUCTS) * matrix.product_cost(problems)
        working_set += own_grams * GRAM_COST / PRODUCTS * tasks * columns**2
        fixed = FIXED_STEPS * matrix.device.overhead
        return (fixed + PRODUCTS * working_set + passes + COLUMN_COST * problems * columns) / tasks

    return min({most, *(2**k for k in range(int(math.log2(most)) + 1))}, key=cost)
