/* Small dense products on row-major arrays whose rows are padded to whole vectors. */
#ifndef RF_DENSE_H
#define RF_DENSE_H
#include <math.h>
#include <stdint.h>
#include <string.h>

#define WIDTH 4
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")
#define PADDED(n) (((n) + WIDTH - 1) / WIDTH * WIDTH)

typedef double vec __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef int64_t mask __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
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

/* Takes n numbers from the scratch space. Passing `work` by value frees them on return. */
INLINE double *take(double **work, int64_t n)
{
    double *start = *work;
    *work += PADDED(n);
    return start;
}

INLINE double *take_zeros(double **work, int64_t n)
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

/* y = A x. A has `rows` rows of n numbers, n a multiple of WIDTH. */
INLINE void times_vector(int64_t rows, int64_t n, const double *a, const double *x, double *y)
{
    int64_t i = 0;
    for (; i + 4 <= rows; i += 4) {
        vec sum[4] = {{0}};
        for (int64_t j = 0; j < n; j += WIDTH)
            UNROLL for (int r = 0; r < 4; r++) sum[r] += VEC(a + (i + r) * n + j) * VEC(x + j);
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

/* Four rows by up to three vectors of a product, held in registers. */
INLINE void product_tile(const int vectors, int64_t inner, const double *const a[4], int64_t step,
                         const double *b, int64_t b_stride, double *const c[4], int64_t j, int mode)
{
    vec sum[4][3] = {{{0}}};
    for (int64_t l = 0, at = 0; l < inner; l++, at += step, b += b_stride) {
        vec row[3];
        UNROLL for (int v = 0; v < vectors; v++) row[v] = VEC(b + j + v * WIDTH);
        UNROLL for (int r = 0; r < 4; r++)
            UNROLL for (int v = 0; v < vectors; v++) sum[r][v] += a[r][at] * row[v];
    }
    if (mode != SET)
        UNROLL for (int r = 0; r < 4; r++)
            UNROLL for (int v = 0; v < vectors; v++)
                sum[r][v] = VEC(c[r] + j + v * WIDTH) + (double)mode * sum[r][v];
    UNROLL for (int r = 0; r < 4; r++)
        UNROLL for (int v = 0; v < vectors; v++) VEC(c[r] + j + v * WIDTH) = sum[r][v];
}

/* C = A B, or C plus or minus it, with A[i][l] at a[i * a_row + l * a_inner]. Columns are rounded
 * up to whole vectors. LOWER skips what lies above the diagonal tiles. */
static __attribute__((noinline)) void product(int64_t rows, int64_t columns, int64_t inner,
                                              const double *a, int64_t a_row, int64_t a_inner,
                                              const double *b, int64_t b_stride, double *c,
                                              int64_t c_stride, int mode, int shape)
{
    for (int64_t i = 0; i < rows; i += 4) {
        const double *a_rows[4];
        double *c_rows[4];
        UNROLL for (int r = 0; r < 4; r++) { /* a short last tile repeats its last row */
            int64_t row = i + r < rows ? i + r : rows - 1;
            a_rows[r] = a + row * a_row;
            c_rows[r] = c + row * c_stride;
        }
        int64_t left = PADDED(shape == LOWER && i + 4 < columns ? i + 4 : columns) / WIDTH, j = 0;
        for (; left == 3 || left > 4; left -= 3, j += 3 * WIDTH)
            product_tile(3, inner, a_rows, a_inner, b, b_stride, c_rows, j, mode);
        for (; left >= 2; left -= 2, j += 2 * WIDTH)
            product_tile(2, inner, a_rows, a_inner, b, b_stride, c_rows, j, mode);
        if (left) product_tile(1, inner, a_rows, a_inner, b, b_stride, c_rows, j, mode);
    }
}
#endif
