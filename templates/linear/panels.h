/* Dense work on panels. A panel holds some consecutive columns of a front, from its own first
   row down, by columns. Rows are padded to a multiple of 4. The padding and whatever lies above
   the diagonal hold rubbish, which never reaches the other entries. */
#include "simd.h"

#define UNROLLED UNROLL_BY(4)
#define EACH(i, count) UNROLLED for (int i = 0; i < (count); i++)

/* The factor's numbers, in vectors of 4 and in the widest vectors, which hold BROAD. */
typedef REAL real;
typedef real narrow __attribute__((vector_size(4 * sizeof(real)), aligned(4), may_alias));
typedef real broad __attribute__((vector_size(sizeof(wide)), aligned(4), may_alias));
#define NARROW(address) (*(narrow *)(address))

/* A tile has STRIP rows and 4 columns, and stays in registers. */
enum { BROAD = sizeof(broad) / sizeof(real), STRIP = (LANES == 8 ? 4 : 3) * BROAD };

/* The columns of a panel in a small front and in a large one, and the fewest that repay packing. */
enum { SMALL_WIDTH = 64, LARGE_WIDTH = 192, PACKED_COLUMNS = 32 };

typedef struct {
    real *data;
    int64_t first, columns, rows, stride; /* `first` is its first row and column in the front */
} Panel;

INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

enum { OVERWRITE, SUBTRACT, SOLVE };

/* c -= a b^T for `vectors` vectors of rows and at most 4 columns. The last vector starts at row
   `last`, and may overlap the one before. To SOLVE is then to divide by the transpose of the
   triangle that follows b. */
#define DEFINE_TILE(name, Type)                                                                    \
    INLINE void name(int vectors, int64_t last, int mode, int64_t columns, int64_t depth,          \
                     const real *a, int64_t a_stride, const real *b, int64_t stride,               \
                     real *c, int64_t c_stride)                                                    \
    {                                                                                              \
        Type sum[4][4], column[4];                                                                 \
        int64_t row[4];                                                                            \
        EACH(v, vectors) row[v] = v + 1 < vectors ? v * (int)(sizeof(Type) / sizeof *c) : last;    \
        EACH(j, 4) EACH(v, vectors) sum[j][v] = (Type){0};                                         \
        for (int64_t k = 0; k < depth; k++, a += a_stride, b += stride) {                          \
            EACH(v, vectors) column[v] = *(Type *)(a + row[v]);                                    \
            EACH(j, 4) EACH(v, vectors) sum[j][v] -= column[v] * b[j];                             \
        }                                                                                          \
        EACH(j, 4) {                                                                               \
            if (j >= columns) break;                                                               \
            if (mode != OVERWRITE)                                                                 \
                EACH(v, vectors) sum[j][v] += *(Type *)(c + j * c_stride + row[v]);                \
            if (mode == SOLVE) {                                                                   \
                EACH(k, j) EACH(v, vectors) sum[j][v] -= sum[k][v] * b[k * stride + j];            \
                EACH(v, vectors) sum[j][v] *= b[j * stride + j];                                   \
            }                                                                                      \
            EACH(v, vectors) *(Type *)(c + j * c_stride + row[v]) = sum[j][v];                     \
        }                                                                                          \
    }

DEFINE_TILE(narrow_tile, narrow)
DEFINE_TILE(broad_tile, broad)

INLINE void any_tile(int64_t rows, int mode, int64_t columns, int64_t depth, const real *a,
                     int64_t a_stride, const real *b, int64_t stride, real *c, int64_t c_stride)
{
#define OPERANDS mode, columns, depth, a, a_stride, b, stride, c, c_stride
    int64_t last = PADDED(rows) - BROAD;
    if (STRIP > 3 * BROAD && last > 2 * BROAD) broad_tile(4, last, OPERANDS);
    else if (last > BROAD) broad_tile(3, last, OPERANDS);
    else if (last > 0) broad_tile(2, last, OPERANDS);
    else if (BROAD > 4 && last == 0) broad_tile(1, 0, OPERANDS);
    else if (BROAD > 12 && rows > 8) narrow_tile(3, 8, OPERANDS);
    else if (BROAD > 8 && rows > 4) narrow_tile(2, 4, OPERANDS);
    else narrow_tile(1, 0, OPERANDS);
}

/* Subtract a b^T from a panel. Both have `depth` columns, `step` numbers apart. */
static void subtract_product(Panel to, const real *a, const real *b, int64_t depth, int64_t step,
                             int overwrite)
{
    _Alignas(64) real packed[LARGE_WIDTH * STRIP];
    for (int64_t strip = 0; strip < to.rows; strip += STRIP) {
        int64_t end = least(strip + STRIP, to.rows), stride = step;
        const real *rows = a + strip;
        /* A strip that many tiles read is worth copying to aligned, consecutive memory. */
        if (least(to.columns, end) >= PACKED_COLUMNS && depth <= LARGE_WIDTH) {
            for (int64_t k = 0; k < depth; k++)
                EACH(v, STRIP / BROAD) {
                    const real *source = rows + k * stride + v * BROAD;
                    *(broad *)(packed + k * STRIP + v * BROAD) = *(broad *)source;
                    __builtin_prefetch(source + STRIP, 0, 2);
                }
            rows = packed, stride = STRIP;
        }
        for (int64_t j = 0; j < to.columns && j < end; j += 4) {
            int64_t i = j > strip ? j : strip;
            real *c = to.data + j * to.stride + i;
            any_tile(end - i, overwrite ? OVERWRITE : SUBTRACT, to.columns - j, depth,
                     rows + (i - strip), stride, b + j, step, c, to.stride);
        }
    }
}

/* The same by BLAS. On a little-endian machine these integers suit 32-bit and 64-bit builds. */
static void subtract_by_blas(Panel to, const real *a, const real *b, int64_t depth, int64_t step,
                             int overwrite, uintptr_t gemm, uintptr_t syrk)
{
    typedef const int64_t *Size;
    typedef const real *In;
    typedef const char *Flag;
    typedef void Gemm(Flag, Flag, Size, Size, Size, In, In, Size, In, Size, In, real *, Size);
    typedef void Syrk(Flag, Flag, Size, Size, In, In, Size, In, real *, Size);
    const real alpha = -1, beta = !overwrite;
    int64_t top = a == b ? to.columns : 0, below = to.rows - top;
    if (top) ((Syrk *)syrk)("L", "N", &top, &depth, &alpha, a, &step, &beta, to.data, &to.stride);
    if (below)
        ((Gemm *)gemm)("N", "T", &below, &to.columns, &depth, &alpha, a + top, &step, b, &step,
                        &beta, to.data + top, &to.stride);
}

/* The solves multiply the padding by zero, so it must be finite. */
INLINE void clear_padding(Panel p)
{
    for (int64_t i = p.rows; i < PADDED(p.rows); i++)
        for (int64_t j = 0; j < p.columns; j++) p.data[j * p.stride + i] = 0;
}

enum { AHEAD = 4096 / sizeof(real) }; /* how many numbers ahead the solves fetch */
