/* One level of a multigrid. Compile with FINE and COARSE, the unknowns on each node of this level
   and of the next. */
#include "kernel.h"

/* How threads share a sweep: by chunks of `size` items. Two chunks are rivals if they touch the
   same unknowns, and then keep their order. Zero `progress` before each sweep. */
typedef struct {
    int64_t n_items, n_chunks, size;
    const int64_t *rival_start, *rivals;
    int32_t *progress; /* (n_chunks + 1) */
} Chunks;

/* The lower triangle of a symmetric matrix, in row-major blocks. A row ends with its diagonal
   block, which `blocks_invert` replaces by its inverse. */
typedef struct {
    int64_t n_rows;
    const int64_t *start;   /* (n_rows + 1) */
    const int32_t *columns; /* (n_blocks) */
    double *blocks;         /* (n_blocks, FINE, FINE) */
} Matrix;

/* A prolongation P, listed both by fine nodes and by coarse ones. */
typedef struct {
    const double *blocks; /* (n_blocks, COARSE, FINE), transposed, in the order of fine nodes */
    const int64_t *fine_start, *coarse_start;
    const int32_t *coarse_nodes;       /* of each block */
    const int32_t *fine_nodes, *which; /* in the order of coarse nodes: the block, and its node */
} Transfer;

/* For each k in the range, the sum of its sources replaces the first of them. A source is twice a
   block's number in `values`, plus 1 to transpose it. */
rf_kernel blocks_sum;
struct blocks_sum {
    const int64_t *source_start, *sources;
    double *values;
};

/* Move block origins[k] to place k, for all k below n_blocks. Each move frees the place for the
   next, so they form chains and rings. The range counts those, and `heads` has their starts. */
rf_kernel blocks_move;
struct blocks_move {
    int64_t n_blocks;
    const int64_t *heads, *origins;
    double *values;
};

/* Returns how many pivots were not positive. Their unknowns are left out of the inverse. */
rf_kernel blocks_invert;
struct blocks_invert {
    const Matrix *a;
};

/* Gauss-Seidel on A x = b, by any number of threads at once, with the arithmetic of one. It ignores
   its range, and draws chunks. With U the strict upper triangle, a backward sweep turns s = 0 into
   U x, and a forward sweep turns s = U x into the residual. */
rf_kernel blocks_sweep;
struct blocks_sweep {
    const Chunks *chunks;
    const Matrix *a;
    int64_t forward;
    const double *b;
    double *x, *s;
};

/* fine = base + P coarse, and coarse = base + P^T fine. `base` may be null, or the result. */
rf_kernel blocks_prolong;
struct blocks_prolong {
    const Transfer *p;
    const double *base, *coarse;
    double *fine;
};

rf_kernel blocks_restrict;
struct blocks_restrict {
    const Transfer *p;
    const double *base, *fine;
    double *coarse;
};

/* Rows of H = P^T (L + D / 2) P, so that P^T A P = H + H^T. `spans` has each row's first and
   last + 1 block in `columns` and `h`. `marks` has an entry for each fine node and each coarse one,
   all -1. For each fine node that a row reaches, `reached` has an entry and `work` a block of P. */
rf_kernel blocks_coarsen;
struct blocks_coarsen {
    const Matrix *a;
    const Transfer *p;
    const int64_t *spans;
    const int32_t *columns;
    double *h;
    int32_t *marks, *reached;
    double *work;
};
