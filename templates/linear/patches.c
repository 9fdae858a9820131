#include "patches.h"
#include "block_algebra.h"

/* Where row r starts in a stored triangle, whose rows are padded with zeros to whole vectors. */
#define ROW_START(r) (4 * ((r) / 4 + 1) * (2 * ((r) / 4) + (r) % 4))
enum { TRIANGLE = ROW_START(FINE) };

/* The first member with a block in member i's column. */
INLINE int64_t top_of(const Patches *p, int64_t i)
{
    return i - (p->band_start[i + 1] - p->band_start[i]);
}

/* The stored block in row j of member i's column, or its triangle if j is i. */
INLINE float *stored(const Patches *p, int64_t j, int64_t i)
{
    return p->factor + (p->band_start[i + 1] - (i - j)) * SQUARE + i * TRIANGLE;
}

int64_t patches_size(const Patches *p, int64_t n_members)
{
    return p->band_start[n_members] * SQUARE + n_members * TRIANGLE;
}

/* c -= a^T b */
static void subtract_blocks(double *restrict c, const double *a, const double *b)
{
    for (int r = 0; r < FINE; r++) {
        Node sum = load(c + r * FINE);
        EACH(m, FINE) EACH(v, VECTORS) sum.part[v] -= part_of(b + m * FINE, v) * a[m * FINE + r];
        store(c + r * FINE, sum);
    }
}

/* Replace a block L L^T by the inverse of L. False if a pivot is not positive. */
static int invert_root(double *block)
{
    double upper[SQUARE]; /* L^T, with rubbish below its diagonal */
    for (int r = 0; r < FINE; r++) {
        Node row = load(block + r * FINE), inverse = {0};
        const double least = 1e-14 * fabs(block[r * FINE + r]);
        for (int m = 0; m < r; m++) EACH(v, VECTORS) {
            row.part[v] -= part_of(upper + m * FINE, v) * upper[m * FINE + r];
            inverse.part[v] -= part_of(block + m * FINE, v) * upper[m * FINE + r];
        }
        store(upper + r * FINE, row);
        if (!(upper[r * FINE + r] > least)) return 0;
        const double scale = 1 / sqrt(upper[r * FINE + r]);
        EACH(v, VECTORS) row.part[v] *= scale, inverse.part[v] *= scale;
        store(upper + r * FINE, row);
        store(block + r * FINE, inverse);
        block[r * FINE + r] = scale;
    }
    return 1;
}

/* Factorise in double precision, and round only the result: it then bears any usual contrast. */
static int factorise(const Patches *p, int64_t first, int64_t last, double *work)
{
#define WORK(j, i) (work + (p->band_start[(i) + 1] - p->band_start[first] + (j) - first) * SQUARE)
    for (int64_t i = first; i < last; i++) {
        const int64_t top = top_of(p, i), node = p->nodes[i];
        memset(WORK(top, i), 0, (i + 1 - top) * SQUARE * sizeof *work);
        p->member_of[node] = i;
        for (int64_t k = p->row_start[node]; k < p->row_start[node + 1]; k++) {
            const int64_t j = p->member_of[p->columns[k]], source = p->sources[k];
            if (first <= j && j <= i)
                add_block(WORK(j, i), p->blocks + source / 2 * SQUARE, j < i && source % 2 == 0);
        }
        for (int64_t j = top; j < i; j++) {
            double *block = WORK(j, i);
            for (int64_t k = top > top_of(p, j) ? top : top_of(p, j); k < j; k++)
                subtract_blocks(block, WORK(k, j), WORK(k, i));
            for (int r = FINE - 1; r >= 0; r--)
                store(block + r * FINE,
                      plus_transposed(r + 1, (Node){0}, block, WORK(j, j) + r * FINE));
            subtract_blocks(WORK(i, i), block, block);
            float *to = stored(p, j, i);
            for (int e = 0; e < SQUARE; e++) to[e] = block[e];
        }
        if (!invert_root(WORK(i, i))) return 0;
        float *triangle = stored(p, i, i);
        for (int r = 0; r < FINE; r++)
            for (int c = 0; c <= r; c++) triangle[ROW_START(r) + c] = WORK(i, i)[r * FINE + c];
    }
    return 1;
}

int64_t patches_factorise(int64_t first, int64_t last, const void *arguments)
{
    const struct patches_factorise args = *(const struct patches_factorise *)arguments;
    const int64_t *start = args.p->member_start;
    int64_t failed = 0;
    for (Turn turn = {.chunk = -1}; take_turn(args.chunks, 1, &turn);)
        for (int64_t patch = turn.first; patch < turn.last; patch++)
            failed += !factorise(args.p, start[patch], start[patch + 1], args.work);
    return failed;
}

/* The three kinds of block that a sweep multiplies by. */
typedef enum { OF_MATRIX, OF_FACTOR, OF_TRIANGLE } Kind;

INLINE int has_entries(Kind kind, int r, int v)
{
    return r < FINE && (kind != OF_TRIANGLE || 4 * v <= r);
}

/* Vector v of row r of a block. */
INLINE vec entries(Kind kind, const void *block, int r, int v)
{
    if (kind == OF_MATRIX) return part_of((const double *)block + r * FINE, v);
    /* A row of the factor runs on into the next, which meets the padding of a node. */
    const float *x = (const float *)block + (kind == OF_FACTOR ? r * FINE : ROW_START(r)) + 4 * v;
    return (vec){x[0], x[1], x[2], x[3]};
}

INLINE vec pair_sums(vec a, vec b)
{
    return (vec){a[0], b[0], a[2], b[2]} + (vec){a[1], b[1], a[3], b[3]};
}

/* block x */
INLINE Node times(Kind kind, const void *block, const double *x)
{
    const Node right = load(x);
    Node y;
    EACH(group, VECTORS) {
        vec s[4] = {0};
        EACH(v, VECTORS) EACH(r, 4)
            if (has_entries(kind, 4 * group + r, v))
                s[r] += entries(kind, block, 4 * group + r, v) * right.part[v];
        const vec a = pair_sums(s[0], s[1]), b = pair_sums(s[2], s[3]);
        y.part[group] = (vec){a[0], a[1], b[0], b[1]} + (vec){a[2], a[3], b[2], b[3]};
    }
    return y;
}

/* block^T x */
INLINE Node transposed_times(Kind kind, const void *block, const double *x)
{
    Node y = {0};
    EACH(group, VECTORS) EACH(r, 4) EACH(v, VECTORS)
        if (has_entries(kind, 4 * group + r, v))
            y.part[v] += entries(kind, block, 4 * group + r, v) * x[4 * group + r];
    return y;
}

INLINE void subtract(double *y, Node x)
{
    Node sum = load(y);
    EACH(v, VECTORS) sum.part[v] -= x.part[v];
    store(y, sum);
}

/* y -= block x, and y -= block^T x. Inlined side by side, they would share loads and spill them. */
static __attribute__((noinline)) void push(double *y, const double *block, const double *x)
{
    subtract(y, times(OF_MATRIX, block, x));
}

static __attribute__((noinline)) void push_transposed(double *y, const double *block,
                                                      const double *x)
{
    subtract(y, transposed_times(OF_MATRIX, block, x));
}

/* The solve works in place on the patch's residual, which ends as zero. */
static void relax(const Patches *p, int64_t first, int64_t last, double *x, double *residual)
{
#define OWN(member) (residual + (int64_t)p->nodes[member] * FINE)
    for (int64_t i = first; i < last; i++) {
        p->member_of[p->nodes[i]] = i;
        for (int64_t j = top_of(p, i); j < i; j++)
            subtract(OWN(i), transposed_times(OF_FACTOR, stored(p, j, i), OWN(j)));
        store(OWN(i), times(OF_TRIANGLE, stored(p, i, i), OWN(i)));
    }
    for (int64_t i = last - 1; i >= first; i--) {
        const int64_t node = p->nodes[i];
        double *own = OWN(i);
        store(own, transposed_times(OF_TRIANGLE, stored(p, i, i), own));
        for (int64_t j = top_of(p, i); j < i; j++)
            subtract(OWN(j), times(OF_FACTOR, stored(p, j, i), own));
        for (int64_t k = p->row_start[node]; k < p->row_start[node + 1]; k++) {
            const int64_t other = p->columns[k], member = p->member_of[other];
            if (first <= member && member < last) continue;
            const double *block = p->blocks + p->sources[k] / 2 * SQUARE;
            (p->sources[k] & 1 ? push : push_transposed)(residual + other * FINE, block, own);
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
