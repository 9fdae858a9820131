/* The functions of a law's library. cffi reads this file too, without its preprocessor lines.
 *
 * A law acts point by point, so one library serves every dimension and degree. No function here
 * allocates, prints or keeps state. `count` is any number of points, and arrays need no alignment.
 *
 * A law's inputs are its parameters, then the coordinates and the unknowns of the flow that it
 * names. inputs[i] points to one value where varies[i] is 0, and otherwise to `count` values.
 * The caller keeps every rate positive and finite. Where a law has no real value, it gives NaN.
 *
 * A library is generated with the derivatives by m of the inputs, in the order of the inputs. Its
 * source lists them in its opening comment. For a solve they are the unknowns that the law names
 * (UNKNOWN_INPUTS in abi.py), so m is 1 if it names the pressure and 0 if not. For a fit or an
 * exact solution, a second library has the derivatives by every input. The derivative of a flow by
 * one input takes a library with that derivative alone.
 */
#ifndef RF_LAW_ABI_H
#define RF_LAW_ABI_H
#include <stdint.h>

/* Every law has this function. It reads the shear rate, rate[point], and writes
 *
 *     viscosity[point]             eta
 *     slope[point]                 d ln eta / d ln rate
 *     by_input[j * count + point]  d eta / d (j-th of the m inputs), at a fixed rate
 *
 * by_input is not touched if m is 0. A friction law reads the slip speed and gives the slip
 * coefficient. A tensor law gives an effective viscosity, which weights the stabilisation. */
typedef void rf_viscosity_function(int64_t count, const double *rate,
                                   const double *const *inputs, const int64_t *varies,
                                   double *viscosity, double *slope, double *by_input);
rf_viscosity_function rf_viscosity;

/* Only a tensor law has this function. Tensors are Mandel vectors, in the order of MANDEL_AXES in
 * abi.py, with a factor sqrt(2) off the diagonal. It reads the strain rate,
 * strain[a * count + point], and rate[point], which it treats as an independent variable. With
 * columns = 7 + max(m, 1), it writes stress[a * count + point] and its derivatives
 * tangent[(a * columns + b) * count + point], which are
 *
 *     for b < 6       by component b of the strain rate, at a fixed rate
 *     for b = 6       by the rate
 *     for b = 7 + j   by the j-th of the m inputs; if m is 0, column 7 is zero */
typedef void rf_tensor_function(int64_t count, const double *strain, const double *rate,
                                const double *const *inputs, const int64_t *varies,
                                double *stress, double *tangent);
rf_tensor_function rf_tensor;

/* The library of an exact solution has this function alone. It differentiates f formulas in d
 * dimensions, of which the first d are a velocity u. It reads points[axis * count + point] and one
 * value of each parameter. It writes results[row * count + point], whose rows are
 *
 *     d           u[i]
 *     f * d       the derivative of formula k along axis j, in the order (k, j)
 *     d * d * d   the second derivative of u[i] along axes j and l, in the order (i, j, l) */
void rf_derivatives(int64_t count, const double *points, const double *parameters, double *results);
#endif
