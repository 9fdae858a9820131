/* Block multifrontal factorisation. Compile with BLOCK, the unknowns on each node, REAL, the type
   of the factor's numbers, and SIDES, which is 1 for Cholesky's factor and 2 for L and U. */
#include "kernel.h"
#include "ordering.h"

/* Fronts first..last, or one panel of the single front `last` if `panel` is not negative.
   It starts once `after` tasks have finished. */
typedef struct {
    int32_t first, last, panel, after;
} Task;

/* Threads draw tasks in order, so they only ever wait for work that is already running.
   Zero the counters before each run. */
typedef struct {
    int32_t n_tasks, drawn, finished, failed;
    const int32_t *tasks; /* (n_tasks, 4) */
} Queue;

/* Offsets count numbers: REALs in `memory` and its stacks, and doubles in a solve. */
typedef struct {
    const Tree *tree;
    double scale;                         /* the factor is that of this multiple of the matrix */
    void *memory;
    int64_t apart;                        /* LU: how far on each front's transpose lies */
    const int64_t *factor_at, *update_at; /* (n_fronts), in `memory` */
    const int64_t *vector_at;             /* (n_fronts), in a solve's `vectors` */
    const int64_t *stack;                 /* (n_fronts): 1 if its update is on its thread's stack */
    int32_t *panels_done;                 /* (n_fronts), zeroed before each factorisation */
    const int64_t *value_start;           /* (n_cells) */
    const double *floors;                 /* LU: each pivot's rounding error, in the tree's order */
    uintptr_t gemm, syrk;                 /* Fortran BLAS, or 0 */
} Factor;

/* For each front: the numbers on one side of its factor and its update, and its panels. True if
   any front is large enough to use BLAS. */
int32_t fronts_measure(const Tree *tree, int64_t *factor, int64_t *update, int64_t *panels);
/* Stack items of the given sizes, one for each front of a subtree but its root, so that each
   lives until its parent is finished. Returns the space needed. */
int64_t fronts_stack(const Tree *tree, int32_t root, const int64_t *size, int64_t *at);

/* These ignore their range. Any number of threads draw their tasks from one queue. */
rf_kernel fronts_factorise;
struct fronts_factorise {
    const Factor *c;
    Queue *queue;
    const double *values;
    void *stack;
};

/* The first half of the tasks solves forward, from f to x, and the second backward, to u. */
rf_kernel fronts_solve;
struct fronts_solve {
    const Factor *c;
    Queue *queue;
    const double *f;
    double *x, *u, *vectors, *stack;
};
