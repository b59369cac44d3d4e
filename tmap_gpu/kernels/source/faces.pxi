# Under the l1 norm: Newton steps with face correction.
#
# A *round* frees the steepest of the held coordinates and takes the Newton step. Where that meets zero or a
# bound, the coordinate is held there and the rest of the step is solved for again, until a step is whole.
# Hard problems need many small rounds. So later iterations have more of them, and gain what the loop's would.

cdef enum:
    # A round frees this many coordinates, and one more for every two that are free, or that the rank
    # has room for.
    FEWEST_FREED = 10
    MOST_ROUNDS = 20

cdef struct Candidate:
    double steepness, sign
    Py_ssize_t coordinate

cdef struct Face:
    System system
    # For each coordinate: the side of zero that it is free on, or 0 if it is held.
    double *signs
    # The held coordinates that are not optimal.
    Candidate *candidates
    Py_ssize_t n_candidates
    # The greatest violation over the allowed one; and the rounds since that halved or the face changed.
    double shortfall
    Py_ssize_t idle
    double *step
    double *work
    # For each place.
    double *rhs
    double *newton


cdef char *lay_out_face(Quadratic *quadratic, Face *face, char *memory, Py_ssize_t capacity) noexcept nogil:
    """Returns the end of the memory that it takes. `capacity` is in whole panels."""
    cdef Py_ssize_t width = quadratic.width, places = most_places(width, capacity)
    face.signs, face.step = carve(&memory, width), carve(&memory, width)
    face.candidates = <Candidate *>carve(&memory, width * sizeof(Candidate) // sizeof(double))
    face.work = carve(&memory, follow_entries(places, 1))
    face.rhs, face.newton = carve(&memory, places), carve(&memory, places)
    return lay_out_system(quadratic, &face.system, memory, capacity)


cdef inline double lower_bound(Quadratic *quadratic, Py_ssize_t j) noexcept nogil:
    return quadratic.lower[j] if quadratic.lower else -HUGE


cdef inline double upper_bound(Quadratic *quadratic, Py_ssize_t j) noexcept nogil:
    return quadratic.upper[j] if quadratic.upper else HUGE


cdef inline double limit_of(Quadratic *quadratic, Face *face, Py_ssize_t j, double step) noexcept nogil:
    """Where a free coordinate must stop, if it moves in the direction of this step."""
    if face.signs[j] * step < 0 and quadratic.thresholds[j] > 0:
        return 0
    return upper_bound(quadratic, j) if step > 0 else lower_bound(quadratic, j)


cdef inline bint is_interior(Quadratic *quadratic, Py_ssize_t j, double x) noexcept nogil:
    return x != 0 and lower_bound(quadratic, j) < x < upper_bound(quadratic, j)


cdef void start_face(Quadratic *quadratic, Face *face, bint keep) noexcept nogil:
    """Free all that is at neither zero nor a bound. If asked and able, `keep` the last problem's system."""
    cdef Py_ssize_t j
    keep, face.idle = keep and follow_ridge(quadratic, &face.system), 0
    if not keep:
        empty_system(quadratic, &face.system)
        memset(face.signs, 0, quadratic.width * sizeof(double))
    for j in range(quadratic.width):
        if is_interior(quadratic, j, quadratic.x[j]):
            if not keep:
                append(&face.system, j)
            # Even one that was free may have crossed zero, if it had no threshold.
            face.signs[j] = copysign(1, quadratic.x[j])


cdef double find_candidates(Quadratic *quadratic, Face *face, const double *gradient) noexcept nogil:
    """By this gradient. Returns the greatest violation of optimality over the allowed one."""
    cdef double rounding = rounding_error(quadratic), shortfall = 0, threshold, x, sign, steepness, allowed
    cdef Py_ssize_t j
    face.n_candidates = 0
    for j in range(quadratic.width):
        x, threshold, sign = quadratic.x[j], quadratic.thresholds[j], face.signs[j]
        if fabs(gradient[j]) <= threshold and x == 0 and sign == 0:
            continue
        if sign == 0:
            sign = copysign(1, -gradient[j] if x == 0 else x)
        steepness = gradient[j] + sign * threshold
        if x >= upper_bound(quadratic, j) if steepness < 0 else x <= lower_bound(quadratic, j):
            continue
        steepness, allowed = fabs(steepness), allowed_violation(quadratic, j, j, rounding)
        if not steepness <= min(allowed, HUGE):
            shortfall = max(shortfall, steepness / allowed if steepness < HUGE * allowed else HUGE)
            if face.signs[j] == 0:
                face.candidates[face.n_candidates] = Candidate(steepness, sign, j)
                face.n_candidates += 1
    return shortfall


cdef void sift(Candidate *heap, Py_ssize_t size, Py_ssize_t parent) noexcept nogil:
    """Move an entry down a heap that has the steepest on top."""
    cdef Py_ssize_t child
    while 2 * parent + 1 < size:
        child = 2 * parent + 1
        child += child + 1 < size and heap[child + 1].steepness > heap[child].steepness
        if not heap[child].steepness > heap[parent].steepness:
            return
        heap[parent], heap[child] = heap[child], heap[parent]
        parent = child


cdef bint free_steepest(Quadratic *quadratic, Face *face) noexcept nogil:
    """Of the candidates. Returns whether the face then has a factor."""
    cdef System *system = &face.system
    cdef Candidate *heap = face.candidates
    cdef Py_ssize_t room = max(0, min(system.n_free, quadratic.rank - system.n_free)), place
    cdef Py_ssize_t joining = min(face.n_candidates, FEWEST_FREED + room // 2)
    if joining or system.by_rows or system.factored < system.size:
        close_gaps(system, joining)
    for place in reversed(range(face.n_candidates // 2)):
        sift(heap, face.n_candidates, place)
    for place in range(joining):
        append(system, heap[0].coordinate)
        face.signs[heap[0].coordinate] = heap[0].sign
        face.n_candidates -= 1
        heap[0] = heap[face.n_candidates]
        sift(heap, face.n_candidates, 0)
    return take_in(quadratic, system) and refactor(quadratic, system)


cdef bint step_on_face(Quadratic *quadratic, Face *face) noexcept nogil:
    """Follow the Newton step to its end, or hold what first meets a limit. Returns whether any did."""
    cdef const int64_t *coordinates = face.system.coordinates
    cdef Py_ssize_t size = face.system.size, first = -1, place, j
    cdef double *newton = face.newton
    cdef double *x = quadratic.x
    cdef double length = 1, limit, room
    memcpy(newton, face.rhs, size * sizeof(double))
    if not solve_face(quadratic, &face.system, newton, face.work):
        quadratic.budget = 0
        return False
    for place in range(size):
        j = coordinates[place]
        if j != VACANT and newton[place] != 0:
            room = limit_of(quadratic, face, j, newton[place]) - x[j]
            if fabs(room) < length * fabs(newton[place]):
                length, first = fabs(room / newton[place]), place
    for place in reversed(range(size)):
        j = coordinates[place]
        face.rhs[place] *= 1 - length
        if j != VACANT and newton[place] != 0:
            limit = limit_of(quadratic, face, j, newton[place])
            x[j] += length * newton[place]
            if place == first or (x[j] >= limit if newton[place] > 0 else x[j] <= limit):
                x[j], face.rhs[place], face.signs[j] = limit, 0, 0
                remove_place(quadratic, &face.system, place)
    return first >= 0


cdef Verdict examine_face(Quadratic *quadratic, Face *face) noexcept nogil:
    """Find the candidates."""
    cdef double before = face.shortfall
    face.shortfall = find_candidates(quadratic, face, quadratic.gradient)
    if face.shortfall < 0.5 * before:
        face.idle = 0
    # One round solves a face, and the next must then change it, unless rounding or the damping is in the way.
    return OPTIMAL if face.shortfall == 0 else GOING if face.idle < 2 else GIVEN_UP


cdef void minimise_on_face(Quadratic *quadratic, Face *face) noexcept nogil:
    cdef Py_ssize_t place, j
    for place in range(face.system.size):
        j = face.system.coordinates[place]
        face.rhs[place] = 0
        if j != VACANT:
            face.rhs[place] = -quadratic.gradient[j] - face.signs[j] * quadratic.thresholds[j]
    memcpy(face.step, quadratic.x, quadratic.width * sizeof(double))
    while step_on_face(quadratic, face) and quadratic.budget > 0:
        pass
    face.idle += 1
    for j in range(quadratic.width):
        if quadratic.x[j] != face.step[j] and not (face.signs[j] and is_interior(quadratic, j, face.step[j])):
            face.idle = 0
        face.step[j] = quadratic.x[j] - face.step[j]
    follow(quadratic, face.step, face.work)


cdef Verdict iterate_on_faces(Quadratic *quadratic, Face *face, Py_ssize_t earlier) noexcept nogil:
    """After this many earlier iterations."""
    cdef Verdict verdict = GOING
    cdef Py_ssize_t done
    for done in range(min(1 + earlier // 2, MOST_ROUNDS)):
        if not free_steepest(quadratic, face):
            return GIVEN_UP if done else NO_FACTOR
        minimise_on_face(quadratic, face)
        verdict = examine_face(quadratic, face)
        if verdict != GOING or quadratic.budget < 0:
            break
    return verdict
