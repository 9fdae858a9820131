/* Ordering and analysis of the node graph. Neither depends on the size of a block. */
#include <stdint.h>

/* Entries first..last-1 of every sweep, and the place in `order` after their inner nodes. */
typedef struct {
    int32_t first, last, end;
} Part;

typedef struct {
    int32_t n_cells, n_sweeps;
    const int32_t *slot_start; /* (n_cells + 1) */
    int32_t *slot_nodes;       /* (n_slots), overwritten */
    int32_t *sweeps;           /* (n_sweeps, n_cells): cells in each direction, overwritten */
    int32_t *neighbours;       /* (n_slots), scratch */
    int32_t *scratch;          /* (2 n_sweeps + 8, n_cells) */
    int32_t *order;            /* (n_nodes), out: the nodes in the order of elimination */
} Dissection;

/* Link the cells, and order the nodes that lie in one cell. `holder` is (n_nodes) scratch. */
void dissection_start(const Dissection *d, int32_t n_nodes, int32_t *holder);
/* Cut a part of two or more cells. Returns how many nodes refinement took out of the cut. */
int32_t dissection_bisect(const Dissection *d, const Part *part, Part *halves);
/* Order all of a part. Different parts may run on different threads. */
void dissection_finish(const Dissection *d, const Part *part);

/* The assembly tree. Fronts are numbered children first, and nodes by their pivots' order.
   A front's rows are its pivots, then its border. Lists end with -1. */
typedef struct {
    int32_t n_cells, n_nodes, n_fronts;
    const int32_t *slot_start;
    int32_t *order;        /* (n_nodes): the caller's number for each node */
    int32_t *pivot_start;  /* (n_fronts + 1) */
    int32_t *border_start; /* (n_fronts + 1) */
    int32_t *border;       /* nodes, ascending in each front */
    int32_t *border_row;   /* for each of those, its row in the parent */
    int32_t *slot_row;     /* (n_slots): its row in the front that takes its cell */
    int32_t *parent, *first_child, *next_sibling, *first_descendant, *first_cell; /* (n_fronts) */
    int32_t *next_cell;    /* (n_cells) */
} Tree;

/* Fill a tree whose `order` holds a fill-reducing order, and whose arrays have room for n_nodes
   fronts and `capacity` border entries. `scratch` holds 7 (n_cells + n_nodes) + 5 n_nodes +
   capacity entries. Returns 0 if the capacity is too small, with `order` unchanged. */
int32_t tree_build(Tree *tree, const int32_t *slot_nodes, int32_t block, int32_t *scratch,
                   int64_t capacity);
