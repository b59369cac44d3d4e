# A sparse matrix that is stored by lines: the columns of a CSC matrix, or the rows of a CSR one.
#
# For threads, it is cut in one of two ways. Parts are runs of lines. Strips are ranges of the index within
# a line, and need sorted indices and a table of where each line enters each strip. A strip's share of a
# vector stays in one core's cache, between the two halves of a Hessian product too.

ctypedef fused Index:
    int32_t
    int64_t

cdef struct Lines:
    # Line j has the entries from starts[j] up to stops[j].
    const void *starts
    const void *stops
    const void *indices
    const void *values
    bint wide_indices, single
    # The lines to work on are chosen[first:last], or range(first, last) if `chosen` is NULL.
    const int64_t *chosen
    Py_ssize_t first, last
    # Their indices are in range(low, high).
    Py_ssize_t low, high


cdef inline Py_ssize_t line_at(const Lines *lines, Py_ssize_t place) noexcept nogil:
    return lines.chosen[place] if lines.chosen else place


cdef inline Py_ssize_t read_index(const void *array, Py_ssize_t i, bint wide) noexcept nogil:
    return (<const int64_t *>array)[i] if wide else (<const int32_t *>array)[i]


cdef inline double read_value(const Lines *lines, Py_ssize_t entry) noexcept nogil:
    return (<const float *>lines.values)[entry] if lines.single else (<const double *>lines.values)[entry]


cdef inline Py_ssize_t start_of(const Lines *lines, Py_ssize_t place) noexcept nogil:
    return read_index(lines.starts, line_at(lines, place), lines.wide_indices)


cdef inline Py_ssize_t stop_of(const Lines *lines, Py_ssize_t place) noexcept nogil:
    return read_index(lines.stops, line_at(lines, place), lines.wide_indices)


cdef enum Form:
    MALFORMED
    UNSORTED
    CANONICAL


cdef Form form_of(
    const Index *pointers, const Index *indices, Py_ssize_t count, Py_ssize_t stored, Py_ssize_t length
) noexcept nogil:
    cdef Py_ssize_t j
    cdef Index least, most, falls = 0
    cdef bint valid = pointers[0] == 0 and pointers[count] <= stored
    for j in range(count):
        valid &= pointers[j] <= pointers[j + 1]
    if not valid or not pointers[count]:
        return CANONICAL if valid else MALFORMED
    least = most = indices[0]
    for j in range(1, pointers[count]):
        least, most = min(least, indices[j]), max(most, indices[j])
        falls += indices[j] <= indices[j - 1]
    for j in range(count):
        if 0 < pointers[j] < pointers[j + 1]:
            falls -= indices[pointers[j]] <= indices[pointers[j] - 1]
    return MALFORMED if least < 0 or most >= length else UNSORTED if falls else CANONICAL


cdef inline Py_ssize_t first_from(
    const Lines *lines, Py_ssize_t entry, Py_ssize_t stop, Py_ssize_t bound
) noexcept nogil:
    """Among the sorted entries from `entry` up to `stop`, the first whose index reaches `bound`."""
    cdef Py_ssize_t size = stop - entry, half
    while size > 1:
        half = size // 2
        entry += half * (read_index(lines.indices, entry + half - 1, lines.wide_indices) < bound)
        size -= half
    return entry + (size > 0 and read_index(lines.indices, entry, lines.wide_indices) < bound)


cdef void find_strips(const Lines *lines, Py_ssize_t strips, Index *table) noexcept nogil:
    cdef Py_ssize_t j, strip, count = lines.last
    for j in range(count):
        table[j], table[strips * count + j] = start_of(lines, j), stop_of(lines, j)
        for strip in range(1, strips):
            table[strip * count + j] = first_from(
                lines, table[(strip - 1) * count + j], stop_of(lines, j), share(lines.high, strip, strips)
            )


cdef class Compressed:
    """The arrays of such a matrix, checked once. They are used in place, and must not change."""

    cdef Lines lines
    cdef readonly object pointers, indices, values
    #: The number of lines, their length, and the number of stored entries.
    cdef readonly Py_ssize_t count, length, entries
    cdef readonly Py_ssize_t strips
    #: Whether each line's indices are sorted, and none is repeated.
    cdef readonly bint is_canonical
    cdef object table

    def __cinit__(self, pointers, indices, values, Py_ssize_t length):
        cdef Form form
        cdef bint wide = not (pointers.dtype == INT32 and indices.dtype == INT32)
        cdef Py_ssize_t stored = min(len(indices), len(values))
        require(
            pointers.ndim == indices.ndim == values.ndim == 1 and len(pointers), "the arrays must be vectors"
        )
        self.pointers = np.require(pointers, INT64 if wide else INT32, "CA")
        self.indices = np.require(indices, self.pointers.dtype, "CA")
        self.values = np.require(values, FLOAT32 if values.dtype == FLOAT32 else FLOAT64, "CA")
        self.count, self.length, self.strips = len(pointers) - 1, length, 1
        cdef Lines *lines = &self.lines
        lines.starts, lines.indices = address(self.pointers), address(self.indices)
        lines.stops = <const char *>lines.starts + (8 if wide else 4)
        lines.values, lines.wide_indices, lines.single = address(self.values), wide, values.dtype == FLOAT32
        lines.chosen, lines.first, lines.last, lines.low, lines.high = NULL, 0, self.count, 0, length
        with nogil:
            if wide:
                form = form_of(
                    <const int64_t *>lines.starts, <const int64_t *>lines.indices, self.count, stored, length
                )
            else:
                form = form_of(
                    <const int32_t *>lines.starts, <const int32_t *>lines.indices, self.count, stored, length
                )
        require(form != MALFORMED and length >= 0, "the sparse matrix is malformed")
        self.entries, self.is_canonical = self.pointers[self.count], form == CANONICAL

    def cut_into_strips(self, Py_ssize_t strips):
        """From now on, cut the work into this many strips, not into parts."""
        require(strips >= 1 and self.table is None, "a matrix is cut once, into one strip or more")
        require(self.is_canonical, "strips need sorted indices")
        table = empty((strips + 1, self.count), self.pointers.dtype)
        if self.lines.wide_indices:
            find_strips(&self.lines, strips, <int64_t *>address(table))
        else:
            find_strips(&self.lines, strips, <int32_t *>address(table))
        self.table, self.strips = table, strips


cdef struct Tasks:
    # The lines of a job, and how they are cut. Either `strips` or `parts` is 1.
    Lines lines
    const char *table
    Py_ssize_t table_stride, strips, parts


cdef object choose_lines(Tasks *tasks, Compressed matrix, chosen, Py_ssize_t parts, bint by_strips=True):
    """Returns the array that owns `chosen`. `parts` is for when there are no strips to use."""
    chosen = indices_below(chosen, matrix.count, "the chosen lines")
    tasks.lines, tasks.table, tasks.strips, tasks.parts = matrix.lines, NULL, 1, max(1, parts)
    if chosen is not None:
        tasks.lines.chosen, tasks.lines.last = <const int64_t *>address(chosen), chosen.size
    if by_strips and matrix.table is not None:
        tasks.table = <const char *>address(matrix.table)
        tasks.table_stride = matrix.count * matrix.table.itemsize
        tasks.strips, tasks.parts = matrix.strips, 1
    return chosen


cdef Py_ssize_t part_start(const Lines *lines, Py_ssize_t part, Py_ssize_t parts) noexcept nogil:
    """Parts have about equally many entries."""
    cdef Py_ssize_t place = 0, entries = 0, high = lines.last, middle
    if not part or part == parts or not lines.last:
        return lines.last if part else 0
    if lines.chosen:
        for middle in range(lines.last):
            entries += stop_of(lines, middle) - start_of(lines, middle)
        entries = share(entries, part, parts)
        while entries > 0:
            entries -= stop_of(lines, place) - start_of(lines, place)
            place += 1
        return place
    entries = share(stop_of(lines, lines.last - 1), part, parts)
    while place < high:
        middle = (place + high) // 2
        place, high = (middle + 1, high) if start_of(lines, middle) < entries else (place, middle)
    return place


cdef Lines lines_of(const Tasks *tasks, Py_ssize_t task) noexcept nogil:
    cdef Lines lines = tasks.lines
    if tasks.table:
        lines.starts = tasks.table + task * tasks.table_stride
        lines.stops = tasks.table + (task + 1) * tasks.table_stride
        lines.low = share(tasks.lines.high, task, tasks.strips)
        lines.high = share(tasks.lines.high, task + 1, tasks.strips)
    else:
        lines.first = part_start(&tasks.lines, task, tasks.parts)
        lines.last = part_start(&tasks.lines, task + 1, tasks.parts)
    return lines
