/* How a thread waits for another. It stays awake at first, because a virtual machine can take a
   millisecond to wake a core. It yields meanwhile, in case cores are oversubscribed. */
#ifndef RF_WAITING_H
#define RF_WAITING_H
#include <sched.h>
#include <stdint.h>
#include <time.h>

enum { AWAKE_NANOSECONDS = 5000000 };

/* Lets a moment pass, or returns 0 once it is time to sleep. `*deadline` starts as 0. */
static inline int stay_awake(int64_t *deadline)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    const int64_t now = time.tv_sec * INT64_C(1000000000) + time.tv_nsec;
    if (!*deadline) *deadline = now + AWAKE_NANOSECONDS;
    if (now > *deadline) return 0;
    sched_yield();
#ifdef __x86_64__
    for (int turn = 0; turn < 32; turn++) __builtin_ia32_pause(); /* spares a sibling hyperthread */
#endif
    return 1;
}

/* One turn of a loop that waits for work which is already running. */
static inline void wait_a_moment(int64_t *deadline)
{
    if (!stay_awake(deadline)) nanosleep(&(struct timespec){0, 50000}, 0);
}
#endif
