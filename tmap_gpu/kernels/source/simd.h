/* Vectors of 32 bytes, in the notation of GCC and Clang. They need no alignment. With AVX2 each is one
   register, and elsewhere the compiler splits it. */

typedef double Doubles __attribute__((vector_size(32), aligned(8), may_alias));
typedef float Floats __attribute__((vector_size(32), aligned(4), may_alias));

#define VECTOR_ZERO(type) ((type){0})
#define DOUBLES_ZERO() VECTOR_ZERO(Doubles)
#define FLOATS_ZERO() VECTOR_ZERO(Floats)
#define VECTOR_TIMES(a, b) ((a) * (b))
#define VECTOR_PLUS(a, b) ((a) + (b))
#define VECTOR_PLUS_PRODUCT(sum, a, b) ((sum) + (a) * (b))
#define DOUBLES_TOTAL(a) (((a)[0] + (a)[2]) + ((a)[1] + (a)[3]))
#define FLOATS_TOTAL(a) ((((a)[0] + (a)[4]) + ((a)[2] + (a)[6])) + (((a)[1] + (a)[5]) + ((a)[3] + (a)[7])))

#ifdef __AVX2__
#include <immintrin.h>
#define DOUBLES_FROM_FLOATS(p) ((Doubles)_mm256_cvtps_pd(_mm_loadu_ps(p)))
#else
#define DOUBLES_FROM_FLOATS(p) ((Doubles){(p)[0], (p)[1], (p)[2], (p)[3]})
#endif

#ifdef __x86_64__
#define CPU_HAS_AVX2() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define CPU_HAS_AVX2() 0
#endif
