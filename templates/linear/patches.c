#include "patches.h"
#include "block_algebra.h"

/* The block of L in the row of member i and the column of member j. */
INLINE double *factor_block(const Patches *p, int64_t i, int64_t j)
{
    return p->factor + (p->factor_start[i + 1] - 1 - (i - j)) * SQUARE;
}

INLINE int64_t first_column(const Patches *p, int64_t i)
{
    return i + 1 - (p->factor_start[i + 1] - p->factor_start[i]);
}

/* y -= block x */
static void subtract(double *y, const double *block, const double *x)
{
    vec sums[FINE];
    EACH(r, FINE) sums[r] = (vec){0};
    add_product(FINE, sums, block, load(x));
    EACH(r, FINE) y[r] -= total(sums[r]);
}

/* y -= block^T x */
static void subtract_transposed(double *y, const double *block, const double *x)
{
    const Node product = plus_transposed(FINE, (Node){0}, block, x);
    Node sum = load(y);
    EACH(v, VECTORS) sum.part[v] -= product.part[v];
    store(y, sum);
}

/* c -= a b^T */
static void subtract_blocks(double *c, const double *a, const double *b)
{
    for (int r = 0; r < FINE; r++) subtract(c + r * FINE, b, a + r * FINE);
}

static int factorise_row(const Patches *p, int64_t first_member, int64_t i)
{
    const int64_t first = first_column(p, i), node = p->nodes[i];
    double *diagonal = factor_block(p, i, i);
    memset(factor_block(p, i, first), 0, (i + 1 - first) * SQUARE * sizeof *diagonal);
    p->member_of[node] = i;
    for (int64_t k = p->row_start[node]; k < p->row_start[node + 1]; k++) {
        const int64_t j = p->member_of[p->columns[k]];
        if (first_member <= j && j <= i)
            add_block(factor_block(p, i, j), p->blocks + p->sources[k] / 2 * SQUARE,
                      p->sources[k] & 1);
    }
    for (int64_t j = first; j < i; j++) /* the row of L D */
        for (int64_t k = first > first_column(p, j) ? first : first_column(p, j); k < j; k++)
            subtract_blocks(factor_block(p, i, j), factor_block(p, i, k), factor_block(p, j, k));
    for (int64_t j = first; j < i; j++) {
        double *block = factor_block(p, i, j), divided[SQUARE + 4] = {0};
        for (int r = 0; r < SQUARE; r += FINE)
            store(divided + r, plus_transposed(FINE, (Node){0}, factor_block(p, j, j), block + r));
        subtract_blocks(diagonal, block, divided);
        memcpy(block, divided, SQUARE * sizeof *block);
    }
    return invert(diagonal);
}

int64_t patches_factorise(int64_t first, int64_t last, const void *arguments)
{
    const struct patches_factorise args = *(const struct patches_factorise *)arguments;
    const Patches *p = args.p;
    int64_t dropped = 0;
    for (Turn turn = {.chunk = -1}; take_turn(args.chunks, 1, &turn);)
        for (int64_t patch = turn.first; patch < turn.last; patch++)
            for (int64_t i = p->member_start[patch]; i < p->member_start[patch + 1]; i++)
                dropped += factorise_row(p, p->member_start[patch], i);
    return dropped;
}

/* The solve works in place on the patch's residual, which ends as zero. */
static void relax(const Patches *p, int64_t first, int64_t last, double *x, double *residual)
{
#define OWN(member) (residual + (int64_t)p->nodes[member] * FINE)
    const int64_t ahead = (p->factor_start[last] - p->factor_start[first]) * SQUARE;
    for (int64_t i = first; i < last; i++) {
        p->member_of[p->nodes[i]] = i;
        for (int64_t j = first_column(p, i); j < i; j++)
            subtract(OWN(i), factor_block(p, i, j), OWN(j));
    }
    for (int64_t i = first; i < last; i++)
        store(OWN(i), plus_transposed(FINE, (Node){0}, factor_block(p, i, i), OWN(i)));
    for (int64_t i = last - 1; i >= first; i--) {
        const int64_t node = p->nodes[i];
        double *own = OWN(i);
        for (int64_t j = first_column(p, i); j <= i; j++) {
            fetch(factor_block(p, i, j) + ahead);
            if (j < i) subtract_transposed(OWN(j), factor_block(p, i, j), own);
        }
        for (int64_t k = p->row_start[node]; k < p->row_start[node + 1]; k++) {
            const int64_t other = p->columns[k], member = p->member_of[other];
            if (first <= member && member < last) continue;
            const double *block = p->blocks + p->sources[k] / 2 * SQUARE;
            (p->sources[k] & 1 ? subtract : subtract_transposed)(residual + other * FINE, block,
                                                                 own);
        }
        EACH(r, FINE) x[node * FINE + r] += own[r], own[r] = 0;
    }
}

int64_t patches_sweep(int64_t first, int64_t last, const void *arguments)
{
    const struct patches_sweep args = *(const struct patches_sweep *)arguments;
    const Patches *p = args.p;
    for (Turn turn = {.chunk = -1}; take_turn(args.chunks, 1, &turn);)
        for (int64_t patch = turn.first; patch < turn.last; patch++)
            relax(p, p->member_start[patch], p->member_start[patch + 1], args.x, args.residual);
    return 0;
}
