# Products of a few vectors with a dense matrix, which is read once, as it lies.
#
# BLAS would first repack the matrix, which for a few vectors takes longer than the product. It would also
# convert a float32 matrix, and multiply by the zeros of sparse vectors.

cdef enum:
    # The vectors that share one reading of the matrix, and how many of them are in registers at a time.
    BAND = 48
    COMBINED_AT_ONCE = 4
    DOTTED_AT_ONCE = 3
    # The rows of the matrix that `combine_rows` reads side by side: for a few vectors, and for more.
    FEW_ROWS = 8
    MANY_ROWS = 12
    # The bytes of a band's vectors that stay in the second-level cache.
    BAND_BYTES = 128 * 1024
    # How far ahead a row is asked for.
    AHEAD_BYTES = 1024

# Counts that are known when compiling, as the sizes of types. Loops over them are unrolled into registers.
cdef struct One:
    char size[1]
cdef struct Two:
    char size[2]
cdef struct Three:
    char size[3]
cdef struct Four:
    char size[4]

ctypedef fused Height:
    One
    Two
    Three
    Four

ctypedef fused Register:
    Doubles
    Floats


cdef inline void load(Register *target, const Stored *entries) noexcept nogil:
    if Register is Doubles and Stored is float:
        target[0] = doubles_from_floats(entries)
    else:
        target[0] = (<const Register *>entries)[0]


cdef inline void combine_tile(
    Height *height, Register *register, const Stored **rows, Py_ssize_t count, const Number *factors,
    Number *out, Py_ssize_t stride, Py_ssize_t first, Py_ssize_t last,
) noexcept nogil:
    """out[r, first:last] += factors[t, r] * rows[t][first:last], for all t below count and r below height."""
    cdef Register sums[4][3]
    cdef Register entries[3]
    cdef Py_ssize_t j = first, lanes = sizeof(Register) // sizeof(Number), r, t, v
    cdef Number total
    while j + 3 * lanes <= last:
        for r in range(sizeof(Height)):
            for v in range(3):
                sums[r][v] = (<Register *>(out + r * stride + j))[v]
        for t in range(count):
            for v in range(3):
                load(&entries[v], rows[t] + j + v * lanes)
            for r in range(sizeof(Height)):
                for v in range(3):
                    sums[r][v] = plus_scaled(sums[r][v], factors[t * sizeof(Height) + r], entries[v])
        for r in range(sizeof(Height)):
            for v in range(3):
                (<Register *>(out + r * stride + j))[v] = sums[r][v]
        j += 3 * lanes
    while j + lanes <= last:
        for r in range(sizeof(Height)):
            sums[r][0] = (<Register *>(out + r * stride + j))[0]
        for t in range(count):
            load(&entries[0], rows[t] + j)
            for r in range(sizeof(Height)):
                sums[r][0] = plus_scaled(sums[r][0], factors[t * sizeof(Height) + r], entries[0])
        for r in range(sizeof(Height)):
            (<Register *>(out + r * stride + j))[0] = sums[r][0]
        j += lanes
    for j in range(j, last):
        for r in range(sizeof(Height)):
            total = 0
            for t in range(count):
                total += factors[t * sizeof(Height) + r] * rows[t][j]
            out[r * stride + j] += total


cdef inline void dot_tile(
    Height *height, Register *register, const Stored **rows, const Number *vectors, Py_ssize_t stride,
    Py_ssize_t first, Py_ssize_t last, double *out,
) noexcept nogil:
    """out[r, t] = vectors[r, first:last] . rows[t][first:last], for four rows t and all r below height."""
    cdef Register sums[4][4]
    cdef Register own[4]
    cdef Register entries
    cdef Py_ssize_t j = first, lanes = sizeof(Register) // sizeof(Number), r, t
    for r in range(sizeof(Height)):
        for t in range(4):
            clear(&sums[r][t])
    # A lone vector has registers to spare for a second set of sums, which need not wait for the first.
    for t in range(4 if sizeof(Height) == 1 else 0):
        clear(&sums[1][t])
    while sizeof(Height) == 1 and j + 2 * lanes <= last:
        for t in range(4):
            prefetch(<const char *>(rows[t] + j) + AHEAD_BYTES)
            for r in range(2):
                load(&entries, rows[t] + j + r * lanes)
                sums[r][t] = plus_product(sums[r][t], (<const Register *>(vectors + j))[r], entries)
        j += 2 * lanes
    for t in range(4 if sizeof(Height) == 1 else 0):
        sums[0][t] = plus(sums[0][t], sums[1][t])
    while j + lanes <= last:
        for r in range(sizeof(Height)):
            own[r] = (<const Register *>(vectors + r * stride + j))[0]
        for t in range(4):
            load(&entries, rows[t] + j)
            for r in range(sizeof(Height)):
                sums[r][t] = plus_product(sums[r][t], own[r], entries)
        j += lanes
    for r in range(sizeof(Height)):
        for t in range(4):
            if Register is Doubles:
                out[4 * r + t] = doubles_total(sums[r][t])
            else:
                out[4 * r + t] = floats_total(sums[r][t])
    for j in range(j, last):
        for r in range(sizeof(Height)):
            for t in range(4):
                out[4 * r + t] += vectors[r * stride + j] * rows[t][j]


cdef struct DenseJob:
    # The matrices, whose strides are in entries.
    const void *matrices
    Py_ssize_t height, width, row_stride, matrix_stride
    bint stored_single, single
    const void *vectors
    Py_ssize_t count
    # Which matrix each vector meets, or NULL; and where each band of vectors begins.
    const int64_t *choices
    const Py_ssize_t *bands
    # A task is a band with one of this many parts of the matrix's rows.
    Py_ssize_t parts
    void *out


cdef void combine_band(
    DenseJob *job, Py_ssize_t task, Register *register, const Stored *matrix, const Number *vectors
) noexcept nogil:
    cdef Py_ssize_t band = task // job.parts, part = task % job.parts, width = job.width
    cdef Py_ssize_t low = job.bands[band], high = job.bands[band + 1]
    cdef Py_ssize_t depth = FEW_ROWS if high - low <= COMBINED_AT_ONCE else MANY_ROWS
    cdef Py_ssize_t slab = BAND_BYTES // (sizeof(Number) * max(high - low, depth)) // 24 * 24
    cdef Py_ssize_t stop = share(job.height, part + 1, job.parts), first = 0, last, top, i, k, r, tall, count
    cdef const Stored *rows[MANY_ROWS]
    cdef Number factors[(MANY_ROWS + 1) * COMBINED_AT_ONCE]
    cdef Number *out
    cdef bint needed
    if job.choices:
        matrix += job.choices[low] * job.matrix_stride
    if high - low <= COMBINED_AT_ONCE:
        slab = width
    while first < width:
        last, top = min(first + slab, width), share(job.height, part, job.parts)
        while top < stop:
            k = low
            while k < high:
                tall, count, i = min(high - k, COMBINED_AT_ONCE), 0, top
                # One tile alone can look as far as it must for rows that it needs.
                while i < stop and (count if tall == high - low else i - top) < depth:
                    needed = False
                    for r in range(tall):
                        factors[count * tall + r] = vectors[(k + r) * job.height + i]
                        needed |= factors[count * tall + r] != 0
                    rows[count] = matrix + i * job.row_stride
                    count += needed
                    i += 1
                out = <Number *>job.out + (part * job.count + k) * width
                if count == 0:
                    pass
                elif tall == 1:
                    combine_tile(<One *>NULL, register, rows, count, factors, out, width, first, last)
                elif tall == 2:
                    combine_tile(<Two *>NULL, register, rows, count, factors, out, width, first, last)
                elif tall == 3:
                    combine_tile(<Three *>NULL, register, rows, count, factors, out, width, first, last)
                else:
                    combine_tile(<Four *>NULL, register, rows, count, factors, out, width, first, last)
                k += tall
            top = i
        first = last


cdef void dot_band(
    DenseJob *job, Py_ssize_t task, Register *register, const Stored *matrix, const Number *vectors
) noexcept nogil:
    cdef Py_ssize_t band = task // job.parts, part = task % job.parts, width = job.width
    cdef Py_ssize_t low = job.bands[band], high = job.bands[band + 1]
    cdef Py_ssize_t slab = BAND_BYTES // (sizeof(Number) * (high - low)) // 8 * 8
    cdef Py_ssize_t stop = share(job.height, part + 1, job.parts), first = 0, last, top, k, r, t, tall
    cdef const Stored *rows[4]
    cdef double sums[4 * DOTTED_AT_ONCE]
    while first < width:
        last, top = min(first + slab, width), share(job.height, part, job.parts)
        while top < stop:
            for t in range(4):
                rows[t] = matrix + min(top + t, stop - 1) * job.row_stride
            k = low
            while k < high:
                tall = min(high - k, DOTTED_AT_ONCE)
                if tall == 1:
                    dot_tile(<One *>NULL, register, rows, vectors + k * width, width, first, last, sums)
                elif tall == 2:
                    dot_tile(<Two *>NULL, register, rows, vectors + k * width, width, first, last, sums)
                else:
                    dot_tile(<Three *>NULL, register, rows, vectors + k * width, width, first, last, sums)
                for r in range(tall):
                    for t in range(min(4, stop - top)):
                        (<Number *>job.out)[(k + r) * job.height + top + t] += sums[4 * r + t]
                k += tall
            top += 4
        first = last


cdef void combine_task(void *state, ptrdiff_t task, int thread) noexcept nogil:
    cdef DenseJob *job = <DenseJob *>state
    if job.single:
        combine_band(job, task, <Floats *>NULL, <const float *>job.matrices, <const float *>job.vectors)
    elif job.stored_single:
        combine_band(job, task, <Doubles *>NULL, <const float *>job.matrices, <const double *>job.vectors)
    else:
        combine_band(job, task, <Doubles *>NULL, <const double *>job.matrices, <const double *>job.vectors)


cdef void dot_task(void *state, ptrdiff_t task, int thread) noexcept nogil:
    cdef DenseJob *job = <DenseJob *>state
    if job.single:
        dot_band(job, task, <Floats *>NULL, <const float *>job.matrices, <const float *>job.vectors)
    elif job.stored_single:
        dot_band(job, task, <Doubles *>NULL, <const float *>job.matrices, <const double *>job.vectors)
    else:
        dot_band(job, task, <Doubles *>NULL, <const double *>job.matrices, <const double *>job.vectors)


cpdef bint holds_floats(array):
    """Whether the kernels can read this array's entries."""
    return (array.dtype == FLOAT64 or array.dtype == FLOAT32) and array.flags.aligned


cpdef bint has_contiguous_rows(matrix):
    """Whether `combine_rows` and `dot_rows` can read this matrix, or stack of them, as it lies."""
    cdef Py_ssize_t last = matrix.ndim - 1
    adjacent = matrix.strides[last] == matrix.itemsize or matrix.shape[last] <= 1 or not matrix.size
    return adjacent and holds_floats(matrix)


cdef int describe_dense(DenseJob *job, vectors, matrices) except -1:
    cdef Py_ssize_t axis = matrices.ndim - 2, itemsize = matrices.itemsize
    require(
        0 <= axis <= 1 and has_contiguous_rows(matrices), "the matrix must have contiguous rows of floats"
    )
    require(vectors.ndim == 2, "the vectors must be the rows of an array")
    job.stored_single, job.single = itemsize == 4, vectors.dtype == FLOAT32
    require(vectors.dtype == FLOAT64 or job.single and job.stored_single, "the vectors are too coarse")
    job.matrices, job.vectors, job.count, job.choices = address(matrices), address(vectors), len(vectors), NULL
    job.height, job.width = matrices.shape[axis], matrices.shape[axis + 1]
    job.row_stride, job.matrix_stride = matrices.strides[axis] // itemsize, matrices.strides[0] // itemsize
    return 0


cdef Py_ssize_t cut_into_bands(DenseJob *job, Py_ssize_t *bands) noexcept nogil:
    """Returns how many there are. The vectors of a band meet the same matrix."""
    cdef Py_ssize_t count = 0, k
    for k in range(job.count):
        if not k or k - bands[count - 1] == BAND or job.choices and job.choices[k] != job.choices[k - 1]:
            bands[count] = k
            count += 1
    bands[count], job.bands = job.count, bands
    return count


def combine_rows(vectors, matrices, choices, int threads):
    """vectors @ matrix, in the vectors' dtype. Rows that meet only zeros may be skipped.

    Unless `choices` is None, there is a stack of matrices, and vector k meets matrices[choices[k]].
    """
    cdef DenseJob job
    cdef Scratch starts
    cdef Py_ssize_t bands
    vectors = contiguous(vectors)
    describe_dense(&job, vectors, matrices)
    require(vectors.shape[1] == job.height, "the vectors must have an entry for each row of the matrix")
    require((choices is None) == (matrices.ndim == 2), "a stack of matrices needs choices")
    choices = indices_below(shaped(choices, (job.count,), INT64, "choices"), len(matrices), "choices")
    job.choices = <const int64_t *>address(choices)
    owner = allocate(&starts, 1, (job.count + 1) * sizeof(Py_ssize_t))
    bands = cut_into_bands(&job, <Py_ssize_t *>starts.start)
    job.parts = 1 if bands >= 2 * threads else max(1, threads)
    out = cleared((job.parts, job.count, job.width), vectors.dtype)
    job.out = address(out)
    with nogil:
        run_tasks(combine_task, &job, bands * job.parts, threads)
    return out[0] if job.parts == 1 else np.add.reduce(out)


def dot_rows(vectors, matrix, int threads):
    """vectors @ matrix.T, in the vectors' dtype."""
    cdef DenseJob job
    cdef Scratch starts
    cdef Py_ssize_t bands
    vectors = contiguous(vectors)
    describe_dense(&job, vectors, matrix)
    require(matrix.ndim == 2 and vectors.shape[1] == job.width, "the vectors must be as long as the rows")
    owner = allocate(&starts, 1, (job.count + 1) * sizeof(Py_ssize_t))
    bands = cut_into_bands(&job, <Py_ssize_t *>starts.start)
    job.parts = 4 * threads if threads > 1 else 1
    out = cleared((job.count, job.height), vectors.dtype)
    job.out = address(out)
    with nogil:
        run_tasks(dot_task, &job, bands * job.parts, threads)
    return out
