/* The conformation C = f(P) of an elastic strain P = C^(1/2) - C^(-1/2), and its derivatives.
 *
 * In the axes of P, with eigenvalues p, the first and second derivatives along X and Y are
 *
 *     f[p_i, p_j] X_ij,    sum over k of f[p_i, p_k, p_j] (X_ik Y_kj + Y_ik X_kj),
 *
 * where f[...] are divided differences of f (Daleckii and Krein). They stay smooth where
 * eigenvalues meet, as they do at rest.
 */
#include "conformation.h"

#include <math.h>

#define EACH(i) for (int i = 0; i < 3; i++)

typedef struct { double at[3][3]; } tensor;

typedef struct {
    double values[3], roots[3]; /* the eigenvalues of P, and of the root of C */
    tensor axes;  /* a column for each eigenvalue */
    tensor first; /* f[p_i, p_j] */
} spectrum;

static tensor load(int64_t count, const int64_t *entries, const double *values, int64_t n,
                   int is_symmetric)
{
    tensor t = {0};
    for (int64_t e = 0; e < count; e++) {
        t.at[entries[e] / 3][entries[e] % 3] = values[e * n];
        if (is_symmetric) t.at[entries[e] % 3][entries[e] / 3] = values[e * n];
    }
    return t;
}

/* Jacobi's rotations. One suffices in the plane. */
static spectrum decompose(tensor p)
{
    spectrum s = {.axes = {{{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}}};
    for (int sweep = 0, is_turned = 1; is_turned && sweep < 12; sweep++) {
        is_turned = 0;
        EACH(k) {
            const int i = (k + 1) % 3, j = (k + 2) % 3;
            const double off = p.at[i][j], gap = (p.at[j][j] - p.at[i][i]) / 2;
            if (!(fabs(off) > 1e-17 * (fabs(p.at[i][i]) + fabs(p.at[j][j])))) continue;
            const double t = off / (gap + copysign(hypot(gap, off), gap));
            const double c = 1 / sqrt(1 + t * t), ki = p.at[k][i], kj = p.at[k][j];
            p.at[i][i] -= t * off, p.at[j][j] += t * off, p.at[i][j] = p.at[j][i] = 0;
            p.at[k][i] = p.at[i][k] = c * (ki - t * kj);
            p.at[k][j] = p.at[j][k] = c * (kj + t * ki);
            EACH(r) {
                const double a = s.axes.at[r][i], b = s.axes.at[r][j];
                s.axes.at[r][i] = c * (a - t * b), s.axes.at[r][j] = c * (b + t * a);
            }
            is_turned = 1;
        }
    }
    EACH(i) {
        const double half = (s.values[i] = p.at[i][i]) / 2, sum = hypot(1, half) + fabs(half);
        s.roots[i] = half < 0 ? 1 / sum : sum;
    }
    EACH(i) EACH(j) {
        const double product = s.roots[i] * s.roots[j];
        s.first.at[i][j] = (s.roots[i] + s.roots[j]) * product / (1 + product);
    }
    return s;
}

/* f[p_i, p_j, p_k]. The quotient is taken between the two that lie farthest apart. */
static double second_difference(const spectrum *s, int i, int j, int k)
{
    const double *p = s->values;
    if (fabs(p[i] - p[j]) > fabs(p[i] - p[k])) return second_difference(s, i, k, j);
    if (fabs(p[j] - p[k]) > fabs(p[i] - p[k])) return second_difference(s, j, i, k);
    if (fabs(p[i] - p[k]) > 1e-5) return (s->first.at[i][j] - s->first.at[j][k]) / (p[i] - p[k]);
    const double b = (s->roots[i] + s->roots[j] + s->roots[k]) / 3, c = b * b;
    return c * c * (3 + c) / ((1 + c) * (1 + c) * (1 + c));
}

static tensor times(const tensor *a, const tensor *b)
{
    tensor t = {0};
    EACH(i) EACH(k) EACH(j) t.at[i][j] += a->at[i][k] * b->at[k][j];
    return t;
}

static tensor into_axes(const spectrum *s, tensor t)
{
    const tensor right = times(&t, &s->axes);
    tensor turned = {0};
    EACH(k) EACH(i) EACH(j) turned.at[i][j] += s->axes.at[k][i] * right.at[k][j];
    return turned;
}

/* The tensor that is 1 at one entry, and at its mirror image if asked, in the axes. */
static tensor unit_in_axes(const spectrum *s, int64_t entry, int is_symmetric)
{
    const double *a = s->axes.at[entry / 3], *b = s->axes.at[entry % 3];
    tensor t;
    EACH(i) EACH(j) t.at[i][j] = a[i] * b[j] + (is_symmetric && a != b ? b[i] * a[j] : 0);
    return t;
}

/* Turns a tensor back out of the axes, and stores its entries `stride` apart. */
static void store(const spectrum *s, tensor t, int64_t count, const int64_t *entries, double *out,
                  int64_t stride)
{
    const tensor left = times(&s->axes, &t);
    for (int64_t e = 0; e < count; e++) {
        out[e * stride] = 0;
        EACH(k) out[e * stride] += left.at[entries[e] / 3][k] * s->axes.at[entries[e] % 3][k];
    }
}

/* From a change of P to that of C, in the axes; and back. */
static tensor stretched(const spectrum *s, tensor t)
{
    EACH(i) EACH(j) t.at[i][j] *= s->first.at[i][j];
    return t;
}

static tensor unstretched(const spectrum *s, tensor t)
{
    EACH(i) EACH(j) t.at[i][j] /= s->first.at[i][j];
    return t;
}

/* L C + C L^T, for a symmetric C. */
static tensor convected(const tensor *l, const tensor *c)
{
    const tensor half = times(l, c);
    tensor t;
    EACH(i) EACH(j) t.at[i][j] = half.at[i][j] + half.at[j][i];
    return t;
}

static tensor conformation(const spectrum *s)
{
    tensor c = {0};
    EACH(i) c.at[i][i] = s->roots[i] * s->roots[i];
    return c;
}

int64_t rf_conformation(int64_t first, int64_t last, const void *arguments)
{
    const struct rf_conformation a = *(const struct rf_conformation *)arguments;
    for (int64_t q = first; q < last; q++) {
        const spectrum s = decompose(load(a.count, a.entries, a.strain + q, a.n, 1));
        store(&s, conformation(&s), a.count, a.entries, a.tensor + q, a.n);
        for (int64_t e = 0; e < a.count; e++)
            store(&s, stretched(&s, unit_in_axes(&s, a.entries[e], 1)), a.count, a.entries,
                  a.slopes + e * a.n + q, a.count * a.n);
    }
    return 0;
}

int64_t rf_strain_change(int64_t first, int64_t last, const void *arguments)
{
    const struct rf_strain_change a = *(const struct rf_strain_change *)arguments;
    for (int64_t q = first; q < last; q++) {
        const spectrum s = decompose(load(a.count, a.entries, a.strain + q, a.n, 1));
        const tensor c = conformation(&s);
        const tensor l =
            into_axes(&s, load(a.gradient_count, a.gradient_entries, a.gradient + q, a.n, 0));
        const tensor g = into_axes(&s, load(a.count, a.entries, a.relaxation + q, a.n, 1));
        tensor rate = convected(&l, &c);
        EACH(i) EACH(j) rate.at[i][j] += g.at[i][j];
        rate = unstretched(&s, rate);
        store(&s, rate, a.count, a.entries, a.rate + q, a.n);

        double second[3][3][3];
        EACH(i) EACH(j) EACH(k)
            second[i][j][k] = j < i ? second[j][i][k] : second_difference(&s, i, k, j);
        for (int64_t e = 0; e < a.count; e++) {
            const tensor x = unit_in_axes(&s, a.entries[e], 1), change = stretched(&s, x);
            tensor t = convected(&l, &change);
            EACH(i) EACH(j) EACH(k)
                t.at[i][j] -=
                    second[i][j][k] * (x.at[i][k] * rate.at[k][j] + rate.at[i][k] * x.at[k][j]);
            const int64_t at = e * a.n + q, stride = a.count * a.n;
            store(&s, unstretched(&s, t), a.count, a.entries, a.by_strain + at, stride);
            store(&s, unstretched(&s, x), a.count, a.entries, a.by_relaxation + at, stride);
        }
        for (int64_t e = 0; e < a.gradient_count; e++) {
            const tensor x = unit_in_axes(&s, a.gradient_entries[e], 0);
            store(&s, unstretched(&s, convected(&x, &c)), a.count, a.entries,
                  a.by_gradient + e * a.n + q, a.gradient_count * a.n);
        }
    }
    return 0;
}
