/* Small dense products on row-major arrays whose rows are padded to whole vectors. */
#ifndef RF_DENSE_H
#define RF_DENSE_H
#include "cell_abi.h"
#include "simd.h"
#include <stdio.h>
#include <stdlib.h>

#define UNROLL UNROLL_BY(8)

/* Takes n numbers from the scratch space, which is the only way to use it. A function that gets
 * `work` by value frees what it took on return. Compile with -DRF_CHECK_BOUNDS to check. */
INLINE double *take(rf_scratch *work, int64_t n)
{
    double *start = work->next;
#ifdef RF_CHECK_BOUNDS
    if ((work->left -= PADDED(n)) < 0) {
        fputs("rheoforge: a cell kernel has run out of scratch space\n", stderr);
        abort();
    }
#endif
    work->next += PADDED(n);
    return start;
}

INLINE double *take_zeros(rf_scratch *work, int64_t n)
{
    return memset(take(work, n), 0, sizeof(double) * PADDED(n));
}

/* x . y, for any n. */
INLINE double dot(int64_t n, const double *x, const double *y)
{
    vec sum = {0};
    int64_t i = 0;
    for (; i + WIDTH <= n; i += WIDTH) sum += VEC(x + i) * VEC(y + i);
    double result = total(sum);
    for (; i < n; i++) result += x[i] * y[i];
    return result;
}

/* y += a x, for any n. */
INLINE void add_scaled(int64_t n, double a, const double *x, double *y)
{
    int64_t i = 0;
    for (; i + WIDTH <= n; i += WIDTH) VEC(y + i) += a * VEC(x + i);
    for (; i < n; i++) y[i] += a * x[i];
}

/* y = a x, for any n. */
INLINE void set_scaled(int64_t n, double a, const double *x, double *y)
{
    int64_t i = 0;
    for (; i + WIDTH <= n; i += WIDTH) VEC(y + i) = a * VEC(x + i);
    for (; i < n; i++) y[i] = a * x[i];
}

/* The sum of n vectors times their factors, in four chains that need not wait for each other. */
INLINE vec combination(int64_t n, const double *factors, const vec *vectors)
{
    vec sum[4] = {{0}};
    int64_t i = 0;
    for (; i + 4 <= n; i += 4)
        UNROLL for (int r = 0; r < 4; r++) sum[r] += factors[i + r] * vectors[i + r];
    vec result = (sum[0] + sum[1]) + (sum[2] + sum[3]);
    for (; i < n; i++) result += factors[i] * vectors[i];
    return result;
}

enum { AHEAD = 512 }; /* how many doubles ahead a product prefetches */

/* y = A x. A has `rows` rows of n numbers, n a multiple of WIDTH. */
INLINE void times_vector(int64_t rows, int64_t n, const double *a, const double *x, double *y)
{
    int64_t i = 0;
    for (; i + 4 <= rows; i += 4) {
        vec sum[4] = {{0}};
        for (int64_t j = 0; j < n; j += WIDTH) {
            /* The processor does not prefetch four rows at once by itself. */
            const double *soon = a + i * n + 4 * j + AHEAD;
            __builtin_prefetch(soon), __builtin_prefetch(soon + 8);
            UNROLL for (int r = 0; r < 4; r++) sum[r] += VEC(a + (i + r) * n + j) * VEC(x + j);
        }
        UNROLL for (int r = 0; r < 4; r++) y[i + r] = total(sum[r]);
    }
    for (; i < rows; i++) y[i] = dot(n, a + i * n, x);
}

/* y = A^T x over the first n columns, rounded up to whole vectors. */
INLINE void transpose_times_vector(int64_t rows, int64_t n, const double *a, int64_t stride,
                                   const double *x, double *y)
{
    int64_t j = 0;
    for (; j + 3 * WIDTH < n; j += 4 * WIDTH) {
        vec sum[4] = {{0}};
        for (int64_t i = 0; i < rows; i++)
            UNROLL for (int v = 0; v < 4; v++) sum[v] += x[i] * VEC(a + i * stride + j + v * WIDTH);
        UNROLL for (int v = 0; v < 4; v++) VEC(y + j + v * WIDTH) = sum[v];
    }
    for (; j < n; j += WIDTH) {
        vec even = {0}, odd = {0};
        int64_t i = 0;
        for (; i + 1 < rows; i += 2) {
            even += x[i] * VEC(a + i * stride + j);
            odd += x[i + 1] * VEC(a + (i + 1) * stride + j);
        }
        if (i < rows) even += x[i] * VEC(a + i * stride + j);
        VEC(y + j) = even + odd;
    }
}

enum { SET = 0, ADD = 1, SUBTRACT = -1 };
enum { FULL, LOWER };

/* Memory that will be needed next. A product prefetches it one cache line at a time while it
 * computes, because asking for all of it at once would stall. */
typedef struct {
    const double *next, *end;
} span;
enum { LINE = 8 };

typedef struct {
    int transposed, mode;
    int64_t rows, inner;
    const double *a, *b;
    double *c;
    int64_t a_row, a_inner, b_stride, c_stride;
} operands;

/* A tile is the part of a product that is held in registers: at most LANES rows by three vectors.
 * Its last vector starts at column `last`, and may overlap the one before. Rows from `rows` on are
 * not stored. */
#define DEFINE_TILE(name, type)                                                                    \
    INLINE void name(const int height, const int vectors, int64_t last, const operands *p,         \
                     const double *soon)                                                           \
    {                                                                                              \
        const double *a = p->a, *b = p->b;                                                         \
        double *c = p->c;                                                                          \
        type sum[LANES][3], row[3];                                                                \
        int64_t column[3], at[LANES];                                                              \
        UNROLL for (int v = 0; v < vectors; v++)                                                   \
            column[v] = v + 1 < vectors ? v * LANES : last;                                        \
        UNROLL for (int r = 0; r < height; r++) {                                                  \
            at[r] = p->transposed ? r : (r < p->rows ? r : p->rows - 1) * p->a_row;                \
            UNROLL for (int v = 0; v < vectors; v++) sum[r][v] = (type){0};                        \
        }                                                                                          \
        for (int64_t l = 0; l < p->inner; l++, a += p->a_inner, b += p->b_stride) {                \
            if (p->transposed && vectors > 1) __builtin_prefetch(soon + l * LINE, 0, 2);           \
            UNROLL for (int v = 0; v < vectors; v++) row[v] = *(type *)(b + column[v]);            \
            UNROLL for (int r = 0; r < height; r++)                                                \
                UNROLL for (int v = 0; v < vectors; v++) sum[r][v] += a[at[r]] * row[v];           \
        }                                                                                          \
        UNROLL for (int r = 0; r < height; r++, c += p->c_stride) {                                \
            if (r >= p->rows) break;                                                               \
            if (p->mode != SET)                                                                    \
                UNROLL for (int v = 0; v < vectors; v++)                                           \
                    sum[r][v] = *(type *)(c + column[v]) + (double)p->mode * sum[r][v];            \
            UNROLL for (int v = 0; v < vectors; v++) *(type *)(c + column[v]) = sum[r][v];         \
        }                                                                                          \
    }

DEFINE_TILE(narrow_tile, vec)
DEFINE_TILE(wide_tile, wide)

/* Up to `height` rows of a product, over `columns`, a multiple of WIDTH. */
INLINE void product_strip(const int height, int64_t columns, operands p, span *wanted)
{
    for (int64_t width; columns; columns -= width, p.b += width, p.c += width) {
        width = columns > 4 * LANES ? 3 * LANES : columns > 3 * LANES ? 2 * LANES : columns;
        const double *soon = p.b;
        if (width > LANES && wanted && wanted->next < wanted->end)
            soon = wanted->next, wanted->next += p.inner * LINE;
        if (width > 2 * LANES) wide_tile(height, 3, width - LANES, &p, soon);
        else if (width > LANES) wide_tile(height, 2, width - LANES, &p, soon);
        else if (width == LANES) wide_tile(height, 1, 0, &p, soon);
        else if (LANES > WIDTH) narrow_tile(height, 1, 0, &p, soon);
    }
}

INLINE void product_strips(int64_t columns, operands p, int shape, span *wanted)
{
    for (int64_t end = LANES; p.rows > 0; end += LANES, p.rows -= LANES) {
        const int64_t n = PADDED(shape == LOWER && end < columns ? end : columns);
        if (LANES > WIDTH && p.rows > WIDTH) product_strip(LANES, n, p, wanted);
        else product_strip(WIDTH, n, p, wanted);
        p.a += LANES * p.a_row, p.c += LANES * p.c_stride;
    }
}

#define SHARED static __attribute__((noinline, unused))

/* C = A B, or C plus or minus it, with A[i][l] at a[i * a_row + l * a_inner]. Columns are rounded
 * up to whole vectors. */
SHARED void product(int64_t rows, int64_t columns, int64_t inner, const double *a, int64_t a_row,
                    int64_t a_inner, const double *b, int64_t b_stride, double *c, int64_t c_stride,
                    int mode)
{
    const operands p = {0, mode, rows, inner, a, b, c, a_row, a_inner, b_stride, c_stride};
    product_strips(columns, p, FULL, NULL);
}

/* A^T B, faster than `product` gives it. A's rows are read as whole vectors too. LOWER skips what
 * lies above the diagonal tiles. `wanted` may be NULL. */
SHARED void transposed_product(int64_t rows, int64_t columns, int64_t inner, const double *a,
                               int64_t a_stride, const double *b, int64_t b_stride, double *c,
                               int64_t c_stride, int mode, int shape, span *wanted)
{
    const operands p = {1, mode, rows, inner, a, b, c, 1, a_stride, b_stride, c_stride};
    product_strips(columns, p, shape, wanted);
}
#endif
