/* Work on `count` long vectors at once, given by their addresses. They are cut into pieces, which
   the kernels' ranges count. Each piece has its own sums, so these do not depend on the threads. */
enum { VECTOR_PIECE = 2048 };

/* sums (pieces, count): the inner products of x with the vectors. `weights` may be null. */
void vectors_products(int64_t first, int64_t last, int64_t size, int64_t count,
                      const uintptr_t *vectors, const double *x, const double *weights, double *sums);
/* x += the combination of the vectors. */
void vectors_add(int64_t first, int64_t last, int64_t size, int64_t count, const uintptr_t *vectors,
                 const double *factors, double *x);
