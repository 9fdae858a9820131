/* Products with a sum of cells' unsymmetric matrices, and its incomplete block factorisation.
   Compile with FINE, the unknowns on each node. */
#include "kernel.h"

/* Each cell's matrix is whole and row-major. A pair is one of its blocks, counted by rows. */
typedef struct {
    int64_t n_cells, n_nodes;
    const int64_t *slot_start, *pair_start; /* (n_cells + 1) */
    const int64_t *slot_nodes, *slot_cells; /* (n_slots) */
    const int64_t *node_slots;              /* (n_nodes, 2): the second may be -1 */
    const double *values;
} Cells;

/* A = (I + L) (D + U), without the blocks that A lacks. Row i of L is list i, and row i of D + U
   is list n_nodes + i. Blocks are column-major, and D is stored as its inverse. */
typedef struct {
    int64_t n_nodes;
    const int64_t *order;   /* (n_nodes): the caller's number for each node */
    const int64_t *start;   /* (2 n_nodes + 1) */
    const int32_t *columns; /* ascending in each list */
    double *blocks;
} Incomplete;

/* The forces (n_slots, FINE) of a range of cells, and their sums on a range of nodes. */
rf_kernel incomplete_forces;
struct incomplete_forces {
    const Cells *cells;
    const double *x;
    double *forces;
};

rf_kernel incomplete_sum;
struct incomplete_sum {
    const Cells *cells;
    const double *forces;
    double *sums;
};

/* Order the nodes so that each elimination discards the least fill. `weights` has the squared size
   of each pair, relative to its row's diagonal. The last three arrays are (n_nodes) scratch. */
void incomplete_order(const Cells *cells, const double *weights, int64_t *order, int64_t *heap,
                      int64_t *place, double *fill);
/* Add each pair to the block that `places` gives it. */
void incomplete_assemble(const Cells *cells, const int64_t *places, double *blocks);
/* Factorise in place. `marks` is (n_nodes), all -1. False if a pivot is singular. */
int32_t incomplete_factorise(const Incomplete *a, int64_t *marks);
/* Solve for x, by way of y, which is in the factor's order. */
void incomplete_solve(const Incomplete *a, const double *b, double *y, double *x);
