/* The one type of every function that runs on threads.
 *
 * A kernel works on the items from `first` up to `last`. `arguments` points to the structure that
 * has the kernel's own name. Each thread has its own copy, so that it can have its own scratch
 * space. The result is 0, or a positive number that reports a failure.
 */
#ifndef RF_KERNEL_H
#define RF_KERNEL_H
#include <stdint.h>

typedef int64_t rf_kernel(int64_t first, int64_t last, const void *arguments);
#endif
