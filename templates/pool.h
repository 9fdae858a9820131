/* A pool of threads that help their caller to run a kernel, without the interpreter's lock. */
#include "kernel.h"

typedef struct Pool Pool;

/* Returns null if there is no memory. A pool and its threads last as long as the process. */
Pool *pool_new(void);
/* Calls the kernel on ranges that cover `size` items, of `least_range` or more each. `arguments`
   has a structure of `stride` bytes for each thread. Returns the least of the kernel's results that
   are not 0, or 0. A pool runs one kernel at a time. */
int64_t pool_run(Pool *pool, rf_kernel *kernel, const void *arguments, int64_t stride,
                 int64_t threads, int64_t size, int64_t least_range);
