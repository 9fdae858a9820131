#include "blocks.h"
#include "block_algebra.h"

int64_t blocks_sum(int64_t first, int64_t last, const void *arguments)
{
    const struct blocks_sum args = *(const struct blocks_sum *)arguments;
    for (int64_t k = first; k < last; k++) {
        const int64_t own = args.source_start[k], end = args.source_start[k + 1];
        if (end == own + 1 && args.sources[own] % 2 == 0) continue;
        double sum[SQUARE] = {0};
        for (int64_t s = own; s < end; s++)
            add_block(sum, args.values + args.sources[s] / 2 * SQUARE, args.sources[s] & 1);
        memcpy(args.values + args.sources[own] / 2 * SQUARE, sum, sizeof sum);
    }
    return 0;
}

int64_t blocks_move(int64_t first, int64_t last, const void *arguments)
{
    const struct blocks_move args = *(const struct blocks_move *)arguments;
    for (int64_t chain = first; chain < last; chain++) {
        const int64_t head = args.heads[chain];
        double displaced[SQUARE];
        memcpy(displaced, args.values + head * SQUARE, sizeof displaced);
        for (int64_t k = head; k < args.n_blocks; k = args.origins[k]) {
            const int closes = args.origins[k] == head;
            const double *from = closes ? displaced : args.values + args.origins[k] * SQUARE;
            memcpy(args.values + k * SQUARE, from, sizeof displaced);
            if (closes) break;
        }
    }
    return 0;
}

/* Gauss-Jordan elimination in place. Returns how many pivots were left out as not positive. */
static int invert(double *block)
{
    int dropped = 0;
    double least[FINE];
    for (int i = 0; i < FINE; i++) least[i] = 1e-14 * fabs(block[i * FINE + i]);
    for (int i = 0; i < FINE; i++) {
        double *own = block + i * FINE;
        const int usable = own[i] > least[i];
        const double inverse = usable ? 1 / own[i] : 0;
        dropped += !usable;
        Node pivot = load(own);
        EACH(v, VECTORS) pivot.part[v] *= inverse;
        store(own, pivot);
        own[i] = inverse;
        for (int r = 0; r < FINE; r++) {
            if (r == i) continue;
            const double factor = block[r * FINE + i];
            Node other = load(block + r * FINE);
            EACH(v, VECTORS) other.part[v] -= factor * pivot.part[v];
            store(block + r * FINE, other);
            block[r * FINE + i] = -factor * inverse;
        }
    }
    return dropped;
}

int64_t blocks_invert(int64_t first, int64_t last, const void *arguments)
{
    const struct blocks_invert args = *(const struct blocks_invert *)arguments;
    int64_t dropped = 0;
    for (int64_t row = first; row < last; row++)
        dropped += invert(args.a->blocks + (args.a->start[row + 1] - 1) * SQUARE);
    return dropped;
}

/* The row's blocks serve twice while they are in the cache: as a row of L, and a column of U. */
INLINE void relax(const Matrix *a, int forward, int64_t row, const double *b, double *x, double *s)
{
    const int64_t first = a->start[row], diagonal = a->start[row + 1] - 1, at = row * FINE;
    vec sums[FINE];
    double defect[FINE], spread[FINE];
    EACH(r, FINE) sums[r] = (vec){0};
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

int64_t blocks_sweep(int64_t first, int64_t last, const void *arguments)
{
    const struct blocks_sweep args = *(const struct blocks_sweep *)arguments;
    for (Turn turn = {.chunk = -1}; take_turn(args.chunks, args.forward, &turn);)
        for (int64_t i = 0; i < turn.last - turn.first; i++)
            relax(args.a, args.forward, args.forward ? turn.first + i : turn.last - 1 - i, args.b,
                  args.x, args.s);
    return 0;
}

int64_t blocks_prolong(int64_t first, int64_t last, const void *arguments)
{
    const struct blocks_prolong args = *(const struct blocks_prolong *)arguments;
    const Transfer *p = args.p;
    for (int64_t row = first; row < last; row++) {
        Node sum = args.base ? load(args.base + row * FINE) : (Node){0};
        for (int64_t k = p->fine_start[row]; k < p->fine_start[row + 1]; k++)
            sum = plus_transposed(COARSE, sum, p->blocks + k * COARSE * FINE,
                                  args.coarse + (int64_t)p->coarse_nodes[k] * COARSE);
        store(args.fine + row * FINE, sum);
    }
    return 0;
}

int64_t blocks_restrict(int64_t first, int64_t last, const void *arguments)
{
    const struct blocks_restrict args = *(const struct blocks_restrict *)arguments;
    const Transfer *p = args.p;
    for (int64_t row = first; row < last; row++) {
        vec sums[COARSE];
        EACH(r, COARSE) sums[r] = (vec){0};
        for (int64_t k = p->coarse_start[row]; k < p->coarse_start[row + 1]; k++)
            add_product(COARSE, sums, p->blocks + (int64_t)p->which[k] * COARSE * FINE,
                        load(args.fine + (int64_t)p->fine_nodes[k] * FINE));
        const int64_t at = row * COARSE;
        EACH(r, COARSE) args.coarse[at + r] = (args.base ? args.base[at + r] : 0) + total(sums[r]);
    }
    return 0;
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
                store(sum,
                      plus_transposed(FINE, fresh ? (Node){0} : load(sum), a->blocks + k * SQUARE,
                                           (other == node ? halves : weights) + r * FINE));
        }
    }
    for (int32_t i = 0; i < count; i++) marks[reached[i]] = -1;
    return count;
}

int64_t blocks_coarsen(int64_t first, int64_t last, const void *arguments)
{
    const struct blocks_coarsen args = *(const struct blocks_coarsen *)arguments;
    const Transfer *p = args.p;
    int32_t *place = args.marks + args.a->n_rows;
    for (int64_t row = first; row < last; row++) {
        const int64_t begin = args.spans[2 * row], length = args.spans[2 * row + 1] - begin;
        double *out = memset(args.h + begin * COARSE * COARSE, 0,
                             length * COARSE * COARSE * sizeof *args.h);
        for (int32_t k = 0; k < length; k++) place[args.columns[begin + k]] = k;
        const int32_t count = restrict_rows(row, args.a, p, args.marks, args.reached, args.work);
        for (int32_t i = 0; i < count; i++)
            for (int r = 0; r < COARSE; r++) {
                const Node left = load(args.work + ((int64_t)i * COARSE + r) * FINE);
                for (int64_t k = p->fine_start[args.reached[i]];
                     k < p->fine_start[args.reached[i] + 1]; k++) {
                    vec sums[COARSE];
                    EACH(c, COARSE) sums[c] = (vec){0};
                    add_product(COARSE, sums, p->blocks + k * COARSE * FINE, left);
                    double *to = out + ((int64_t)place[p->coarse_nodes[k]] * COARSE + r) * COARSE;
                    EACH(c, COARSE) to[c] += total(sums[c]);
                }
            }
    }
    return 0;
}
