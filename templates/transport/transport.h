/* The kernels of transported scalars. They take their sizes at run time, so that one library serves
 * every dimension, degree and number of scalars. */
#ifndef RF_TRANSPORT_H
#define RF_TRANSPORT_H
#include "cell_abi.h"

/* A block diagonal matrix. Item i has a row-major block from numbers[start[i]] on, whose rows are
 * padded with zeros to whole vectors. It stacks `parts` matrices that have the same columns. */
typedef struct {
    const double *numbers;
    const int64_t *start, *row_start, *column_start;
    int64_t parts, n_items;
} rf_blocks;

/* Takes `count` vectors (count, columns) to (count, parts, rows), or back if `is_transposed`. */
rf_kernel rf_multiply;
struct rf_multiply {
    rf_scratch work;
    const rf_blocks *blocks;
    int64_t count, is_transposed;
    const double *in;
    double *out;
};

/* Builds each cell's matrix for `count` scalars, and eliminates the cell's own unknowns. It fails
 * if they are not determined. runtime/transport/matrix.py states the operator. */
rf_kernel rf_assemble_scalars;
struct rf_assemble_scalars {
    rf_scratch work;
    const rf_blocks *gradient, *slopes, *traces, *stabilisation, *in_cells, *on_slots;
    const int64_t *cell_start;
    int64_t count;
    /* At the cells' points, times their weights: (count, n), (count, dim, n), (count, count, n). */
    const double *diffusivity, *velocity, *reaction;
    /* At the slots' points, times their weights: (count, n) each. */
    const double *outflow, *upwinding, *transfer;
    const double *penalty, *advects; /* (count, n_cells) */
    const double *damping;           /* (n_cells): of all modes but the mean, times the volume */
    const int64_t *is_fixed;         /* (count, n_slots) */
    /* With i the cell's own unknowns and f its faces': K_ii^-1, K_fi and K_ii^-1 K_if. */
    const rf_blocks *inverse, *lower, *upper;
    const int64_t *value_start;
    double *values;
};

int64_t rf_assembly_work_size(int64_t unknowns, int64_t points);

#endif
