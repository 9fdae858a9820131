/* The paths of particles through simplices. runtime/paths/flux.py gives the equations. */
#include "kernel.h"

/* How a path ends, if not by a face. */
enum { RF_OUT_OF_TIME = -1, RF_OUT_OF_STEPS = -2 };

typedef struct {
    /* The polynomials of runtime/paths/flux.py, and how many monomials each has. */
    const double *motion, *strain, *shape;
    int64_t motion_terms, strain_terms, shape_terms;
    /* Monomial a, for a > 0, is monomial parents[a] times the coordinate axes[a]. */
    const int64_t *parents, *axes;
    /* The arrays of runtime/paths/tiling.py. */
    const int64_t *start, *cells, *simplices, *twins, *faces;
    /* For each cell its faces, and for each face the arrays of runtime/paths/borders.py. */
    const int64_t *cell_start, *cell_faces, *face_cells;
    const double *shifts;
    const int64_t *is_closed, *is_exit;
} rf_flow;

/* For points in given cells, the simplices that hold them and their places xi there. */
rf_kernel rf_place;
struct rf_place {
    const rf_flow *flow;
    const int64_t *cells;
    const double *points;
    int64_t *simplices;
    double *places;
};

rf_kernel rf_trace;
struct rf_trace {
    const rf_flow *flow;
    const int64_t *simplices;
    const double *places;
    double max_time;
    int64_t max_steps;
    /* Each path has `room` rows, an even number, of a position, a time and a strain. It fills
     * `lengths` of them, from its start to its end. */
    int64_t room;
    double *lines;
    int64_t *lengths, *exits;
};
