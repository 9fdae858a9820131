/* Wide numbers have a double's digits and a far wider range: their exponent is a double too. They
 * serve the few points at which doubles overflow or underflow.
 *
 * With them (1 + gdot^20)^(-1/40) and exp(gdot)/(1 + exp(gdot)) are right at any rate. They also
 * settle the special cases: 0^0, a negative base, and a derivative on the flat side of a kink. */
#ifndef RF_LAW_WIDE_H
#define RF_LAW_WIDE_H
#include "law_lanes.h"

#define RARE static __attribute__((cold, noinline, unused))
/* A law's careful routine is a list of calls: optimising it would only double the time to build. */
#ifdef __clang__
#define UNOPTIMISED
#else
#define UNOPTIMISED __attribute__((optimize("O0")))
#endif

/* fraction * 2^exponent. The exponent is whole, and 0 for zero, infinity and NaN. */
typedef struct {
    double fraction, exponent;
} wide;

/* Return fraction * 2^exponent, with its fraction brought to between 1/2 and 1. */
RARE wide scaled(double fraction, double exponent)
{
    int shift;
    if (fraction == 0 || !isfinite(fraction))
        return (wide){fraction, 0};
    if (!isfinite(exponent))
        return (wide){fraction * exp2(exponent), 0};
    fraction = frexp(fraction, &shift);
    return (wide){fraction, exponent + shift};
}

RARE wide widen(double x) { return scaled(x, 0); }
RARE double narrow(wide x) { return ldexp(x.fraction, (int)fmax(-4000, fmin(4000, x.exponent))); }
RARE wide wide_inverse(wide x) { return scaled(1 / x.fraction, -x.exponent); }
RARE wide wide_magnitude(wide x) { return (wide){fabs(x.fraction), x.exponent}; }

RARE wide wide_product(wide a, wide b)
{
    return scaled(a.fraction * b.fraction, a.exponent + b.exponent);
}

RARE wide wide_sum(wide a, wide b)
{
    if (a.fraction == 0 || b.fraction == 0)
        return a.fraction == 0 ? b : a;
    const double top = fmax(a.exponent, b.exponent);
    a.exponent -= top;
    b.exponent -= top;
    return scaled(narrow(a) + narrow(b), top);
}

/* Return a number with the sign of a - b. Equal infinities give 0. */
RARE double difference_sign(wide a, wide b)
{
    if (isinf(a.fraction) && a.fraction == b.fraction)
        return 0;
    return wide_sum(a, (wide){-b.fraction, b.exponent}).fraction;
}

#define wide_less(a, b) (difference_sign(a, b) < 0)
#define wide_at_most(a, b) (difference_sign(a, b) <= 0)
#define wide_equal(a, b) (difference_sign(a, b) == 0)
#define wide_both(a, b) ((a) && (b))
#define wide_either(a, b) ((a) || (b))
#define wide_negation(a) (!(a))
#define wide_pick(test, a, b) ((test) ? (a) : (b))
RARE int wide_precedes(wide a, wide b) { return isnan(a.fraction) || wide_less(a, b); }

RARE wide wide_power(wide base, wide exponent)
{
    const double e = narrow(exponent), whole = e * base.exponent;
    if (base.fraction == 0 || !isfinite(base.fraction) || !isfinite(whole))
        return widen(pow(narrow(base), e));
    const double sign = base.fraction < 0 ? pow(-1, e) : 1;
    const double rest = (whole - floor(whole)) + e * log2(fabs(base.fraction));
    const double lost = fabs(whole) < 0x1p52 ? fma(e, base.exponent, -whole) : 0;
    return scaled(sign * exp2(rest - floor(rest) + lost), floor(whole) + floor(rest));
}

RARE wide wide_root(wide x) { return wide_power(x, widen(0.5)); }

/* Return a product of the chain rule, which is zero if one factor is, even times infinity. */
RARE wide wide_chain(wide a, wide b)
{
    return a.fraction == 0 || b.fraction == 0 ? widen(0) : wide_product(a, b);
}

RARE wide wide_power_change(wide change, wide base, wide exponent, wide value)
{
    const wide lowered = base.fraction == 0 ? wide_power(base, wide_sum(exponent, widen(-1)))
                                            : wide_product(value, wide_inverse(base));
    return wide_chain(change, wide_chain(exponent, lowered));
}

RARE wide wide_exp(wide x)
{
    const double u = narrow(x), twos = u * M_LOG2E;
    if (fabs(u) < 700 || !isfinite(twos))
        return widen(exp(u));
    return scaled(exp2(twos - floor(twos)), floor(twos));
}

RARE wide wide_log(wide x)
{
    return widen(fabs(x.exponent) < 1000 ? log(narrow(x)) : log(x.fraction) + x.exponent * M_LN2);
}

RARE wide half_exp(wide x) { return wide_product(widen(0.5), wide_exp(wide_magnitude(x))); }
RARE wide log_twice(wide x) { return wide_log(wide_product(widen(2), wide_magnitude(x))); }
RARE wide signed_as(wide x, wide y) { return (wide){copysign(y.fraction, x.fraction), y.exponent}; }

/* Define wide_name. Its value is `tiny` if x is too small for a double, and `beyond` if `far` holds
 * of u, the double nearest to x. Otherwise it is that of libm's function. */
#define WIDE(name, tiny, far, beyond)                                                              \
    RARE wide wide_##name(wide x)                                                                  \
    {                                                                                              \
        const double u = narrow(x);                                                                \
        return x.exponent < -900 ? (tiny) : (far) ? (beyond) : widen(name(u));                     \
    }
WIDE(expm1, x, u > 700, wide_exp(x))
WIDE(log1p, x, u > 1e300, wide_log(x))
WIDE(sinh, x, fabs(u) > 700, signed_as(x, half_exp(x)))
WIDE(cosh, widen(1), fabs(u) > 700, half_exp(x))
WIDE(asinh, x, fabs(u) > 1e300, signed_as(x, log_twice(x)))
WIDE(acosh, widen(NAN), u > 1e300, log_twice(x))
WIDE(sin, x, 0, x)
WIDE(tan, x, 0, x)
WIDE(asin, x, 0, x)
WIDE(atan, x, 0, x)
WIDE(tanh, x, 0, x)
WIDE(atanh, x, 0, x)
WIDE(erf, wide_product(widen(M_2_SQRTPI), x), 0, x)
WIDE(erfc, widen(1), 0, x)
WIDE(cos, widen(1), 0, x)
WIDE(acos, widen(M_PI_2), 0, x)
WIDE(floor, widen(x.fraction < 0 ? -1 : 0), isinf(u), x)
RARE wide wide_atan2(wide y, wide x) { return widen(atan2(narrow(y), narrow(x))); }

typedef void wide_routine(const wide *in, const wide *at, wide *out);

/* Compute the `failed` lanes of out[] again, one by one, in wide numbers. */
RARE void rescue(wide_routine *routine, const mask *failed, int inputs, const lanes *in,
                 int arguments, const lanes *at, int results, lanes *out)
{
    wide wide_in[inputs + 1], wide_at[arguments], wide_out[results];
    for (int lane = 0; lane < LANES; lane++) {
        if (!(*failed)[lane])
            continue;
        for (int i = 0; i < inputs; i++)
            wide_in[i] = widen(in[i][lane]);
        for (int i = 0; i < arguments; i++)
            wide_at[i] = widen(at[i][lane]);
        routine(wide_in, wide_at, wide_out);
        /* A zero input may give 0/0, as lam does in asinh(lam*gdot)/lam. Then take the limit. */
        if (isnan(wide_out[0].fraction)) {
            for (int i = 0; i < inputs; i++)
                wide_in[i] = in[i][lane] == 0 ? scaled(1, -1e6) : wide_in[i];
            routine(wide_in, wide_at, wide_out);
        }
        for (int i = 0; i < results; i++)
            out[i][lane] = narrow(wide_out[i]);
    }
}
#endif
