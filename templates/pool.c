/* The caller works too, and waits only for helpers that have joined. So one that is slow to wake,
   or could not be started, delays nothing. */
#include "pool.h"
#include "waiting.h"
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>

enum { STACK_BYTES = 8 << 20 };

typedef struct {
    rf_kernel *kernel;
    const char *arguments;
    int64_t stride, threads, size, least_range;
} Job;

typedef struct Helper {
    Pool *pool;
    struct Helper *next;
    int64_t index; /* which structure of arguments is its own; the caller's is 0 */
    atomic_int is_called;
    pthread_mutex_t lock;
    pthread_cond_t wake;
} Helper;

struct Pool {
    Helper *helpers;
    _Atomic(const Job *) job; /* null while none may join */
    _Atomic int64_t joined, next_item, result;
};

static void keep_least(Pool *pool, int64_t result)
{
    int64_t least = pool->result;
    while (result && (!least || result < least))
        if (atomic_compare_exchange_weak(&pool->result, &least, result)) return;
}

/* Ranges shrink towards the end, so that unequal items or a busy core keep no thread waiting. */
static void work(Pool *pool, const Job *job, int64_t index)
{
    const void *arguments = job->arguments + index * job->stride;
    for (int64_t first; (first = pool->next_item) < job->size;) {
        const int64_t left = job->size - first, even = left / (2 * job->threads);
        const int64_t share = even > job->least_range ? even : job->least_range;
        const int64_t last = left < share + job->least_range ? job->size : first + share;
        if (atomic_compare_exchange_strong(&pool->next_item, &first, last))
            keep_least(pool, job->kernel(first, last, arguments));
    }
}

/* A helper's life: it waits to be called, awake at first and then asleep, and joins the job. */
static void *serve(void *own)
{
    for (Helper *helper = own;;) {
        for (int64_t deadline = 0; !helper->is_called && stay_awake(&deadline);) continue;
        if (!helper->is_called) {
            pthread_mutex_lock(&helper->lock);
            while (!helper->is_called) pthread_cond_wait(&helper->wake, &helper->lock);
            pthread_mutex_unlock(&helper->lock);
        }
        helper->is_called = 0;
        Pool *pool = helper->pool;
        pool->joined++; /* before it looks, so that the job cannot end in between */
        const Job *job = pool->job;
        if (job && helper->index < job->threads) work(pool, job, helper->index);
        pool->joined--;
    }
    return 0;
}

/* Starts a helper. Returns null if the system has no thread to spare. */
static Helper *new_helper(Pool *pool, int64_t index)
{
    Helper *helper = malloc(sizeof *helper);
    if (!helper) return 0;
    *helper = (Helper){pool, 0, index, 0, PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER};
    pthread_t thread;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    sigset_t every, before;
    sigfillset(&every);
    pthread_sigmask(SIG_BLOCK, &every, &before); /* signals are for the interpreter's threads */
    const int failed = pthread_create(&thread, &attributes, serve, helper);
    pthread_sigmask(SIG_SETMASK, &before, 0);
    pthread_attr_destroy(&attributes);
    if (!failed) return helper;
    free(helper);
    return 0;
}

Pool *pool_new(void) { return calloc(1, sizeof(Pool)); }

int64_t pool_run(Pool *pool, rf_kernel *kernel, const void *arguments, int64_t stride,
                 int64_t threads, int64_t size, int64_t least_range)
{
    const Job job = {kernel, arguments, stride, threads, size, least_range};
    pool->next_item = pool->result = 0;
    pool->job = &job;
    Helper **link = &pool->helpers;
    for (int64_t index = 1; index < threads && (*link || (*link = new_helper(pool, index)));
         index++) {
        Helper *helper = *link;
        pthread_mutex_lock(&helper->lock);
        helper->is_called = 1;
        pthread_mutex_unlock(&helper->lock);
        pthread_cond_signal(&helper->wake);
        link = &helper->next;
    }
    work(pool, &job, 0);
    pool->job = 0;
    for (int64_t deadline = 0; pool->joined;) wait_a_moment(&deadline);
    return pool->result;
}
