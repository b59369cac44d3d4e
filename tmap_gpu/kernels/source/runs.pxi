# Minimises many penalised quadratics, on the pool's threads.
#
# A *run* is consecutive problems that differ only in their thresholds and ridge, as the points of a path do.
# Each goes on from the answer to the one before, with its gradient and its factor. A *lane* is one thread's
# memory, and works through one run after another.

# The lanes pause this often, so that Python can answer Ctrl-C.
cdef double PAUSE_SECONDS = 0.05
# Extrapolating further than this many times the last step along a path would be a guess.
cdef double LONGEST_TREND = 2

cdef struct Rows:
    # A vector for each problem. If the stride is zero they are all the same.
    const double *start
    Py_ssize_t stride

cdef struct Lane:
    Quadratic quadratic
    Face face
    Sweeps sweeps
    # The next problem, the ends of its run, and the matrix that the `lengths` are for.
    Py_ssize_t problem, first, last, choice
    # Whether the face has no usable factor.
    bint broken
    # The gradient at the answer before the last, and as it is expected at the next.
    double *earlier_gradient
    double *trend

cdef struct RunsJob:
    const double *matrices
    Py_ssize_t matrix_stride, count
    const int64_t *choices
    const int64_t *earlier
    const int64_t *most_iterations
    const uint8_t *follows
    # For Hessians that are given by their columns.
    Rows weights, norms
    Rows x, gradient, thresholds, ridge, lower, upper, tolerance, residual_size
    double budget, pause
    bint grouped
    ptrdiff_t next_problem
    Scratch lanes
    double *out
    double *trail
    int64_t *iterations
    uint8_t *optimal


cdef inline const double *row_of(Rows *rows, Py_ssize_t problem) noexcept nogil:
    return rows.start + problem * rows.stride if rows.start else NULL


cdef void start_run(RunsJob *job, Lane *lane) noexcept nogil:
    cdef Quadratic *quadratic = &lane.quadratic
    cdef Columns *given = &quadratic.given
    cdef Py_ssize_t column, row
    memcpy(quadratic.x, row_of(&job.x, lane.problem), quadratic.width * sizeof(double))
    memcpy(quadratic.gradient, row_of(&job.gradient, lane.problem), quadratic.width * sizeof(double))
    lane.broken = True
    if lane.choice == job.choices[lane.problem]:
        return
    lane.choice = job.choices[lane.problem]
    quadratic.matrix = job.matrices + lane.choice * job.matrix_stride
    if not given.height:
        for column in range(quadratic.columns):
            quadratic.lengths[column] = sqrt(fabs(quadratic.matrix[column * (quadratic.stride + 1)]))
        return
    given.weights, given.total_weight = row_of(&job.weights, lane.choice), 0
    for row in range(given.height):
        given.total_weight += given.weights[row]
    for column in range(quadratic.columns):
        quadratic.lengths[column] = sqrt(given.total_weight / given.height) * job.norms.start[column]


cdef double trend_factor(RunsJob *job, Lane *lane) noexcept nogil:
    """The step from the last problem's gamma to this one's, over the step before. Zero if there is none."""
    cdef Py_ssize_t k = lane.problem, j
    cdef double now, last, earlier, factor
    if k < lane.first + 2 or not (job.optimal[k - 1] and job.optimal[k - 2]):
        return 0
    for j in range(lane.quadratic.width):
        now, last = row_of(&job.thresholds, k)[j], row_of(&job.thresholds, k - 1)[j]
        earlier = row_of(&job.thresholds, k - 2)[j]
        if earlier > last and earlier < HUGE:
            factor = (last - now) / (earlier - last)
            return factor if 0 < factor <= LONGEST_TREND else 0
    return 0


cdef void continue_run(RunsJob *job, Lane *lane, double factor) noexcept nogil:
    """Change the ridge, and extrapolate the gradient to this problem's answer as the `trend`."""
    cdef Quadratic *quadratic = &lane.quadratic
    cdef const double *ridge = row_of(&job.ridge, lane.problem - 1)
    cdef double gradient
    cdef Py_ssize_t j
    for j in range(quadratic.width):
        gradient = quadratic.gradient[j]
        lane.trend[j] = gradient + factor * (gradient - lane.earlier_gradient[j]) if factor else gradient
        lane.earlier_gradient[j] = gradient
        quadratic.gradient[j] += (quadratic.ridge[j] - ridge[j]) * quadratic.x[j]


cdef Verdict first_look(RunsJob *job, Lane *lane) noexcept nogil:
    """Turn to the lane's next problem, and examine its start."""
    cdef Quadratic *quadratic = &lane.quadratic
    cdef Py_ssize_t k = lane.problem
    cdef double factor = 0 if job.grouped else trend_factor(job, lane)
    cdef Verdict verdict
    quadratic.thresholds, quadratic.ridge = row_of(&job.thresholds, k), row_of(&job.ridge, k)
    quadratic.lower, quadratic.upper = row_of(&job.lower, k), row_of(&job.upper, k)
    quadratic.tolerance, quadratic.budget = row_of(&job.tolerance, k)[0], job.budget
    quadratic.residual_size = row_of(&job.residual_size, k)[0]
    if k == lane.first:
        start_run(job, lane)
    else:
        continue_run(job, lane, factor)
    if job.grouped:
        return examine_groups(quadratic, &lane.sweeps)
    start_face(quadratic, &lane.face, not lane.broken)
    verdict = examine_face(quadratic, &lane.face)
    if factor and verdict == GOING:
        # Most that exceed the new thresholds fall below them again, once the free coordinates have moved.
        find_candidates(quadratic, &lane.face, lane.trend)
    return verdict


cdef void minimise_next(RunsJob *job, Lane *lane) noexcept nogil:
    cdef Quadratic *quadratic = &lane.quadratic
    cdef Py_ssize_t k = lane.problem, width = quadratic.width, done = 0
    cdef Verdict verdict = first_look(job, lane)
    while verdict == GOING and done < job.most_iterations[k] and quadratic.budget > 0:
        if job.grouped:
            verdict = iterate_on_groups(quadratic, &lane.sweeps)
        else:
            verdict = iterate_on_faces(quadratic, &lane.face, job.earlier[k] + done)
        if verdict == NO_FACTOR:
            break
        if job.trail:
            memcpy(job.trail + 2 * done * width, quadratic.x, width * sizeof(double))
            memcpy(job.trail + (2 * done + 1) * width, quadratic.gradient, width * sizeof(double))
        done += 1
    lane.broken = verdict != OPTIMAL
    job.iterations[k], job.optimal[k] = done, verdict == OPTIMAL
    memcpy(job.out + k * width, quadratic.x, width * sizeof(double))
    lane.problem += 1


cdef bint claim_run(RunsJob *job, Lane *lane) noexcept nogil:
    """Returns whether one was left."""
    cdef Py_ssize_t first = claim(&job.next_problem)
    while first < job.count and first and job.follows[first]:
        first = claim(&job.next_problem)
    if first >= job.count:
        return False
    lane.problem, lane.first, lane.last = first, first, first + 1
    while lane.last < job.count and job.follows[lane.last]:
        lane.last += 1
    return True


cdef void lane_task(void *state, ptrdiff_t task, int thread) noexcept nogil:
    cdef RunsJob *job = <RunsJob *>state
    cdef Lane *lane = <Lane *>piece(&job.lanes, task)
    while monotonic_seconds() < job.pause and (lane.problem < lane.last or claim_run(job, lane)):
        minimise_next(job, lane)


cdef Py_ssize_t lay_out_lane(Lane *lane, char *start, bint grouped, Py_ssize_t capacity) noexcept nogil:
    """Its arrays follow a lane that lies at `start`. Returns the bytes of it all."""
    cdef Quadratic *quadratic = &lane.quadratic
    cdef Py_ssize_t width = quadratic.width
    cdef char *memory = start
    carve(&memory, sizeof(Lane) // sizeof(double))
    quadratic.x, quadratic.gradient = carve(&memory, width), carve(&memory, width)
    quadratic.lengths = carve(&memory, quadratic.columns)
    lane.earlier_gradient, lane.trend = carve(&memory, width), carve(&memory, width)
    if grouped:
        return lay_out_sweeps(&lane.sweeps, memory, width, quadratic.outputs, capacity) - start
    return lay_out_face(quadratic, &lane.face, memory, whole_panels(capacity)) - start


cdef object describe_rows(Rows *rows, array, Py_ssize_t count, Py_ssize_t width, str name):
    """Returns the array that must be kept alive. One row, or one number, stands for all the problems."""
    if array is not None:
        array = contiguous(array, FLOAT64)
        array = shaped(array, (1 if array.ndim < 2 or len(array) == 1 else count, width), FLOAT64, name)
    rows.start = <const double *>address(array)
    rows.stride = width if array is not None and len(array) > 1 else 0
    return array


cdef object describe_hessians(RunsJob *job, Quadratic *quadratic, hessians, choices):
    """Returns the arrays that must be kept alive."""
    cdef Py_ssize_t count
    owners = None
    if isinstance(hessians, tuple):
        matrix, scales, norms, weights, quadratic.given.centred = hessians
        require(matrix.ndim == 2 and matrix.shape[1] > 0, "the columns must be the rows of a matrix")
        require(scales is not None and norms is not None, "the columns need scales and norms")
        quadratic.columns, quadratic.given.height = matrix.shape
        scales, weights = shaped(scales, (len(matrix),), FLOAT64, "scales"), np.atleast_2d(weights)
        quadratic.given.scales, count, job.matrix_stride = <const double *>address(scales), len(weights), 0
        weights = describe_rows(&job.weights, weights, count, quadratic.given.height, "weights")
        owners = scales, weights, describe_rows(&job.norms, norms, 1, quadratic.columns, "norms")
    else:
        matrix = hessians
        require(matrix.ndim == 3 and matrix.shape[1] == matrix.shape[2], "the matrices must be square")
        count, quadratic.columns, job.matrix_stride = len(matrix), matrix.shape[1], matrix.strides[0] // 8
    require(matrix.dtype == FLOAT64 and has_contiguous_rows(matrix), "a matrix needs contiguous float64 rows")
    job.matrices, quadratic.stride = <const double *>address(matrix), matrix.strides[matrix.ndim - 2] // 8
    choices = indices_below(shaped(np.ravel(choices), (job.count,), INT64, "choices"), count, "choices")
    job.choices = <const int64_t *>address(choices)
    return owners, choices


cdef object describe_groups(Sweeps *sweeps, starts, Py_ssize_t columns):
    """Returns the array that must be kept alive."""
    cdef Py_ssize_t group
    starts = contiguous(starts, INT64)
    require(starts.ndim == 1 and len(starts) > 1, "starts must list at least one group")
    sweeps.starts, sweeps.n_groups = <const int64_t *>address(starts), len(starts) - 1
    require(sweeps.starts[0] == 0, "the first group must start at zero")
    require(sweeps.starts[sweeps.n_groups] == columns, "the last group must end with the columns")
    for group in range(sweeps.n_groups):
        require(sweeps.starts[group] < sweeps.starts[group + 1], "starts must rise")
    return starts


cdef int work_through(RunsJob *job, Lane *first, Py_ssize_t capacity, int threads) except -1:
    """With lanes like this one."""
    cdef Py_ssize_t runs = 1, lanes, k
    cdef bint unfinished = True
    cdef Lane *lane
    for k in range(1, job.count):
        runs += not job.follows[k]
    lanes, first.choice = max(1, min(threads, runs)), -1
    first.face.system.threads = threads if runs == 1 else 1
    owner = allocate(&job.lanes, lanes, lay_out_lane(first, <char *>first, job.grouped, capacity))
    for k in range(lanes):
        lane = <Lane *>piece(&job.lanes, k)
        lane[0] = first[0]
        lay_out_lane(lane, <char *>lane, job.grouped, capacity)
    job.next_problem = 0
    while unfinished:
        with nogil:
            job.pause = monotonic_seconds() + PAUSE_SECONDS
            run_tasks(lane_task, job, lanes, threads)
        PyErr_CheckSignals()
        unfinished = job.next_problem < job.count
        for k in range(lanes):
            lane = <Lane *>piece(&job.lanes, k)
            unfinished |= lane.problem < lane.last
    return 0


def minimise_quadratics(
    hessians, choices, follows, x not None, gradient not None, thresholds not None, *, ridge, bounds, starts,
    tolerance not None, residual_size not None, Py_ssize_t rank, earlier, most_iterations,
    Py_ssize_t capacity, double budget, bint trail, int threads,
):
    """For each problem, minimise a quadratic plus sum(thresholds * abs(x)) within the bounds, from its x.

    The quadratic has this gradient at x, and the Hessian hessians[choice] + diag(ridge). Where `follows` is
    true, it is the one before but for its ridge, and the problem starts from that one's answer.

    In place of a stack, `hessians` may be (columns, scales, norms, weights, centred): see `Columns`. A choice
    then names a row of the weights. The norms are those of the scaled columns, and need not be exact.

    Given `starts`, the norm is over groups. These are the columns where they start and where the last one
    ends. They need a stack and no bounds. x may then have several outputs for each column, with one ridge.

    A problem has had some `earlier` iterations. It is given up after `most_iterations` more, once it has cost
    its `budget`, or if it needs more than `capacity` columns. `Quadratic` explains
    `tolerance`, `residual_size` and `rank`.

    Returns the points, the iterations that each took, and whether it is optimal. Last comes the `trail`, if
    that is asked for: a lone problem's point and gradient after each iteration.
    """
    cdef RunsJob job
    cdef Lane lane
    cdef Quadratic *quadratic = &lane.quadratic
    cdef Py_ssize_t count, width, columns
    memset(&lane, 0, sizeof(Lane))
    count, width = x.shape
    job.count, job.budget, job.grouped = count, budget, starts is not None
    of_hessians, columns = describe_hessians(&job, quadratic, hessians, choices), quadratic.columns
    require(columns > 0 and width >= columns and width % columns == 0, "x must have entries for each column")
    quadratic.width, quadratic.outputs, quadratic.rank = width, width // columns, max(0, rank)
    if job.grouped:
        require(bounds is None and not quadratic.given.height, "groups need stored matrices, and no bounds")
        starts = describe_groups(&lane.sweeps, starts, columns)
    require(job.grouped or width == columns, "several outputs need groups")
    require(capacity >= 0 and (count == 1 or not trail), "there cannot be that capacity or trail")
    lower, upper = (None, None) if bounds is None else bounds
    require((lower is None) == (upper is None), "there must be two bounds or none")
    owners = (
        describe_rows(&job.x, x, count, width, "x"),
        describe_rows(&job.gradient, gradient, count, width, "gradient"),
        describe_rows(&job.thresholds, thresholds, count, width, "thresholds"),
        describe_rows(&job.ridge, 0.0 if ridge is None else ridge, count, width, "ridge"),
        describe_rows(&job.lower, lower, count, width, "lower"),
        describe_rows(&job.upper, upper, count, width, "upper"),
        describe_rows(&job.tolerance, tolerance, count, 1, "tolerance"),
        describe_rows(&job.residual_size, residual_size, count, 1, "residual_size"),
    )
    follows = shaped(np.ravel(follows), (count,), BOOL, "follows")
    most_iterations = shaped(np.ravel(most_iterations), (count,), INT64, "most_iterations")
    earlier = shaped(np.ravel(earlier), (count,), INT64, "earlier")
    job.earlier, job.follows = <const int64_t *>address(earlier), <const uint8_t *>address(follows)
    job.most_iterations = <const int64_t *>address(most_iterations)
    out, iterations, optimal = empty((count, width)), empty(count, INT64), empty(count, BOOL)
    steps = empty((max(0, job.most_iterations[0]), 2, width)) if trail else None
    job.out, job.trail = <double *>address(out), <double *>address(steps)
    job.iterations, job.optimal = <int64_t *>address(iterations), <uint8_t *>address(optimal)
    work_through(&job, &lane, min(capacity, columns), threads)
    return out, iterations, optimal, steps[:job.iterations[0]] if trail else None
