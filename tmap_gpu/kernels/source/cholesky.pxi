# Cholesky factors of principal submatrices, and their updates.
#
# A factor is U in U'U. It is stored as panels of 12 columns, each down to its diagonal block, so that every
# loop reads contiguous memory. A panel depends only on those before it, so coordinates join by adding panels.
# One leaves by Givens rotations, and keeps its place as a row and column of the identity.

cdef enum:
    PANEL = 12
    # A place whose coordinate has left.
    VACANT = -1
    # From this order on, threads share the work on a lone factor.
    SHARED_ORDER = 200

cdef struct Row:
    Doubles part[3]

cdef struct Factor:
    # How many places are in use, and which matrix of the stack was factored.
    int64_t *size
    int64_t *choice
    # For each place: its position in that matrix, the shift of its diagonal entry, and 1 / U[place, place].
    int64_t *positions
    double *shifts
    double *inverses
    Row *panels


cdef inline Py_ssize_t whole_panels(Py_ssize_t size) noexcept nogil:
    return (size + PANEL - 1) // PANEL * PANEL


cdef inline Row *panel_of(Factor *factor, Py_ssize_t place) noexcept nogil:
    cdef Py_ssize_t number = place // PANEL
    return factor.panels + PANEL * (number * (number + 1) // 2)


cdef inline double *entries_of(Row *row) noexcept nogil:
    return <double *>row


cdef inline void subtract_scaled(Row *target, double factor, const Row *row) noexcept nogil:
    cdef Py_ssize_t v
    for v in range(3):
        target.part[v] = plus_scaled(target.part[v], -factor, row.part[v])


cdef inline void eliminate(Row *panel, const double *column, Py_ssize_t top) noexcept nogil:
    """Take the rows above `top` off the four from there on. `column` is U[0, top]. All the time goes here."""
    cdef Doubles sums[4][3]
    cdef Py_ssize_t r, t, v
    for r in range(4):
        for v in range(3):
            sums[r][v] = panel[top + r].part[v]
    for t in range(top):
        for r in range(4):
            for v in range(3):
                sums[r][v] = plus_scaled(sums[r][v], -column[t * PANEL + r], panel[t].part[v])
    for r in range(4):
        for v in range(3):
            panel[top + r].part[v] = sums[r][v]


cdef void fill_panel(
    Factor *factor, Py_ssize_t first, const double *matrix, Py_ssize_t stride
) noexcept nogil:
    cdef Row *panel = panel_of(factor, first)
    cdef const int64_t *positions = factor.positions
    cdef const double *row
    cdef Py_ssize_t i, j
    memset(panel + first, 0, PANEL * sizeof(Row))
    for i in range(first + PANEL):
        if positions[i] == VACANT:
            memset(panel + i, 0, sizeof(Row))
            continue
        row = matrix + positions[i] * stride
        for j in range(PANEL):
            entries_of(panel + i)[j] = 0 if positions[first + j] == VACANT else row[positions[first + j]]
    for j in range(PANEL):
        entries_of(panel + first + j)[j] += 1 if positions[first + j] == VACANT else factor.shifts[first + j]


cdef bint factor_panel(Factor *factor, Py_ssize_t first, ptrdiff_t *finished) noexcept nogil:
    """Returns whether the pivots are positive. `finished` counts the panels that are ready to be used."""
    cdef Row *panel = panel_of(factor, first)
    cdef const double *column
    cdef Py_ssize_t block, top, i, t, v
    cdef double pivot
    for block in range((first + PANEL) // 4):
        top = 4 * block
        wait_for(finished, min(top + PANEL, first) // PANEL)
        column = entries_of(panel_of(factor, top)) + top % PANEL
        eliminate(panel, column, top)
        for i in range(top, top + 4):
            for t in range(top, i):
                subtract_scaled(panel + i, column[t * PANEL + i - top], panel + t)
            if i >= first:
                pivot = entries_of(panel + i)[i - first]
                if not 0 < pivot < 1e308:
                    return False
                factor.inverses[i] = 1 / sqrt(pivot)
                memset(panel + i, 0, (i - first) * sizeof(double))
            for v in range(3):
                panel[i].part[v] = doubles_times(factor.inverses[i], panel[i].part[v])
    return True


cdef struct PanelsJob:
    Factor *factor
    const double *matrix
    Py_ssize_t stride, first_panel
    ptrdiff_t finished
    bint definite


cdef void panel_task(void *state, ptrdiff_t task, int thread) noexcept nogil:
    cdef PanelsJob *job = <PanelsJob *>state
    cdef Py_ssize_t number = job.first_panel + task
    fill_panel(job.factor, number * PANEL, job.matrix, job.stride)
    if not factor_panel(job.factor, number * PANEL, &job.finished):
        job.definite = False
    publish(&job.finished, number + 1)


cdef bint add_panels(
    Factor *factor, Py_ssize_t kept, Py_ssize_t size, const double *matrix, Py_ssize_t stride, int threads
) noexcept nogil:
    """Extend the factor from `kept` places to `size`, and return whether the pivots are positive."""
    cdef PanelsJob job = PanelsJob(factor, matrix, stride, kept // PANEL, kept // PANEL, True)
    threads = threads if size >= SHARED_ORDER else 1
    run_tasks(panel_task, &job, whole_panels(size) // PANEL - job.first_panel, threads)
    return job.definite


cdef void vacate(Factor *factor, Py_ssize_t place, double *cosines, double *sines) noexcept nogil:
    """Rotate this place's row into those below it."""
    cdef Py_ssize_t number, first, i, v
    cdef Row *panel = panel_of(factor, place)
    cdef Row rest
    cdef Doubles entries
    cdef double along, across, inverse
    for i in range(place + 1):
        entries_of(panel + i)[place % PANEL] = 0
    for number in range(place // PANEL, whole_panels(factor.size[0]) // PANEL):
        first = number * PANEL
        panel = panel_of(factor, first)
        rest = panel[place]
        memset(panel + place, 0, sizeof(Row))
        for i in range(place + 1, first + PANEL):
            if i >= first:
                along, across = entries_of(panel + i)[i - first], entries_of(&rest)[i - first]
                inverse = 1 / sqrt(along * along + across * across)
                cosines[i], sines[i], factor.inverses[i] = along * inverse, across * inverse, inverse
            for v in range(3):
                entries = panel[i].part[v]
                panel[i].part[v] = plus_scaled(doubles_times(cosines[i], entries), sines[i], rest.part[v])
                rest.part[v] = plus_scaled(doubles_times(-sines[i], entries), cosines[i], rest.part[v])
            if i >= first:
                entries_of(&rest)[i - first] = 0
    entries_of(panel_of(factor, place) + place)[place % PANEL] = factor.inverses[place] = 1


cdef void substitute(Factor *factor, double *x) noexcept nogil:
    """Solve U'U x = b in place."""
    cdef Py_ssize_t panels = whole_panels(factor.size[0]) // PANEL, number, first, i, j
    cdef Row *panel
    cdef Row even, odd
    cdef Doubles sums
    for number in range(panels):
        first = number * PANEL
        panel, even = panel_of(factor, first), (<Row *>(x + first))[0]
        memset(&odd, 0, sizeof(Row))
        for i in range(first // 2):
            subtract_scaled(&even, x[2 * i], panel + 2 * i)
            subtract_scaled(&odd, x[2 * i + 1], panel + 2 * i + 1)
        subtract_scaled(&even, -1, &odd)
        (<Row *>(x + first))[0] = even
        for i in range(first, first + PANEL):
            x[i] *= factor.inverses[i]
            for j in range(i + 1, first + PANEL):
                x[j] -= x[i] * entries_of(panel + i)[j - first]
    for number in reversed(range(panels)):
        first = number * PANEL
        panel = panel_of(factor, first)
        for i in reversed(range(first, first + PANEL)):
            for j in range(i + 1, first + PANEL):
                x[i] -= x[j] * entries_of(panel + i)[j - first]
            x[i] *= factor.inverses[i]
        even = (<Row *>(x + first))[0]
        for i in range(first):
            clear(&sums)
            for j in range(3):
                sums = plus_product(sums, panel[i].part[j], even.part[j])
            x[i] -= doubles_total(sums)


cdef inline double factoring_cost(double size) noexcept nogil:
    """In processor cycles, roughly. Rotating into r rows costs r * (r / 3 + 50)."""
    return size * (size * (size / 36 + 1.5) + 50)


cdef struct SystemsJob:
    const double *matrices
    Py_ssize_t side, row_stride, matrix_stride
    # One entry for each problem, or a row of `width`. `positions`, `mask` and `held` may be NULL.
    Py_ssize_t width
    const int64_t *choices
    const int64_t *slots
    const int64_t *positions
    const double *shifts
    const double *rhs
    const uint8_t *mask
    const double *held
    double *out
    uint8_t *solved
    # A task is a run of problems with the same slot. This is where each begins.
    const Py_ssize_t *runs
    Py_ssize_t capacity
    int threads_each
    Scratch factors, scratch


cdef inline Py_ssize_t factor_bytes(Py_ssize_t capacity) noexcept nogil:
    return CACHE_LINE + 3 * capacity * sizeof(double) + capacity * (capacity // PANEL + 1) // 2 * sizeof(Row)


cdef Factor factor_in(void *memory, Py_ssize_t capacity) noexcept nogil:
    cdef Factor factor
    factor.size = <int64_t *>memory
    factor.choice = factor.size + 1
    factor.positions = factor.size + CACHE_LINE // sizeof(int64_t)
    factor.shifts = <double *>(factor.positions + capacity)
    factor.inverses = factor.shifts + capacity
    factor.panels = <Row *>(factor.inverses + capacity)
    return factor


cdef inline int64_t position_of(SystemsJob *job, Py_ssize_t k, Py_ssize_t entry) noexcept nogil:
    return job.positions[k * job.width + entry] if job.positions else entry


cdef inline bint is_unknown(SystemsJob *job, Py_ssize_t k, Py_ssize_t entry) noexcept nogil:
    return not job.mask or job.mask[k * job.width + entry]


cdef bint refit(
    SystemsJob *job, Py_ssize_t k, Factor *factor, int64_t *entry_at, double *work
) noexcept nogil:
    """Make this the factor of problem k, and return whether there is one.

    The leading places are kept and updated, as many as makes the whole cheapest. `entry_at` is -1, except
    that it gives the entry for each position that is unknown. It is left so.
    """
    cdef const double *shifts = job.shifts + k * job.width
    cdef const double *matrix = job.matrices + job.choices[k] * job.matrix_stride
    cdef int64_t *positions = factor.positions
    cdef Py_ssize_t size = factor.size[0] if factor.choice[0] == job.choices[k] else 0
    cdef Py_ssize_t wanted = 0, staying = 0, kept = 0, place, entry, final
    cdef double leaving = 0, distances = 0, rotating = 0, cost, least
    for entry in range(job.width):
        wanted += is_unknown(job, k, entry)
    least = factoring_cost(wanted)
    for place in range(size):
        # The cost of rotating out the places that leave grows by this with each further row.
        rotating += (2 * distances + leaving) / 3 + 50 * leaving
        distances += leaving
        if positions[place] != VACANT:
            entry = entry_at[positions[place]]
            if entry >= 0 and shifts[entry] == factor.shifts[place]:
                staying += 1
            else:
                leaving += 1
        final = place + 1 + wanted - staying
        if ((place + 1) % PANEL == 0 or place + 1 == size) and final <= job.capacity:
            cost = rotating
            if final > place + 1:
                cost += factoring_cost(final) - factoring_cost((place + 1) // PANEL * PANEL)
            if cost < least:
                least, kept = cost, place + 1

    factor.size[0], factor.choice[0] = kept, job.choices[k]
    for place in range(kept):
        if positions[place] != VACANT:
            entry = entry_at[positions[place]]
            if entry >= 0 and shifts[entry] == factor.shifts[place]:
                # Marks those that need no new place.
                entry_at[positions[place]] = -2 - entry
            else:
                positions[place] = VACANT
                vacate(factor, place, work, work + job.capacity)
    size = kept
    for entry in range(job.width):
        if is_unknown(job, k, entry):
            if entry_at[position_of(job, k, entry)] == entry:
                if size == job.capacity:
                    factor.size[0] = 0
                    return False
                positions[size], factor.shifts[size] = position_of(job, k, entry), shifts[entry]
                size += 1
            entry_at[position_of(job, k, entry)] = entry
    for place in range(size, whole_panels(size)):
        positions[place] = VACANT
    if size > kept and not add_panels(factor, kept, size, matrix, job.row_stride, job.threads_each):
        factor.size[0] = 0
        return False
    factor.size[0] = size
    return True


cdef void solve_system(
    SystemsJob *job, Py_ssize_t k, Factor *factor, int64_t *entry_at, double *x
) noexcept nogil:
    cdef const int64_t *positions = factor.positions
    cdef const double *matrix = job.matrices + job.choices[k] * job.matrix_stride
    cdef const double *row
    cdef double *out = job.out + k * job.width
    cdef Py_ssize_t size = factor.size[0], place, entry
    cdef double value
    for place in range(whole_panels(size)):
        x[place] = 0 if positions[place] == VACANT else job.rhs[k * job.width + entry_at[positions[place]]]
    for entry in range(job.width if job.held else 0):
        value = job.held[k * job.width + entry]
        if value != 0 and not is_unknown(job, k, entry):
            out[entry] = value
            row = matrix + position_of(job, k, entry) * job.row_stride
            for place in range(size):
                if positions[place] != VACANT:
                    x[place] -= value * row[positions[place]]
    substitute(factor, x)
    for place in range(size):
        if positions[place] != VACANT:
            out[entry_at[positions[place]]] = x[place]


cdef void systems_task(void *state, ptrdiff_t task, int thread) noexcept nogil:
    cdef SystemsJob *job = <SystemsJob *>state
    cdef int64_t *entry_at = <int64_t *>piece(&job.scratch, thread)
    cdef double *work = <double *>(entry_at + job.side)
    cdef Factor factor = factor_in(piece(&job.factors, job.slots[job.runs[task]]), job.capacity)
    cdef Py_ssize_t k, entry
    for k in range(job.runs[task], job.runs[task + 1]):
        memset(entry_at, -1, job.side * sizeof(int64_t))
        for entry in range(job.width):
            if is_unknown(job, k, entry):
                entry_at[position_of(job, k, entry)] = entry
        job.solved[k] = refit(job, k, &factor, entry_at, work)
        if job.solved[k]:
            solve_system(job, k, &factor, entry_at, work)


cdef class Factors:
    """Slots for factors of up to `capacity` coordinates, of submatrices of a stack of symmetric matrices.

    The matrices must not change while this is in use, and one thread may use it at a time.
    """

    cdef SystemsJob job
    cdef readonly object matrices
    cdef readonly Py_ssize_t slots, capacity
    cdef object memory

    def __cinit__(self, matrices, Py_ssize_t slots, Py_ssize_t capacity):
        cdef Py_ssize_t slot
        require(matrices.ndim == 3 and matrices.shape[1] == matrices.shape[2], "the matrices must be square")
        require(
            matrices.dtype == FLOAT64 and has_contiguous_rows(matrices), "they need contiguous float64 rows"
        )
        require(slots >= 0 and 0 <= capacity < 2**20, "there cannot be that many slots or coordinates")
        self.matrices, self.slots, self.capacity = matrices, slots, whole_panels(capacity)
        self.job.matrices, self.job.side = <const double *>address(matrices), matrices.shape[1]
        self.job.matrix_stride, self.job.row_stride = matrices.strides[0] // 8, matrices.strides[1] // 8
        self.job.capacity = self.capacity
        self.memory = allocate(&self.job.factors, slots, factor_bytes(self.capacity))
        for slot in range(slots):
            memset(piece(&self.job.factors, slot), 0, CACHE_LINE)

    def solve(self, slots, choices, positions, shifts, rhs, mask, held, int threads):
        """Solve (M[p][:, p] + diag(shifts)) x = rhs for each problem, where M = matrices[choice].

        p is the problem's row of `positions`, all different, or range(width) for None. Only the entries in
        `mask` are unknown. The others are as in `held`, or zero. Each problem starts from the factor that
        its slot holds, and leaves its own there. `slots` must never fall.

        Returns the solutions, and whether each matrix was positive definite.
        """
        cdef SystemsJob job = self.job
        cdef Scratch starts
        cdef Py_ssize_t count, runs = 0, k
        rhs = contiguous(rhs, FLOAT64)
        count, job.width = shape = rhs.shape
        require(job.width <= min(job.capacity, job.side), "there are more entries than coordinates")
        slots = indices_below(shaped(slots, (count,), INT64, "slots"), self.slots, "slots")
        choices = indices_below(shaped(choices, (count,), INT64, "choices"), len(self.matrices), "choices")
        positions = indices_below(shaped(positions, shape, INT64, "positions"), job.side, "positions")
        shifts = shaped(0.0 if shifts is None else shifts, shape, FLOAT64, "shifts")
        mask, held = shaped(mask, shape, BOOL, "mask"), shaped(held, shape, FLOAT64, "held")
        out, solved = zeros(shape), empty(count, BOOL)
        job.slots, job.choices = <const int64_t *>address(slots), <const int64_t *>address(choices)
        job.positions, job.shifts = <const int64_t *>address(positions), <const double *>address(shifts)
        job.rhs, job.held = <const double *>address(rhs), <const double *>address(held)
        job.mask, job.solved = <const uint8_t *>address(mask), <uint8_t *>address(solved)
        job.out = <double *>address(out)
        owners = (
            allocate(&starts, 1, (count + 1) * sizeof(Py_ssize_t)),
            allocate(&job.scratch, max(1, threads), (job.side + 2 * job.capacity) * sizeof(double)),
        )
        for k in range(count):
            require(not k or job.slots[k] >= job.slots[k - 1], "slots must never fall")
            if not k or job.slots[k] > job.slots[k - 1]:
                (<Py_ssize_t *>starts.start)[runs] = k
                runs += 1
        (<Py_ssize_t *>starts.start)[runs] = count
        job.runs, job.threads_each = <const Py_ssize_t *>starts.start, threads if runs == 1 else 1
        with nogil:
            run_tasks(systems_task, &job, runs, threads)
        return out, solved
