/* The caller works too, and waits only for helpers that have joined. So one that is slow to wake,
   or could not be started, delays nothing. */
#include "crew.h"
#include "waiting.h"
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>

enum { STACK_BYTES = 8 << 20 };

/* On x86-64 and Arm64 a function may be passed more than it takes, and a double goes in a register
   of its own wherever it stands. */
typedef uintptr_t Word;
typedef int64_t Kernel(Word, Word, Word, Word, Word, Word, Word, Word, Word, Word, Word, Word, double);

typedef struct Helper {
    Crew *crew;
    struct Helper *next;
    int64_t seat; /* its row of arguments; the caller's is 0 */
    atomic_int is_called;
    pthread_mutex_t lock;
    pthread_cond_t bell;
} Helper;

struct Crew {
    Helper *helpers;
    _Atomic(const Job *) job; /* null while none may join */
    _Atomic int64_t joined, next_item, result;
};

static void keep_least(Crew *crew, int64_t result)
{
    int64_t least = crew->result;
    while (result && (!least || result < least))
        if (atomic_compare_exchange_weak(&crew->result, &least, result)) return;
}

static void call(Crew *crew, const Job *job, const Word *a, Word first, Word second)
{
    Kernel *kernel = (Kernel *)job->kernel;
    keep_least(crew, kernel(first, second, a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10], a[11],
                            job->number));
}

/* Ranges shrink towards the end, so that unequal items or a busy core keep no thread waiting. */
static void work(Crew *crew, const Job *job, int64_t seat)
{
    const Word *arguments = job->arguments + seat * CREW_ARGUMENTS;
    if (!job->is_ranged) call(crew, job, arguments, arguments[0], arguments[1]);
    for (int64_t first; job->is_ranged && (first = crew->next_item) < job->size;) {
        const int64_t left = job->size - first, even = left / (2 * job->threads);
        const int64_t share = even > job->least_range ? even : job->least_range;
        const int64_t last = left < share + job->least_range ? job->size : first + share;
        if (atomic_compare_exchange_strong(&crew->next_item, &first, last)) call(crew, job, arguments, first, last);
    }
}

static void *serve(void *own)
{
    for (Helper *helper = own;;) {
        for (int64_t deadline = 0; !helper->is_called && stay_awake(&deadline);) continue;
        if (!helper->is_called) {
            pthread_mutex_lock(&helper->lock);
            while (!helper->is_called) pthread_cond_wait(&helper->bell, &helper->lock);
            pthread_mutex_unlock(&helper->lock);
        }
        helper->is_called = 0;
        Crew *crew = helper->crew;
        crew->joined++; /* before it looks, so that the job cannot end in between */
        const Job *job = crew->job;
        if (job && helper->seat < job->threads) work(crew, job, helper->seat);
        crew->joined--;
    }
    return 0;
}

/* Null if the system has no thread to spare. */
static Helper *hire(Crew *crew, int64_t seat)
{
    Helper *helper = malloc(sizeof *helper);
    if (!helper) return 0;
    *helper = (Helper){crew, 0, seat, 0, PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER};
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

Crew *crew_new(void) { return calloc(1, sizeof(Crew)); }

int64_t crew_run(Crew *crew, const Job *job)
{
    crew->next_item = crew->result = 0;
    crew->job = job;
    Helper **link = &crew->helpers;
    for (int64_t seat = 1; seat < job->threads && (*link || (*link = hire(crew, seat))); seat++) {
        Helper *helper = *link;
        pthread_mutex_lock(&helper->lock);
        helper->is_called = 1;
        pthread_mutex_unlock(&helper->lock);
        pthread_cond_signal(&helper->bell);
        link = &helper->next;
    }
    work(crew, job, 0);
    crew->job = 0;
    for (int64_t deadline = 0; crew->joined;) wait_a_moment(&deadline);
    return crew->result;
}
