/* Long sums in a fixed order, so that the thread count changes no bit. */
#ifndef NSG_SUMS_H
#define NSG_SUMS_H

#include "core/threads.h"

NSG_INLINE double nsg_dot(const double *a, const double *b, size_t n)
{
    nsg_v4 sums[4] = {{0}};
    size_t i = 0;
    for (; i + 16 <= n; i += 16)
        for (size_t k = 0; k < 4; k++)
            sums[k] += ((const nsg_v4 *)(a + i))[k] * ((const nsg_v4 *)(b + i))[k];
    const nsg_v4 lanes = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    double sum = (lanes[0] + lanes[1]) + (lanes[2] + lanes[3]);
    for (; i < n; i++)
        sum += a[i] * b[i];
    return sum;
}

/* out[i] = the sum over tasks of partial[task][i]. */
void nsg_add_partials(const double *partial, size_t n_tasks, size_t width, double *out);

/* How many tasks to cut n items into, when each task keeps `width` partial sums. */
size_t nsg_count_tasks(size_t n, size_t least_per_task, size_t width);

/* out[i][j] = a[i] . b[j], for rows of length n. */
nsg_status nsg_gram(nsg_context *context, const double *a, size_t n_a, const double *b, size_t n_b,
                    size_t n, double *out);

/* For panels [n_panels][n][NSG_LANES]: out[i] = the sum of mix[panel][lane] panels[panel][i][lane]. */
nsg_status nsg_mix_panels(nsg_context *context, const double *panels, size_t n_panels, size_t n,
                          const double *mix, double *out);

/* Its transpose: out[panel][lane] = the sum of x[i] panels[panel][i][lane]. */
nsg_status nsg_dot_panels(nsg_context *context, const double *panels, size_t n_panels, size_t n,
                          const double *x, double *out);

#define NSG_MOST_TERMS 512

/* A sum of separable functions, each a table over rows times a table over columns. */
typedef struct {
    size_t n_terms, stride; /* a row of each table has `stride` entries, and the first are used */
    const double *by_row, *by_column;
} nsg_separable;

/* out[k][i] = the sum over t of weights[k][t] by_row[rows[i]][t] by_column[columns[i]][t]. */
nsg_status nsg_sum_separable(nsg_context *context, const nsg_separable *terms, const double *weights,
                             size_t n_sums, const int32_t *rows, const int32_t *columns, size_t n,
                             double *out);

#endif
