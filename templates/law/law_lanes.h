/* Arithmetic on vectors of doubles. Each of a vector's LANES entries is the value at one point.
 * A `mask` holds the result of a test: all ones in the lanes where it is true, and zero elsewhere.
 *
 * These operations are quick and check nothing. Where one overflows or meets a special case, it
 * gives a value that is not finite, and the law computes that point again with law_extended.h. */
#ifndef RF_LAW_LANES_H
#define RF_LAW_LANES_H
#include <math.h>
#include <stdint.h>

#if defined(__AVX512F__)
#define LANES 8
#define VECTOR_NAME(suffix) _ZGVeN8v_##suffix
#elif defined(__AVX2__)
#define LANES 4
#define VECTOR_NAME(suffix) _ZGVdN4v_##suffix
#else
#define LANES 2
#define VECTOR_NAME(suffix) _ZGVbN2v_##suffix
#endif

typedef double lanes __attribute__((vector_size(8 * LANES)));
typedef double unaligned __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));
#ifdef RF_LONG_FORMULA
#define INLINE static __attribute__((noinline, unused))
#else
#define INLINE static inline __attribute__((always_inline, unused))
#endif

INLINE lanes all(double value) { return value - (lanes){0}; }
INLINE mask less(lanes a, lanes b) { return (mask)(a < b); }
INLINE mask at_most(lanes a, lanes b) { return (mask)(a <= b); }
INLINE mask equal(lanes a, lanes b) { return (mask)(a == b); }
INLINE mask precedes(lanes a, lanes b) { return less(a, b) | ~equal(a, a); }
INLINE mask both(mask a, mask b) { return a & b; }
INLINE mask either(mask a, mask b) { return a | b; }
INLINE mask negation(mask a) { return ~a; }
INLINE lanes pick(mask m, lanes a, lanes b) { return (lanes)((m & (mask)a) | (~m & (mask)b)); }
INLINE lanes magnitude(lanes x) { return (lanes)((mask)x & INT64_MAX); }

INLINE int any(mask test)
{
#if LANES == 8 && defined(__AVX512DQ__)
    typedef long long words __attribute__((vector_size(64)));
    return __builtin_ia32_cvtq2mask512((words)test) != 0;
#elif LANES == 4
    return __builtin_ia32_movmskpd256((lanes)test) != 0;
#else
    int64_t found = 0;
    for (int lane = 0; lane < LANES; lane++)
        found |= test[lane];
    return found != 0;
#endif
}

/* Return the lanes in which any of `count` vectors, or their sum, is infinite or NaN. */
INLINE mask not_finite(const int count, const lanes *values)
{
    lanes sum = values[0];
    for (int i = 1; i < count; i++)
        sum += values[i];
    return ~less(magnitude(sum), all(INFINITY));
}

/* Read or write the next vector of an array that has `left` values to go. */
INLINE lanes load(const double *from, int64_t left)
{
    if (__builtin_expect(left >= LANES, 1))
        return *(const unaligned *)from;
    lanes value = all(from[0]);
    for (int lane = 1; lane < left; lane++)
        value[lane] = from[lane];
    return value;
}

INLINE void store(double *to, int64_t left, lanes value)
{
    if (__builtin_expect(left >= LANES, 1))
        *(unaligned *)to = value;
    else
        for (int lane = 0; lane < left; lane++)
            to[lane] = value[lane];
}

/* These define `name` from a function of libm, lane by lane, or from its form in libmvec. */
#define BY_LANE(name, function)                                                                    \
    INLINE lanes name(lanes x)                                                                     \
    {                                                                                              \
        _Pragma("GCC unroll 8") for (int lane = 0; lane < LANES; lane++)                           \
            x[lane] = function(x[lane]);                                                           \
        return x;                                                                                  \
    }
#define BY_VECTOR(name, function)                                                                  \
    lanes VECTOR_NAME(function)(lanes) __attribute__((const));                                     \
    INLINE lanes name(lanes x) { return VECTOR_NAME(function)(x); }

/* RF_LIBMVEC is the minor version of a glibc whose vector functions are linked, if any are. */
#if RF_LIBMVEC >= 22
#define SINCE_22 BY_VECTOR
#else
#define SINCE_22 BY_LANE
#endif
#if RF_LIBMVEC >= 35
#define SINCE_35 BY_VECTOR
#else
#define SINCE_35 BY_LANE
#endif

SINCE_22(any_exp, exp)
SINCE_22(lanes_log, log)
SINCE_22(lanes_sin, sin)
SINCE_22(lanes_cos, cos)
SINCE_35(any_expm1, expm1)
SINCE_35(lanes_log1p, log1p)
SINCE_35(lanes_tan, tan)
SINCE_35(lanes_asin, asin)
SINCE_35(lanes_acos, acos)
SINCE_35(lanes_atan, atan)
SINCE_35(lanes_sinh, sinh)
SINCE_35(lanes_cosh, cosh)
SINCE_35(lanes_tanh, tanh)
SINCE_35(lanes_asinh, asinh)
SINCE_35(lanes_acosh, acosh)
SINCE_35(lanes_atanh, atanh)
SINCE_35(lanes_erf, erf)
SINCE_35(lanes_erfc, erfc)
BY_LANE(lanes_floor, floor)
BY_LANE(root, __builtin_sqrt)

INLINE lanes lanes_atan2(lanes y, lanes x)
{
    for (int lane = 0; lane < LANES; lane++)
        y[lane] = atan2(y[lane], x[lane]);
    return y;
}

/* The library is slow where its result underflows, which in exp(-m*gdot) is most of a flow. */
INLINE lanes lanes_exp(lanes x)
{
    const mask nothing = less(x, all(-746));
    return pick(nothing, all(0), any_exp(pick(nothing, all(0), x)));
}

INLINE lanes lanes_expm1(lanes x) { return any_expm1(pick(less(x, all(-50)), all(-50), x)); }

/* Return 1 / x, but NaN for an infinite x, since a zero would hide the overflow. */
INLINE lanes inverse(lanes x) { return 1 / x + 0 * x; }

INLINE lanes power(lanes base, lanes exponent)
{
    if (exponent[0] == 2 && !any(~equal(exponent, all(2))))
        return base * base;
    if (exponent[0] == 1 && !any(~equal(exponent, all(1))))
        return base;
    if (__builtin_expect(!any(equal(base, all(0))), 1))
        return any_exp(exponent * lanes_log(base));
    const mask vanishes = equal(base, all(0)) & less(all(0), exponent);
    const lanes logarithm = lanes_log(pick(vanishes, all(1), base));
    return pick(vanishes, all(0), any_exp(exponent * logarithm));
}

/* Return the change in value = base^exponent that a change in its base makes. */
INLINE lanes power_change(lanes change, lanes base, lanes exponent, lanes value)
{
    return pick(equal(change, all(0)), all(0), exponent * (change * inverse(base))) * value;
}
#endif
