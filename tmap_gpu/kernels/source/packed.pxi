# Products of two dense matrices, and weighted Gram matrices, by Goto's method: blocks of both are copied
# into the order in which the innermost loop reads them.
#
# BLAS does the same. But its threads spin for a tenth of a second after each call, on the cores that ours
# need, and it cannot apply weights or skip the terms that are zero.

cdef enum:
    # A tile of the result stays in registers: this many rows of three registers each.
    TILE_ROWS = 4
    # A block of the left matrix stays in the second-level cache.
    BLOCK_ROWS = 96
    BLOCK_TERMS = 256
    # The most columns of the result in one task.
    TASK_COLUMNS = 240

cdef struct Strided:
    # Entry (i, term) is at i * across + term * along. So the right matrix is seen transposed.
    const void *entries
    Py_ssize_t size, across, along
    bint single

cdef struct PackedJob:
    # Whether subnormal numbers count as zero.
    bint flushes
    Strided left, right
    bint single
    # The terms of each sum that are not zero, and the weights of all terms, or NULL.
    const int64_t *terms
    Py_ssize_t term_count
    const double *weights
    # Row i of the result is needed only up to this column plus i.
    Py_ssize_t diagonal
    # A task has this many columns, and one of `parts` shares of the terms. Each share has its own result.
    Py_ssize_t columns, parts
    void *out
    Scratch scratch


cdef inline void pack_entries(
    const Strided *matrix, const Stored *entries, Py_ssize_t first, Py_ssize_t last, Py_ssize_t width,
    const int64_t *terms, Py_ssize_t count, Number *out,
) noexcept nogil:
    """Copy the rows from `first` to `last` into strips of `width` rows, a multiple of four.

    A strip holds its rows' entries for one term after the other. Zeros fill up the last strip.
    """
    cdef Py_ssize_t whole = (last - first) // width, across = matrix.across, strip, t, i, group
    cdef const Stored *source
    cdef Number *target
    entries += first * across
    # The source is read in the order in which it lies.
    for t in range(count if across == 1 else 0):
        source = entries + terms[t] * matrix.along
        for strip in range(whole):
            prefetch(entries + terms[min(t + 2, count - 1)] * matrix.along + strip * width)
            for i in range(width):
                out[(strip * count + t) * width + i] = <Number>source[strip * width + i]
    for group in range(0 if across == 1 else whole * width // 4):
        target = out + 4 * group // width * count * width + 4 * group % width
        for t in range(count):
            source = entries + 4 * group * across + terms[t] * matrix.along
            prefetch(source + (4 + t % 4) * across)
            for i in range(4):
                target[t * width + i] = <Number>source[i * across]
    if first + whole * width < last:
        target = out + whole * count * width
        memset(target, 0, count * width * sizeof(Number))
        for t in range(count):
            source = entries + whole * width * across + terms[t] * matrix.along
            for i in range(last - first - whole * width):
                target[t * width + i] = <Number>source[i * across]


cdef inline void pack(
    const Strided *matrix, Py_ssize_t first, Py_ssize_t last, Py_ssize_t width, const int64_t *terms,
    Py_ssize_t count, Number *out,
) noexcept nogil:
    if matrix.single:
        pack_entries(matrix, <const float *>matrix.entries, first, last, width, terms, count, out)
    else:
        pack_entries(matrix, <const double *>matrix.entries, first, last, width, terms, count, out)


cdef inline void multiply_tile(
    const Number *left, const Register *right, Py_ssize_t count, Number *out, Py_ssize_t stride,
    Py_ssize_t height, Py_ssize_t width,
) noexcept nogil:
    """Add the product of two packed strips to out[:height, :width]."""
    cdef Register sums[TILE_ROWS][3]
    cdef Register copy[TILE_ROWS][3]
    cdef Py_ssize_t t, r, v
    for r in range(TILE_ROWS):
        prefetch(out + r * stride)
        prefetch(out + r * stride + width - 1)
        for v in range(3):
            clear(&sums[r][v])
    for t in range(count):
        for r in range(TILE_ROWS):
            for v in range(3):
                sums[r][v] = plus_scaled(sums[r][v], left[TILE_ROWS * t + r], right[3 * t + v])
    if height == TILE_ROWS and width * sizeof(Number) == 3 * sizeof(Register):
        for r in range(TILE_ROWS):
            for v in range(3):
                (<Register *>(out + r * stride))[v] = plus((<Register *>(out + r * stride))[v], sums[r][v])
        return
    for r in range(TILE_ROWS):
        for v in range(3):
            copy[r][v] = sums[r][v]
    for r in range(height):
        for v in range(width):
            out[r * stride + v] += (<Number *>copy[r])[v]


cdef void multiply_columns(
    const PackedJob *job, Py_ssize_t task, Register *register, Number *lefts
) noexcept nogil:
    cdef Py_ssize_t lanes = 3 * sizeof(Register) // sizeof(Number), part = task % job.parts
    cdef Py_ssize_t height = job.left.size, width = job.right.size, first = task // job.parts * job.columns
    cdef Py_ssize_t last = min(first + job.columns, width), start = share(job.term_count, part, job.parts)
    cdef Py_ssize_t stop = share(job.term_count, part + 1, job.parts), count, top, bottom, i, j, t, r
    cdef Number *rights = lefts + BLOCK_ROWS * BLOCK_TERMS
    cdef Number *out = <Number *>job.out + part * height * width
    while start < stop:
        count, top = min(BLOCK_TERMS, stop - start), max(0, first - job.diagonal)
        pack(&job.right, first, last, lanes, job.terms + start, count, rights)
        while top < height:
            bottom, j = min(top + BLOCK_ROWS, height), first
            pack(&job.left, top, bottom, TILE_ROWS, job.terms + start, count, lefts)
            for i in range((bottom - top + TILE_ROWS - 1) // TILE_ROWS if job.weights else 0):
                for t in range(count):
                    for r in range(TILE_ROWS):
                        lefts[(i * count + t) * TILE_ROWS + r] *= <Number>job.weights[job.terms[start + t]]
            while j < last:
                i = top
                while i < bottom:
                    if j < job.diagonal + i + TILE_ROWS:
                        multiply_tile(
                            lefts + (i - top) * count, <Register *>(rights + (j - first) * count), count,
                            out + i * width + j, width, min(TILE_ROWS, bottom - i), min(lanes, last - j),
                        )
                    i += TILE_ROWS
                j += lanes
            top = bottom
        start += count


cdef void packed_task(void *state, ptrdiff_t task, int thread) noexcept nogil:
    cdef PackedJob *job = <PackedJob *>state
    cdef unsigned mode = flush_subnormals(job.flushes)
    if job.single:
        multiply_columns(job, task, <Floats *>NULL, <float *>piece(&job.scratch, thread))
    else:
        multiply_columns(job, task, <Doubles *>NULL, <double *>piece(&job.scratch, thread))
    restore_float_mode(mode)


cdef Strided describe_strided(matrix) except *:
    require(matrix.ndim == 2 and holds_floats(matrix), "a matrix must hold aligned float32 or float64")
    across, along = [stride // matrix.itemsize for stride in matrix.strides]
    return Strided(address(matrix), len(matrix), across, along, matrix.itemsize == 4)


cdef object multiply_packed(
    left, right, terms, weights, Py_ssize_t diagonal, dtype, int threads, bint flushes=False
):
    """left @ diag(weights) @ right.T, on the given terms."""
    cdef PackedJob job
    cdef Py_ssize_t chunks
    job.left, job.right, job.single = describe_strided(left), describe_strided(right), dtype == FLOAT32
    require(left.shape[1] == right.shape[1], "the matrices do not match")
    terms, threads = contiguous(terms, INT64), max(1, threads)
    job.terms, job.term_count, job.diagonal = <const int64_t *>address(terms), len(terms), diagonal
    job.weights, job.flushes = <const double *>address(weights), flushes
    # Narrow tasks balance the threads, and wide ones pack the left matrix less often.
    job.columns = min(TASK_COLUMNS, max(96, (job.right.size // (4 * threads) + 23) // 24 * 24))
    chunks = (job.right.size + job.columns - 1) // job.columns
    job.parts = threads if chunks < 2 * threads and job.term_count >= 2 * job.right.size else 1
    out = cleared((job.parts, job.left.size, job.right.size), dtype)
    job.out = address(out)
    owner = allocate(&job.scratch, threads, (BLOCK_ROWS + job.columns) * BLOCK_TERMS * sizeof(double))
    with nogil:
        run_tasks(packed_task, &job, chunks * job.parts, threads)
    return out[0] if job.parts == 1 else np.add.reduce(out)


def matrix_product(left, right, int threads):
    """left @ right, in the dtype of `left`. Rows of `right` that meet only zeros are skipped."""
    (terms,) = (left != 0).any(axis=0).nonzero()
    return multiply_packed(left, right.T, terms, None, right.shape[right.ndim - 1], left.dtype, threads)


cdef void mirror(double *square, Py_ssize_t size, Py_ssize_t stride) noexcept nogil:
    """Copy the lower triangle to the upper one, a few rows at a time."""
    cdef Py_ssize_t block, i, j
    for block in range((size + 7) // 8):
        for j in range(min(size, 8 * block + 8)):
            for i in range(max(8 * block, j + 1), min(size, 8 * block + 8)):
                square[j * stride + i] = square[i * stride + j]


def gram_of_columns(matrix, weights, Py_ssize_t start, int threads):
    """Rows `start:` of matrix.T @ diag(weights) @ matrix, in float64. Rows with no weight are skipped."""
    cdef Py_ssize_t height, size
    cdef double *square
    height, size = matrix.shape
    require(0 <= start <= size, "start must be within the columns")
    weights = shaped(weights, (height,), FLOAT64, "weights")
    terms = np.arange(height) if weights is None else weights.nonzero()[0]
    # The tails of a blur or a Gaussian kernel give many subnormal products. The solver scales extreme columns
    # first, so only tiny weights could make those matter.
    flushes = weights is None or weights.max(initial=0) > 1e-100
    out = multiply_packed(matrix.T[start:], matrix.T, terms, weights, start, FLOAT64, threads, flushes)
    square = <double *>address(out) + start
    with nogil:
        mirror(square, size - start, size)
    return out
