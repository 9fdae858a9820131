/* The kernels of inertia, which runtime/flow/inertia/term.py states. The compiler's flags give DIM,
 * MODES and FACE_MODES. Every rule's count of points is padded to whole vectors. */
#ifndef RF_INERTIA_H
#define RF_INERTIA_H
#include "cell_abi.h"

/* What depends only on the mesh and on the numbering. */
typedef struct {
    int64_t n_nodes;
    const int64_t *cell_start, *slot_nodes;
    /* As in runtime/transport/operators.py, with where each cell's block starts. */
    const double *slopes, *dependent, *basis, *weights;
    const int64_t *slope_start, *dependent_start, *basis_start, *point_start, *places;
    /* The rows of each slot's table: the outward normal times the weight, the cell's basis, and the
     * face's basis. */
    const double *tables;
    const int64_t *slot_point_start;
} rf_cells;

typedef struct {
    const rf_cells *cells;
    const double *density, *mean_density; /* at the cells' points, and for each cell */
    const int64_t *slot_ends;             /* for each slot, a row of `reaches`, or -1 */
    const double *reaches;                /* (open slots, DIM): the normal times a length */
    const int64_t *is_level;              /* (open slots): whether the true flow has no stretch */
    double calm, rough; /* between these, the unevenness turns the term against backflow on */
    double share;       /* of the convection */
    double damping;     /* 1 is Newton's derivative, and 0 Picard's, which holds the flux of mass */
    double shift;       /* du/dt = shift u + past */
    const double *past; /* (n_cells, DIM, MODES), or NULL */
} rf_inertia;

/* The coefficients (n_cells, DIM, MODES) of the cells' own velocity. */
rf_kernel rf_own_velocity;
struct rf_own_velocity {
    rf_scratch work;
    const rf_cells *cells;
    const double *state;
    double *own;
};

/* The forces at `state`, or their derivative along `step` unless that is NULL. `report` is
 * (n_cells, 2 DIM + 1): the cell's whole inertial force, its force against backflow, and the power
 * that upwinding and the open ends' terms take. */
rf_kernel rf_inertial_forces;
struct rf_inertial_forces {
    rf_scratch work;
    const rf_inertia *inertia;
    const double *state, *step;
    double *slots, *interiors, *pressures, *report;
};

/* Adds the transpose of that derivative, times the weights `on_slots` and on the cells' rows, to
 * `slots` and `interiors`. */
rf_kernel rf_inertia_transposed;
struct rf_inertia_transposed {
    rf_scratch work;
    const rf_inertia *inertia;
    const double *state, *interior_rows, *pressure_rows, *on_slots;
    double *slots, *interiors;
};

/* The cells' matrices with inertia. condensation.c.j2 leaves the viscous matrix as diag(S, I) in
 * the unknowns u_f and y = W u_f + U u_i. Inertia's matrix N is added there, and y eliminated. */
typedef struct {
    const double *interior;                      /* [W | U] */
    double *symmetric;                           /* S, as in runtime/linear/pattern.py */
    const int64_t *interior_start, *value_start; /* of those two */
    double *factors; /* at twice `interior_start`: K^-1 [N_yf | I] and N_fy^T, with K = I + N_yy */
    double *values;  /* as in runtime/linear/unsymmetric/system.py, or NULL to add to S */
    const int64_t *unsymmetric_start;
    const double *penalties;       /* for each cell, what is added on its mean divergence */
    const double *divergence;      /* its rows on the free slots */
    const int64_t *free_slot_start, *node_projectors;
    const double *projectors;
    int64_t n_free, is_transposed;
} rf_condensed;

/* With no `values`, N is only the mass and the upwinding. It fails if a cell's K is singular. */
rf_kernel rf_assemble_inertia;
struct rf_assemble_inertia {
    rf_scratch work;
    const rf_inertia *inertia;
    const rf_condensed *condensed;
    const double *state;
};

/* Follows rf_condense, which has left the right-hand side of y in the interiors of `step`. */
rf_kernel rf_condense_inertia;
struct rf_condense_inertia {
    rf_scratch work;
    const rf_cells *cells;
    const rf_condensed *condensed;
    double *slots, *step;
};

/* Comes before rf_recover, and gives it y. */
rf_kernel rf_recover_inertia;
struct rf_recover_inertia {
    rf_scratch work;
    const rf_cells *cells;
    const rf_condensed *condensed;
    double *step;
};

int64_t rf_inertia_work_size(int64_t faces, int64_t points);
#endif
