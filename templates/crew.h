/* Threads that help their caller through a kernel, with no need of the interpreter's lock. */
#include <stdint.h>

enum { CREW_ARGUMENTS = 12 };

typedef struct Crew Crew;

/* The kernel takes up to CREW_ARGUMENTS pointers or 64-bit integers, and perhaps one double among
   them. If `is_ranged`, the first two are replaced by a range of the `size` items. Otherwise it runs
   once on each thread that comes in time, and must share out its own work. */
typedef struct {
    uintptr_t kernel;
    const uintptr_t *arguments; /* (threads, CREW_ARGUMENTS) */
    int64_t threads, is_ranged, size, least_range;
    double number;
} Job;

/* Null if there is no memory. A crew and its threads last as long as the process. */
Crew *crew_new(void);
/* Returns the least of the kernel's results that are not 0, or 0. A crew runs one job at a time. */
int64_t crew_run(Crew *crew, const Job *job);
