/* The part of a body force's potential that a pressure of degree k cannot balance.
 * runtime/flow/potential.py gives the equations. DIM and DEGREE are set when compiling. */
#include "cell_abi.h"

/* The scratch space for cells and faces of up to `points` quadrature points. */
int64_t rf_potential_work_size(int64_t points);

rf_kernel rf_potential;
struct rf_potential {
    rf_scratch work;
    /* A rule in the cells, and the force at its points. Those of cell i begin at start[i]. */
    const int64_t *start;
    const double *points, *weights, *force;
    /* The slots of cell i begin at slot_start[i]. Each has a face of the rule below, and a sign
     * that turns the face's normal outward. */
    const int64_t *slot_start, *slot_faces;
    const double *signs;
    const int64_t *face_start;
    const double *face_points, *face_weights, *face_normals, *face_basis;
    /* The results, which must begin as zeros: grad psi at the cells' points, and the moments of
     * psi n on each slot. */
    double *gradient, *slots;
};
