/* Short vectors of doubles, by the vector extensions of GCC and Clang. They need no alignment. */
#ifndef RF_SIMD_H
#define RF_SIMD_H
#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define PRAGMA(text) _Pragma(#text)
#define UNROLL_BY(count) PRAGMA(GCC unroll count)

/* Data are laid out for vectors of WIDTH numbers on every machine. Matrix products use the widest
 * vectors that the machine has, of LANES numbers. */
#define WIDTH 4
#define PADDED(n) (((n) + WIDTH - 1) & -WIDTH)
#ifdef __AVX512F__
enum { LANES = 8 };
#else
enum { LANES = WIDTH };
#endif

typedef double vec __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef int64_t mask __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef double wide __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define VEC(address) (*(vec *)(address))

INLINE vec splat(double x) { return (vec){x, x, x, x}; }
INLINE double total(vec v) { return (v[0] + v[2]) + (v[1] + v[3]); }
INLINE vec choose(mask m, vec yes, vec no) { return (vec)(((mask)yes & m) | ((mask)no & ~m)); }

INLINE vec root(vec v)
{
#if defined(__AVX__) && !defined(__clang__) /* Clang lacks this builtin, and vectorises the rest */
    return __builtin_ia32_sqrtpd256(v);
#else
    return (vec){sqrt(v[0]), sqrt(v[1]), sqrt(v[2]), sqrt(v[3])};
#endif
}
#endif
