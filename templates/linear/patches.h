/* Exact solves on overlapping sets of nodes, one after another. Compile with FINE, as for blocks.h.
   A member is one node of one patch. The kernels ignore their range, and draw chunks. */
#include "blocks.h"

typedef struct {
    const int64_t *member_start; /* (n_patches + 1) */
    const int32_t *nodes;        /* (n_members) */
    /* U^T U of each patch, in single precision. A member's column has its blocks of U above the
       diagonal, then the lower triangle of the inverse of its diagonal block of U^T. */
    const int64_t *band_start; /* (n_members + 1): counts the blocks above the diagonal */
    float *factor;
    /* Each node's whole row of the matrix: the other node, and twice the number of the block, plus
       1 if that is stored as the transpose. */
    const int64_t *row_start, *sources;
    const int32_t *columns;
    const double *blocks;
    int64_t *member_of; /* (n_nodes): scratch, which starts as -1 */
} Patches;

/* The numbers in `factor`. */
int64_t patches_size(const Patches *p, int64_t n_members);

/* The matrix's diagonal must not be inverted yet. `work` has room for all the blocks of the
   largest patch. Returns how many patches were not positive definite. */
rf_kernel patches_factorise;
struct patches_factorise {
    const Chunks *chunks;
    const Patches *p;
    double *work;
};

/* Correct x on each patch in turn, keeping `residual` up to date but for the factors' rounding. */
rf_kernel patches_sweep;
struct patches_sweep {
    const Chunks *chunks;
    const Patches *p;
    double *x, *residual;
};
