# A pack is some numbers that one instruction works on. Each is in a lane. A loop that is written for a fused
# type of packs is compiled once for each of them.

cdef extern from "simd.h" nogil:
    ctypedef struct Doubles:
        pass
    ctypedef struct Floats:
        pass
    Doubles doubles_zero()
    Floats floats_zero()
    Doubles doubles_times(double, Doubles)
    Doubles doubles_plus(Doubles, Doubles)
    Floats floats_plus(Floats, Floats)
    Doubles doubles_plus_scaled(Doubles, double, Doubles)
    Floats floats_plus_scaled(Floats, float, Floats)
    Doubles doubles_plus_product(Doubles, Doubles, Doubles)
    Floats floats_plus_product(Floats, Floats, Floats)
    double doubles_total(Doubles)
    float floats_total(Floats)
    Doubles doubles_from_floats(const float *)
    void prefetch "__builtin_prefetch"(const void *)
    unsigned flush_subnormals(bint)
    void restore_float_mode(unsigned)
    bint cpu_has_avx2()

cdef struct EightDoubles:
    Doubles low
    Doubles high

ctypedef fused Pack:
    double
    Doubles
    EightDoubles
    Floats

# A matrix's entries as it stores them, and numbers as a product computes with them.
ctypedef fused Stored:
    float
    double

ctypedef fused Number:
    float
    double


def has_avx2():
    """Whether this processor can run the module `avx2`."""
    return cpu_has_avx2()


cdef inline void clear(Pack *target) noexcept nogil:
    if Pack is double:
        target[0] = 0
    elif Pack is Doubles:
        target[0] = doubles_zero()
    elif Pack is Floats:
        target[0] = floats_zero()
    else:
        target.low = doubles_zero()
        target.high = doubles_zero()


cdef inline Pack plus(Pack a, Pack b) noexcept nogil:
    if Pack is double:
        return a + b
    elif Pack is Doubles:
        return doubles_plus(a, b)
    elif Pack is Floats:
        return floats_plus(a, b)
    else:
        a.low = doubles_plus(a.low, b.low)
        a.high = doubles_plus(a.high, b.high)
        return a


cdef inline Pack plus_scaled(Pack base, double factor, Pack a) noexcept nogil:
    if Pack is double:
        return base + factor * a
    elif Pack is Doubles:
        return doubles_plus_scaled(base, factor, a)
    elif Pack is Floats:
        return floats_plus_scaled(base, <float>factor, a)
    else:
        base.low = doubles_plus_scaled(base.low, factor, a.low)
        base.high = doubles_plus_scaled(base.high, factor, a.high)
        return base


cdef inline Pack plus_product(Pack base, Pack a, Pack b) noexcept nogil:
    if Pack is double:
        return base + a * b
    elif Pack is Doubles:
        return doubles_plus_product(base, a, b)
    elif Pack is Floats:
        return floats_plus_product(base, a, b)
    else:
        base.low = doubles_plus_product(base.low, a.low, b.low)
        base.high = doubles_plus_product(base.high, a.high, b.high)
        return base


cdef inline Py_ssize_t lanes_of(const Pack *pack) noexcept nogil:
    return sizeof(Pack) // (sizeof(float) if Pack is Floats else sizeof(double))


cdef inline double get_lane(const Pack *pack, Py_ssize_t lane) noexcept nogil:
    if Pack is Floats:
        return (<const float *>pack)[lane]
    else:
        return (<const double *>pack)[lane]


cdef inline void set_lane(Pack *pack, Py_ssize_t lane, double value) noexcept nogil:
    if Pack is Floats:
        (<float *>pack)[lane] = <float>value
    else:
        (<double *>pack)[lane] = value
