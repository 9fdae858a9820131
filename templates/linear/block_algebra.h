/* Dense work on blocks of FINE columns, and the turns that threads take in a sweep. */
#include "simd.h"
#include "waiting.h"

#define EACH(i, count) UNROLL_BY(9) for (int i = 0; i < (count); i++)

enum { WHOLE = FINE / 4, REST = FINE % 4, VECTORS = WHOLE + (REST > 0), SQUARE = FINE * FINE };
enum { AHEAD = 900 }; /* how many doubles ahead a sweep fetches */

/* One node's unknowns in registers, padded with zeros. */
typedef struct {
    vec part[VECTORS];
} Node;

/* Vector v of a row of FINE numbers. */
INLINE vec part_of(const double *row, int v)
{
    const double *x = row + 4 * v;
    return v < WHOLE ? VEC(x) : (vec){x[0], REST > 1 ? x[1] : 0, REST > 2 ? x[2] : 0, 0};
}

INLINE Node load(const double *x)
{
    Node node;
    EACH(v, VECTORS) node.part[v] = part_of(x, v);
    return node;
}

INLINE void store(double *x, Node node)
{
    EACH(v, WHOLE) VEC(x + 4 * v) = node.part[v];
    EACH(i, REST) x[4 * WHOLE + i] = node.part[VECTORS - 1][i];
}

/* Vector v of row r of a block. It is quicker to read on into the next row than to read three
   numbers, so its padding is arbitrary. */
INLINE vec row_part(int rows, const double *block, int r, int v)
{
    return FINE == 3 && r + 1 < rows ? VEC(block + r * FINE) : part_of(block + r * FINE, v);
}

/* The total of sums[r] gains row r of the block times x. */
INLINE void add_product(int rows, vec *sums, const double *block, Node x)
{
    EACH(r, rows) EACH(v, VECTORS) sums[r] += row_part(rows, block, r, v) * x.part[v];
}

/* y + block^T x. Its padding holds arbitrary numbers. */
INLINE Node plus_transposed(int rows, Node y, const double *block, const double *x)
{
    EACH(r, rows) EACH(v, VECTORS) y.part[v] += row_part(rows, block, r, v) * x[r];
    return y;
}

INLINE void fetch(const double *block)
{
    EACH(line, (SQUARE + 7) / 8) __builtin_prefetch(block + 8 * line);
}

static void add_block(double *restrict sum, const double *restrict block, int transposed)
{
    if (transposed) {
        for (int r = 0; r < FINE; r++) EACH(c, FINE) sum[r * FINE + c] += block[c * FINE + r];
        return;
    }
    for (int i = 0; i < SQUARE / 4 * 4; i += 4) VEC(sum + i) += VEC(block + i);
    for (int i = SQUARE / 4 * 4; i < SQUARE; i++) sum[i] += block[i];
}

typedef struct {
    int64_t chunk, first, last; /* the chunk is -1 before the first turn */
} Turn;

/* End a turn, and wait for the next. False at the end. Chunks are drawn in order, so a thread only
   waits for work that is running. Long waits sleep, in case cores are oversubscribed. */
static int take_turn(const Chunks *c, int forward, Turn *turn)
{
    if (turn->chunk >= 0) __atomic_store_n(c->progress + turn->chunk, 1, __ATOMIC_RELEASE);
    const int64_t drawn = __atomic_fetch_add(c->progress + c->n_chunks, 1, __ATOMIC_RELAXED);
    if (drawn >= c->n_chunks) return 0;
    const int64_t chunk = forward ? drawn : c->n_chunks - 1 - drawn, end = (chunk + 1) * c->size;
    *turn = (Turn){chunk, chunk * c->size, end < c->n_items ? end : c->n_items};
    for (int64_t k = c->rival_start[chunk]; k < c->rival_start[chunk + 1]; k++) {
        if (forward ? c->rivals[k] >= chunk : c->rivals[k] <= chunk) continue;
        for (int64_t deadline = 0; !__atomic_load_n(c->progress + c->rivals[k], __ATOMIC_ACQUIRE);)
            wait_a_moment(&deadline);
    }
    return 1;
}
