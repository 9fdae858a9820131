/* Products with A and with B, whose row for a cell holds `block` entries for each of its slots. */
#include "kernel.h"

typedef struct {
    int64_t n_cells, block;
    const int64_t *slot_start, *slot_nodes;
    const double *entries;
} Constraint;

/* out = B u */
void constraint_divergence(const Constraint *b, const double *u, double *out);
/* The sum over slots of the cell's weight times the square of the slot's term in B u. */
double constraint_flux_energy(const Constraint *b, const double *weights, const double *u);
/* out += B^T p */
void constraint_add_force(const Constraint *b, const double *p, double *out);

/* Add to `forces` (n_slots, block) the matrix of each of the cells first..last-1 times u. */
rf_kernel cells_product;
struct cells_product {
    const Constraint *b; /* for its cells' nodes */
    const int64_t *value_start;
    const double *values, *u;
    double *forces;
};
