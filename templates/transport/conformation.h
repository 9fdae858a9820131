/* A conformation tensor C at points, given its elastic strain P = C^(1/2) - C^(-1/2). A symmetric
 * tensor is `count` of its entries, and the others are zero; `entries` lists 3 i + j for each.
 * Arrays have the n points along their last axis.
 */
#ifndef RF_CONFORMATION_H
#define RF_CONFORMATION_H
#include "kernel.h"

/* C (count, n), and its derivative (count, count, n) by P. */
rf_kernel rf_conformation;
struct rf_conformation {
    int64_t n, count;
    const int64_t *entries;
    const double *strain;
    double *tensor, *slopes;
};

/* The rate of P at which C changes by L C + C L^T + g, and its derivatives by P, by g and by L. The
 * velocity gradient L is given by `gradient_count` entries. */
rf_kernel rf_strain_change;
struct rf_strain_change {
    int64_t n, count, gradient_count;
    const int64_t *entries, *gradient_entries;
    const double *strain, *gradient, *relaxation;
    double *rate, *by_strain, *by_gradient, *by_relaxation;
};

#endif
