# The Newton system of a *face*: the coordinates that are free, with the rest held where they are.
#
# Its Cholesky factor is updated as coordinates are freed and held. With a ridge a face can have more of them
# than the columns have rows. The system is then solved *by rows*, through Woodbury's identity.

# Added to the diagonal, as a share of its greatest entry. It is well above G's rounding error, so a singular
# face has a factor too. The step then runs along the null direction, and swaps one column for another.
cdef double DAMPING = 1e-13
# Woodbury's identity cancels, so it needs a ridge of this share of each diagonal entry.
cdef double LEAST_RIDGE = 1e-7

cdef struct System:
    # The coordinate at each of `size` places, or VACANT. The last `n_new` are not yet in the matrix.
    int64_t *coordinates
    Py_ssize_t size, n_free, n_new
    # The matrix to factor. It is G, or has the entries for the free coordinates only, and `spare` positions.
    # By rows it is the sum of c c' * `unit` / ridge, over the free columns c.
    double *matrix
    Py_ssize_t stride
    int64_t *spare
    bint by_rows
    double unit, damping
    Factor factor
    # The factor's room, and its leading places that are up to date.
    Py_ssize_t capacity, factored
    int threads
    double *rotations
    double *root_weights


cdef inline Py_ssize_t most_places(Py_ssize_t width, Py_ssize_t capacity) noexcept nogil:
    return max(whole_panels(width), capacity)


cdef char *lay_out_system(
    Quadratic *quadratic, System *system, char *memory, Py_ssize_t capacity
) noexcept nogil:
    """Returns the end of the memory that it takes. `capacity` is in whole panels."""
    system.coordinates = <int64_t *>carve(&memory, most_places(quadratic.width, capacity))
    system.capacity, system.rotations, system.spare = capacity, carve(&memory, 2 * capacity), NULL
    system.factor = factor_in(carve(&memory, factor_bytes(capacity) // sizeof(double)), capacity)
    if quadratic.given.height:
        quadratic.given.vectors = carve(&memory, DOTTED_AT_ONCE * quadratic.given.height + PANEL)
        system.root_weights = carve(&memory, quadratic.given.height)
        system.spare, system.matrix = <int64_t *>carve(&memory, capacity), carve(&memory, capacity * capacity)
    return memory


cdef void empty_system(Quadratic *quadratic, System *system) noexcept nogil:
    cdef double greatest = 0
    cdef Py_ssize_t j
    system.size = system.n_free = system.n_new = system.factored = system.by_rows = 0
    for j in range(quadratic.width):
        greatest = max(greatest, quadratic.lengths[j] * quadratic.lengths[j] + quadratic.ridge[j])
    system.damping = DAMPING * greatest if greatest > 0 else DAMPING
    system.stride = system.capacity if system.spare else quadratic.stride
    if not system.spare:
        system.matrix = <double *>quadratic.matrix
    for j in range(system.capacity if system.spare else 0):
        system.spare[j] = j


cdef double ridge_unit(Quadratic *quadratic, System *system) noexcept nogil:
    """The greatest entry of the ridge, or zero if the system cannot be solved by rows."""
    cdef double unit = 0
    cdef Py_ssize_t j
    for j in range(quadratic.width if 0 < quadratic.given.height <= system.capacity else 0):
        if not quadratic.ridge[j] >= LEAST_RIDGE * quadratic.lengths[j] * quadratic.lengths[j]:
            return 0
        unit = max(unit, quadratic.ridge[j])
    return unit


cdef bint follow_ridge(Quadratic *quadratic, System *system) noexcept nogil:
    """Turn to another ridge, which by rows must be a multiple of the last. Returns whether it could."""
    cdef Py_ssize_t place, j
    if system.by_rows:
        system.unit, system.factored = ridge_unit(quadratic, system), 0
        return system.unit > 0
    for place in reversed(range(system.factored)):
        j = system.coordinates[place]
        if j != VACANT and system.factor.shifts[place] != quadratic.ridge[j] + system.damping:
            system.factored = place
    return True


cdef void close_gaps(System *system, Py_ssize_t joining) noexcept nogil:
    """Remove the vacant places from the panels that must be factored anyway, or from all if they are many."""
    cdef Py_ssize_t size = system.size, kept = 0, place
    if size - system.n_free > PANEL + size // 8 or size + joining > system.capacity:
        while kept < system.factored and system.coordinates[kept] != VACANT:
            kept += 1
        system.factored = kept
    system.factored = kept = 0 if system.by_rows else system.factored // PANEL * PANEL
    for place in range(system.factored, size):
        if system.coordinates[place] != VACANT:
            system.coordinates[kept] = system.coordinates[place]
            if not system.by_rows and place < size - system.n_new:
                system.factor.positions[kept] = system.factor.positions[place]
            kept += 1
    system.size = kept


cdef inline void append(System *system, Py_ssize_t j) noexcept nogil:
    system.coordinates[system.size] = j
    system.size += 1
    system.n_free += 1
    system.n_new += 1


cdef void form_entries(
    Quadratic *quadratic, System *system, Py_ssize_t first, Py_ssize_t count
) noexcept nogil:
    """Those of a few new places with themselves and the places before them, from the columns."""
    cdef Columns *given = &quadratic.given
    cdef const int64_t *positions = system.factor.positions
    cdef int64_t others[4]
    cdef int64_t columns[4]
    cdef double products[4 * DOTTED_AT_ONCE]
    cdef double *vector
    cdef Py_ssize_t found = 0, place, j, r, t
    for r in range(count):
        j, vector = system.coordinates[first + r], given.vectors + r * given.height
        weigh_rows(given, column_of(quadratic, j), given.scales[j], given.weights, vector)
    for place in range(first + count):
        if positions[place] != VACANT:
            for t in range(found, 4):
                others[t], columns[t] = positions[place], system.coordinates[place]
            found += 1
        if found == 4 or place == first + count - 1:
            dot_columns(quadratic, columns, count, products)
            for r in range(count):
                for t in range(found):
                    system.matrix[positions[first + r] * system.stride + others[t]] = products[4 * r + t]
                    system.matrix[others[t] * system.stride + positions[first + r]] = products[4 * r + t]
            found = 0


cdef void add_squares(
    Quadratic *quadratic, System *system, Py_ssize_t first, Py_ssize_t count, double sign
) noexcept nogil:
    """By rows: add a few places' terms to the matrix's upper panels, or take them off."""
    cdef Columns *given = &quadratic.given
    cdef const double *rows[DOTTED_AT_ONCE]
    cdef double factors[DOTTED_AT_ONCE]
    cdef double scale
    cdef Py_ssize_t height = given.height, i, j, r
    for r in range(count):
        j, rows[r] = system.coordinates[first + r], given.vectors + r * height
        scale = given.scales[j] * sqrt(system.unit / quadratic.ridge[j])
        weigh_rows(given, column_of(quadratic, j), scale, system.root_weights, given.vectors + r * height)
    for i in range(height):
        for r in range(count):
            factors[r] = sign * rows[r][i]
        combine_tile(
            <One *>NULL, <Doubles *>NULL, rows, count, factors, system.matrix + i * system.stride, 0,
            i // PANEL * PANEL, height,
        )
    system.factored = 0
    quadratic.budget -= height * (height + 50.0)


cdef void turn_to_rows(Quadratic *quadratic, System *system) noexcept nogil:
    cdef Py_ssize_t height = quadratic.given.height, i
    system.by_rows, system.stride = True, height
    close_gaps(system, 0)
    system.n_new = system.size
    memset(system.matrix, 0, height * height * sizeof(double))
    for i in range(height):
        system.root_weights[i] = sqrt(quadratic.given.weights[i])


cdef bint take_in(Quadratic *quadratic, System *system) noexcept nogil:
    """Put the new places into the matrix. Returns whether there is room for them."""
    cdef Py_ssize_t first, count, place
    if not system.by_rows and system.n_free > quadratic.given.height:
        system.unit = ridge_unit(quadratic, system)
        if system.unit:
            turn_to_rows(quadratic, system)
    if not system.by_rows and system.size > system.capacity:
        return False
    while system.n_new:
        first, count = system.size - system.n_new, min(system.n_new, DOTTED_AT_ONCE)
        if system.by_rows:
            add_squares(quadratic, system, first, count, 1)
        elif system.spare:
            for place in range(first, first + count):
                system.factor.positions[place] = system.spare[system.n_free - system.size + place]
            form_entries(quadratic, system, first, count)
        else:
            memcpy(system.factor.positions + first, system.coordinates + first, count * sizeof(int64_t))
        system.n_new -= count
    return True


cdef bint refactor(Quadratic *quadratic, System *system) noexcept nogil:
    """Bring the factor up to date. Returns whether the matrix is positive definite."""
    cdef Factor *factor = &system.factor
    cdef Py_ssize_t size = quadratic.given.height if system.by_rows else system.size
    cdef Py_ssize_t kept = system.factored, i
    factor.size[0] = system.factored = size
    if kept == size:
        return True
    for i in range(kept, size):
        if system.by_rows:
            factor.positions[i], factor.shifts[i] = i, system.unit
        else:
            factor.shifts[i] = quadratic.ridge[system.coordinates[i]] + system.damping
    for i in range(size, whole_panels(size)):
        factor.positions[i] = VACANT
    quadratic.budget -= factoring_cost(size) - factoring_cost(kept)
    return add_panels(factor, kept, size, system.matrix, system.stride, system.threads)


cdef void remove_place(Quadratic *quadratic, System *system, Py_ssize_t place) noexcept nogil:
    system.n_free -= 1
    if system.by_rows:
        add_squares(quadratic, system, place, 1, -1)
    else:
        if system.spare:
            system.spare[system.n_free] = system.factor.positions[place]
        system.factor.positions[place] = VACANT
        vacate(&system.factor, place, system.rotations, system.rotations + system.capacity)
        quadratic.budget -= (system.size - place) * (system.size - place + 50.0)
    system.coordinates[place] = VACANT


cdef bint solve_face(Quadratic *quadratic, System *system, double *x, double *work) noexcept nogil:
    """In x, which has an entry for each place, as `work` has for each coordinate. False if it fails."""
    cdef Columns *given = &quadratic.given
    cdef Py_ssize_t size = system.size, place, i, j
    if not refactor(quadratic, system):
        return False
    quadratic.budget -= system.factored * (system.factored + 50.0)
    if not system.by_rows:
        memset(x + size, 0, (whole_panels(size) - size) * sizeof(double))
        substitute(&system.factor, x)
        return True
    memset(work, 0, quadratic.width * sizeof(double))
    for place in range(size):
        j = system.coordinates[place]
        if j != VACANT:
            work[j] = x[place] / quadratic.ridge[j]
    combine_columns(quadratic, work, system.root_weights)
    memset(given.vectors + given.height, 0, PANEL * sizeof(double))
    substitute(&system.factor, given.vectors)
    for i in range(given.height):
        given.vectors[i] *= system.unit * system.root_weights[i]
    products_with(quadratic, system.coordinates, size, work)
    for place in range(size):
        j = system.coordinates[place]
        x[place] = 0 if j == VACANT else (x[place] - work[place]) / quadratic.ridge[j]
    return True
