/* Symbolic elimination. Cells and finished fronts are alike: each is an element, a sorted list of
   nodes that waits for the first of them to become a pivot. Elements 0..n_cells-1 are the cells. */
#include "ordering.h"
#include <string.h>

#ifndef ZERO_SHARE
#define ZERO_SHARE 0.05 /* zeros worth storing in the factor to spare one entry of an update */
#endif
#ifndef FRONT_COST
#define FRONT_COST 16   /* and to spare a whole front */
#endif
#ifndef MAX_MERGED
#define MAX_MERGED 32   /* columns: merging a larger child would serialise it with its siblings */
#endif

typedef struct {
    int32_t at, size; /* its nodes in the pool */
    int32_t next;     /* in the list that it waits in, later among its siblings */
    int32_t children, n_pivots, first_pivot, last_pivot;
} Element;

typedef struct {
    Tree *tree;
    int32_t block, roots;
    Element *elements;
    int32_t *position, *waiting, *next_pivot, *spare, *stack, *pool;
    int64_t used, capacity;
} Work;

static void enlist(Work *w, int32_t *list, int32_t index)
{
    w->elements[index].next = *list;
    *list = index;
}

static void add_cell(Work *w, int32_t cell, const int32_t *slot_nodes)
{
    int32_t *nodes = w->pool + w->used, size = 0;
    for (int32_t slot = w->tree->slot_start[cell]; slot < w->tree->slot_start[cell + 1]; slot++) {
        int32_t node = w->position[slot_nodes[slot]], i = size;
        while (i && nodes[i - 1] > node) i--;
        if (i && nodes[i - 1] == node) continue;
        for (int32_t j = size++; j > i; j--) nodes[j] = nodes[j - 1];
        nodes[i] = node;
    }
    w->elements[cell] = (Element){.at = w->used, .size = size};
    w->used += size;
    if (size) enlist(w, w->waiting + nodes[0], cell);
}

/* Merge an element's nodes into the `size` nodes at the top of the pool. Returns their new size. */
static int32_t unite(Work *w, int32_t size, const Element *element)
{
    int32_t *out = w->pool + w->used, n = 0, i = 0, j = 0;
    const int32_t *a = memcpy(w->spare, out, size * sizeof *out), *b = w->pool + element->at;
    for (int32_t other = element->size; i < size && j < other;) {
        int32_t x = a[i], y = b[j];
        out[n++] = x < y ? x : y;
        i += x <= y, j += y <= x;
    }
    while (i < size) out[n++] = a[i++];
    while (j < element->size) out[n++] = b[j++];
    return n;
}

static int worth_merging(const Work *w, const Element *child, int32_t rows, int only_front)
{
    double area = (double)w->block * w->block;
    double zeros = area * child->n_pivots * (rows - child->size);
    if (!only_front && child->n_pivots * w->block > MAX_MERGED) return 0;
    return zeros <= FRONT_COST + ZERO_SHARE * area * child->size * child->size / 2;
}

/* Open a front at a pivot, from the elements that wait for it. */
static void open_front(Work *w, int32_t pivot, Element *front)
{
    int32_t size = 1, n_cells = w->tree->n_cells, n_fronts = 0;
    w->pool[w->used] = pivot;
    for (int32_t index = w->waiting[pivot]; index >= 0; index = w->elements[index].next) {
        size = unite(w, size, w->elements + index);
        n_fronts += index >= n_cells;
    }
    *front = (Element){w->used, size, -1, -1, 1, pivot, pivot};
    w->used += size;
    for (int32_t index = w->waiting[pivot], next; index >= 0; index = next) {
        const Element *child = w->elements + index;
        next = child->next;
        if (index < n_cells ||
            !worth_merging(w, child, size + front->n_pivots - 1, n_fronts == 1)) {
            enlist(w, &front->children, index);
            continue;
        }
        w->next_pivot[child->last_pivot] = front->first_pivot;
        front->first_pivot = child->first_pivot, front->n_pivots += child->n_pivots;
        for (int32_t adopted = child->children, after; adopted >= 0; adopted = after) {
            after = w->elements[adopted].next;
            enlist(w, &front->children, adopted);
        }
    }
}

static int eliminate(Work *w)
{
    int32_t n_cells = w->tree->n_cells, n_nodes = w->tree->n_nodes;
    for (int32_t pivot = 0, unused = n_cells; pivot < n_nodes; pivot++) {
        int32_t index = w->waiting[pivot];
        if (index >= n_cells && w->elements[index].next < 0) {
            Element *front = w->elements + index;
            front->last_pivot = w->next_pivot[front->last_pivot] = pivot, front->n_pivots++;
        } else {
            if (w->used + n_nodes - pivot > w->capacity) return 0;
            open_front(w, pivot, w->elements + (index = unused++));
        }
        Element *front = w->elements + index;
        front->at++, front->size--;
        enlist(w, front->size ? w->waiting + w->pool[front->at] : &w->roots, index);
    }
    return 1;
}

/* Number the fronts and their pivots from the last, parents first. `renumbered` maps positions. */
static void number_fronts(Work *w, int32_t *renumbered, int32_t *element_of)
{
    Tree *tree = w->tree;
    int32_t depth = 0, count = 0, end = tree->n_nodes;
    for (int32_t index = w->roots; index >= 0; index = w->elements[index].next)
        w->stack[depth++] = index;
    while (depth) {
        const Element *front = w->elements + (element_of[count++] = w->stack[--depth]);
        end -= front->n_pivots;
        for (int32_t k = 0, pivot = front->first_pivot; k < front->n_pivots; k++)
            renumbered[pivot] = end + k, pivot = w->next_pivot[pivot];
        for (int32_t index = front->children; index >= 0; index = w->elements[index].next)
            if (index >= tree->n_cells) w->stack[depth++] = index;
    }
    tree->n_fronts = count;
}

/* Write a front's lists and the rows of its children and cells. Its children are the last fronts
   that have no parent yet. */
static void write_front(Work *w, int32_t f, const Element *front, const int32_t *renumbered,
                        const int32_t *slot_nodes)
{
    Tree *t = w->tree;
    int32_t *row_of = w->stack, *border = t->border + t->border_start[f];
    t->pivot_start[f + 1] = t->pivot_start[f] + front->n_pivots;
    t->border_start[f + 1] = t->border_start[f] + front->size;
    for (int32_t k = 0; k < front->n_pivots; k++) row_of[t->pivot_start[f] + k] = k;
    for (int32_t k = 0; k < front->size; k++)
        row_of[border[k] = renumbered[w->pool[front->at + k]]] = front->n_pivots + k;
    t->parent[f] = t->first_child[f] = t->next_sibling[f] = t->first_cell[f] = -1;
    t->first_descendant[f] = f;
    for (int32_t index = front->children; index >= 0; index = w->elements[index].next) {
        if (index < t->n_cells) {
            t->next_cell[index] = t->first_cell[f], t->first_cell[f] = index;
            for (int32_t slot = t->slot_start[index]; slot < t->slot_start[index + 1]; slot++)
                t->slot_row[slot] = row_of[w->position[slot_nodes[slot]]];
            continue;
        }
        int32_t child = t->first_descendant[f] - 1;
        t->parent[child] = f, t->first_descendant[f] = t->first_descendant[child];
        t->next_sibling[child] = t->first_child[f], t->first_child[f] = child;
        for (int32_t k = t->border_start[child]; k < t->border_start[child + 1]; k++)
            t->border_row[k] = row_of[t->border[k]];
    }
}

int32_t tree_build(Tree *tree, const int32_t *slot_nodes, int32_t block, int32_t *scratch,
                   int64_t capacity)
{
    int64_t n = tree->n_nodes;
    int32_t *lists = scratch + 7 * (tree->n_cells + n);
    Work w = {tree, block, -1, (Element *)scratch, lists, lists + n, lists + 2 * n, lists + 3 * n,
              lists + 4 * n, lists + 5 * n, 0, capacity};
    if (tree->slot_start[tree->n_cells] > capacity) return 0;
    for (int32_t k = 0; k < n; k++) w.position[tree->order[k]] = k, w.waiting[k] = -1;
    for (int32_t cell = 0; cell < tree->n_cells; cell++) add_cell(&w, cell, slot_nodes);
    if (!eliminate(&w)) return 0;
    int32_t *renumbered = w.waiting, *element_of = w.spare;
    number_fronts(&w, renumbered, element_of);
    for (int32_t node = 0; node < n; node++)
        tree->order[w.position[node] = renumbered[w.position[node]]] = node;
    tree->pivot_start[0] = tree->border_start[0] = 0;
    for (int32_t f = 0; f < tree->n_fronts; f++)
        write_front(&w, f, w.elements + element_of[tree->n_fronts - 1 - f], renumbered, slot_nodes);
    return 1;
}
