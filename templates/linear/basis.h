/* Products with a Krylov basis of `count` rows of `size` doubles. The rows are cut into pieces of
   `piece` doubles, and each piece has its own sums, so these do not depend on the threads. */
typedef struct {
    int64_t size, piece; /* multiples of 8 */
    const double *rows;
    const double *weights; /* (size): of the inner product */
} Basis;

/* sums (pieces, count): the inner products of x with the rows. */
void basis_project(int64_t first, int64_t last, const Basis *basis, int64_t count, const double *x,
                   double *sums);
/* x += the combination of the rows. squares (pieces): then x's inner product with itself. */
void basis_add(int64_t first, int64_t last, const Basis *basis, int64_t count,
               const double *factors, double *x, double *squares);
