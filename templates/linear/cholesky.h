/* Block multifrontal Cholesky factorisation. Compile with BLOCK, the unknowns on each node, and
   REAL, the type of the factor's numbers. */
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
    const int64_t *factor_at, *update_at; /* (n_fronts), in `memory` */
    const int64_t *vector_at;             /* (n_fronts), in a solve's `vectors` */
    const int64_t *stack;                 /* (n_fronts): 1 if its update is on its thread's stack */
    int32_t *panels_done;                 /* (n_fronts), zeroed before each factorisation */
    const int64_t *value_start;           /* (n_cells) */
    uintptr_t gemm, syrk;                 /* Fortran BLAS, or 0 */
} Cholesky;

/* For each front: the numbers in its factor and in its update, and its panels. True if any front
   is large enough to use BLAS. */
int32_t cholesky_measure(const Tree *tree, int64_t *factor, int64_t *update, int64_t *panels);
/* Stack items of the given sizes, one for each front of a subtree but its root, so that each
   lives until its parent is finished. Returns the space needed. */
int64_t cholesky_stack(const Tree *tree, int32_t root, const int64_t *size, int64_t *at);

/* These ignore their range. Any number of threads draw their tasks from one queue. */
rf_kernel cholesky_factorise;
struct cholesky_factorise {
    const Cholesky *c;
    Queue *queue;
    const double *values;
    void *stack;
};

rf_kernel cholesky_forward;
struct cholesky_forward {
    const Cholesky *c;
    Queue *queue;
    const double *f;
    double *x, *vectors, *stack;
};

rf_kernel cholesky_backward;
struct cholesky_backward {
    const Cholesky *c;
    Queue *queue;
    double *x, *u, *stack;
};
