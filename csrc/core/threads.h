/* A fork-safe thread pool. OpenMP is avoided because GCC's hangs in a forked child. */
#ifndef NSG_THREADS_H
#define NSG_THREADS_H

#include "core/common.h"

#define NSG_MAX_THREADS 256

typedef struct {
    size_t threads;    /* 1 to NSG_MAX_THREADS */
    int (*poll)(void); /* NULL, or called now and then on the caller's thread; nonzero cancels */
    double next_poll;  /* start it at 0 */
} nsg_context;

/* worker < threads, and no two running tasks of one call share it: use it to pick scratch. */
typedef void (*nsg_task)(void *arg, size_t task, size_t worker);

/* Run tasks 0 ... n_tasks - 1 in any order. For results that do not depend on the thread count,
 * size the tasks by the data alone and add their partial sums in task order. While another call
 * holds the pool, the caller runs all its tasks itself. */
nsg_status nsg_parallel(nsg_context *context, size_t n_tasks, nsg_task task, void *arg);

#endif
