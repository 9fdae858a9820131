/* Nested dissection. A node joins two cells, so the nodes cut by a bisection of the cells separate
   the rest. Each cut is the best of several sweeps, refined by Fiduccia-Mattheyses moves. */
#include "ordering.h"
#include <string.h>

#ifndef LEAST_SHARE
#define LEAST_SHARE 0.3 /* of a part's cells, on either side */
#endif
#ifndef LEAST_REFINED
#define LEAST_REFINED 12
#endif
#ifndef PATIENCE
#define PATIENCE 2
#endif
#define MAX_PASSES 6
#define MAX_GAIN 6
#define BUCKETS (2 * MAX_GAIN + 1)

enum { FREE = -2, MOVED = -3 }; /* in place of `previous`, for a cell that is in no bucket */

typedef struct {
    int32_t degree;  /* links that no cut has taken yet; they come first among its slots */
    int32_t side;
    int32_t crossing; /* links to the other side */
    int32_t bucket, next, previous;
} Cell;

typedef struct {
    const Dissection *d;
    Cell *cells;
    int32_t size, least, cut, count[2];
    int32_t heads[2 * BUCKETS]; /* cells by side and by what their move would gain */
} Cut;

static int32_t *row(int32_t *table, const Dissection *d, int index)
{
    return table + (int64_t)index * d->n_cells;
}

static Cell *cells_of(const Dissection *d) { return (Cell *)d->scratch; }
static int32_t *spare_of(const Dissection *d) { return row(d->scratch, d, 6); }
static int32_t *ranks_of(const Dissection *d, int sweep) { return row(d->scratch, d, 8 + sweep); }

/* How much the cut grows when a sweep passes each cell. */
static int32_t *growth_of(const Dissection *d, int sweep)
{
    return row(d->scratch, d, 8 + d->n_sweeps + sweep);
}

static void link_cells(const Dissection *d, int32_t cell, int32_t other, int32_t node)
{
    int32_t slot = d->slot_start[cell] + cells_of(d)[cell].degree++;
    d->neighbours[slot] = other;
    d->slot_nodes[slot] = node;
}

void dissection_start(const Dissection *d, int32_t n_nodes, int32_t *holder)
{
    Cell *cells = cells_of(d);
    const int32_t none = -1, linked = -2;
    memset(holder, none, n_nodes * sizeof *holder);
    for (int32_t cell = 0; cell < d->n_cells; cell++) {
        cells[cell].degree = 0;
        for (int32_t slot = d->slot_start[cell]; slot < d->slot_start[cell + 1]; slot++) {
            int32_t node = d->slot_nodes[slot], other = holder[node];
            holder[node] = cell;
            if (other < 0 || other == cell) continue;
            link_cells(d, cell, other, node);
            link_cells(d, other, cell, node);
            holder[node] = linked;
        }
    }
    for (int32_t node = 0, placed = 0; node < n_nodes; node++)
        if (holder[node] != linked) d->order[placed++] = node;
    for (int sweep = 0; sweep < d->n_sweeps; sweep++) {
        int32_t *rank = ranks_of(d, sweep), *growth = growth_of(d, sweep);
        for (int32_t i = 0; i < d->n_cells; i++) rank[row(d->sweeps, d, sweep)[i]] = i;
        for (int32_t cell = 0; cell < d->n_cells; cell++) {
            const int32_t *other = d->neighbours + d->slot_start[cell];
            int32_t ahead = 0;
            for (int k = 0; k < cells[cell].degree; k++) ahead += rank[other[k]] > rank[cell];
            growth[cell] = 2 * ahead - cells[cell].degree;
        }
    }
}

/* Small for a short cut between equal halves. */
static double cost(int32_t cut, int32_t left, int32_t size)
{
    return (cut + 0.01) / ((double)left * (size - left));
}

static void take_best_sweep(Cut *c, const Part *part)
{
    const Dissection *d = c->d;
    const int32_t *chosen = 0;
    double best = 0;
    for (int sweep = 0; sweep < d->n_sweeps; sweep++) {
        const int32_t *list = row(d->sweeps, d, sweep) + part->first, *growth = growth_of(d, sweep);
        for (int32_t left = 1, cut = 0; left <= c->size - c->least; left++) {
            cut += growth[list[left - 1]];
            if (left < c->least || (chosen && cost(cut, left, c->size) >= best)) continue;
            best = cost(cut, left, c->size);
            chosen = list, c->cut = cut, c->count[0] = left;
        }
    }
    c->count[1] = c->size - c->count[0];
    for (int32_t i = 0; i < c->size; i++) c->cells[chosen[i]].side = i >= c->count[0];
    for (int32_t i = 0; i < c->size; i++) {
        Cell *cell = c->cells + chosen[i];
        const int32_t *other = d->neighbours + d->slot_start[chosen[i]];
        int32_t crossing = 0;
        for (int k = 0; k < cell->degree; k++) crossing += c->cells[other[k]].side != cell->side;
        cell->crossing = crossing, cell->previous = FREE;
    }
}

static void enqueue(Cut *c, int32_t index)
{
    Cell *cell = c->cells + index;
    int gain = 2 * cell->crossing - cell->degree;
    gain = gain > MAX_GAIN ? MAX_GAIN : gain < -MAX_GAIN ? -MAX_GAIN : gain;
    cell->bucket = 2 * (gain + MAX_GAIN) + cell->side;
    cell->next = c->heads[cell->bucket], cell->previous = -1;
    if (cell->next >= 0) c->cells[cell->next].previous = index;
    c->heads[cell->bucket] = index;
}

static void dequeue(Cut *c, Cell *cell)
{
    if (cell->previous == FREE) return;
    *(cell->previous < 0 ? c->heads + cell->bucket : &c->cells[cell->previous].next) = cell->next;
    if (cell->next >= 0) c->cells[cell->next].previous = cell->previous;
    cell->previous = FREE;
}

static void flip(Cut *c, int32_t index, int requeue)
{
    Cell *cell = c->cells + index;
    c->count[cell->side]--, cell->side ^= 1, c->count[cell->side]++;
    c->cut -= 2 * cell->crossing - cell->degree;
    cell->crossing = cell->degree - cell->crossing;
    const int32_t *others = c->d->neighbours + c->d->slot_start[index];
    for (int k = 0; k < cell->degree; k++) {
        Cell *other = c->cells + others[k];
        other->crossing += other->side == cell->side ? -1 : 1;
        if (!requeue || other->previous == MOVED) continue;
        dequeue(c, other);
        if (other->crossing) enqueue(c, others[k]);
    }
}

static int32_t best_move(const Cut *c)
{
    int larger = c->count[1] > c->count[0];
    for (int bucket = 2 * BUCKETS - 2; bucket >= 0; bucket -= 2)
        for (int turn = 0; turn < 2; turn++) {
            int side = larger ^ turn;
            if (c->heads[bucket + side] >= 0 && c->count[side] > c->least)
                return c->heads[bucket + side];
        }
    return -1;
}

/* Move each cell at most once, even uphill, and keep the best cut seen. True if it is better. */
static int refine(Cut *c, const Part *part)
{
    const int32_t *list = c->d->sweeps + part->first;
    int32_t *moves = spare_of(c->d) + part->first, made = 0, kept = 0, patience = PATIENCE * c->cut;
    memset(c->heads, -1, sizeof c->heads);
    for (int32_t i = 0; i < c->size; i++) {
        c->cells[list[i]].previous = FREE;
        if (c->cells[list[i]].crossing) enqueue(c, list[i]);
    }
    double best = cost(c->cut, c->count[0], c->size);
    for (int32_t index; made - kept < patience && (index = best_move(c)) >= 0;) {
        dequeue(c, c->cells + index);
        c->cells[index].previous = MOVED;
        flip(c, moves[made++] = index, 1);
        double now = cost(c->cut, c->count[0], c->size);
        if (now < best) best = now, kept = made;
    }
    while (made > kept) flip(c, moves[--made], 0);
    return kept > 0;
}

/* Remove a cell's links across the cut. Those of side 0 go into the order, before `end`. */
static int32_t unlink_cell(const Dissection *d, int32_t index, int32_t end)
{
    Cell *cells = cells_of(d), *cell = cells + index;
    int32_t *others = d->neighbours + d->slot_start[index];
    int32_t *nodes = d->slot_nodes + d->slot_start[index];
    for (int k = cell->degree - 1; k >= 0; k--) {
        if (cells[others[k]].side == cell->side) continue;
        for (int sweep = 0; sweep < d->n_sweeps; sweep++) {
            const int32_t *rank = ranks_of(d, sweep);
            growth_of(d, sweep)[index] -= rank[others[k]] > rank[index] ? 1 : -1;
        }
        if (!cell->side) d->order[--end] = nodes[k];
        cell->degree--;
        others[k] = others[cell->degree], nodes[k] = nodes[cell->degree];
    }
    return end;
}

static void partition(const Cut *c, int32_t *list, int32_t *spare)
{
    int32_t right = 0;
    for (int32_t i = 0, size = c->size; i < size; i++) {
        int32_t index = list[i];
        list[i - right] = spare[right] = index;
        right += c->cells[index].side;
    }
    memcpy(list + c->count[0], spare, right * sizeof *list);
}

int32_t dissection_bisect(const Dissection *d, const Part *part, Part *halves)
{
    Cut c;
    c.d = d, c.cells = cells_of(d), c.size = part->last - part->first;
    c.least = 1 + (int32_t)(LEAST_SHARE * (c.size - 1));
    take_best_sweep(&c, part);
    int32_t swept = c.cut, end = part->end, right_links = 0;
    for (int pass = 0; c.size >= LEAST_REFINED && pass < MAX_PASSES && refine(&c, part);) pass++;
    for (int32_t i = part->first; i < part->last; i++) {
        const Cell *cell = c.cells + d->sweeps[i];
        if (cell->crossing) end = unlink_cell(d, d->sweeps[i], end);
        right_links += cell->side * cell->degree;
    }
    for (int sweep = 0; sweep < d->n_sweeps; sweep++)
        partition(&c, row(d->sweeps, d, sweep) + part->first, spare_of(d) + part->first);
    halves[0] = (Part){part->first, part->first + c.count[0], end - right_links / 2};
    halves[1] = (Part){halves[0].last, part->last, end};
    return swept - c.cut;
}

void dissection_finish(const Dissection *d, const Part *part)
{
    if (part->last - part->first < 2) return;
    Part halves[2];
    dissection_bisect(d, part, halves);
    dissection_finish(d, halves);
    dissection_finish(d, halves + 1);
}
