"""The cost model: the price of every operation that the solver weighs against another.

The unit is the time that one dense entry adds to a Hessian product, about 0.3 ns on the benchmark machine.
Prices are rough. They choose between ways to the same answer, such as CG and a factorisation.
"""

from __future__ import annotations

from typing import NamedTuple

from ..kernels.threads import threads_for

# The fixed cost of a CG step, its "overhead". On a GPU it is 160 microseconds of the host's time, at 1 TB/s.
CPU_OVERHEAD, GPU_OVERHEAD = 1e5, 1e7
# A round trip to Dask's scheduler takes about 20 ms.
DASK_ROUND_TRIP = 6e7

# Multiplications per unit: in a matrix-matrix product, and on one thread of the compiled kernels.
GEMM_SPEED, KERNEL_SPEED = 14.0, 8.0
# A dense product with a few vectors takes as long as this many with one.
GEMM_START = 3.0
# An array larger than a last-level cache is read this many times more slowly.
CACHE_BYTES, UNCACHED = 2**25, 2.5
# Per entry: reading it twice from a disk at 1 GB/s, and a user's operator, priced as a fast transform.
FILE_ENTRY, OPERATOR_ENTRY = 50.0, 100.0
# Per entry: copying it with some arithmetic on the way, and centring and scaling it in a Hessian.
COPIED_ENTRY, ADJUSTED_ENTRY = 6.0, 30.0
# Per prediction, in a Hessian product under a loss that couples rows or outputs.
COUPLED_ROW = 8.0
# The sums by rank of the Cox loss that fit in 1 MB.
CACHED_RANKS = 2**17
# Per coordinate, in a Hessian product under a group norm.
GROUPED_ENTRY = 20.0
# About the products with a working set that take a loose solution to full accuracy.
FINISHING_PRODUCTS = 30


class SparsePrices(NamedTuple):
    #: A stored entry in a Hessian product.
    entry: float
    #: A pair of entries in a Gram matrix, and sorting an entry by its row for that.
    pair: float
    sorting: float
    #: An entry of a tile that is made dense.
    fill: float


LIBRARY_SPARSE, COMPILED_SPARSE = SparsePrices(7.0, 20.0, 80.0, 25.0), SparsePrices(5.0, 3.0, 30.0, 4.0)
# The compiled sparse products take this many vectors in one vector instruction.
LANES = 8


def dense_product(entries: float, problems: int, lone_cost: float) -> float:
    """A Hessian product for several problems, of which one alone would pay `lone_cost`."""
    return min(problems * lone_cost, GEMM_START * lone_cost + 2 * problems * entries / GEMM_SPEED)


def dense_gram(m: int, count: int, start: int) -> float:
    """Rows `start:` of the Gram matrix of `count` columns."""
    return m * ((count**2 - start**2) / GEMM_SPEED + COPIED_ENTRY * (count - start))


def gram_product(size: int, matrices: int, problems: int) -> float:
    return size**2 * (min(matrices, problems) / 2 + 2 * (problems - 1) / GEMM_SPEED)


def separate_products(size: int, problems: int, overhead: float) -> float:
    return problems * (size**2 / 2 + overhead / 5)


def coupled_hessian(m: int, size: int, outputs: int, overhead: float) -> float:
    """Forming one from dense columns, under a loss that couples rows or outputs."""
    return m * size * (12 + (size + 2 * outputs) / GEMM_SPEED) + (outputs / 2 + 4) * overhead


def risk_set_hessian(m: int, ranks: int, size: int, overhead: float) -> tuple[float, float]:
    """The Cox loss's own part of a product, and forming its Hessian from dense columns."""
    sums = 12 * (m + ranks)
    # Forming it scatters every column over the ranks, which is slow once those have left a core's own cache.
    scattering = sums * (UNCACHED if ranks > CACHED_RANKS else 1.0)
    return 1.5 * sums, size * (scattering + (m + ranks / 2) * size / GEMM_SPEED) + 4 * overhead


def library_sparse_product(entries: int, m: int, problems: int) -> float:
    # From about eight vectors on, each costs half as much.
    return LIBRARY_SPARSE.entry * (entries + m) * min(1.2 * problems - 0.2, 4 + problems / 2)


def compiled_sparse_product(entries: int, length: int, problems: int) -> float:
    # A full set of lanes takes 1.8 times as long as one vector.
    reading = COMPILED_SPARSE.entry * entries
    work = reading * (1 if problems == 1 else 1.8 * -(-problems // LANES)) + 4 * length * problems
    return work / threads_for(reading)


def on_threads(work: float) -> float:
    """Work of the compiled kernels, once it is shared out."""
    return work / threads_for(work)


def library_cholesky(size: int) -> float:
    return size**2 * (size / 25 + 25)


def compiled_cholesky(size: int) -> float:
    """On one thread."""
    return size**2 * (size / 30 + 6)


def woodbury(m: int, size: int, problems: int, overhead: float, *, compiled: bool) -> float:
    """For `size` coordinates and m rows."""
    # A tenth of the coordinates is new in each system, and four systems share a reading of the columns.
    forming = m**2 * (0.1 * size / GEMM_SPEED + 5) + 8 * m * size / min(problems, 4)
    fixed = (0.3 if compiled else 4) * overhead
    return problems * (forming + fixed) + on_threads(problems * compiled_cholesky(m))


def radial_by_columns(columns: int, groups: int, outputs: int, overhead: float) -> float:
    """One system that is reduced to its groups' norms, from one target's Hessian."""
    side = groups if outputs == 1 else columns
    products = columns * (0.6 * columns**2 + columns * (side + 6 * outputs) + side**2 / 2) / GEMM_SPEED
    return products + 15 * columns**2 + compiled_cholesky(groups) + 10 * overhead


def radial_in_stack(columns: int, outputs: int) -> float:
    """The same as one of a stack, which the library solves at a lower speed."""
    return columns * ((columns + outputs) * (columns / 3 + 60) + 100 * outputs)


def radial_by_rows(m: int, columns: int, groups: int, outputs: int, overhead: float) -> float:
    """The same from m rows."""
    side = groups if outputs == 1 else columns
    products = m * (m * (columns / 2 + 0.6 * m + side) + side**2 / 2 + 10 * columns * outputs) / GEMM_SPEED
    return products + 15 * (m * columns + side**2) + compiled_cholesky(groups) + 12 * overhead


def cg_step(product: float, size: int, problems: int, overhead: float) -> float:
    """The overhead covers the vector arithmetic of the first problem only."""
    return product + overhead + 60 * (problems - 1) * size


def rest_of_iteration(step: float, overhead: float) -> float:
    """All but the linear solve, given the cost of a CG step."""
    return 4 * step + 10 * overhead


def new_round(whole_product: float, overhead: float) -> float:
    """A pass over A, which is half of a Hessian product, with the certificate and the plan that follow it."""
    return whole_product / 2 + 30 * overhead


def looking_outside(product: float, new_round: float) -> float:
    """Ending a round early, given the costs of a product with the working set and of a new round."""
    return new_round + 4 * product


def whole_batch(product: float, whole: float, coordinates: float, grams: float, overhead: float) -> float:
    """A typical batch, from the costs of products with its working set and with A, and its arrays' sizes."""
    return 250 * overhead + 50 * product + 2 * whole + 300 * coordinates + 200 * grams
