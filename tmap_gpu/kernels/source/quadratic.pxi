# A penalised quadratic, and a point on its way to the minimum. `faces.pxi` and `sweeps.pxi` move that point.
#
# The quadratic has the Hessian G + diag(ridge), and is given by its gradient at a start. With several outputs
# G is repeated for each, and coordinate column * outputs + output belongs to G's row `column`.
#
# G is either stored, or given by the columns whose Gram matrix it is. Then only the entries that a face needs
# are formed, which is less work if few of the columns are ever used.

cdef enum:
    # The rows of G that one loop adds to a gradient.
    ADDED_ROWS = 8

cdef enum Verdict:
    OPTIMAL
    GOING
    GIVEN_UP
    # The same, before the iteration has moved the point.
    NO_FACTOR

cdef double EPSILON = 2.220446049250313e-16
# Stands for an infinite threshold or bound, as it does in `backend/floats.py`.
cdef double HUGE = 1e300

cdef struct Columns:
    # G is B' diag(weights) B. Each column of B is a row of the matrix times its scale, and may be centred.
    Py_ssize_t height
    const double *scales
    const double *weights
    bint centred
    double total_weight
    # Room for DOTTED_AT_ONCE vectors over the rows.
    double *vectors

cdef struct Quadratic:
    # G, or if `given` has a height, the columns.
    const double *matrix
    Columns given
    Py_ssize_t stride, columns, outputs, width
    # For each coordinate. Either both bounds are NULL or neither is.
    const double *thresholds
    const double *ridge
    const double *lower
    const double *upper
    # The root of each of G's diagonal entries, or an estimate of that.
    double *lengths
    # From about this many free coordinates on, a face is singular.
    Py_ssize_t rank
    # A violation of optimality counts if it is over this share of its threshold, plus its rounding error.
    double tolerance
    # The size of the residual behind the given gradient, which sets that gradient's rounding error.
    double residual_size
    # The cost that may still be spent, in the unit of `backend/costs.py`.
    double budget
    double *x
    double *gradient

cdef struct Update:
    # Multiples of a few rows of a matrix, which are yet to be added to one vector for each output.
    const double *rows[ADDED_ROWS]
    Py_ssize_t count, outputs, length
    # Those of an output are ADDED_ROWS apart from the next one's, and so are its vectors `length` apart.
    double *factors
    double *vectors


cdef void apply_update(Update *update) noexcept nogil:
    cdef double factors[ADDED_ROWS * COMBINED_AT_ONCE]
    cdef Py_ssize_t first = 0, count = update.count, length = update.length, tall, r, t
    cdef double *out
    while count and first < update.outputs:
        # Five outputs go as three and two, since one alone would read the rows for little work.
        tall = 3 if update.outputs - first == 5 else min(update.outputs - first, COMBINED_AT_ONCE)
        for t in range(count):
            for r in range(tall):
                factors[t * tall + r] = update.factors[(first + r) * ADDED_ROWS + t]
        out = update.vectors + first * length
        if tall == 1:
            combine_tile(<One *>NULL, <Doubles *>NULL, update.rows, count, factors, out, length, 0, length)
        elif tall == 2:
            combine_tile(<Two *>NULL, <Doubles *>NULL, update.rows, count, factors, out, length, 0, length)
        elif tall == 3:
            combine_tile(<Three *>NULL, <Doubles *>NULL, update.rows, count, factors, out, length, 0, length)
        else:
            combine_tile(<Four *>NULL, <Doubles *>NULL, update.rows, count, factors, out, length, 0, length)
        first += tall
    update.count = 0


cdef inline void add_row(Update *update, const double *row, const double *factors) noexcept nogil:
    """With a factor for each output."""
    cdef Py_ssize_t output
    for output in range(update.outputs):
        update.factors[output * ADDED_ROWS + update.count] = factors[output]
    update.rows[update.count] = row
    update.count += 1
    if update.count == ADDED_ROWS:
        apply_update(update)


cdef inline double inner(const double *a, const double *b, Py_ssize_t length) noexcept nogil:
    cdef Doubles sums = doubles_zero()
    cdef double total
    cdef Py_ssize_t i
    for i in range(length // 4):
        sums = plus_product(sums, (<const Doubles *>a)[i], (<const Doubles *>b)[i])
    total = doubles_total(sums)
    for i in range(length // 4 * 4, length):
        total += a[i] * b[i]
    return total


cdef inline const double *column_of(Quadratic *quadratic, Py_ssize_t column) noexcept nogil:
    return quadratic.matrix + column * quadratic.stride


cdef void weigh_rows(
    Columns *given, const double *vector, double scale, const double *weights, double *out
) noexcept nogil:
    """Centre, scale and weigh a vector over the rows. It then centres the columns that it meets too."""
    cdef double mean = 0
    cdef Py_ssize_t i
    if given.centred and given.total_weight > 0:
        mean = inner(vector, given.weights, given.height) / given.total_weight
    for i in range(given.height):
        out[i] = (vector[i] - mean) * scale * weights[i]


cdef void dot_columns(
    Quadratic *quadratic, const int64_t *columns, Py_ssize_t n_vectors, double *out
) noexcept nogil:
    """out[r, t] = the product of the r-th of `Columns.vectors` with the t-th of four columns."""
    cdef const double *rows[4]
    cdef const double *vectors = quadratic.given.vectors
    cdef Py_ssize_t height = quadratic.given.height, r, t
    for t in range(4):
        rows[t] = column_of(quadratic, columns[t])
    if n_vectors == 1:
        dot_tile(<One *>NULL, <Doubles *>NULL, rows, vectors, height, 0, height, out)
    elif n_vectors == 2:
        dot_tile(<Two *>NULL, <Doubles *>NULL, rows, vectors, height, 0, height, out)
    else:
        dot_tile(<Three *>NULL, <Doubles *>NULL, rows, vectors, height, 0, height, out)
    for r in range(n_vectors):
        for t in range(4):
            out[4 * r + t] *= quadratic.given.scales[columns[t]]
    quadratic.budget -= (1 + n_vectors) * height + 20


cdef void products_with(
    Quadratic *quadratic, const int64_t *chosen, Py_ssize_t count, double *out
) noexcept nogil:
    """Of the first of `Columns.vectors`, with the chosen columns or for NULL with all. Some may be VACANT."""
    cdef double products[4]
    cdef int64_t columns[4]
    cdef Py_ssize_t first, t
    for first in range(0, count, 4):
        for t in range(4):
            columns[t] = min(first + t, count - 1)
            columns[t] = max(0, chosen[columns[t]]) if chosen else columns[t]
        dot_columns(quadratic, columns, 1, products)
        for t in range(min(4, count - first)):
            out[first + t] = products[t]


cdef void combine_columns(Quadratic *quadratic, const double *x, const double *weights) noexcept nogil:
    """Make the first of `Columns.vectors` weights * (B x)."""
    cdef Columns *given = &quadratic.given
    cdef double factors[ADDED_ROWS]
    cdef double factor
    cdef Py_ssize_t j
    cdef Update update
    update.count, update.outputs, update.length = 0, 1, given.height
    update.vectors, update.factors = given.vectors, factors
    memset(given.vectors, 0, given.height * sizeof(double))
    for j in range(quadratic.width):
        if x[j] != 0:
            factor = x[j] * given.scales[j]
            add_row(&update, column_of(quadratic, j), &factor)
    apply_update(&update)
    weigh_rows(given, given.vectors, 1, weights, given.vectors)


cdef inline Py_ssize_t follow_entries(Py_ssize_t width, Py_ssize_t outputs) noexcept nogil:
    return width + ADDED_ROWS * outputs


cdef void follow(Quadratic *quadratic, const double *step, double *work) noexcept nogil:
    """Bring the gradient up to date, after x has moved by this step. `work` has `follow_entries`."""
    cdef Py_ssize_t outputs = quadratic.outputs, columns = quadratic.columns, moved = 0, column, output, j
    cdef Update update
    if quadratic.given.height:
        combine_columns(quadratic, step, quadratic.given.weights)
        products_with(quadratic, NULL, columns, work)
    else:
        update.count, update.outputs, update.length = 0, outputs, columns
        update.vectors, update.factors = work, work + quadratic.width
        memset(work, 0, quadratic.width * sizeof(double))
        for column in range(columns):
            for j in range(column * outputs, (column + 1) * outputs):
                if step[j] != 0:
                    add_row(&update, column_of(quadratic, column), step + column * outputs)
                    moved += 1
                    break
        apply_update(&update)
    for output in range(outputs):
        for column in range(columns):
            j = column * outputs + output
            quadratic.gradient[j] += work[output * columns + column] + quadratic.ridge[j] * step[j]
    quadratic.budget -= quadratic.width * (moved + 10.0)


cdef double rounding_error(Quadratic *quadratic) noexcept nogil:
    """Of the gradient, for a column of unit length."""
    cdef double squares = 0, term
    cdef Py_ssize_t column, j
    for column in range(quadratic.columns):
        for j in range(column * quadratic.outputs, (column + 1) * quadratic.outputs):
            if quadratic.x[j] != 0:
                term = quadratic.lengths[column] * quadratic.x[j]
                squares += term * term
    return 2 * EPSILON * (quadratic.residual_size + sqrt(squares))


cdef inline double allowed_violation(
    Quadratic *quadratic, Py_ssize_t column, Py_ssize_t j, double rounding
) noexcept nogil:
    return (
        quadratic.tolerance * quadratic.thresholds[j] + rounding * quadratic.lengths[column]
        + 2 * EPSILON * (quadratic.ridge[j] * fabs(quadratic.x[j]) + fabs(quadratic.gradient[j]))
    )


cdef inline double *carve(char **memory, Py_ssize_t entries) noexcept nogil:
    """Take an array of 8-byte entries off the front of some memory."""
    cdef char *start = memory[0]
    memory[0] += (entries * sizeof(double) // CACHE_LINE + 1) * CACHE_LINE
    return <double *>start
