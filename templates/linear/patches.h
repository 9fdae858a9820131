/* Exact solves on overlapping sets of nodes, one after another. Compile with FINE, as for blocks.h.
   A member is one node of one patch. The kernels ignore their range, and draw chunks. */
#include "blocks.h"

typedef struct {
    const int64_t *member_start; /* (n_patches + 1) */
    const int32_t *nodes;        /* (n_members) */
    /* L D L^T of each patch. A member's row has its blocks of L, then the inverse of D's. */
    const int64_t *factor_start; /* (n_members + 1) */
    double *factor;
    /* Each node's whole row of the matrix: the other node, and twice the number of the block, plus
       1 if that is stored as the transpose. */
    const int64_t *row_start, *sources;
    const int32_t *columns;
    const double *blocks;
    int64_t *member_of; /* (n_nodes): scratch, which starts as -1 */
} Patches;

/* The matrix's diagonal must not be inverted yet. Returns how many pivots were not positive. */
rf_kernel patches_factorise;
struct patches_factorise {
    const Chunks *chunks;
    const Patches *p;
};

/* Correct x on each patch in turn, keeping `residual` up to date. */
rf_kernel patches_sweep;
struct patches_sweep {
    const Chunks *chunks;
    const Patches *p;
    double *x, *residual;
};
