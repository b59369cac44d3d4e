"""The cost model: the price of every operation that the solver weighs against another.

The unit is the time that one dense entry adds to a Hessian product, about 0.3 ns on the benchmark's CPU.
Prices are rough. They choose between ways to the same answer, such as CG and a factorisation.
"""

from __future__ import annotations

from typing import NamedTuple

from ..kernels.threads import threads_for

# Ctrl-C takes effect between calls on the host, so none should cost more than this: about half a second.
LONGEST_CALL = 2e9
# A round trip to Dask's scheduler takes about 20 ms.
DASK_ROUND_TRIP = 6e7

# Multiplications per unit on one thread of the compiled kernels.
KERNEL_SPEED = 8.0
# A dense product with a few vectors takes as long as this many with one.
GEMM_START = 3.0
# A last-level cache.
CACHE_BYTES = 2**25
# Per entry: reading it twice from a disk at 1 GB/s, and a user's operator, priced as a fast transform.
FILE_ENTRY, OPERATOR_ENTRY = 50.0, 100.0
# Per prediction, in a Hessian product under a loss that couples rows or outputs.
COUPLED_ROW = 8.0
# The sums by rank of the Cox loss that fit in 1 MB.
CACHED_RANKS = 2**17
# Per coordinate, in a Hessian product under a group norm.
GROUPED_ENTRY = 20.0
# Launches, with a wait or a library's latency counted as several: to factor a system and solve it, to do so
# through the groups' norms, and in a Hessian product under the Cox loss and under a group norm.
FACTORING_LAUNCHES, RADIAL_LAUNCHES, RISK_SET_LAUNCHES, GROUPED_LAUNCHES = 40, 120, 20, 4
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


def compiled_cholesky(size: int) -> float:
    """On one thread."""
    return size**2 * (size / 30 + 6)


def proposal(size: float, width: int, rows: int) -> float:
    """On one thread: factoring a face of this size, and a few gradients. A stored Gram matrix has no rows."""
    return size**2 * (rows / 6 + size / 30) + 3 * width * (rows or size)


def proposals_on_all_columns(entries: int, problems: int, tasks: int) -> float:
    """A point of a path reads the columns about twice, and a task's first point several times more."""
    return entries * (problems + 2.0 * tasks)


def radial_in_stack(columns: int, outputs: int) -> float:
    """A system that is reduced to its groups' norms as one of a stack, which the library solves slowly."""
    return columns * ((columns + outputs) * (columns / 3 + 60) + 100 * outputs)


def looking_outside(product: float, new_round: float) -> float:
    """Ending a round early, given the costs of a product with the working set and of a new round."""
    return new_round + 4 * product


class Prices(NamedTuple):
    """Those that differ between devices, and the operations that depend on them."""

    #: The fixed cost of a CG step.
    overhead: float
    #: What each further launch adds on a GPU, for operations that take many more than a CG step.
    launch: float
    #: Multiplications per unit in a matrix-matrix product, and in a library's Cholesky factorisation.
    gemm_speed: float
    cholesky_speed: float
    #: An array larger than a last-level cache is read this many times more slowly.
    uncached: float
    #: Per entry: copying it with some arithmetic on the way, and centring and scaling it in a Hessian.
    copied_entry: float
    adjusted_entry: float

    def dense_product(self, entries: float, problems: int, lone_cost: float) -> float:
        """A Hessian product for several problems, of which one alone would pay `lone_cost`."""
        return min(problems * lone_cost, GEMM_START * lone_cost + 2 * problems * entries / self.gemm_speed)

    def dense_gram(self, m: int, count: int, start: int) -> float:
        """Rows `start:` of the Gram matrix of `count` columns."""
        return m * ((count**2 - start**2) / self.gemm_speed + self.copied_entry * (count - start))

    def gram_product(self, size: int, matrices: int, problems: int) -> float:
        return size**2 * (min(matrices, problems) / 2 + 2 * (problems - 1) / self.gemm_speed)

    def coupled_hessian(self, m: int, size: int, outputs: int) -> float:
        """Forming one from dense columns, under a loss that couples rows or outputs."""
        return m * size * (12 + (size + 2 * outputs) / self.gemm_speed) + (outputs / 2 + 4) * self.overhead

    def risk_set_hessian(self, m: int, ranks: int, size: int) -> tuple[float, float]:
        """The Cox loss's own part of a product, and forming its Hessian from dense columns."""
        sums = 12 * (m + ranks)
        # Forming it scatters every column over the ranks, which is slow once those leave a core's cache.
        scattering = sums * (self.uncached if ranks > CACHED_RANKS else 1.0)
        forming = size * (scattering + (m + ranks / 2) * size / self.gemm_speed)
        return 1.5 * sums + RISK_SET_LAUNCHES * self.launch, forming + 4 * self.overhead

    def library_cholesky(self, size: int, problems: int = 1) -> float:
        return problems * size**2 * (size / (6 * self.cholesky_speed) + 25) + FACTORING_LAUNCHES * self.launch

    def woodbury(self, m: int, size: int, problems: int, *, compiled: bool) -> float:
        """For `size` coordinates and m rows."""
        # A tenth of the coordinates is new in each system, and four systems share a reading of the columns.
        forming = m**2 * (0.1 * size / self.gemm_speed + 5) + 8 * m * size / min(problems, 4)
        fixed = (0.3 if compiled else 4) * self.overhead + FACTORING_LAUNCHES * self.launch
        return problems * (forming + fixed) + on_threads(problems * compiled_cholesky(m))

    def radial_by_columns(self, columns: int, groups: int, outputs: int) -> float:
        """One system that is reduced to its groups' norms, from one target's Hessian."""
        side = groups if outputs == 1 else columns
        products = columns * (0.6 * columns**2 + columns * (side + 6 * outputs) + side**2 / 2)
        return self._radial(products, columns**2, groups) + 10 * self.overhead

    def radial_by_rows(self, m: int, columns: int, groups: int, outputs: int) -> float:
        """The same from m rows."""
        side = groups if outputs == 1 else columns
        products = m * (m * (columns / 2 + 0.6 * m + side) + side**2 / 2 + 10 * columns * outputs)
        return self._radial(products, m * columns + side**2, groups) + 12 * self.overhead

    def _radial(self, products: float, entries: int, groups: int) -> float:
        arithmetic = products / self.gemm_speed + 15 * entries + compiled_cholesky(groups)
        return arithmetic + RADIAL_LAUNCHES * self.launch

    def cg_step(self, product: float, size: int, problems: int) -> float:
        """The overhead covers the vector arithmetic of the first problem only."""
        return product + self.overhead + 60 * (problems - 1) * size

    def rest_of_iteration(self, step: float) -> float:
        """All but the linear solve, given the cost of a CG step."""
        return 4 * step + 10 * self.overhead

    def iteration(self, product: float, size: float, problems: int) -> float:
        """A whole one, on a well-conditioned system."""
        step = self.cg_step(product, int(size), problems)
        return 4 * step + self.rest_of_iteration(step)

    def new_round(self, whole_product: float) -> float:
        """A pass over A, which is half of a Hessian product, with the certificate and the plan after it."""
        return whole_product / 2 + 30 * self.overhead

    def on_working_sets(self, shared_product: float, lone_product: float, tasks: int) -> float:
        """What a job spends on passes and rounds, from the costs of a product with A for all and for one.

        Each task needs columns of its own, so few of them can share a batch.
        """
        return 8 * shared_product + tasks * (4 * lone_product + 100 * self.overhead)

    def whole_batch(self, product: float, whole: float, coordinates: float, grams: float) -> float:
        """A typical batch, from the costs of products with its working set and A, and its arrays' sizes."""
        return 250 * self.overhead + 50 * product + 2 * whole + 300 * coordinates + 200 * grams


CPU = Prices(
    1e5,
    launch=0.0,
    gemm_speed=14.0,
    cholesky_speed=25 / 6,
    uncached=2.5,
    copied_entry=6.0,
    adjusted_entry=30.0,
)
# From an H100's published rates, where the unit is 5 ps: 3 TB/s, and 56 TFLOPS in float64. The overhead is 50
# microseconds of the host's time. `python -m benchmarks.gpu --stage prices` measures them.
GPU = Prices(
    1e7,
    launch=3e6,
    gemm_speed=147.0,
    cholesky_speed=20.0,
    uncached=1.0,
    copied_entry=1.0,
    adjusted_entry=5.0,
)
# Cards for graphics do float64 at 1/32 or 1/64 of float32's rate. This is an RTX 4090: 1 TB/s and 1.3 TFLOPS.
GRAPHICS_GPU = GPU._replace(overhead=3e6, launch=1e6, gemm_speed=10.0, cholesky_speed=5.0)
