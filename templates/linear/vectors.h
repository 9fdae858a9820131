/* Work on `count` long vectors at once, given by their addresses. They are cut into pieces, which
   the kernels' ranges count. Each piece has its own sums, so these do not depend on the threads. */
#include "kernel.h"

enum { VECTOR_PIECE = 2048 };

/* sums (pieces, count): the inner products of x with the vectors. `weights` may be null. */
rf_kernel vectors_products;
struct vectors_products {
    int64_t size, count;
    const uintptr_t *vectors;
    const double *x, *weights;
    double *sums;
};

/* x += the combination of the vectors. */
rf_kernel vectors_add;
struct vectors_add {
    int64_t size, count;
    const uintptr_t *vectors;
    const double *factors;
    double *x;
};
