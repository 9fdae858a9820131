#include <math.h>
#include <sched.h>
#include <stdint.h>
#include <string.h>
#include <time.h>

#include "blocks.h"

#define INLINE static inline __attribute__((always_inline))
#define EACH(i, count) _Pragma("GCC unroll 9") for (int i = 0; i < (count); i++)
#define AT(pointer) (*(Vector *)(pointer))

typedef double Vector __attribute__((vector_size(32), aligned(8), may_alias));

enum { WHOLE = FINE / 4, REST = FINE % 4, VECTORS = WHOLE + (REST > 0), SQUARE = FINE * FINE };
enum { AHEAD = 384 }; /* how many doubles ahead a sweep fetches */

/* One node's unknowns in registers, padded with zeros. */
typedef struct {
    Vector part[VECTORS];
} Node;

INLINE Node load(const double *x)
{
    Node node;
    EACH(v, WHOLE) node.part[v] = AT(x + 4 * v);
    x += 4 * WHOLE;
    if (REST) node.part[VECTORS - 1] = (Vector){x[0], REST > 1 ? x[1] : 0, REST > 2 ? x[2] : 0, 0};
    return node;
}

INLINE void store(double *x, Node node)
{
    EACH(v, WHOLE) AT(x + 4 * v) = node.part[v];
    EACH(i, REST) x[4 * WHOLE + i] = node.part[VECTORS - 1][i];
}

INLINE double total(Vector v) { return (v[0] + v[2]) + (v[1] + v[3]); }

/* The total of sums[r] gains row r of the block times x. */
INLINE void add_product(int rows, Vector *sums, const double *block, Node x)
{
    EACH(r, rows) EACH(v, VECTORS) sums[r] += AT(block + r * FINE + 4 * v) * x.part[v];
}

/* y + block^T x. Its padding is rubbish. */
INLINE Node plus_transposed(int rows, Node y, const double *block, const double *x)
{
    EACH(r, rows) EACH(v, VECTORS) y.part[v] += AT(block + r * FINE + 4 * v) * x[r];
    return y;
}

void blocks_collect(int64_t first, int64_t last, const Matrix *a, const int64_t *source_start,
                    const int64_t *sources, const double *values)
{
    for (int64_t k = a->start[first]; k < a->start[last]; k++) {
        double sum[SQUARE] = {0};
        for (int64_t s = source_start[k]; s < source_start[k + 1]; s++) {
            const double *block = values + sources[s] / 2 * SQUARE;
            if (sources[s] & 1)
                for (int r = 0; r < FINE; r++) EACH(c, FINE) sum[r * FINE + c] += block[c * FINE + r];
            else {
                for (int i = 0; i < SQUARE / 4 * 4; i += 4) AT(sum + i) += AT(block + i);
                for (int i = SQUARE / 4 * 4; i < SQUARE; i++) sum[i] += block[i];
            }
        }
        memcpy(a->blocks + k * SQUARE, sum, sizeof sum);
    }
}

int64_t blocks_invert(int64_t first, int64_t last, const Matrix *a)
{
    int64_t dropped = 0;
    for (int64_t row = first; row < last; row++) {
        double *block = a->blocks + (a->start[row + 1] - 1) * SQUARE, least[FINE];
        for (int i = 0; i < FINE; i++) least[i] = 1e-13 * fabs(block[i * FINE + i]);
        for (int i = 0; i < FINE; i++) { /* Gauss-Jordan, in place */
            double *own = block + i * FINE;
            const int usable = own[i] > least[i];
            const double inverse = usable ? 1 / own[i] : 0;
            dropped += !usable;
            own[i] = 1;
            Node pivot = load(own);
            EACH(v, VECTORS) pivot.part[v] *= inverse;
            store(own, pivot);
            for (int r = 0; r < FINE; r++) {
                if (r == i) continue;
                const double factor = block[r * FINE + i];
                Node other = load(block + r * FINE);
                EACH(v, VECTORS) other.part[v] -= factor * pivot.part[v];
                store(block + r * FINE, other);
                block[r * FINE + i] = -factor * inverse;
            }
        }
    }
    return dropped;
}

/* The row's blocks serve twice while they are in the cache: as a row of L, and a column of U. */
INLINE void relax(const Matrix *a, int forward, int64_t row, const double *b, double *x, double *s)
{
    const int64_t first = a->start[row], diagonal = a->start[row + 1] - 1, at = row * FINE;
    Vector sums[FINE];
    double defect[FINE], spread[FINE];
    EACH(r, FINE) sums[r] = (Vector){0};
    for (int64_t k = first; k < diagonal; k++)
        add_product(FINE, sums, a->blocks + k * SQUARE, load(x + (int64_t)a->columns[k] * FINE));
    EACH(r, FINE) defect[r] = b[at + r] - s[at + r] - total(sums[r]);
    store(spread, plus_transposed(FINE, (Node){0}, a->blocks + diagonal * SQUARE, defect));
    EACH(r, FINE) {
        const double value = spread[r];
        if (forward) spread[r] = x[at + r] - value, s[at + r] = 0;
        x[at + r] = value;
    }
    const int64_t ahead = (diagonal + 1 - first) * SQUARE + AHEAD;
    for (int64_t k = first; k <= diagonal; k++) {
        const double *block = a->blocks + k * SQUARE;
        EACH(line, (SQUARE + 7) / 8) __builtin_prefetch(block + (forward ? ahead : -ahead) + 8 * line);
        if (k == diagonal) break;
        double *other = s + (int64_t)a->columns[k] * FINE;
        store(other, plus_transposed(FINE, load(other), block, spread));
    }
}

/* Long waits sleep, in case cores are oversubscribed. */
static void wait_for(const int32_t *flag)
{
    for (int64_t turn = 0; !__atomic_load_n(flag, __ATOMIC_ACQUIRE); turn++)
        if (turn < 200) sched_yield();
        else nanosleep(&(struct timespec){0, 30000}, 0);
}

void blocks_sweep(const Matrix *a, int32_t forward, int32_t *progress, const double *b, double *x,
                  double *s)
{
    for (int64_t drawn; (drawn = __atomic_fetch_add(progress + a->n_chunks, 1, __ATOMIC_RELAXED)) < a->n_chunks;) {
        const int64_t chunk = forward ? drawn : a->n_chunks - 1 - drawn, first = chunk * a->chunk_rows;
        const int64_t last = first + a->chunk_rows < a->n_rows ? first + a->chunk_rows : a->n_rows;
        for (int64_t k = a->rival_start[chunk]; k < a->rival_start[chunk + 1]; k++)
            if (forward ? a->rivals[k] < chunk : a->rivals[k] > chunk) wait_for(progress + a->rivals[k]);
        for (int64_t i = 0; i < last - first; i++)
            relax(a, forward, forward ? first + i : last - 1 - i, b, x, s);
        __atomic_store_n(progress + chunk, 1, __ATOMIC_RELEASE);
    }
}

void blocks_prolong(int64_t first, int64_t last, const Transfer *p, const double *base,
                    const double *coarse, double *fine)
{
    for (int64_t row = first; row < last; row++) {
        Node sum = base ? load(base + row * FINE) : (Node){0};
        for (int64_t k = p->fine_start[row]; k < p->fine_start[row + 1]; k++)
            sum = plus_transposed(COARSE, sum, p->blocks + k * COARSE * FINE,
                                  coarse + (int64_t)p->coarse_nodes[k] * COARSE);
        store(fine + row * FINE, sum);
    }
}

void blocks_restrict(int64_t first, int64_t last, const Transfer *p, const double *base,
                     const double *fine, double *coarse)
{
    for (int64_t row = first; row < last; row++) {
        Vector sums[COARSE];
        EACH(r, COARSE) sums[r] = (Vector){0};
        for (int64_t k = p->coarse_start[row]; k < p->coarse_start[row + 1]; k++)
            add_product(COARSE, sums, p->blocks + (int64_t)p->which[k] * COARSE * FINE,
                        load(fine + (int64_t)p->fine_nodes[k] * FINE));
        EACH(r, COARSE) coarse[row * COARSE + r] = (base ? base[row * COARSE + r] : 0) + total(sums[r]);
    }
}

/* One row of P^T (L + D / 2), as blocks in `work` for the nodes in `reached`. Returns how many. */
static int32_t restrict_rows(int64_t row, const Matrix *a, const Transfer *p, int32_t *marks,
                             int32_t *reached, double *work)
{
    int32_t count = 0;
    for (int64_t e = p->coarse_start[row]; e < p->coarse_start[row + 1]; e++) {
        const double *weights = p->blocks + (int64_t)p->which[e] * COARSE * FINE;
        const int32_t node = p->fine_nodes[e];
        double halves[COARSE * FINE];
        for (int i = 0; i < COARSE * FINE; i++) halves[i] = weights[i] / 2;
        for (int64_t k = a->start[node]; k < a->start[node + 1]; k++) {
            const int32_t other = a->columns[k], fresh = marks[other] < 0;
            if (fresh) reached[marks[other] = count++] = other;
            double *sum = work + (int64_t)marks[other] * COARSE * FINE;
            for (int r = 0; r < COARSE; r++, sum += FINE)
                store(sum, plus_transposed(FINE, fresh ? (Node){0} : load(sum), a->blocks + k * SQUARE,
                                           (other == node ? halves : weights) + r * FINE));
        }
    }
    for (int32_t i = 0; i < count; i++) marks[reached[i]] = -1;
    return count;
}

void blocks_coarsen(int64_t first, int64_t last, const Matrix *a, const Transfer *p,
                    const int64_t *spans, const int32_t *columns, double *h, int32_t *marks,
                    int32_t *reached, double *work)
{
    int32_t *place = marks + a->n_rows;
    for (int64_t row = first; row < last; row++) {
        const int64_t begin = spans[2 * row], length = spans[2 * row + 1] - begin;
        double *out = memset(h + begin * COARSE * COARSE, 0, length * COARSE * COARSE * sizeof *h);
        for (int32_t k = 0; k < length; k++) place[columns[begin + k]] = k;
        const int32_t count = restrict_rows(row, a, p, marks, reached, work);
        for (int32_t i = 0; i < count; i++)
            for (int r = 0; r < COARSE; r++) {
                const Node left = load(work + ((int64_t)i * COARSE + r) * FINE);
                for (int64_t k = p->fine_start[reached[i]]; k < p->fine_start[reached[i] + 1]; k++) {
                    Vector sums[COARSE];
                    EACH(c, COARSE) sums[c] = (Vector){0};
                    add_product(COARSE, sums, p->blocks + k * COARSE * FINE, left);
                    double *to = out + ((int64_t)place[p->coarse_nodes[k]] * COARSE + r) * COARSE;
                    EACH(c, COARSE) to[c] += total(sums[c]);
                }
            }
    }
}
