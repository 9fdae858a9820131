/* The flow's cell kernels. One that can fail returns 1 + the first cell to fail. */
#ifndef RF_FLOW_ABI_H
#define RF_FLOW_ABI_H
#include "cell_abi.h"

/* A compiled law, with the values of its inputs. */
typedef struct {
    uintptr_t viscosity, tensor; /* the functions of law_abi.h; tensor may be 0 */
    int64_t n_inputs, pressure_input; /* -1 if the law does not use the pressure */
    const uintptr_t *inputs, *face_inputs; /* addresses; the second for the face stabilisation */
    const int64_t *varies, *face_varies;   /* if so, it has a value at each point, and 8 more */
} rf_material;

/* The law of each cell. */
typedef struct {
    const uintptr_t *materials; /* addresses of rf_material */
    const int64_t *cell_materials;
    double floor;   /* the law sees sqrt(rate^2 + floor^2) */
    int64_t frozen; /* if set it sees `floor` and `pressure` alone, which makes a linear problem */
    double pressure;
} rf_fluid;

/* The linearised equations. */
typedef struct {
    int64_t general;  /* whether point tangents are unsymmetric and have a pressure column */
    double damping;   /* 1 is Newton's tangent, 0 is Picard's */
    double penalty;   /* on the mean divergence */
    double *points;   /* the law's tangent at each quadrature point */
    double *secants;  /* for each cell, the integral of 2 eta */
    double *interior; /* for each cell, the factor that eliminates its own unknowns */
    double *values;   /* the condensed matrices, as in runtime/linear/pattern.py */
    const int64_t *interior_start, *value_start;
    int64_t n_free;                 /* nodes from here on are fixed */
    const int64_t *node_projectors; /* for each free node, an index into `projectors`, or -1 */
    const double *projectors;       /* (block, block): onto what a constraint leaves free */
} rf_tangent;

/* ---- In the geometry library ---- */

/* For each cell: a hash of its shape, its record's size, and its count of the law's points. */
rf_kernel rf_measure;
struct rf_measure {
    rf_scratch work;
    const rf_space *space;
    int64_t is_exact; /* whether the hash tells apart shapes that differ only by rounding */
    int64_t *keys, *record_sizes, *point_counts;
};

/* Builds the records of the listed cells, or only their heads. Fails at a degenerate cell. */
rf_kernel rf_build_records;
struct rf_build_records {
    rf_scratch work;
    const rf_space *space;
    const int64_t *cells;
    int64_t bases_only;
};

/* The points at which the law is evaluated. */
rf_kernel rf_law_points;
struct rf_law_points {
    rf_scratch work;
    const rf_space *space;
    double *points;
};

/* The load from a force's moments, (n_cells, DIM, MODES). The faces' part goes to `slots`. */
rf_kernel rf_load;
struct rf_load {
    rf_scratch work;
    const rf_space *space;
    const int64_t *cells, *models;
    const double *moments;
    double *slots, *load;
};

/* The coefficients of each cell's own velocity, and of the reconstructed one. */
rf_kernel rf_velocities;
struct rf_velocities {
    rf_scratch work;
    const rf_space *space;
    const int64_t *cells, *models;
    const double *state;
    double *own, *reconstructed;
};

/* The transpose of rf_velocities. It skips cells with no weight, and the faces' part goes to
 * `slots`. It spoils the pressures of `vector`. */
rf_kernel rf_velocities_transposed;
struct rf_velocities_transposed {
    rf_scratch work;
    const rf_space *space;
    const int64_t *cells, *models;
    const double *own, *reconstructed;
    double *slots, *vector;
};

/* The matrices of a transported scalar in the listed cells, which runtime/transport/operators.py
 * describes. `start` is (cells, RF_OPERATORS), into `numbers`, which must be zero. `tables` gets
 * where the weights of each cell's points are in the records. */
enum {
    RF_GRADIENT, RF_SLOPES, RF_TRACES, RF_STABILISATION, RF_HIGHEST, RF_DEPENDENT, RF_OPERATORS
};
rf_kernel rf_scalar_operators;
struct rf_scalar_operators {
    rf_scratch work;
    const rf_space *space;
    const int64_t *cells, *start;
    double *numbers;
    int64_t *places, *tables;
};

/* ---- In the flow library ---- */

/* The forces of a stress: the transpose of rf_strain. */
rf_kernel rf_forces;
struct rf_forces {
    rf_scratch work;
    const rf_space *space;
    const double *stress;
    double *slots, *residual;
};

/* The strain of a state. */
rf_kernel rf_strain;
struct rf_strain {
    rf_scratch work;
    const rf_space *space;
    const double *state;
    double *strain;
};

/* The stress at strain + length * step. `step` may be NULL. `report` is (3, n_cells): the stress's
 * work on the step, its work on the strain, and the integral of the squared shear rate. */
rf_kernel rf_stress;
struct rf_stress {
    rf_scratch work;
    const rf_space *space;
    const rf_fluid *fluid;
    const double *strain, *step;
    double length;
    double *stress, *report;
};

/* The strain, the stress and the forces in one pass, while each cell's record is in the cache. */
rf_kernel rf_residual;
struct rf_residual {
    rf_scratch work;
    const rf_space *space;
    const rf_fluid *fluid;
    const double *state;
    double *strain, *stress, *report, *slots, *residual;
};

/* What each cell's polynomials miss of the stress at `strain`, or of the tangent's stress at the
 * strain `adjoint`, which may be NULL. No slope of the flow curve counts as less than `flattest`.
 * `report` is (5, n_cells): the dissipation, the stabilisation's part of it, the defect, the
 * tangent's work on `strain`, and the integral of 2 eta. */
rf_kernel rf_defects;
struct rf_defects {
    rf_scratch work;
    const rf_space *space;
    const rf_fluid *fluid;
    const double *strain, *adjoint;
    double flattest, *stress, *report;
};

/* Sums the slots of each node. `node_slots` is (n_nodes, 2), with -1 if there is no second. */
rf_kernel rf_sum_slots;
struct rf_sum_slots {
    rf_scratch work;
    const int64_t *node_slots;
    const double *slots;
    double *nodes;
};

/* Builds and condenses the iteration's tangent at `strain`. `step`, if given, is the last linear
 * solve's, and `previous` the strain that it started from, or NULL for rest. `step_strain` is
 * overwritten. */
rf_kernel rf_assemble;
struct rf_assemble {
    rf_scratch work;
    const rf_space *space;
    const rf_fluid *fluid;
    const rf_tangent *tangent;
    const double *strain, *previous, *step;
    double *step_strain;
};

/* Fills only the tangent's `points` and `secants`, with the true derivative of the stress at
 * `strain`. rf_apply then applies the Jacobian, also where the flow curve falls. */
rf_kernel rf_exact_tangent;
struct rf_exact_tangent {
    rf_scratch work;
    const rf_space *space;
    const rf_fluid *fluid;
    const rf_tangent *tangent;
    const double *strain;
};

/* The tangent that was stored at `strain`, times `step`. */
rf_kernel rf_apply;
struct rf_apply {
    rf_scratch work;
    const rf_space *space;
    const rf_tangent *tangent;
    const double *strain, *step;
    double *step_strain, *stress, *slots, *result;
};

/* The stress that answers a `change` of the strain, by the tangent that was stored at `strain`; or
 * the transpose of that map. */
rf_kernel rf_linear_stress;
struct rf_linear_stress {
    rf_scratch work;
    const rf_space *space;
    const rf_tangent *tangent;
    const double *strain, *change;
    int64_t is_transposed;
    double *stress;
};

/* The transpose of rf_forces. The faces' weights come from `slots`, and the cells' from `rows`. */
rf_kernel rf_forces_transposed;
struct rf_forces_transposed {
    rf_scratch work;
    const rf_space *space;
    const double *rows, *slots;
    double *strain;
};

/* The stress's derivative by the one input by which the laws' libraries differentiate. `reaches`
 * tells where each material feels that input. `stress` is not touched where it does not. */
enum { RF_NOWHERE, RF_IN_CELLS, RF_EVERYWHERE };
rf_kernel rf_stress_by_input;
struct rf_stress_by_input {
    rf_scratch work;
    const rf_space *space;
    const rf_fluid *fluid;
    const int64_t *reaches;
    const double *strain;
    double *stress;
};

/* Forward substitution: what the interior rows of `right` add to the faces' equations. */
rf_kernel rf_condense;
struct rf_condense {
    rf_scratch work;
    const rf_space *space;
    const rf_tangent *tangent;
    const double *right;
    double *slots, *step;
};

/* Back substitution, once `step` holds the nodes' part. */
rf_kernel rf_recover;
struct rf_recover {
    rf_scratch work;
    const rf_space *space;
    const rf_tangent *tangent;
    double *step;
};
#endif
