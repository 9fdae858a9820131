/* The contract of the cell kernels; docs/kernel-abi.md explains the layouts.
 *
 * A kernel works on items [first, last), writes only what belongs to those items, and takes its
 * scratch space from `work`. None allocates, prints or keeps state, so ranges can run on threads.
 */
#ifndef RF_CELL_ABI_H
#define RF_CELL_ABI_H
#include <stdint.h>

typedef struct {
    int64_t version, dimension, degree, axisymmetric;
    int64_t point_width; /* each run of quadrature points is padded to a multiple of this */
} rf_descriptor;

/* The arrays of the same names in runtime/mesh/mesh.py. */
typedef struct {
    const double *points, *face_normals, *face_measures, *cell_measures;
    const int64_t *face_cells, *cell_start, *cell_faces, *cell_corners;
    const int64_t *face_simplex_start, *face_simplices, *cell_simplex_start, *cell_simplices;
} rf_mesh;

/* Quadrature on the unit simplex, the unit box and a face's unit simplex. A row holds a point's
 * coordinates and then its weight; the weights sum to 1. */
typedef struct {
    int64_t simplex_count, box_count, face_count;
    const double *simplex, *box, *face;
} rf_rule;

typedef struct {
    rf_mesh mesh;
    rf_rule rule;                /* for the law */
    double gamma;                /* the stabilisation's weight */
    int64_t compact;             /* whether records leave out the redundant face residuals */
    double *shapes;              /* bases and operators, shared among congruent cells */
    const int64_t *shape_start;  /* for each cell, into `shapes` */
    const int64_t *strain_start; /* for each cell, into a strain or stress vector */
    const int64_t *point_start;  /* for each cell, its first quadrature point */
    const int64_t *slot_nodes;   /* for each entry of cell_faces, where its unknowns are */
    int64_t n_cells, n_nodes;
} rf_space;

typedef struct {
    uintptr_t viscosity, tensor; /* the functions of law_abi.h; tensor may be 0 */
    int64_t n_inputs, pressure_input; /* -1 if the law does not use the pressure */
    const uintptr_t *inputs, *face_inputs; /* addresses; the second for the face stabilisation */
    const int64_t *varies, *face_varies;   /* a varying input has a value at each point, and 8 more */
} rf_material;

typedef struct {
    const uintptr_t *materials; /* addresses of rf_material */
    const int64_t *cell_materials;
    double floor;   /* the law sees sqrt(rate^2 + floor^2) */
    int64_t frozen; /* if set it sees `floor` and `pressure` alone, which makes a linear problem */
    double pressure;
} rf_fluid;

typedef struct {
    int64_t general;  /* whether point tangents are unsymmetric and have a pressure column */
    double damping;   /* 1 is Newton's tangent, 0 is Picard's */
    double penalty;   /* on the mean divergence */
    double *points;   /* the law's tangent at each quadrature point */
    double *secants;  /* for each cell, the integral of 2 eta */
    double *interior; /* for each cell, the factor that eliminates its own unknowns */
    double *values;   /* the condensed matrices, as in runtime/linear/system.py */
    const int64_t *interior_start, *value_start;
    int64_t n_free;                 /* nodes from here on are fixed */
    const int64_t *node_projectors; /* for each free node, an index into `projectors`, or -1 */
    const double *projectors;       /* (block, block): onto what a constraint leaves free */
} rf_tangent;

void rf_describe(rf_descriptor *descriptor);
int64_t rf_work_size(int64_t faces, int64_t simplices, int64_t points);

/* The geometry library. */
void rf_measure(int64_t first, int64_t last, double *work, const rf_space *space,
                int64_t *keys, int64_t *shape_sizes, int64_t *point_counts);
int64_t rf_build_shapes(int64_t first, int64_t last, double *work, const rf_space *space,
                        const int64_t *cells, int64_t bases_only);
void rf_law_points(int64_t first, int64_t last, double *work, const rf_space *space,
                   double *points);
void rf_cell_points(int64_t first, int64_t last, double *work, const rf_space *space,
                    const rf_rule *rule, const int64_t *cells, const int64_t *start,
                    double *points, double *weights);
void rf_face_points(int64_t first, int64_t last, double *work, const rf_space *space,
                    const rf_rule *rule, const int64_t *faces, const int64_t *start,
                    double *points, double *weights, double *basis);
void rf_evaluate(int64_t first, int64_t last, double *work, const rf_space *space,
                 const int64_t *cells, const double *points, const double *coefficients,
                 int64_t components, int64_t modes, double *values);
void rf_integrate(int64_t first, int64_t last, double *work, const rf_space *space,
                  const int64_t *cells, const int64_t *start, const double *points,
                  const double *values, int64_t components, double *moments);
void rf_load(int64_t first, int64_t last, double *work, const rf_space *space, const int64_t *cells,
             const int64_t *models, const double *moments, double *slots, double *load);
void rf_velocities(int64_t first, int64_t last, double *work, const rf_space *space,
                   const int64_t *cells, const int64_t *models, const double *state, double *own,
                   double *reconstructed);

/* The flow library. Those that return a number give 0, or 1 + the first cell that failed. */
void rf_strain(int64_t first, int64_t last, double *work, const rf_space *space,
               const double *state, double *strain);
int64_t rf_stress(int64_t first, int64_t last, double *work, const rf_space *space,
                  const rf_fluid *fluid, const double *strain, const double *step, double length,
                  double *stress, double *report);
int64_t rf_residual(int64_t first, int64_t last, double *work, const rf_space *space,
                    const rf_fluid *fluid, const double *state, double *strain, double *stress,
                    double *report, double *slots, double *residual);
void rf_sum_slots(int64_t first, int64_t last, double *work, const int64_t *node_slots,
                  const double *slots, double *nodes);
int64_t rf_assemble(int64_t first, int64_t last, double *work, const rf_space *space,
                    const rf_fluid *fluid, const rf_tangent *tangent, const double *strain,
                    const double *previous, const double *step, double *step_strain);
int64_t rf_exact_tangent(int64_t first, int64_t last, double *work, const rf_space *space,
                         const rf_fluid *fluid, const rf_tangent *tangent, const double *strain);
void rf_apply(int64_t first, int64_t last, double *work, const rf_space *space,
              const rf_tangent *tangent, const double *strain, const double *step,
              double *step_strain, double *stress, double *slots, double *result);
void rf_condense(int64_t first, int64_t last, double *work, const rf_space *space,
                 const rf_tangent *tangent, const double *right, double *slots, double *step);
void rf_recover(int64_t first, int64_t last, double *work, const rf_space *space,
                const rf_tangent *tangent, double *step);
#endif
