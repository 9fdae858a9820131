#include "incomplete.h"
#include "blocks.h"
#include "block_algebra.h"
#include "inverse.h"

int64_t incomplete_forces(int64_t first, int64_t last, const void *arguments)
{
    const struct incomplete_forces args = *(const struct incomplete_forces *)arguments;
    const Cells *c = args.cells;
    for (int64_t cell = first; cell < last; cell++) {
        const int64_t begin = c->slot_start[cell], slots = c->slot_start[cell + 1] - begin;
        const double *matrix = c->values + c->pair_start[cell] * SQUARE;
        for (int64_t i = 0; i < slots; i++, matrix += slots * SQUARE) {
            vec sums[FINE];
            EACH(r, FINE) sums[r] = (vec){0};
            for (int64_t j = 0; j < slots; j++) {
                const Node x = load(args.x + c->slot_nodes[begin + j] * FINE);
                fetch(matrix + (slots + j) * SQUARE + AHEAD);
                EACH(r, FINE) add_product(1, sums + r, matrix + (r * slots + j) * FINE, x);
            }
            EACH(r, FINE) args.forces[(begin + i) * FINE + r] = total(sums[r]);
        }
    }
    return 0;
}

int64_t incomplete_sum(int64_t first, int64_t last, const void *arguments)
{
    const struct incomplete_sum args = *(const struct incomplete_sum *)arguments;
    for (int64_t node = first; node < last; node++) {
        const int64_t *slots = args.cells->node_slots + 2 * node;
        Node sum = load(args.forces + slots[0] * FINE);
        if (slots[1] >= 0)
            EACH(v, VECTORS) sum.part[v] += part_of(args.forces + slots[1] * FINE, v);
        store(args.sums + node * FINE, sum);
    }
    return 0;
}

/* The nodes that are yet to be ordered, least fill first. The place of any other node is -1. */
typedef struct {
    int64_t size, *nodes, *place;
    double *fill;
} Heap;

INLINE int precedes(const Heap *h, int64_t a, int64_t b)
{
    return h->fill[a] < h->fill[b] || (h->fill[a] == h->fill[b] && a < b);
}

/* Put a node in the gap at a place, or as far above it as its fill asks. */
static void rise(Heap *h, int64_t at, int64_t node)
{
    for (; at && precedes(h, node, h->nodes[(at - 1) / 2]); at = (at - 1) / 2)
        h->place[h->nodes[at] = h->nodes[(at - 1) / 2]] = at;
    h->place[h->nodes[at] = node] = at;
}

static int64_t pop(Heap *h)
{
    int64_t top = h->nodes[0], last = h->nodes[--h->size], at = 0;
    for (int64_t child; (child = 2 * at + 1) < h->size; at = child) {
        child += child + 1 < h->size && precedes(h, h->nodes[child + 1], h->nodes[child]);
        h->place[h->nodes[at] = h->nodes[child]] = at;
    }
    rise(h, at, last);
    h->place[top] = -1;
    return top;
}

/* Eliminating a node would join the nodes of one of its cells to those of the other. */
static double discarded(const Cells *c, const double *weights, const int64_t *place, int64_t node)
{
    double row[2] = {0}, column[2] = {0};
    for (int side = 0; side < 2 && c->node_slots[2 * node + 1] >= 0; side++) {
        const int64_t slot = c->node_slots[2 * node + side], cell = c->slot_cells[slot];
        const int64_t begin = c->slot_start[cell], slots = c->slot_start[cell + 1] - begin;
        const double *own = weights + c->pair_start[cell];
        for (int64_t i = slot - begin, j = 0; j < slots; j++)
            if (j != i && place[c->slot_nodes[begin + j]] >= 0)
                row[side] += own[i * slots + j], column[side] += own[j * slots + i];
    }
    return row[0] * column[1] + row[1] * column[0];
}

void incomplete_order(const Cells *c, const double *weights, int64_t *order, int64_t *heap,
                      int64_t *place, double *fill)
{
    Heap h = {0, heap, memset(place, 0, c->n_nodes * sizeof *place), fill};
    for (int64_t node = 0; node < c->n_nodes; node++)
        fill[node] = discarded(c, weights, place, node), rise(&h, h.size++, node);
    while (h.size) {
        const int64_t *slots = c->node_slots + 2 * (*order++ = pop(&h));
        for (int side = 0; side < 2 && slots[side] >= 0; side++) {
            const int64_t cell = c->slot_cells[slots[side]];
            for (int64_t slot = c->slot_start[cell]; slot < c->slot_start[cell + 1]; slot++) {
                const int64_t node = c->slot_nodes[slot];
                if (place[node] < 0) continue;
                fill[node] = discarded(c, weights, place, node), rise(&h, place[node], node);
            }
        }
    }
}

void incomplete_assemble(const Cells *c, const int64_t *places, double *blocks)
{
    const double *from = c->values;
    for (int64_t cell = 0; cell < c->n_cells; cell++) {
        const int64_t slots = c->slot_start[cell + 1] - c->slot_start[cell];
        for (int64_t row = 0; row < slots * FINE; row++)
            for (int64_t j = 0; j < slots; j++, from += FINE) {
                double *to = blocks + places[c->pair_start[cell] + row / FINE * slots + j] * SQUARE;
                EACH(k, FINE) to[k * FINE + row % FINE] += from[k];
            }
    }
}

/* y - block x. */
INLINE Node minus_product(Node y, const double *block, const double *x)
{
    for (int r = 0; r < FINE; r++) EACH(v, VECTORS) y.part[v] -= row_part(FINE, block, r, v) * x[r];
    return y;
}

static int invert_block(double *block)
{
    static const double floors[FINE];
    double padded[FINE * PADDED(FINE)] = {0};
    for (int j = 0; j < FINE; j++) store(padded + j * PADDED(FINE), load(block + j * FINE));
    if (!invert(padded, FINE, PADDED(FINE), floors)) return 0;
    for (int j = 0; j < FINE; j++) store(block + j * FINE, load(padded + j * PADDED(FINE)));
    return 1;
}

static void mark_row(const Incomplete *a, int64_t row, int64_t *marks, int is_wanted)
{
    for (int64_t list = row; list < 2 * a->n_nodes; list += a->n_nodes)
        for (int64_t k = a->start[list]; k < a->start[list + 1]; k++)
            marks[a->columns[k]] = is_wanted ? k : -1;
}

int32_t incomplete_factorise(const Incomplete *a, int64_t *marks)
{
    const int64_t *upper = a->start + a->n_nodes;
    for (int64_t row = 0; row < a->n_nodes; row++) {
        mark_row(a, row, marks, 1);
        for (int64_t k = a->start[row]; k < a->start[row + 1]; k++) {
            const int64_t pivot = upper[a->columns[k]], end = upper[a->columns[k] + 1];
            double *lower = a->blocks + k * SQUARE, own[SQUARE];
            for (int i = 0; i < SQUARE; i++) own[i] = -lower[i], lower[i] = 0;
            /* The first product makes this block of L, and the others eliminate with it. */
            for (int64_t e = pivot; e < end; e++) {
                const int64_t at = marks[a->columns[e]];
                for (int j = 0; j < FINE && at >= 0; j++) {
                    double *to = a->blocks + at * SQUARE + j * FINE;
                    const double *from = a->blocks + e * SQUARE + j * FINE;
                    store(to, minus_product(load(to), e == pivot ? own : lower, from));
                }
            }
        }
        mark_row(a, row, marks, 0);
        if (!invert_block(a->blocks + upper[row] * SQUARE)) return 0;
    }
    return 1;
}

INLINE Node minus_blocks(Node sum, const Incomplete *a, int64_t first, int64_t last, int ahead,
                         const double *y)
{
    for (int64_t k = first; k < last; k++) {
        fetch(a->blocks + k * SQUARE + ahead);
        sum = minus_product(sum, a->blocks + k * SQUARE, y + (int64_t)a->columns[k] * FINE);
    }
    return sum;
}

void incomplete_solve(const Incomplete *a, const double *b, double *y, double *x)
{
    const int64_t *lower = a->start, *upper = a->start + a->n_nodes;
    for (int64_t row = 0; row < a->n_nodes; row++) {
        const Node own = load(b + a->order[row] * FINE);
        store(y + row * FINE, minus_blocks(own, a, lower[row], lower[row + 1], AHEAD, y));
    }
    for (int64_t row = a->n_nodes - 1; row >= 0; row--) {
        const double *inverse = a->blocks + upper[row] * SQUARE;
        double *own = y + row * FINE;
        fetch(inverse - AHEAD);
        store(own, minus_blocks(load(own), a, upper[row] + 1, upper[row + 1], -AHEAD, y));
        store(own, plus_transposed(FINE, (Node){0}, inverse, own));
        store(x + a->order[row] * FINE, load(own));
    }
}
