# New matrices from pieces of a sparse one. They have its types of index and value.

cdef struct CutJob:
    Tasks tasks
    # Where each index goes, or -1 to leave its entries out.
    const int32_t *slots
    # Whether each index has a slot. This stays in the cache where the slots would not.
    const uint8_t *wanted
    # Where the next entry of each new line goes, or how many there are; `stride` apart for each task.
    int64_t *cursors
    Py_ssize_t stride
    void *indices
    void *values


cdef void count_task(void *state, ptrdiff_t task, int thread) noexcept nogil:
    cdef CutJob *job = <CutJob *>state
    cdef Lines lines = lines_of(&job.tasks, task)
    cdef Py_ssize_t p
    cdef int32_t *counts = <int32_t *>job.indices + task * job.stride
    if lines.first < lines.last:
        for p in range(start_of(&lines, lines.first), stop_of(&lines, lines.last - 1)):
            counts[read_index(lines.indices, p, lines.wide_indices)] += 1


cdef void cross_part(CutJob *job, Py_ssize_t task, const Index *indices, const Stored *values) noexcept nogil:
    cdef Lines lines = lines_of(&job.tasks, task)
    cdef const Index *stops = <const Index *>lines.stops
    cdef const int32_t *slots = job.slots
    cdef const uint8_t *wanted = job.wanted
    cdef int64_t *cursors = job.cursors + task * job.stride
    cdef Py_ssize_t found[512]
    cdef Py_ssize_t line = lines.first, p, end, count, t, place
    if lines.first == lines.last:
        return
    p, end = start_of(&lines, line), stop_of(&lines, lines.last - 1)
    while p < end:
        # Listing the wanted entries first takes no branch, and the processor could not predict one.
        count = 0
        for t in range(p, min(p + 512, end)):
            found[count] = t
            count += wanted[indices[t]]
        for t in range(count):
            while stops[line] <= found[t]:
                line += 1
            place = cursors[slots[indices[found[t]]]]
            cursors[slots[indices[found[t]]]] += 1
            (<Index *>job.indices)[place], (<Stored *>job.values)[place] = line, values[found[t]]
        p += 512


cdef void cross_task(void *state, ptrdiff_t task, int thread) noexcept nogil:
    cdef CutJob *job = <CutJob *>state
    cdef Lines *lines = &job.tasks.lines
    if lines.wide_indices and lines.single:
        cross_part(job, task, <const int64_t *>lines.indices, <const float *>lines.values)
    elif lines.wide_indices:
        cross_part(job, task, <const int64_t *>lines.indices, <const double *>lines.values)
    elif lines.single:
        cross_part(job, task, <const int32_t *>lines.indices, <const float *>lines.values)
    else:
        cross_part(job, task, <const int32_t *>lines.indices, <const double *>lines.values)


cdef void copy_task(void *state, ptrdiff_t task, int thread) noexcept nogil:
    cdef CutJob *job = <CutJob *>state
    cdef Lines lines = lines_of(&job.tasks, task)
    cdef Py_ssize_t index = 8 if lines.wide_indices else 4, value = 4 if lines.single else 8
    cdef Py_ssize_t place, start, count, target
    for place in range(lines.first, lines.last):
        start, target = start_of(&lines, place), job.cursors[place]
        count = stop_of(&lines, place) - start
        memcpy(<char *>job.indices + target * index, <char *>lines.indices + start * index, count * index)
        memcpy(<char *>job.values + target * value, <char *>lines.values + start * value, count * value)


cdef void filter_part(
    CutJob *job, Py_ssize_t task, const Index *indices, const Stored *values
) noexcept nogil:
    """With no arrays to write to, it counts each line's entries."""
    cdef Lines lines = lines_of(&job.tasks, task)
    cdef const int32_t *slots = job.slots
    cdef Index *new_indices = <Index *>job.indices
    cdef Stored *new_values = <Stored *>job.values
    cdef Py_ssize_t place, p, q, stop
    for place in range(lines.first, lines.last):
        if not new_indices:
            q = 0
            for p in range(start_of(&lines, place), stop_of(&lines, place)):
                q += slots[indices[p]] >= 0
            job.cursors[place + 1] = q
            continue
        p, q, stop = start_of(&lines, place), job.cursors[place], job.cursors[place + 1]
        while q < stop:
            new_indices[q], new_values[q] = slots[indices[p]], values[p]
            q += slots[indices[p]] >= 0
            p += 1


cdef void filter_task(void *state, ptrdiff_t task, int thread) noexcept nogil:
    cdef CutJob *job = <CutJob *>state
    cdef Lines *lines = &job.tasks.lines
    if lines.wide_indices and lines.single:
        filter_part(job, task, <const int64_t *>lines.indices, <const float *>lines.values)
    elif lines.wide_indices:
        filter_part(job, task, <const int64_t *>lines.indices, <const double *>lines.values)
    elif lines.single:
        filter_part(job, task, <const int32_t *>lines.indices, <const float *>lines.values)
    else:
        filter_part(job, task, <const int32_t *>lines.indices, <const double *>lines.values)


cdef struct FillJob:
    Tasks tasks
    # The dense rows cover range(low, high) of each line. Their sizes are in bytes.
    char *out
    Py_ssize_t low, high, stride, itemsize


cdef void fill_task(void *state, ptrdiff_t task, int thread) noexcept nogil:
    cdef FillJob *job = <FillJob *>state
    cdef Lines lines = lines_of(&job.tasks, task)
    cdef Py_ssize_t place, start, p, i
    cdef char *row
    for place in range(lines.first, lines.last):
        row = job.out + place * job.stride
        memset(row, 0, (job.high - job.low) * job.itemsize)
        start = first_from(&lines, start_of(&lines, place), stop_of(&lines, place), job.low)
        for p in range(start, first_from(&lines, start, stop_of(&lines, place), job.high)):
            i = read_index(lines.indices, p, lines.wide_indices) - job.low
            if job.itemsize == 4:
                (<float *>row)[i] = <float>read_value(&lines, p)
            else:
                (<double *>row)[i] = read_value(&lines, p)


cdef object slots_for(wanted, Py_ssize_t length):
    """Each index's place among the wanted ones, or -1."""
    require(len(wanted) < 2**31, "too many indices are wanted")
    slots = np.full(length, -1, INT32)
    slots[wanted] = np.arange(len(wanted), dtype=INT32)
    require((slots[wanted] == np.arange(len(wanted))).all(), "the wanted indices must be different")
    return slots


cdef tuple new_arrays(CutJob *job, Compressed like, pointers):
    """Pointers, indices and values. int32 must be able to count the entries if it is to hold them."""
    require(pointers[len(pointers) - 1] <= np.iinfo(like.pointers.dtype).max, "there are too many entries")
    indices, values = (empty(pointers[len(pointers) - 1], each.dtype) for each in (like.indices, like.values))
    job.indices, job.values = address(indices), address(values)
    return pointers.astype(indices.dtype), indices, values


cdef object pointers_for(counts):
    pointers = zeros(len(counts) + 1, INT64)
    np.cumsum(counts, out=pointers[1:])
    return pointers


def take_lines(Compressed matrix not None, chosen, int threads):
    """The pointers, indices and values of some lines."""
    cdef CutJob job
    chosen = indices_below(chosen, matrix.count, "the chosen lines")
    pointers = pointers_for(matrix.pointers[chosen + 1] - matrix.pointers[chosen])
    arrays = new_arrays(&job, matrix, pointers)
    chosen = choose_lines(&job.tasks, matrix, chosen, threads, False)
    job.cursors = <int64_t *>address(pointers)
    with nogil:
        run_tasks(copy_task, &job, job.tasks.parts, threads)
    return arrays


def take_indices(Compressed matrix not None, chosen, wanted, int threads):
    """`take_lines` with only the entries at some indices, which are numbered anew."""
    cdef CutJob job
    chosen = choose_lines(&job.tasks, matrix, chosen, threads, False)
    slots = slots_for(indices_below(wanted, matrix.length, "the wanted indices"), matrix.length)
    pointers = zeros(job.tasks.lines.last + 1, INT64)
    job.slots, job.cursors, job.indices = <const int32_t *>address(slots), <int64_t *>address(pointers), NULL
    with nogil:
        run_tasks(filter_task, &job, job.tasks.parts, threads)
    arrays = new_arrays(&job, matrix, np.cumsum(pointers, out=pointers))
    with nogil:
        run_tasks(filter_task, &job, job.tasks.parts, threads)
    return arrays


def fill_dense(Compressed matrix not None, chosen, Py_ssize_t first, out, int threads):
    """Write the chosen lines, from the index `first` on, to the rows of a float32 or float64 array."""
    cdef FillJob job
    chosen = choose_lines(&job.tasks, matrix, chosen, threads, False)
    require(matrix.is_canonical, "a dense copy needs sorted indices")
    require(out.ndim == 2 and len(out) == job.tasks.lines.last, "out must have a row for each line")
    require(has_contiguous_rows(out) and out.flags.writeable, "out must have contiguous rows to write to")
    job.out, job.stride, job.itemsize = <char *>address(out), out.strides[0], out.itemsize
    job.low, job.high = first, first + out.shape[1]
    require(0 <= job.low <= job.high <= matrix.length, "out must lie within the lines")
    with nogil:
        run_tasks(fill_task, &job, job.tasks.parts, threads)


cdef class Crosswise:
    """Cuts columns straight out of a CSR matrix, in one reading of its indices."""

    cdef Compressed matrix
    #: The entries that each part of the rows has in each column.
    cdef object part_counts
    cdef Py_ssize_t parts

    def __cinit__(self, Compressed matrix not None, int threads):
        cdef CutJob job
        # The counts should be small beside the matrix, and a part's must fit in int32.
        self.parts = max(min(threads, matrix.entries // (2 * matrix.length + 1)), 1 + matrix.entries // 2**30)
        self.matrix, self.part_counts = matrix, zeros((self.parts, matrix.length), INT32)
        choose_lines(&job.tasks, matrix, None, self.parts, False)
        job.indices, job.stride = address(self.part_counts), matrix.length
        with nogil:
            run_tasks(count_task, &job, self.parts, threads)

    def counts(self, columns):
        """The number of entries in each of these columns."""
        return self.part_counts.take(columns, axis=1).sum(axis=0, dtype=INT64)

    def take(self, columns, int threads):
        """The pointers, indices and values of some different columns, as CSC with its indices in order."""
        cdef CutJob job
        cdef Compressed matrix = self.matrix
        columns = indices_below(columns, matrix.length, "the columns")
        require(matrix.count <= np.iinfo(matrix.pointers.dtype).max, "there are too many rows")
        pointers = pointers_for(self.counts(columns))
        arrays = new_arrays(&job, matrix, pointers)
        if len(columns):
            slots, own = slots_for(columns, matrix.length), self.part_counts[:, columns]
            cursors = contiguous(pointers[: len(columns)] + own.cumsum(axis=0, dtype=INT64) - own)
            wanted = slots >= 0
            job.wanted = <const uint8_t *>address(wanted)
            choose_lines(&job.tasks, matrix, None, self.parts, False)
            job.slots, job.cursors = <const int32_t *>address(slots), <int64_t *>address(cursors)
            job.stride = len(columns)
            with nogil:
                run_tasks(cross_task, &job, self.parts, threads)
        return arrays
