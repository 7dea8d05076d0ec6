#include "core/sums.h"

/* The tasks cannot depend on the thread count, so there are enough for a large machine ... */
#define MOST_TASKS 256
/* ... unless their partial sums would take more than 16 MiB. */
#define MOST_PARTIALS ((size_t)1 << 21)
/* Rows are multiplied in pieces of 8 KiB, which stay in cache for all their pairs. */
#define CHUNK 1024

void nsg_add_partials(const double *partial, size_t n_tasks, size_t width, double *out)
{
    for (size_t i = 0; i < width; i++)
        out[i] = 0;
    for (size_t task = 0; task < n_tasks; task++)
        for (size_t i = 0; i < width; i++)
            out[i] += partial[task * width + i];
}

size_t nsg_count_tasks(size_t n, size_t least_per_task, size_t width)
{
    const size_t most = nsg_min(MOST_TASKS, MOST_PARTIALS / nsg_max(width, 1));
    return nsg_max(1, nsg_min(most, n / least_per_task));
}

typedef struct {
    const double *a, *b;
    size_t n_a, n_b, n, n_tasks;
    double *partial;
} gram_job;

NSG_HOT static void gram_task(void *arg, size_t task, size_t worker)
{
    (void)worker;
    const gram_job *g = arg;
    double *out = g->partial + task * g->n_a * g->n_b;
    const size_t end = g->n * (task + 1) / g->n_tasks;
    for (size_t start = g->n * task / g->n_tasks; start < end; start += CHUNK)
        for (size_t i = 0; i < g->n_a; i++)
            for (size_t j = 0; j < g->n_b; j++)
                out[i * g->n_b + j] += nsg_dot(g->a + i * g->n + start, g->b + j * g->n + start,
                                               nsg_min(CHUNK, end - start));
}

nsg_status nsg_gram(nsg_context *context, const double *a, size_t n_a, const double *b, size_t n_b,
                    size_t n, double *out)
{
    gram_job g = {a, b, n_a, n_b, n, nsg_count_tasks(n, 4 * CHUNK, n_a * n_b), NULL};
    g.partial = calloc(g.n_tasks * n_a * n_b, sizeof(double));
    if (!g.partial)
        return NSG_NO_MEMORY;
    const nsg_status status = nsg_parallel(context, g.n_tasks, gram_task, &g);
    nsg_add_partials(g.partial, g.n_tasks, n_a * n_b, out);
    free(g.partial);
    return status;
}

typedef struct {
    const nsg_v4 *panels;
    const double *by;
    size_t n_panels, n, n_tasks;
    double *out;
} panel_job;

NSG_HOT static void mix_task(void *arg, size_t task, size_t worker)
{
    (void)worker;
    const panel_job *j = arg;
    for (size_t i = j->n * task / j->n_tasks, end = j->n * (task + 1) / j->n_tasks; i < end; i++) {
        nsg_v4 sum = {0};
        for (size_t p = 0; p < j->n_panels; p++)
            sum += j->panels[p * j->n + i] * ((const nsg_v4 *)j->by)[p];
        j->out[i] = (sum[0] + sum[1]) + (sum[2] + sum[3]);
    }
}

nsg_status nsg_mix_panels(nsg_context *context, const double *panels, size_t n_panels, size_t n,
                          const double *mix, double *out)
{
    panel_job j = {(const nsg_v4 *)panels, mix, n_panels, n, nsg_count_tasks(n, 4 * CHUNK, 1), out};
    return nsg_parallel(context, j.n_tasks, mix_task, &j);
}

NSG_HOT static void dot_task(void *arg, size_t task, size_t worker)
{
    (void)worker;
    const panel_job *j = arg;
    const size_t start = j->n * task / j->n_tasks, end = j->n * (task + 1) / j->n_tasks;
    for (size_t p = 0; p < j->n_panels; p++) {
        nsg_v4 sum = {0};
        for (size_t i = start; i < end; i++)
            sum += j->panels[p * j->n + i] * j->by[i];
        ((nsg_v4 *)j->out)[task * j->n_panels + p] = sum;
    }
}

nsg_status nsg_dot_panels(nsg_context *context, const double *panels, size_t n_panels, size_t n,
                          const double *x, double *out)
{
    const size_t width = n_panels * NSG_LANES, n_tasks = nsg_count_tasks(n, 4 * CHUNK, width);
    panel_job j = {(const nsg_v4 *)panels, x, n_panels, n, n_tasks,
                   malloc(n_tasks * width * sizeof(double))};
    if (!j.out)
        return NSG_NO_MEMORY;
    const nsg_status status = nsg_parallel(context, n_tasks, dot_task, &j);
    if (status == NSG_OK)
        nsg_add_partials(j.out, n_tasks, width, out);
    free(j.out);
    return status;
}

typedef struct {
    const nsg_separable *terms;
    const double *weights;
    const int32_t *rows, *columns;
    size_t n_sums, n;
    double *out;
} separable_job;

NSG_HOT static void separable_task(void *arg, size_t task, size_t worker)
{
    (void)worker;
    const separable_job *j = arg;
    const size_t count = j->terms->n_terms, stride = j->terms->stride;
    double products[NSG_MOST_TERMS];
    for (size_t i = task * CHUNK; i < nsg_min(j->n, (task + 1) * CHUNK); i++) {
        const double *a = j->terms->by_row + (size_t)j->rows[i] * stride;
        const double *b = j->terms->by_column + (size_t)j->columns[i] * stride;
        for (size_t t = 0; t < count; t++)
            products[t] = a[t] * b[t];
        for (size_t k = 0; k < j->n_sums; k++)
            j->out[k * j->n + i] = nsg_dot(products, j->weights + k * count, count);
    }
}

nsg_status nsg_sum_separable(nsg_context *context, const nsg_separable *terms, const double *weights,
                             size_t n_sums, const int32_t *rows, const int32_t *columns, size_t n,
                             double *out)
{
    separable_job j = {terms, weights, rows, columns, n_sums, n, out};
    return nsg_parallel(context, nsg_ceil_div(n, CHUNK), separable_task, &j);
}
