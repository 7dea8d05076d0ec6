#define _POSIX_C_SOURCE 200809L
#include "core/threads.h"

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <time.h>

/* Ctrl-C feels immediate, and the caller seldom has to take Python's lock. */
#define POLL_SECONDS 0.1
/* The stages of a product follow each other within microseconds, so workers spin before sleep. */
#define SPIN_SECONDS 1e-4
/* Tasks keep tens of KiB on the stack, and some systems' default leaves little more. */
#define STACK_BYTES ((size_t)1 << 21)

static struct {
    atomic_bool taken; /* by the one caller that may publish a job */
    size_t n_workers;
    pthread_mutex_t mutex;
    pthread_cond_t wake;
    atomic_size_t generation, sleeping;
    /* A worker counts itself `inside`, then reads the job only if it is `open`. */
    atomic_size_t inside, next;
    atomic_bool open;
    size_t threads, n_tasks;
    nsg_task task;
    void *arg;
} pool = {.mutex = PTHREAD_MUTEX_INITIALIZER, .wake = PTHREAD_COND_INITIALIZER};

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

static bool cancelled(nsg_context *context)
{
    if (!context->poll)
        return false;
    const double time = now();
    if (time < context->next_poll)
        return false;
    const bool first = context->next_poll == 0;
    context->next_poll = time + POLL_SECONDS;
    return !first && context->poll();
}

static void await_job(size_t seen)
{
    const double until = now() + SPIN_SECONDS;
    while (atomic_load(&pool.generation) == seen) {
        if (now() < until) {
            sched_yield();
            continue;
        }
        pthread_mutex_lock(&pool.mutex);
        atomic_fetch_add(&pool.sleeping, 1);
        while (atomic_load(&pool.generation) == seen)
            pthread_cond_wait(&pool.wake, &pool.mutex);
        atomic_fetch_sub(&pool.sleeping, 1);
        pthread_mutex_unlock(&pool.mutex);
    }
}

static void *work(void *number)
{
    const size_t worker = (size_t)(uintptr_t)number;
    for (;;) {
        const size_t seen = atomic_load(&pool.generation);
        atomic_fetch_add(&pool.inside, 1);
        if (atomic_load(&pool.open) && worker < pool.threads)
            for (size_t i; (i = atomic_fetch_add(&pool.next, 1)) < pool.n_tasks;)
                pool.task(pool.arg, i, worker);
        atomic_fetch_sub(&pool.inside, 1);
        await_job(seen);
    }
    return NULL;
}

/* A forked child has none of the workers, and perhaps a lock that one of them held. */
static void forget_workers(void)
{
    pool.n_workers = 0;
    pool.mutex = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    pool.wake = (pthread_cond_t)PTHREAD_COND_INITIALIZER;
    atomic_store(&pool.sleeping, 0);
    atomic_store(&pool.inside, 0);
    atomic_store(&pool.open, false);
    atomic_store(&pool.taken, false);
}

static void watch_forks(void) { pthread_atfork(NULL, NULL, forget_workers); }

/* If the system refuses a thread, the job runs on those that exist. */
static void start_workers(size_t wanted)
{
    pthread_attr_t attributes;
    if (pool.n_workers >= wanted || pthread_attr_init(&attributes) != 0)
        return;
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pthread_t thread;
    while (pool.n_workers < wanted &&
           pthread_create(&thread, &attributes, work, (void *)(uintptr_t)(pool.n_workers + 1)) == 0)
        pool.n_workers++;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_attr_destroy(&attributes);
}

static bool take_pool(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, watch_forks);
    return !atomic_exchange(&pool.taken, true);
}

nsg_status nsg_parallel(nsg_context *context, size_t n_tasks, nsg_task task, void *arg)
{
    const size_t threads = nsg_min(context->threads, n_tasks);
    if (threads < 2 || !take_pool()) {
        for (size_t i = 0; i < n_tasks; i++) {
            if (cancelled(context))
                return NSG_INTERRUPTED;
            task(arg, i, 0);
        }
        return NSG_OK;
    }

    start_workers(threads - 1);
    pool.threads = threads;
    pool.n_tasks = n_tasks;
    pool.task = task;
    pool.arg = arg;
    atomic_store(&pool.next, 0);
    atomic_store(&pool.open, true);
    atomic_fetch_add(&pool.generation, 1);
    if (atomic_load(&pool.sleeping)) {
        pthread_mutex_lock(&pool.mutex);
        pthread_cond_broadcast(&pool.wake);
        pthread_mutex_unlock(&pool.mutex);
    }

    nsg_status status = NSG_OK;
    for (size_t i; (i = atomic_fetch_add(&pool.next, 1)) < n_tasks;) {
        if (cancelled(context)) {
            atomic_store(&pool.next, n_tasks);
            status = NSG_INTERRUPTED;
            break;
        }
        task(arg, i, 0);
    }
    atomic_store(&pool.open, false);
    while (atomic_load(&pool.inside))
        sched_yield();
    atomic_store(&pool.taken, false);
    return status;
}
