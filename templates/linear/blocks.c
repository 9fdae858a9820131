#include <stdint.h>

#include "blocks.h"

#include "block_algebra.h"

void blocks_collect(int64_t first, int64_t last, const Matrix *a, const int64_t *source_start,
                    const int64_t *sources, const double *values)
{
    for (int64_t k = a->start[first]; k < a->start[last]; k++) {
        double sum[SQUARE] = {0};
        for (int64_t s = source_start[k]; s < source_start[k + 1]; s++)
            add_block(sum, values + sources[s] / 2 * SQUARE, sources[s] & 1);
        memcpy(a->blocks + k * SQUARE, sum, sizeof sum);
    }
}

int64_t blocks_invert(int64_t first, int64_t last, const Matrix *a)
{
    int64_t dropped = 0;
    for (int64_t row = first; row < last; row++)
        dropped += invert(a->blocks + (a->start[row + 1] - 1) * SQUARE);
    return dropped;
}

/* The row's blocks serve twice while they are in the cache: as a row of L, and a column of U. */
INLINE void relax(const Matrix *a, int forward, int64_t row, const double *b, double *x, double *s)
{
    const int64_t first = a->start[row], diagonal = a->start[row + 1] - 1, at = row * FINE;
    Vector sums[FINE];
    double defect[FINE], spread[FINE];
    EACH(r, FINE) sums[r] = (Vector){0};
    for (int64_t k = first;; k++) {
        const double *block = a->blocks + k * SQUARE;
        fetch(block + (forward ? AHEAD : -AHEAD));
        if (k == diagonal) break;
        add_product(FINE, sums, block, load(x + (int64_t)a->columns[k] * FINE));
    }
    EACH(r, FINE) defect[r] = b[at + r] - s[at + r] - total(sums[r]);
    store(spread, plus_transposed(FINE, (Node){0}, a->blocks + diagonal * SQUARE, defect));
    EACH(r, FINE) {
        const double value = spread[r];
        if (forward) spread[r] = x[at + r] - value, s[at + r] = 0;
        x[at + r] = value;
    }
    for (int64_t k = first; k < diagonal; k++) {
        double *other = s + (int64_t)a->columns[k] * FINE;
        store(other, plus_transposed(FINE, load(other), a->blocks + k * SQUARE, spread));
    }
}

void blocks_sweep(const Chunks *chunks, const Matrix *a, int64_t forward, const double *b, double *x,
                  double *s)
{
    for (Turn turn = {.chunk = -1}; take_turn(chunks, forward, &turn);)
        for (int64_t i = 0; i < turn.last - turn.first; i++)
            relax(a, forward, forward ? turn.first + i : turn.last - 1 - i, b, x, s);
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
