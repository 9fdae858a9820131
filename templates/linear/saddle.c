#include "saddle.h"
#include "simd.h"

static inline double flux(const Constraint *b, int64_t slot, const double *u)
{
    const double *entries = b->entries + slot * b->block;
    const double *node = u + b->slot_nodes[slot] * b->block;
    double sum = 0;
    for (int64_t k = 0; k < b->block; k++) sum += entries[k] * node[k];
    return sum;
}

void constraint_divergence(const Constraint *b, const double *u, double *out)
{
    for (int64_t cell = 0; cell < b->n_cells; cell++) {
        double sum = 0;
        for (int64_t slot = b->slot_start[cell]; slot < b->slot_start[cell + 1]; slot++)
            sum += flux(b, slot, u);
        out[cell] = sum;
    }
}

double constraint_flux_energy(const Constraint *b, const double *weights, const double *u)
{
    double sum = 0;
    for (int64_t cell = 0; cell < b->n_cells; cell++)
        for (int64_t slot = b->slot_start[cell]; slot < b->slot_start[cell + 1]; slot++) {
            double term = flux(b, slot, u);
            sum += weights[cell] * term * term;
        }
    return sum;
}

void constraint_add_force(const Constraint *b, const double *p, double *out)
{
    for (int64_t cell = 0; cell < b->n_cells; cell++)
        for (int64_t slot = b->slot_start[cell]; slot < b->slot_start[cell + 1]; slot++) {
            const double *entries = b->entries + slot * b->block, pressure = p[cell];
            double *node = out + b->slot_nodes[slot] * b->block;
            for (int64_t k = 0; k < b->block; k++) node[k] += entries[k] * pressure;
        }
}

/* Return row . x, and add `factor` times the row to y. */
INLINE double use_row(int64_t n, const double *row, const double *x, double factor, double *y)
{
    vec sums = {0};
    int64_t k = 0;
    for (; k + 4 <= n; k += 4)
        sums += VEC(row + k) * VEC(x + k), VEC(y + k) += factor * VEC(row + k);
    double sum = total(sums);
    for (; k < n; k++) sum += row[k] * x[k], y[k] += factor * row[k];
    return sum;
}

int64_t cells_product(int64_t first, int64_t last, const void *arguments)
{
    const struct cells_product args = *(const struct cells_product *)arguments;
    const int64_t n = args.b->block, *start = args.b->slot_start, *nodes = args.b->slot_nodes;
    const double *row = args.values + args.value_start[first];
    for (int64_t cell = first; cell < last; cell++)
        for (int64_t i = start[cell]; i < start[cell + 1]; i++)
            for (int64_t j = start[cell]; j <= i; j++)
                for (int64_t r = 0; r < n; r++, row += n) {
                    const double mirrored = j < i ? args.u[nodes[i] * n + r] : 0;
                    const double *x = args.u + nodes[j] * n;
                    const double sum = use_row(n, row, x, mirrored, args.forces + j * n);
                    args.forces[i * n + r] += sum;
                }
    return 0;
}
