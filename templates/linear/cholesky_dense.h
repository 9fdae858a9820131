/* A panel of A = L L^T. Once factorised, it keeps the reciprocals of its diagonal. */
#include "panels.h"

/* Factorise the first columns of a 4 by 4 tile on the diagonal. False at a bad pivot. */
INLINE int factorise_corner(real *corner, int64_t columns, int64_t stride)
{
    UNROLLED for (int j = 0; j < 4; j++) {
        if (j >= columns) break;
        real *column = corner + j * stride;
        narrow sum = NARROW(column);
        UNROLLED for (int k = 0; k < j; k++)
            sum -= NARROW(corner + k * stride) * corner[k * stride + j];
        if (!(sum[j] > 0 && sum[j] < INFINITY)) return 0;
        real reciprocal = 1 / sqrt(sum[j]);
        sum *= reciprocal;
        sum[j] = reciprocal;
        NARROW(column) = sum;
    }
    return 1;
}

static int factorise_panel(Panel p, Panel transposed, const double *floors)
{
    for (int64_t strip = 0; strip < p.rows; strip += STRIP) {
        int64_t end = least(strip + STRIP, p.rows);
        for (int64_t j = 0; j < p.columns && j < end; j += 4) {
            real *column = p.data + j * p.stride;
            const real *row = p.data + j;
            int64_t i = strip, columns = p.columns - j;
            if (j >= strip) {
                narrow_tile(1, 0, SUBTRACT, columns, j, row, p.stride, row, p.stride, column + j,
                            p.stride);
                if (!factorise_corner(column + j, columns, p.stride)) return 0;
                i = j + 4;
            }
            if (i < end)
                any_tile(end - i, SOLVE, columns, j, p.data + i, p.stride, row, p.stride,
                         column + i, p.stride);
        }
    }
    clear_padding(p);
    return 1;
}

/* The solves compute in double precision, whatever the factor's. */
INLINE vec widened(const real *x) { return (vec){x[0], x[1], x[2], x[3]}; }

/* x = L^-1 x over a panel's rows. The padding of x stays as it is. */
static void forward_panel(Panel p, double *x)
{
    for (int64_t j = 0; j < p.columns; j += 4) {
        const real *column[4];
        double known[4] = {0};
        int64_t columns = p.columns - j;
        UNROLLED for (int k = 0; k < 4; k++) {
            column[k] = p.data + (k < columns ? j + k : j) * p.stride;
            double sum = x[j + k];
            UNROLLED for (int l = 0; l < k; l++) sum -= column[l][j + k] * known[l];
            if (k < columns) sum = known[k] = sum * column[k][j + k];
            x[j + k] = sum;
        }
        const real *soon = column[0] + 4 * p.stride + AHEAD;
        for (int64_t i = j + 4; i < p.rows; i += 4) {
            __builtin_prefetch(soon + 4 * i), __builtin_prefetch(soon + 4 * i + 8);
            vec sum = VEC(x + i);
            UNROLLED for (int k = 0; k < 4; k++) sum -= widened(column[k] + i) * known[k];
            VEC(x + i) = sum;
        }
    }
}

/* x = L^-T x over a panel's columns. The padding of x must be finite. */
static void backward_panel(Panel p, double *x)
{
    for (int64_t j = (p.columns - 1) & -4; j >= 0; j -= 4) {
        const real *column[4];
        vec sum[4];
        int64_t columns = p.columns - j;
        UNROLLED for (int k = 0; k < 4; k++)
            column[k] = p.data + (k < columns ? j + k : j) * p.stride, sum[k] = (vec){0};
        const real *soon = column[0] - 4 * p.stride - AHEAD;
        for (int64_t i = PADDED(p.rows) - 4; i > j; i -= 4) {
            __builtin_prefetch(soon + 4 * i + 8), __builtin_prefetch(soon + 4 * i);
            UNROLLED for (int k = 0; k < 4; k++) sum[k] += widened(column[k] + i) * VEC(x + i);
        }
        UNROLLED for (int k = 3; k >= 0; k--) {
            if (k >= columns) continue;
            double rest = x[j + k] - ((sum[k][0] + sum[k][1]) + (sum[k][2] + sum[k][3]));
            UNROLLED for (int l = 3; l > k; l--) rest -= column[k][j + l] * x[j + l];
            x[j + k] = rest * column[k][j + k];
        }
    }
}
