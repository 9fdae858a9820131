/* The contract of the cell kernels that any field needs: bases and quadrature.
 * docs/internals/kernel-abi.md explains the layouts.
 *
 * A kernel writes only what belongs to its range of items, and takes its scratch space from `work`.
 * None allocates, prints or keeps state, so ranges can run on threads.
 */
#ifndef RF_CELL_ABI_H
#define RF_CELL_ABI_H
#include "kernel.h"

/* Scratch space, of as many numbers as rf_work_size asks for. */
typedef struct {
    double *next;
    int64_t left; /* counted down only if RF_CHECK_BOUNDS is defined */
} rf_scratch;

typedef struct {
    int64_t version, dimension, degree, axisymmetric;
    int64_t point_width; /* each run of quadrature points is padded to a multiple of this */
} rf_descriptor;

/* The arrays of the same names in runtime/mesh/mesh.py. */
typedef struct {
    const double *points, *face_normals, *face_measures, *cell_measures;
    const int64_t *face_cells, *cell_start, *cell_faces, *cell_corners;
    const int64_t *face_simplex_start, *face_simplices, *cell_simplex_start, *cell_simplices;
    int64_t order; /* if it is 1, the rest is not read */
    const int64_t *face_curves, *cell_curves;
    const double *face_bends, *cell_bends;
} rf_mesh;

/* Quadrature on the unit simplex, the unit box and a face's unit simplex, straight or curved. A row
 * holds a point's coordinates and then its weight; the weights sum to 1. The `shapes` have a padded
 * row for each Lagrange node, with its function's value and gradient at each point. */
typedef struct {
    int64_t simplex_count, box_count, face_count, curved_face_count;
    const double *simplex, *box, *face, *curved_face;
    const double *simplex_shapes, *curved_face_shapes;
} rf_rule;

typedef struct {
    rf_mesh mesh;
    rf_rule rule;                /* for the law */
    rf_rule curved_rule;         /* for the bases and operators of curved cells and faces */
    double gamma;                /* the stabilisation's weight */
    double *records;             /* bases and operators, shared among translated cells */
    const int64_t *record_start; /* for each cell, into `records` */
    const int64_t *strain_start; /* for each cell, into a strain or stress vector */
    const int64_t *point_start;  /* for each cell, its first quadrature point */
    const int64_t *slot_nodes;   /* for each entry of cell_faces, where its unknowns are */
    int64_t n_cells, n_nodes;
    /* A mesh that has moved a little takes the next two from where it was, so that its bases and
     * operators vary smoothly with its points. */
    const double *guides; /* for each face, the normal that chooses its coordinates */
    int32_t *choices;     /* for each cell, a row of its operators' pivots and signs */
    int64_t n_choices;
} rf_space;

void rf_describe(rf_descriptor *descriptor);
int64_t rf_work_size(int64_t faces, int64_t simplices, int64_t points, int64_t samples);

/* The points and weights of a rule in the listed cells. Those of item i begin at start[i]. */
rf_kernel rf_cell_points;
struct rf_cell_points {
    rf_scratch work;
    const rf_space *space;
    const rf_rule *rule;
    const int64_t *cells, *start;
    double *points, *weights;
};

/* The same on faces, with the normals and the values of each face's basis. */
rf_kernel rf_face_points;
struct rf_face_points {
    rf_scratch work;
    const rf_space *space;
    const rf_rule *rule;
    const int64_t *faces, *start;
    double *points, *weights, *normals, *basis;
};

/* Polynomials (n_cells, components, modes) at points, each in the cell that is listed for it. */
rf_kernel rf_evaluate;
struct rf_evaluate {
    rf_scratch work;
    const rf_space *space;
    const int64_t *cells;
    const double *points, *coefficients;
    int64_t components, modes;
    double *values;
};

/* For each listed cell, the sums over its points of `values` times each function of degree k. */
rf_kernel rf_integrate;
struct rf_integrate {
    rf_scratch work;
    const rf_space *space;
    const int64_t *cells, *start;
    const double *points, *values;
    int64_t components;
    double *moments;
};
#endif
