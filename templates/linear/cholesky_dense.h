/* Dense work on panels. A panel holds some consecutive columns of a front, from its own first
   row down, by columns. Rows are padded to a multiple of 4. The padding and whatever lies above
   the diagonal hold rubbish, which never reaches the other entries. A factorised panel keeps the
   reciprocals of its diagonal. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 4")
#define STRIP 12 /* rows of a tile: with 4 columns, it fills 12 of AVX2's 16 registers */

typedef double Vector __attribute__((vector_size(32), aligned(8), may_alias));
#define AT(pointer) (*(Vector *)(pointer))

typedef struct {
    double *data;
    int64_t first, columns, rows, stride; /* `first` is its first row and column in the front */
} Panel;

INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t padded(int64_t rows) { return (rows + 3) & -4; }

enum { OVERWRITE, SUBTRACT, SOLVE };

/* c -= a b^T for 4 `vectors` rows and at most 4 columns. To SOLVE is then to divide by the
   transpose of the triangle that follows b. */
INLINE void tile(int vectors, int mode, int64_t columns, int64_t depth, const double *a,
                 const double *b, int64_t stride, double *c, int64_t c_stride)
{
    Vector sum[4][3];
    UNROLLED for (int j = 0; j < 4; j++)
        UNROLLED for (int v = 0; v < vectors; v++) sum[j][v] = (Vector){0};
    for (int64_t k = 0; k < depth; k++, a += stride, b += stride) {
        Vector column[3];
        UNROLLED for (int v = 0; v < vectors; v++) column[v] = AT(a + 4 * v);
        UNROLLED for (int j = 0; j < 4; j++)
            UNROLLED for (int v = 0; v < vectors; v++) sum[j][v] -= column[v] * b[j];
    }
    UNROLLED for (int j = 0; j < 4; j++) {
        if (j >= columns) break;
        UNROLLED for (int v = 0; v < vectors; v++) {
            if (mode != OVERWRITE) sum[j][v] += AT(c + j * c_stride + 4 * v);
            if (mode == SOLVE) {
                UNROLLED for (int k = 0; k < j; k++) sum[j][v] -= sum[k][v] * b[k * stride + j];
                sum[j][v] *= b[j * stride + j];
            }
            AT(c + j * c_stride + 4 * v) = sum[j][v];
        }
    }
}

INLINE void any_tile(int64_t rows, int mode, int64_t columns, int64_t depth, const double *a,
                     const double *b, int64_t stride, double *c, int64_t c_stride)
{
    if (rows > 8) tile(3, mode, columns, depth, a, b, stride, c, c_stride);
    else if (rows > 4) tile(2, mode, columns, depth, a, b, stride, c, c_stride);
    else tile(1, mode, columns, depth, a, b, stride, c, c_stride);
}

/* Subtract from a panel the product of an earlier, factorised one with its own transpose. */
static void subtract_product(Panel to, Panel from, int overwrite)
{
    const double *a = from.data + (to.first - from.first);
    for (int64_t strip = 0; strip < to.rows; strip += STRIP) {
        int64_t end = least(strip + STRIP, to.rows);
        for (int64_t j = 0; j < to.columns && j < end; j += 4) {
            int64_t i = j > strip ? j : strip;
            any_tile(end - i, overwrite ? OVERWRITE : SUBTRACT, to.columns - j, from.columns, a + i,
                     a + j, from.stride, to.data + j * to.stride + i, to.stride);
        }
    }
}

/* The same by BLAS. On a little-endian machine these integers suit both 32-bit and 64-bit builds. */
static void subtract_by_blas(Panel to, Panel from, int overwrite, uintptr_t dgemm, uintptr_t dsyrk)
{
    typedef const int64_t *Size;
    typedef const double *In;
    typedef const char *Flag;
    typedef void Gemm(Flag, Flag, Size, Size, Size, In, In, Size, In, Size, In, double *, Size);
    typedef void Syrk(Flag, Flag, Size, Size, In, In, Size, In, double *, Size);
    const double *a = from.data + (to.first - from.first), alpha = -1, beta = !overwrite;
    int64_t below = to.rows - to.columns;
    ((Syrk *)dsyrk)("L", "N", &to.columns, &from.columns, &alpha, a, &from.stride, &beta, to.data,
                    &to.stride);
    if (below)
        ((Gemm *)dgemm)("N", "T", &below, &to.columns, &from.columns, &alpha, a + to.columns,
                        &from.stride, a, &from.stride, &beta, to.data + to.columns, &to.stride);
}

/* Factorise the first columns of a 4 by 4 tile on the diagonal. False at a bad pivot. */
INLINE int factorise_corner(double *corner, int64_t columns, int64_t stride)
{
    UNROLLED for (int j = 0; j < 4; j++) {
        if (j >= columns) break;
        double *column = corner + j * stride;
        Vector sum = AT(column);
        UNROLLED for (int k = 0; k < j; k++) sum -= AT(corner + k * stride) * corner[k * stride + j];
        if (!(sum[j] > 0 && sum[j] < INFINITY)) return 0;
        double reciprocal = 1 / sqrt(sum[j]);
        sum *= reciprocal;
        sum[j] = reciprocal;
        AT(column) = sum;
    }
    return 1;
}

static int factorise_panel(Panel p)
{
    for (int64_t strip = 0; strip < p.rows; strip += STRIP) {
        int64_t end = least(strip + STRIP, p.rows);
        for (int64_t j = 0; j < p.columns && j < end; j += 4) {
            double *column = p.data + j * p.stride;
            const double *row = p.data + j;
            int64_t i = strip, columns = p.columns - j;
            if (j >= strip) {
                tile(1, SUBTRACT, columns, j, row, row, p.stride, column + j, p.stride);
                if (!factorise_corner(column + j, columns, p.stride)) return 0;
                i = j + 4;
            }
            if (i < end)
                any_tile(end - i, SOLVE, columns, j, p.data + i, row, p.stride, column + i, p.stride);
        }
    }
    /* The solves multiply the padding by zero, so it must be finite. */
    for (int64_t i = p.rows; i < padded(p.rows); i++)
        for (int64_t j = 0; j < p.columns; j++) p.data[j * p.stride + i] = 0;
    return 1;
}

#ifndef AHEAD
#define AHEAD 512
#endif

/* x = L^-1 x over a panel's rows. The padding of x stays as it is. */
static void forward_panel(Panel p, double *x)
{
    for (int64_t j = 0; j < p.columns; j += 4) {
        const double *column[4];
        double known[4] = {0};
        int64_t columns = p.columns - j;
        UNROLLED for (int k = 0; k < 4; k++) {
            column[k] = p.data + (k < columns ? j + k : j) * p.stride;
            double sum = x[j + k];
            UNROLLED for (int l = 0; l < k; l++) sum -= column[l][j + k] * known[l];
            if (k < columns) sum = known[k] = sum * column[k][j + k];
            x[j + k] = sum;
        }
        const double *soon = column[0] + 4 * p.stride + AHEAD;
        for (int64_t i = j + 4; i < p.rows; i += 4) {
            __builtin_prefetch(soon + 4 * i), __builtin_prefetch(soon + 4 * i + 8);
            Vector sum = AT(x + i);
            UNROLLED for (int k = 0; k < 4; k++) sum -= AT(column[k] + i) * known[k];
            AT(x + i) = sum;
        }
    }
}

/* x = L^-T x over a panel's columns. The padding of x must be finite. */
static void backward_panel(Panel p, double *x)
{
    for (int64_t j = (p.columns - 1) & -4; j >= 0; j -= 4) {
        const double *column[4];
        Vector sum[4];
        int64_t columns = p.columns - j;
        UNROLLED for (int k = 0; k < 4; k++)
            column[k] = p.data + (k < columns ? j + k : j) * p.stride, sum[k] = (Vector){0};
        const double *soon = column[0] - 4 * p.stride - AHEAD;
        for (int64_t i = padded(p.rows) - 4; i > j; i -= 4) {
            __builtin_prefetch(soon + 4 * i + 8), __builtin_prefetch(soon + 4 * i);
            UNROLLED for (int k = 0; k < 4; k++) sum[k] += AT(column[k] + i) * AT(x + i);
        }
        UNROLLED for (int k = 3; k >= 0; k--) {
            if (k >= columns) continue;
            double rest = x[j + k] - ((sum[k][0] + sum[k][1]) + (sum[k][2] + sum[k][3]));
            UNROLLED for (int l = 3; l > k; l--) rest -= column[k][j + l] * x[j + l];
            x[j + k] = rest * column[k][j + k];
        }
    }
}
