/* The one function of a library of formulas. cffi reads this file, without its preprocessor lines.
 *
 * It evaluates f formulas at `count` points. Their inputs are parameters, and then v variables.
 * inputs[i] points to one value where varies[i] is 0, and otherwise to `count` values. It writes
 * results[row * count + point], whose rows are
 *
 *     f       the value of formula k, which is NaN where it is not real
 *     f * v   the derivative of formula k by variable j, in the order (k, j)
 *
 * Where a value is finite and its derivative is not, as for sqrt(m) at 0, the derivative is 0. */
#include <stdint.h>

void rf_formulas(int64_t count, const double *const *inputs, const int64_t *varies,
                 double *results);
