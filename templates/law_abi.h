/* The contract of a law's library. The law is pointwise, so one library serves every dimension
 * and degree. No function here allocates, prints or keeps state.
 *
 * inputs[i] is the law's i-th input: a parameter, a coordinate or the pressure. It points to one
 * value where varies[i] is 0, and otherwise to one for each point.
 * `count` is a multiple of 8, or of the processor's vector width; arrays need no alignment.
 * The caller keeps every rate positive and finite.
 */
#ifndef RF_LAW_ABI_H
#define RF_LAW_ABI_H
#include <stdint.h>

/* viscosity = eta(rate), slope = d ln eta / d ln rate, and by_pressure = d eta / d p, which is
 * written only by a law that has p among its inputs. A tensor law gives here an effective
 * viscosity, which weights the stabilisation. */
typedef void rf_viscosity_function(int64_t count, const double *rate,
                                   const double *const *inputs, const int64_t *varies,
                                   double *viscosity, double *slope, double *by_pressure);

/* Tensor laws only. Tensors are Mandel vectors (xx, yy, zz, sqrt2 xy, sqrt2 xz, sqrt2 yz), stored
 * component by component: strain[a * count + point]. The stress is a function of D, of `rate` as an
 * independent variable, and of p. tangent[(a * 8 + b) * count + point] is the derivative of stress a
 * by strain b for b < 6, by the rate for b = 6, and by the pressure for b = 7. */
typedef void rf_tensor_function(int64_t count, const double *strain, const double *rate,
                                const double *const *inputs, const int64_t *varies,
                                double *stress, double *tangent);
#endif
