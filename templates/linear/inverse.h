/* The inverse of a small unsymmetric matrix, by Gauss-Jordan elimination with row exchanges. */
#include "simd.h"

/* Return the row of column k's pivot, or -1 if there is none above its floor.

   The diagonal is kept unless it would make a later one grow a hundredfold. Unlike a search for the
   largest entry, that test does not depend on the scales of rows or columns, so nor on units. */
INLINE int64_t choose_pivot(const double *a, int64_t n, int64_t stride, int64_t k, double floor)
{
    const double *column = a + k * stride;
    int64_t row = k;
    double own = fabs(column[k]), best = 100 * (own > floor ? own : floor);
    for (int64_t i = k + 1; i < n; i++) {
        double cross = fabs(column[i] * a[i * stride + k]), later = fabs(a[i * stride + i]);
        if (cross > best * later) row = i, best = cross / later;
    }
    return (row > k || own > floor) && fabs(column[row]) < INFINITY ? row : -1;
}

INLINE void exchange(double *a, double *b, int64_t count, int64_t step)
{
    for (; count--; a += step, b += step) {
        double kept = *a;
        *a = *b, *b = kept;
    }
}

/* Invert n columns of n rows in place. They are `stride` apart, and the finite numbers that pad
   them to a multiple of 4 stay as they are. A pivot counts as zero up to its column's entry of
   `floors`. False if the matrix is singular. */
static int invert(double *a, int64_t n, int64_t stride, const double *floors)
{
    int64_t rows[n];
    double factors[PADDED(n)];
    for (int64_t k = 0; k < n; k++) {
        double *column = a + k * stride;
        if ((rows[k] = choose_pivot(a, n, stride, k, floors[k])) < 0) return 0;
        if (rows[k] != k) exchange(a + k, a + rows[k], n, stride);
        const double reciprocal = 1 / column[k];
        VEC(factors + PADDED(n) - 4) = (vec){0};
        for (int64_t i = 0; i < n; i++) factors[i] = column[i], column[i] = 0;
        column[k] = 1;
        for (double *other = a; other < a + n * stride; other += stride) {
            const double share = other[k] * reciprocal;
            for (int64_t i = 0; i < n; i += 4) VEC(other + i) -= VEC(factors + i) * share;
            other[k] = share;
        }
    }
    for (int64_t k = n - 1; k >= 0; k--)
        if (rows[k] != k) exchange(a + k * stride, a + rows[k] * stride, n, 1);
    return 1;
}
