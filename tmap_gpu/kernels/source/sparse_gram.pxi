# The weighted Gram matrix of some lines of a sparse matrix, by Gustavson's method.
#
# A strip's lines are filed under their indices one after the other. So when a line's turn comes, each of its
# indices lists just the earlier lines that share it, and one row of the result stays in the cache.

cdef struct Filed:
    Py_ssize_t place
    double value

cdef struct GramJob:
    Lines lines
    const double *weights
    # The result has the rows from `start` on. A task makes every `tasks`th of them.
    Py_ssize_t start, tasks
    double *out
    Scratch scratch


cdef void gram_rows(
    const GramJob *job, Py_ssize_t task, Py_ssize_t *begins, const Index *indices
) noexcept nogil:
    cdef const Lines *lines = &job.lines
    cdef Py_ssize_t height = lines.high - lines.low, place, p, q, i
    cdef Py_ssize_t *ends = begins + height + 1
    cdef Filed *filed = <Filed *>(ends + height)
    cdef double *row
    cdef double value
    memset(begins, 0, (height + 1) * sizeof(Py_ssize_t))
    for place in range(lines.last):
        for p in range(start_of(lines, place), stop_of(lines, place)):
            begins[indices[p] - lines.low + 1] += 1
    for i in range(height):
        ends[i] = begins[i]
        begins[i + 1] += begins[i]
    for place in range(lines.last):
        row = NULL
        if place >= job.start and place % job.tasks == task:
            row = job.out + (place - job.start) * lines.last
        for p in range(start_of(lines, place), stop_of(lines, place)):
            i, value = indices[p] - lines.low, read_value(lines, p)
            filed[ends[i]].place, filed[ends[i]].value = place, value
            ends[i] += 1
            if row and (not job.weights or job.weights[indices[p]] != 0):
                value *= job.weights[indices[p]] if job.weights else 1
                for q in range(begins[i], ends[i]):
                    row[filed[q].place] += value * filed[q].value


cdef void gram_task(void *state, ptrdiff_t task, int thread) noexcept nogil:
    cdef GramJob *job = <GramJob *>state
    if job.lines.wide_indices:
        gram_rows(job, task, <Py_ssize_t *>piece(&job.scratch, thread), <const int64_t *>job.lines.indices)
    else:
        gram_rows(job, task, <Py_ssize_t *>piece(&job.scratch, thread), <const int32_t *>job.lines.indices)


def gram_of_lines(Compressed matrix not None, chosen, weights, Py_ssize_t start, int threads):
    """Rows `start:` of L diag(weights) L', where L's rows are the chosen lines. None may repeat an index."""
    cdef Tasks tasks
    cdef GramJob job
    cdef Py_ssize_t strip, place, entries, size
    chosen = choose_lines(&tasks, matrix, chosen, 1)
    size, weights = tasks.lines.last, shaped(weights, (matrix.length,), FLOAT64, "weights")
    require(0 <= start <= size, "start must be within the chosen lines")
    out = cleared((size - start, size), FLOAT64)
    job.weights, job.out = <const double *>address(weights), <double *>address(out)
    job.start, job.tasks = start, max(1, threads)
    for strip in range(tasks.strips):
        job.lines, entries, owner = lines_of(&tasks, strip), 0, None
        for place in range(size):
            entries += stop_of(&job.lines, place) - start_of(&job.lines, place)
        owner = allocate(
            &job.scratch, job.tasks, (job.lines.high - job.lines.low + 1 + entries) * sizeof(Filed)
        )
        with nogil:
            run_tasks(gram_task, &job, job.tasks, threads)
        PyErr_CheckSignals()
    with nogil:
        mirror(job.out + start, size - start, size)
    return out
