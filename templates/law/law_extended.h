/* An extended number has a double's digits and an almost unlimited range of exponents.
 * Such numbers serve the few points at which doubles overflow or underflow.
 *
 * With them (1 + gdot^20)^(-1/40) and exp(gdot)/(1 + exp(gdot)) are right at any rate. They also
 * settle the special cases: 0^0, a negative base, and a derivative on the flat side of a kink. */
#ifndef RF_LAW_EXTENDED_H
#define RF_LAW_EXTENDED_H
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
} extended;

/* Return fraction * 2^exponent, with its fraction brought to between 1/2 and 1. */
RARE extended scaled(double fraction, double exponent)
{
    int shift;
    if (fraction == 0 || !isfinite(fraction))
        return (extended){fraction, 0};
    if (!isfinite(exponent))
        return (extended){fraction * exp2(exponent), 0};
    fraction = frexp(fraction, &shift);
    return (extended){fraction, exponent + shift};
}

RARE extended extend(double x) { return scaled(x, 0); }
RARE double narrow(extended x)
{
    return ldexp(x.fraction, (int)fmax(-4000, fmin(4000, x.exponent)));
}
RARE extended ext_inverse(extended x) { return scaled(1 / x.fraction, -x.exponent); }
RARE extended ext_magnitude(extended x) { return (extended){fabs(x.fraction), x.exponent}; }

RARE extended ext_product(extended a, extended b)
{
    return scaled(a.fraction * b.fraction, a.exponent + b.exponent);
}

RARE extended ext_sum(extended a, extended b)
{
    if (a.fraction == 0 || b.fraction == 0)
        return a.fraction == 0 ? b : a;
    const double top = fmax(a.exponent, b.exponent);
    a.exponent -= top;
    b.exponent -= top;
    return scaled(narrow(a) + narrow(b), top);
}

/* Return a number with the sign of a - b. Equal infinities give 0. */
RARE double difference_sign(extended a, extended b)
{
    if (isinf(a.fraction) && a.fraction == b.fraction)
        return 0;
    return ext_sum(a, (extended){-b.fraction, b.exponent}).fraction;
}

#define ext_less(a, b) (difference_sign(a, b) < 0)
#define ext_at_most(a, b) (difference_sign(a, b) <= 0)
#define ext_equal(a, b) (difference_sign(a, b) == 0)
#define ext_both(a, b) ((a) && (b))
#define ext_either(a, b) ((a) || (b))
#define ext_negation(a) (!(a))
#define ext_pick(test, a, b) ((test) ? (a) : (b))
RARE int ext_precedes(extended a, extended b) { return isnan(a.fraction) || ext_less(a, b); }

RARE extended ext_power(extended base, extended exponent)
{
    const double e = narrow(exponent), whole = e * base.exponent;
    if (base.fraction == 0 || !isfinite(base.fraction) || !isfinite(whole))
        return extend(pow(narrow(base), e));
    const double sign = base.fraction < 0 ? pow(-1, e) : 1;
    const double rest = (whole - floor(whole)) + e * log2(fabs(base.fraction));
    const double lost = fabs(whole) < 0x1p52 ? fma(e, base.exponent, -whole) : 0;
    return scaled(sign * exp2(rest - floor(rest) + lost), floor(whole) + floor(rest));
}

RARE extended ext_root(extended x) { return ext_power(x, extend(0.5)); }

/* Return a product of the chain rule, which is zero if one factor is, even times infinity. */
RARE extended ext_chain(extended a, extended b)
{
    return a.fraction == 0 || b.fraction == 0 ? extend(0) : ext_product(a, b);
}

RARE extended ext_power_change(extended change, extended base, extended exponent, extended value)
{
    const extended lowered = base.fraction == 0 ? ext_power(base, ext_sum(exponent, extend(-1)))
                                                : ext_product(value, ext_inverse(base));
    return ext_chain(change, ext_chain(exponent, lowered));
}

RARE extended ext_exp(extended x)
{
    const double u = narrow(x), twos = u * M_LOG2E;
    if (fabs(u) < 700 || !isfinite(twos))
        return extend(exp(u));
    return scaled(exp2(twos - floor(twos)), floor(twos));
}

RARE extended ext_log(extended x)
{
    return extend(fabs(x.exponent) < 1000 ? log(narrow(x)) : log(x.fraction) + x.exponent * M_LN2);
}

RARE extended half_exp(extended x) { return ext_product(extend(0.5), ext_exp(ext_magnitude(x))); }
RARE extended log_twice(extended x) { return ext_log(ext_product(extend(2), ext_magnitude(x))); }
RARE extended signed_as(extended x, extended y)
{
    return (extended){copysign(y.fraction, x.fraction), y.exponent};
}

/* Define ext_name. Its value is `tiny` if x is too small for a double, and `beyond` if `far` holds
 * of u, the double nearest to x. Otherwise it is that of libm's function. */
#define EXTEND(name, tiny, far, beyond)                                                            \
    RARE extended ext_##name(extended x)                                                           \
    {                                                                                              \
        const double u = narrow(x);                                                                \
        return x.exponent < -900 ? (tiny) : (far) ? (beyond) : extend(name(u));                    \
    }
EXTEND(expm1, x, u > 700, ext_exp(x))
EXTEND(log1p, x, u > 1e300, ext_log(x))
EXTEND(sinh, x, fabs(u) > 700, signed_as(x, half_exp(x)))
EXTEND(cosh, extend(1), fabs(u) > 700, half_exp(x))
EXTEND(asinh, x, fabs(u) > 1e300, signed_as(x, log_twice(x)))
EXTEND(acosh, extend(NAN), u > 1e300, log_twice(x))
EXTEND(sin, x, 0, x)
EXTEND(tan, x, 0, x)
EXTEND(asin, x, 0, x)
EXTEND(atan, x, 0, x)
EXTEND(tanh, x, 0, x)
EXTEND(atanh, x, 0, x)
EXTEND(erf, ext_product(extend(M_2_SQRTPI), x), 0, x)
EXTEND(erfc, extend(1), 0, x)
EXTEND(cos, extend(1), 0, x)
EXTEND(acos, extend(M_PI_2), 0, x)
EXTEND(floor, extend(x.fraction < 0 ? -1 : 0), isinf(u), x)
RARE extended ext_atan2(extended y, extended x) { return extend(atan2(narrow(y), narrow(x))); }

typedef void ext_routine(const extended *in, const extended *at, extended *out);

/* Compute the `failed` lanes of out[] again, one by one, in extended numbers. */
RARE void rescue(ext_routine *routine, const mask *failed, int inputs, const lanes *in,
                 int arguments, const lanes *at, int results, lanes *out)
{
    extended ext_in[inputs + 1], ext_at[arguments], ext_out[results];
    for (int lane = 0; lane < LANES; lane++) {
        if (!(*failed)[lane])
            continue;
        for (int i = 0; i < inputs; i++)
            ext_in[i] = extend(in[i][lane]);
        for (int i = 0; i < arguments; i++)
            ext_at[i] = extend(at[i][lane]);
        routine(ext_in, ext_at, ext_out);
        /* A zero input may give 0/0, as lam does in asinh(lam*gdot)/lam. Then take the limit. */
        if (isnan(ext_out[0].fraction)) {
            for (int i = 0; i < inputs; i++)
                ext_in[i] = in[i][lane] == 0 ? scaled(1, -1e6) : ext_in[i];
            routine(ext_in, ext_at, ext_out);
        }
        for (int i = 0; i < results; i++)
            out[i][lane] = narrow(ext_out[i]);
    }
}
#endif
