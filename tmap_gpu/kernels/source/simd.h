/* Vectors of 32 bytes, which need no alignment. With AVX2 each is one register. Elsewhere it is two halves,
   since compilers pass a vector that is too wide for their registers through memory. */

#ifdef __AVX2__
#include <immintrin.h>
#define PARTS 1
#define EACH_PART(expression) {{expression(0)}}
#else
#define PARTS 2
#define EACH_PART(expression) {{expression(0), expression(1)}}
#endif

typedef double DoublesPart __attribute__((vector_size(32 / PARTS), aligned(8), may_alias));
typedef float FloatsPart __attribute__((vector_size(32 / PARTS), aligned(4), may_alias));
typedef struct { DoublesPart part[PARTS]; } Doubles;
typedef struct { FloatsPart part[PARTS]; } Floats;

#define SCALED(i) factor * a.part[i]
#define SUM(i) a.part[i] + b.part[i]
#define PLUS_SCALED(i) base.part[i] + factor * a.part[i]
#define PLUS_PRODUCT(i) base.part[i] + a.part[i] * b.part[i]

#define ARITHMETIC(Vector, Number, name)                                                                     \
    static inline Vector name##_zero(void) { return (Vector){{{0}}}; }                                       \
    static inline Vector name##_times(Number factor, Vector a) { return (Vector)EACH_PART(SCALED); }         \
    static inline Vector name##_plus(Vector a, Vector b) { return (Vector)EACH_PART(SUM); }                  \
    static inline Vector name##_plus_scaled(Vector base, Number factor, Vector a) {                          \
        return (Vector)EACH_PART(PLUS_SCALED);                                                               \
    }                                                                                                        \
    static inline Vector name##_plus_product(Vector base, Vector a, Vector b) {                              \
        return (Vector)EACH_PART(PLUS_PRODUCT);                                                              \
    }

ARITHMETIC(Doubles, double, doubles)
ARITHMETIC(Floats, float, floats)

#define LANE(a, i, lanes) a.part[(i) / (lanes / PARTS)][(i) % (lanes / PARTS)]
#define PAIR(a, i, lanes) (LANE(a, i, lanes) + LANE(a, i + lanes / 2, lanes))

static inline double doubles_total(Doubles a) { return PAIR(a, 0, 4) + PAIR(a, 1, 4); }

static inline float floats_total(Floats a) {
    return (PAIR(a, 0, 8) + PAIR(a, 2, 8)) + (PAIR(a, 1, 8) + PAIR(a, 3, 8));
}

static inline Doubles doubles_from_floats(const float *p) {
#ifdef __AVX2__
    return (Doubles){{_mm256_cvtps_pd(_mm_loadu_ps(p))}};
#else
    return (Doubles){{{p[0], p[1]}, {p[2], p[3]}}};
#endif
}

/* Intel's processors take a hundred cycles over a subnormal number. The mode is the calling thread's own. */
static inline unsigned flush_subnormals(int wanted) {
#ifdef __x86_64__
    const unsigned mode = __builtin_ia32_stmxcsr();
    if (wanted) __builtin_ia32_ldmxcsr(mode | 0x8040);
    return mode;
#else
    return 0;
#endif
}

static inline void restore_float_mode(unsigned mode) {
#ifdef __x86_64__
    __builtin_ia32_ldmxcsr(mode);
#endif
}

static inline int cpu_has_avx2(void) {
#ifdef __x86_64__
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    return 0;
#endif
}
