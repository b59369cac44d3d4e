"""What outlives a batch: A, the working set with its Gram matrices, and the current tasks."""

from __future__ import annotations

from ..backend import all_entries, fetch_floats, total
from ..backend.arrays import Coefficients, Indices, PerProblem, RowValues
from ..checks.caller import caller
from ..matrices.base import Matrix
from ..models.joint import JointLeastSquaresModel
from ..models.least_squares import LeastSquaresModel
from ..models.linear import LinearModel
from ..models.tasks import Tasks
from ..working_set.grams import Grams
from ..working_set.outputs import working_set_of
from .recession import Watch
from .redundancy import Redundancy
from .settings import Settings


class SharedState:
    tasks: Tasks
    #: For least squares under a capped penalty: each task's column norms, centred under an intercept.
    norms: Coefficients

    def __init__(self, matrix: Matrix, weights: RowValues | None, settings: Settings) -> None:
        """The columns are centred and scaled under `weights`."""
        self.matrix, self.device, self.settings, options = matrix, matrix.device, settings, settings.options
        center, rescale = settings.fit_intercept or settings.loss.ignores_constant, options.rescale
        self.working_set = working_set_of(matrix, weights, settings.grouping, center=center, rescale=rescale)
        #: Whether iterating on few columns saves time.
        self.selects_columns = options.working_set and matrix.has_columns
        self.takes_proposals = self.device.has_kernels and settings.allow_proposals
        self.grams: Grams | None = None
        #: Whether the working set holds all of A for good.
        self.whole = False
        #: Whether a product that no entry of A can escape has been found finite.
        self.known_finite = not matrix.has_columns
        #: About how many problems are still to come under the present row weights.
        self.solves = 1
        self.watch = Watch(settings)
        # Only a column that is a group by itself can stand in for another.
        parallels = options.adaptive and settings.grouping.single_columns
        copies = parallels and (settings.penalty.capped or not settings.penalty.has_smooth_part)
        self.redundancy = Redundancy(self.working_set, settings.bounds, copies, parallels)

    def begin(self, tasks: Tasks, norms: Coefficients | None, solves: int) -> None:
        """Turn to other tasks, with about this many problems to come under their row weights."""
        if len(self.working_set) and not self.whole:
            none = self.working_set.index[:0]
            self.resize(none, none, 0.0)
        self.tasks, self.norms, self.solves = tasks, norms, solves
        working_set, most = self.working_set, self.settings.options.max_direct
        if self.settings.loss.quadratic and (most or self.matrix.output_shape):
            self.grams = Grams(working_set.columns, tasks.fit.weights, most, reweighted=tasks.reweighted)

    def take_whole(self, l2: float, *, without_rows: bool) -> None:
        """Hold every column from now on, and if asked and able, do without the rows."""
        self.check_finite()
        self.admit(self.device.xp.arange(self.matrix.shape[1]), l2)
        self.whole = True
        if without_rows and self.grams is not None and len(self.grams.working_set) <= self.grams.max_columns:
            if not self.grams.ready:
                self.grams.extend()
            self.tasks.do_without_rows(self.working_set)

    def model(self, task: PerProblem, l2: PerProblem) -> LinearModel:
        if self.grams is None:
            return LinearModel(self.working_set, self.tasks, task, l2)
        kind = JointLeastSquaresModel if self.matrix.output_shape else LeastSquaresModel
        return kind(self.working_set, self.grams, self.tasks, task, l2, max(1, self.solves))

    def resize(self, keep: Indices | None, new: Indices, l2: float) -> None:
        """As `WorkingSet.resize`. `l2` is typical of the problems that the new columns are for."""
        if keep is not None and self.grams is not None:
            self.grams.compact(self.working_set.column_positions(keep))
        self.redundancy.note_joining(new)
        row_weight = 1 / self.tasks.fit.m if self.settings.loss.mean else self.working_set.mean_weight
        norm, stds = float((l2 / row_weight) ** 0.5), self.tasks.stds
        norm = norm * stds[:, new].min(axis=0) if norm and stds is not None else norm
        if (weights := self.tasks.l2_weights) is not None and l2:
            # A group's columns must share their scale.
            grouped = self.settings.penalty.grouped
            weights = fetch_floats(total(weights))[0] / weights.size if grouped else weights[0, new]
            norm = norm * weights**0.5
        self.working_set.resize(keep, new, norm)

    def admit(self, columns: Indices, l2: float) -> None:
        if len(new := self.working_set.missing(columns)):
            self.resize(None, new, l2)

    def note_solved(self, problems: int) -> None:
        self.solves -= problems

    def check_finite(self, *, proven: bool = False) -> None:
        """Refuse an A that is not finite. Some BLAS libraries skip zero multipliers, and would miss a NaN.

        It is `proven` to be by a finite product with a vector that has no zeros.
        """
        if not (self.known_finite or proven):
            probe = self.device.xp.full((1, self.matrix.shape[0]), 1e-10)
            self._refuse_unless_finite(self.matrix.rmatvec(probe))
        self.known_finite = True

    def require_finite(self, product: Coefficients, *, suspect: bool = False) -> Coefficients:
        """Name the column of A, if any, that has made a product with its transpose not finite."""
        if suspect or not all_entries(self.device.xp.isfinite(product)):
            self.known_finite = False
            self.check_finite()
            self._refuse_unless_finite(product)
        return product

    def _refuse_unless_finite(self, product: Coefficients) -> None:
        finite = self.device.xp.isfinite(product)
        if not all_entries(finite):
            self.matrix.check_products()
            column = int(fetch_floats(finite.all(axis=0).argmin())[0]) % self.matrix.unrepeated.shape[1]
            raise ValueError(f"{caller().not_finite} in column {column}, or values whose products overflow")
