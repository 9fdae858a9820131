#include <stdint.h>

#include "saddle.h"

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
