# Under a group norm: sweeps of proximal gradient steps over the groups, with Anderson's extrapolation.
#
# An iteration copies out the *active* groups, which are not zero or should not be. It sweeps over those until
# their violation of optimality has fallen by a set factor. Its vectors have one output after another.

cdef enum:
    # The points that one extrapolation combines.
    MEMORY = 6
    # An iteration that needs more sweeps is crawling, and Newton steps will finish sooner.
    MOST_SWEEPS = 400

# The factor by which an iteration lowers the violation. Missing groups are noticed only between iterations.
cdef double SWEPT_SHARE = 3e-3

cdef struct Group:
    # Its columns among the active ones.
    Py_ssize_t first, last
    # The threshold; the inverse of a bound on its block's eigenvalues; and that of the allowed violation.
    double threshold, step_length, strictness

cdef struct Sweeps:
    # The column at which each group starts, and the end of the last.
    const int64_t *starts
    Py_ssize_t n_groups, capacity
    # The active groups, and for each of their columns the one that it is of G.
    Group *groups
    int64_t *columns
    Py_ssize_t n_active, size, outputs
    # The Hessian on those columns, with its ridge.
    double *matrix
    # The greatest violation over the allowed one.
    double shortfall
    # A point is followed by its gradient. There is the current one, the last few, and a trial.
    double *point
    double *past
    double *trial
    double *step
    double *work


cdef char *lay_out_sweeps(
    Sweeps *sweeps, char *memory, Py_ssize_t width, Py_ssize_t outputs, Py_ssize_t capacity
) noexcept nogil:
    """Returns the end of the memory that it takes."""
    cdef Py_ssize_t pair = 2 * capacity * outputs
    sweeps.capacity, sweeps.outputs = capacity, outputs
    sweeps.groups = <Group *>carve(&memory, capacity * sizeof(Group) // sizeof(double))
    sweeps.columns = <int64_t *>carve(&memory, capacity)
    sweeps.point, sweeps.trial = carve(&memory, pair), carve(&memory, pair)
    sweeps.past = carve(&memory, MEMORY * pair)
    sweeps.step, sweeps.work = carve(&memory, width), carve(&memory, follow_entries(width, outputs))
    sweeps.matrix = carve(&memory, capacity * capacity)
    return memory


cdef Verdict examine_groups(Quadratic *quadratic, Sweeps *sweeps) noexcept nogil:
    """Choose the active groups."""
    cdef double rounding = rounding_error(quadratic), norm, violation, threshold, allowed, entry
    cdef const double *x = quadratic.x
    cdef const double *gradient = quadratic.gradient
    cdef Py_ssize_t outputs = quadratic.outputs, group, first, last, column, j
    sweeps.n_active = sweeps.size = 0
    sweeps.shortfall = 0
    for group in range(sweeps.n_groups):
        first, last = sweeps.starts[group] * outputs, sweeps.starts[group + 1] * outputs
        norm, threshold = sqrt(inner(x + first, x + first, last - first)), quadratic.thresholds[first]
        if norm == 0:
            violation = sqrt(inner(gradient + first, gradient + first, last - first)) - threshold
            if violation <= 0:
                continue
        else:
            violation = 0
            for j in range(first, last):
                entry = gradient[j] + threshold / norm * x[j]
                violation += entry * entry
            violation = sqrt(violation)
        allowed = 1 / HUGE
        if sweeps.size + (last - first) // outputs > sweeps.capacity:
            return GIVEN_UP
        for column in range(sweeps.starts[group], sweeps.starts[group + 1]):
            allowed = max(allowed, allowed_violation(quadratic, column, column * outputs, rounding))
            sweeps.columns[sweeps.size] = column
            sweeps.size += 1
        first = sweeps.size - (last - first) // outputs
        sweeps.groups[sweeps.n_active] = Group(first, sweeps.size, threshold, 0, 1 / allowed)
        sweeps.n_active += 1
        if not violation < HUGE * allowed:
            return GIVEN_UP
        sweeps.shortfall = max(sweeps.shortfall, violation / allowed)
    return OPTIMAL if sweeps.shortfall <= 1 else GOING


cdef void copy_active(Quadratic *quadratic, Sweeps *sweeps) noexcept nogil:
    cdef Py_ssize_t size = sweeps.size, outputs = sweeps.outputs, number, output, i, j
    cdef const double *source
    cdef double *row
    cdef double bound, total
    cdef Group *group
    for number in range(sweeps.n_active):
        group, bound = sweeps.groups + number, 0
        for i in range(group.first, group.last):
            source, row = quadratic.matrix + sweeps.columns[i] * quadratic.stride, sweeps.matrix + i * size
            for j in range(size):
                row[j] = source[sweeps.columns[j]]
            row[i] += quadratic.ridge[sweeps.columns[i] * outputs]
            # Gershgorin's bound.
            total = 0
            for j in range(group.first, group.last):
                total += fabs(row[j])
            bound = max(bound, total)
            for output in range(outputs):
                j = sweeps.columns[i] * outputs + output
                sweeps.point[output * size + i] = quadratic.x[j]
                sweeps.point[(outputs + output) * size + i] = quadratic.gradient[j]
        group.step_length = 1 / max(bound, EPSILON)
    quadratic.budget -= 3.0 * size * size


cdef double sweep(Sweeps *sweeps) noexcept nogil:
    """Returns the greatest step, as a gradient and over the allowed violation."""
    cdef Py_ssize_t size = sweeps.size, outputs = sweeps.outputs, number, output, i, t
    cdef double *x = sweeps.point
    cdef double *gradient = x + outputs * size
    cdef double *target
    cdef double greatest = 0, entry, squares, shrink, least
    cdef Group *group
    cdef Update update
    update.count, update.outputs, update.length = 0, outputs, size
    update.vectors, update.factors = gradient, sweeps.work
    for number in range(sweeps.n_active):
        group, squares, target = sweeps.groups + number, 0, sweeps.step
        for i in range(group.first, group.last):
            for output in range(outputs):
                entry = gradient[output * size + i]
                for t in range(update.count):
                    entry += update.factors[output * ADDED_ROWS + t] * update.rows[t][i]
                entry = target[output] = x[output * size + i] - group.step_length * entry
                squares += entry * entry
            target += outputs
        least = group.step_length * group.threshold
        shrink = 1 - least / sqrt(squares) if squares > least * least else 0
        squares, target = 0, sweeps.step
        for i in range(group.first, group.last):
            for output in range(outputs):
                entry = shrink * target[output]
                target[output], x[output * size + i] = entry - x[output * size + i], entry
                squares += target[output] * target[output]
            if squares != 0:
                add_row(&update, sweeps.matrix + i * size, target)
            target += outputs
        greatest = max(greatest, squares * (group.strictness / group.step_length) ** 2)
    apply_update(&update)
    return sqrt(greatest)


cdef double trial_change(Sweeps *sweeps) noexcept nogil:
    """Of the objective. It is summed from the step, since a difference of objectives would round it away."""
    cdef Py_ssize_t length = sweeps.size * sweeps.outputs, number, output, i, j
    cdef const double *x = sweeps.point
    cdef const double *trial = sweeps.trial
    cdef double change = 0, before, after, growth
    cdef Group *group
    for number in range(sweeps.n_active):
        group, before, after, growth = sweeps.groups + number, 0, 0, 0
        for output in range(sweeps.outputs):
            for i in range(group.first, group.last):
                j = output * sweeps.size + i
                change += (trial[j] - x[j]) * (trial[length + j] + x[length + j]) / 2
                growth += (trial[j] - x[j]) * (trial[j] + x[j])
                before, after = before + x[j] * x[j], after + trial[j] * trial[j]
        if growth != 0:
            change += group.threshold * growth / (sqrt(before) + sqrt(after))
    return change


cdef void extrapolate(Sweeps *sweeps) noexcept nogil:
    """Move to the combination of the past points whose steps cancel best, if that is lower."""
    cdef Py_ssize_t length = sweeps.size * sweeps.outputs, a, b, c, i
    cdef double system[MEMORY - 1][MEMORY]
    cdef double total = 0, weight
    cdef double *step
    # Each point but the last is replaced by the step that leaves it.
    for a in range(MEMORY - 1):
        step = sweeps.past + 2 * a * length
        for i in range(2 * length):
            step[i] = step[2 * length + i] - step[i]
        for b in range(a + 1):
            system[a][b] = system[b][a] = inner(step, sweeps.past + 2 * b * length, length)
        system[a][a], system[a][MEMORY - 1] = (1 + 1e-12) * system[a][a], 1
    for a in range(MEMORY - 1):
        for b in range(MEMORY - 1):
            weight = system[b][a] / system[a][a]
            for c in range(a, MEMORY if b != a else 0):
                system[b][c] -= weight * system[a][c]
    for a in range(MEMORY - 1):
        system[a][MEMORY - 1] /= system[a][a]
        total += system[a][MEMORY - 1]
    memcpy(sweeps.trial, sweeps.point, 2 * length * sizeof(double))
    weight = 0
    for a in range(1, MEMORY - 1):
        weight, step = weight + system[a - 1][MEMORY - 1] / total, sweeps.past + 2 * a * length
        for i in range(2 * length):
            sweeps.trial[i] -= weight * step[i]
    if trial_change(sweeps) < 0:
        sweeps.point, sweeps.trial = sweeps.trial, sweeps.point


cdef Verdict iterate_on_groups(Quadratic *quadratic, Sweeps *sweeps) noexcept nogil:
    cdef Py_ssize_t size = sweeps.size, outputs = sweeps.outputs, pair = 2 * size * outputs
    cdef Py_ssize_t done, output, i, j
    cdef double wanted = max(0.5, SWEPT_SHARE * sweeps.shortfall)
    copy_active(quadratic, sweeps)
    for done in range(MOST_SWEEPS):
        if sweep(sweeps) <= wanted or quadratic.budget < 0:
            break
        quadratic.budget -= size * (size * (outputs + 1) / 6.0 + 20 * outputs + 100)
        memcpy(sweeps.past + done % MEMORY * pair, sweeps.point, pair * sizeof(double))
        if (done + 1) % MEMORY == 0:
            extrapolate(sweeps)
    else:
        quadratic.budget = 0
    memset(sweeps.step, 0, quadratic.width * sizeof(double))
    for i in range(size):
        for output in range(outputs):
            j = sweeps.columns[i] * outputs + output
            sweeps.step[j] = sweeps.point[output * size + i] - quadratic.x[j]
            quadratic.x[j] = sweeps.point[output * size + i]
    follow(quadratic, sweeps.step, sweeps.work)
    return examine_groups(quadratic, sweeps)
