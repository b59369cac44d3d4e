# Products of some vectors with a sparse matrix. Each has a lane, so up to eight share one reading of it.

cdef enum Step:
    # z += x[line] * line, and x[line] = line . z
    SCATTER
    GATHER

cpdef enum Entries:
    # What stands for a stored entry a of line j: a itself, ((a - center[j]) * scale[j])^2, or 1.
    PLAIN
    SQUARED
    ONES

cdef struct ProductJob:
    Tasks tasks
    Entries entries
    const double *center
    const double *scale
    # The vectors of this round, as rows: at most eight. `weights` and `offsets` may be NULL.
    Py_ssize_t count
    const double *vectors
    const double *weights
    Py_ssize_t weights_stride
    const double *offsets
    double *out
    double *sums
    # In packs: the vectors with an entry for each line; each task's result; and each thread's z.
    Scratch packed, results, scratch


cdef inline bint is_zero(const Pack *pack) noexcept nogil:
    cdef Py_ssize_t lane
    cdef bint zero = True
    for lane in range(lanes_of(pack)):
        zero &= get_lane(pack, lane) == 0
    return zero


# How a line's stored entries are read. The loops are compiled once for each.
cdef struct AsStored:
    char nothing
cdef struct AsSquare:
    double center, scale
cdef struct AsOne:
    char nothing

ctypedef fused Reading:
    AsStored
    AsSquare
    AsOne


cdef inline double entry(Reading reading, double value) noexcept nogil:
    if Reading is AsStored:
        return value
    elif Reading is AsSquare:
        value = (value - reading.center) * reading.scale
        return value * value
    else:
        return 1


cdef inline void scatter_line(
    Reading reading, const Index *indices, const Stored *values, Py_ssize_t count, Pack factor, Pack *z
) noexcept nogil:
    cdef Py_ssize_t p = 0, a, b, c, d
    while p + 4 <= count:
        a, b, c, d = indices[p], indices[p + 1], indices[p + 2], indices[p + 3]
        z[a] = plus_scaled(z[a], entry(reading, values[p]), factor)
        z[b] = plus_scaled(z[b], entry(reading, values[p + 1]), factor)
        z[c] = plus_scaled(z[c], entry(reading, values[p + 2]), factor)
        z[d] = plus_scaled(z[d], entry(reading, values[p + 3]), factor)
        p += 4
    for p in range(p, count):
        z[indices[p]] = plus_scaled(z[indices[p]], entry(reading, values[p]), factor)


cdef inline Pack gather_line(
    Reading reading, const Index *indices, const Stored *values, Py_ssize_t count, Pack *z
) noexcept nogil:
    cdef Py_ssize_t p = 0
    cdef Pack a, b, c, d
    clear(&a)
    b = c = d = a
    while p + 4 <= count:
        a = plus_scaled(a, entry(reading, values[p]), z[indices[p]])
        b = plus_scaled(b, entry(reading, values[p + 1]), z[indices[p + 1]])
        c = plus_scaled(c, entry(reading, values[p + 2]), z[indices[p + 2]])
        d = plus_scaled(d, entry(reading, values[p + 3]), z[indices[p + 3]])
        p += 4
    for p in range(p, count):
        a = plus_scaled(a, entry(reading, values[p]), z[indices[p]])
    return plus(plus(a, b), plus(c, d))


cdef void read_lines(
    Reading reading, const ProductJob *job, Step step, const Lines *lines, const Index *indices,
    const Stored *values, Pack *x, Pack *z,
) noexcept nogil:
    cdef Py_ssize_t place, start, count
    for place in range(lines.first, lines.last):
        start = (<const Index *>lines.starts)[line_at(lines, place)]
        count = (<const Index *>lines.stops)[line_at(lines, place)] - start
        if Reading is AsSquare:
            reading.center, reading.scale = job.center[place], job.scale[place]
        if step == GATHER:
            x[place] = gather_line(reading, indices + start, values + start, count, z)
        elif not is_zero(x + place):
            scatter_line(reading, indices + start, values + start, count, x[place], z)


cdef void typed_step(
    const ProductJob *job, Step step, const Lines *lines, const Index *indices, const Stored *values, Pack *x,
    Pack *z,
) noexcept nogil:
    cdef AsStored stored = AsStored(0)
    cdef AsSquare square = AsSquare(0, 1)
    cdef AsOne one = AsOne(0)
    if job.entries == PLAIN:
        read_lines(stored, job, step, lines, indices, values, x, z)
    elif job.entries == SQUARED:
        read_lines(square, job, step, lines, indices, values, x, z)
    else:
        read_lines(one, job, step, lines, indices, values, x, z)


cdef void take_step(const ProductJob *job, Step step, const Lines *lines, Pack *x, Pack *z) noexcept nogil:
    """z begins at the index `lines.low`."""
    if step == SCATTER:
        memset(z, 0, (lines.high - lines.low) * sizeof(Pack))
    z -= lines.low
    if lines.wide_indices and lines.single:
        typed_step(job, step, lines, <const int64_t *>lines.indices, <const float *>lines.values, x, z)
    elif lines.wide_indices:
        typed_step(job, step, lines, <const int64_t *>lines.indices, <const double *>lines.values, x, z)
    elif lines.single:
        typed_step(job, step, lines, <const int32_t *>lines.indices, <const float *>lines.values, x, z)
    else:
        typed_step(job, step, lines, <const int32_t *>lines.indices, <const double *>lines.values, x, z)


cdef void pack_rows(
    const double *rows, Py_ssize_t count, Py_ssize_t stride, Py_ssize_t length, Pack *out
) noexcept nogil:
    cdef Py_ssize_t i, lane
    for i in range(length):
        for lane in range(lanes_of(out)):
            set_lane(out + i, lane, rows[lane * stride + i] if lane < count else 0)


cdef void unpack_sums(
    Pack *packs, Py_ssize_t terms, Py_ssize_t term_bytes, Py_ssize_t length, double *rows, Py_ssize_t count,
    Py_ssize_t stride,
) noexcept nogil:
    """Add up several arrays of packs in the first, and write its lanes as rows."""
    cdef Py_ssize_t term, i, lane
    cdef Pack *other
    for term in range(1, terms):
        other = <Pack *>(<char *>packs + term * term_bytes)
        for i in range(length):
            packs[i] = plus(packs[i], other[i])
    for i in range(length):
        for lane in range(min(count, lanes_of(packs))):
            rows[lane * stride + i] = get_lane(packs + i, lane)


cdef void weigh(const ProductJob *job, const Lines *lines, Pack *z, Pack *sums) noexcept nogil:
    """z = weights * (z - offsets), and the sum of that."""
    cdef Pack offsets, weights, zero, total
    cdef Py_ssize_t i, lane
    cdef const double *rows[8]
    cdef double one = 1
    cdef Py_ssize_t stride = job.weights != NULL
    clear(&zero)
    total = offsets = weights = zero
    for lane in range(lanes_of(z)):
        rows[lane] = &one
        if job.weights:
            rows[lane] = job.weights + min(lane, job.count - 1) * job.weights_stride + lines.low
        set_lane(&offsets, lane, -job.offsets[lane] if job.offsets and lane < job.count else 0)
    for i in range(lines.high - lines.low):
        for lane in range(lanes_of(z)):
            set_lane(&weights, lane, rows[lane][i * stride])
        z[i] = plus_product(zero, plus(z[i], offsets), weights)
    for i in range(lines.high - lines.low if job.offsets else 0):
        total = plus(total, z[i])
    sums[0] = total


cdef enum Stage:
    COMBINE
    ADD_PARTS
    DOT
    NORMAL

cdef struct Round:
    ProductJob *job
    Stage stage


cdef void run_stage(ProductJob *job, Stage stage, Py_ssize_t task, Pack *z) noexcept nogil:
    cdef Py_ssize_t length = job.tasks.lines.high, low, high
    cdef Lines lines = lines_of(&job.tasks, task)
    cdef Pack *x = <Pack *>job.packed.start
    cdef Pack *result
    if stage == COMBINE and job.tasks.parts > 1:
        take_step(job, SCATTER, &lines, x, <Pack *>piece(&job.results, task))
    elif stage == COMBINE:
        take_step(job, SCATTER, &lines, x, z)
        unpack_sums(z, 1, 0, lines.high - lines.low, job.out + lines.low, job.count, length)
    elif stage == ADD_PARTS:
        low, high = share(length, task, job.tasks.parts), share(length, task + 1, job.tasks.parts)
        result = <Pack *>job.results.start + low
        unpack_sums(result, job.tasks.parts, job.results.size, high - low, job.out + low, job.count, length)
    else:
        # Parts write different lines of one result.
        result = <Pack *>piece(&job.results, task if job.tasks.parts == 1 else 0)
        if stage == NORMAL:
            take_step(job, SCATTER, &lines, x, z)
            weigh(job, &lines, z, result + lines.last)
        elif Pack is double:
            z = <double *>job.vectors + lines.low
        else:
            pack_rows(job.vectors + lines.low, job.count, length, lines.high - lines.low, z)
        take_step(job, GATHER, &lines, result, z)


cdef void one_double_task(void *state, ptrdiff_t task, int thread) noexcept nogil:
    cdef Round *work = <Round *>state
    run_stage(work.job, work.stage, task, <double *>piece(&work.job.scratch, thread))


cdef void four_doubles_task(void *state, ptrdiff_t task, int thread) noexcept nogil:
    cdef Round *work = <Round *>state
    run_stage(work.job, work.stage, task, <Doubles *>piece(&work.job.scratch, thread))


cdef void eight_doubles_task(void *state, ptrdiff_t task, int thread) noexcept nogil:
    cdef Round *work = <Round *>state
    run_stage(work.job, work.stage, task, <EightDoubles *>piece(&work.job.scratch, thread))


cdef void run_round(ProductJob *job, Stage stage, Task task, Pack *packed, int threads) noexcept nogil:
    """The whole product, for as many vectors as a pack has lanes."""
    cdef Round work = Round(job, stage)
    cdef Py_ssize_t lines = job.tasks.lines.last, strips = job.tasks.strips
    cdef Pack *results = <Pack *>job.results.start
    if stage != DOT:
        pack_rows(job.vectors, job.count, lines, lines, packed)
    run_tasks(task, &work, strips * job.tasks.parts, threads)
    if stage != COMBINE:
        unpack_sums(results, strips, job.results.size, lines, job.out, job.count, lines)
    elif job.tasks.parts > 1:
        work.stage = ADD_PARTS
        run_tasks(task, &work, job.tasks.parts, threads)
    if stage == NORMAL:
        unpack_sums(results + lines, strips, job.results.size, 1, job.sums, job.count, 1)


cdef object multiply(ProductJob *job, Stage stage, vectors, int threads):
    cdef Py_ssize_t lines = job.tasks.lines.last, length = job.tasks.lines.high, parts = job.tasks.parts
    cdef Py_ssize_t before = length if stage == DOT else lines, after = length if stage == COMBINE else lines
    cdef Py_ssize_t total, size, height = length // job.tasks.strips + 1
    vectors = contiguous(vectors, FLOAT64)
    require(vectors.ndim == 2 and vectors.shape[1] == before, "the vectors do not match the sparse matrix")
    total, threads = len(vectors), max(1, min(threads, job.tasks.strips * parts))
    size = sizeof(double) if total == 1 else sizeof(Doubles) if total <= 4 else sizeof(EightDoubles)
    out = empty((total, after))
    job.vectors, job.out = <const double *>address(vectors), <double *>address(out)
    owners = (
        allocate(&job.packed, stage != DOT, lines * size),
        allocate(&job.results, job.tasks.strips, (lines + 1) * size)
        if stage != COMBINE
        else allocate(&job.results, parts * (parts > 1), length * size),
        allocate(&job.scratch, threads * (total > 1 if stage == DOT else parts == 1), height * size),
    )
    while total:
        job.count = min(total, 8)
        with nogil:
            if job.count == 1:
                run_round(job, stage, one_double_task, <double *>job.packed.start, threads)
            elif job.count <= 4:
                run_round(job, stage, four_doubles_task, <Doubles *>job.packed.start, threads)
            else:
                run_round(job, stage, eight_doubles_task, <EightDoubles *>job.packed.start, threads)
        PyErr_CheckSignals()
        total -= job.count
        job.vectors += job.count * before
        job.out += job.count * after
        if job.sums:
            job.sums += job.count
        if job.offsets:
            job.offsets += job.count
        if job.weights:
            job.weights += job.count * job.weights_stride
    return out


cdef object describe_product(
    ProductJob *job, Compressed matrix, chosen, int parts, Entries entries, center, scale
):
    """Returns what must be kept alive."""
    memset(job, 0, sizeof(ProductJob))
    chosen = choose_lines(&job.tasks, matrix, chosen, parts)
    if entries == SQUARED:
        center = shaped(0.0 if center is None else center, (job.tasks.lines.last,), FLOAT64, "center")
        scale = shaped(1.0 if scale is None else scale, (job.tasks.lines.last,), FLOAT64, "scale")
        job.center, job.scale = <const double *>address(center), <const double *>address(scale)
    job.entries = entries
    return chosen, center, scale


def combine_lines(
    Compressed matrix not None, chosen, vectors, int threads, Entries entries=PLAIN, scale=None
):
    """For each vector x, the sum of x[j] times line chosen[j]. `chosen` is None for all lines."""
    cdef ProductJob job
    # Each part adds a vector to the result.
    cdef int parts = min(threads, matrix.entries // (2 * matrix.length + 1))
    owners = describe_product(&job, matrix, chosen, parts, entries, None, scale)
    return multiply(&job, COMBINE, vectors, threads)


def dot_lines(
    Compressed matrix not None, chosen, vectors, int threads, Entries entries=PLAIN, center=None, scale=None
):
    """Each vector's inner products with the chosen lines."""
    cdef ProductJob job
    owners = describe_product(&job, matrix, chosen, threads, entries, center, scale)
    return multiply(&job, DOT, vectors, threads)


def normal_product(Compressed matrix not None, chosen, vectors, weights, offsets, int threads):
    """`dot_lines` of w = weights * (`combine_lines` - offsets), and the sum of w if there are offsets."""
    cdef ProductJob job
    cdef Py_ssize_t count = len(vectors)
    owners = describe_product(&job, matrix, chosen, 1, PLAIN, None, None)
    if weights is not None:
        job.weights_stride = matrix.length * (weights.size > matrix.length)
        weights = shaped(weights, (count if job.weights_stride else 1, matrix.length), FLOAT64, "weights")
    offsets, sums = shaped(offsets, (count, 1), FLOAT64, "offsets"), empty((count, 1))
    job.weights, job.offsets = <const double *>address(weights), <const double *>address(offsets)
    job.sums = <double *>address(sums)
    return multiply(&job, NORMAL, vectors, threads), sums
