/* A panel of the block factorisation  [ D  R ]   [ D  0 ] [ I  D^-1 R       ]
                                       [ C  E ] = [ C  I ] [ 0  E - C D^-1 R ].

   Once factorised, it holds D^-1 above C, and the transpose's panel holds zeros above (D^-1 R)^T.
   Rows are exchanged only within D, so the tree stays valid. */
#include "inverse.h"
#include "panels.h"

static int factorise_panel(Panel p, Panel transposed, const double *floors)
{
    const int64_t n = p.columns, stride = p.stride;
    real *upper = transposed.data, copy[STRIP * n];
    for (int64_t j = 0; j < n; j++) {
        for (int64_t i = j + 1; i < n; i++) p.data[i * stride + j] = upper[j * stride + i];
        memset(upper + j * stride, 0, n * sizeof *upper);
    }
    clear_padding(p), clear_padding(transposed);
    if (!invert(p.data, n, stride, floors)) return 0;
    for (int64_t strip = n & -4; strip < p.rows; strip += STRIP) {
        const int64_t rows = least(STRIP, p.rows - strip);
        for (int64_t k = 0; k < n; k++)
            for (int64_t i = 0; i < rows; i += 4)
                VEC(copy + k * STRIP + i) = -VEC(upper + k * stride + strip + i);
        for (int64_t j = 0; j < n; j += 4)
            any_tile(rows, OVERWRITE, n - j, n, copy, STRIP, p.data + j, stride,
                     upper + j * stride + strip, stride);
    }
    return 1;
}

/* y += sign A x, over rows first..last-1 of a panel's columns. Both ends are multiples of 4. */
INLINE void add_columns(double *y, double sign, Panel p, int64_t first, int64_t last,
                        const double *x)
{
    for (int64_t j = 0; j < p.columns; j += 4) {
        const real *column[4];
        double known[4];
        EACH(k, 4) {
            column[k] = p.data + (j + k < p.columns ? j + k : j) * p.stride;
            known[k] = j + k < p.columns ? sign * x[j + k] : 0;
        }
        const real *soon = column[0] + 4 * p.stride + AHEAD;
        for (int64_t i = first; i < last; i += 4) {
            __builtin_prefetch(soon + 4 * i), __builtin_prefetch(soon + 4 * i + 8);
            vec sum = VEC(y + i);
            EACH(k, 4) sum += VEC(column[k] + i) * known[k];
            VEC(y + i) = sum;
        }
    }
}

/* x = L^-1 x over a panel's rows. The padding of x stays as it is. */
static void forward_panel(Panel p, double *x)
{
    double solved[PADDED(p.columns)];
    memset(solved, 0, sizeof solved);
    add_columns(solved, 1, p, 0, PADDED(p.columns), x);
    add_columns(x, -1, p, p.columns & -4, PADDED(p.rows), solved);
    memcpy(x, solved, p.columns * sizeof *x);
}

/* x = U^-1 x over the columns of the transpose's panel. The padding of x must be finite. */
static void backward_panel(Panel p, double *x)
{
    for (int64_t j = (p.columns - 1) & -4; j >= 0; j -= 4) {
        const real *column[4];
        vec sum[4] = {0};
        EACH(k, 4) column[k] = p.data + (j + k < p.columns ? j + k : j) * p.stride;
        const real *soon = column[0] - 4 * p.stride - AHEAD;
        for (int64_t i = PADDED(p.rows) - 4; i >= (p.columns & -4); i -= 4) {
            __builtin_prefetch(soon + 4 * i + 8), __builtin_prefetch(soon + 4 * i);
            EACH(k, 4) sum[k] += VEC(column[k] + i) * VEC(x + i);
        }
        EACH(k, 4) if (j + k < p.columns) x[j + k] -= total(sum[k]);
    }
}
