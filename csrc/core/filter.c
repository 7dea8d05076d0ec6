#include "core/filter.h"

#include <string.h>

/* Lines to a task. They are copied side by side, so that each lane of a vector follows one line. */
#define VECTORS 4
#define LINES (VECTORS * NSG_LANES)

typedef struct {
    nsg_v4 v[VECTORS];
} section; /* of the lines, at one place along them */

typedef struct {
    const nsg_filter *filter;
    const double *from;
    double *to;
    size_t n_lines, length, line_step, step; /* cells between lines, and along one */
    section *scratch;
    size_t padded; /* the length with a radius at each end, and one section more */
} job;

NSG_INLINE void reflect(section *line, size_t length, size_t radius)
{
    /* A radius beyond the length goes on to mirror what has been mirrored already. */
    for (size_t i = 0; i < radius; i++) {
        *(line - 1 - i) = line[i];
        line[length + i] = *(line + length - 1 - i);
    }
}

NSG_INLINE void correlate(const section *line, size_t length, const nsg_filter *f, section *out)
{
    for (size_t i = 0; i < length; i++) {
        const section *window = line + i - f->radius;
        nsg_v4 sums[VECTORS] = {{0}};
        for (size_t k = 0; k <= 2 * f->radius; k++)
            for (size_t v = 0; v < VECTORS; v++)
                sums[v] += f->taps[k] * window[k].v[v];
        for (size_t v = 0; v < VECTORS; v++)
            out[i].v[v] = sums[v];
    }
}

NSG_INLINE void average(const section *line, size_t length, size_t radius, section *out)
{
    const section *window = line - radius;
    const double share = 1 / (2 * (double)radius + 1);
    nsg_v4 sums[VECTORS] = {{0}};
    for (size_t k = 0; k < 2 * radius; k++)
        for (size_t v = 0; v < VECTORS; v++)
            sums[v] += window[k].v[v];
    for (size_t i = 0; i < length; i++)
        for (size_t v = 0; v < VECTORS; v++) {
            sums[v] += window[i + 2 * radius].v[v];
            out[i].v[v] = share * sums[v];
            sums[v] -= window[i].v[v];
        }
}

NSG_HOT static void filter_task(void *arg, size_t task, size_t worker)
{
    const job *j = arg;
    const size_t radius = j->filter->radius, count = nsg_min(LINES, j->n_lines - task * LINES);
    const double *from = j->from + task * LINES * j->line_step;
    double *to = j->to + task * LINES * j->line_step;
    const int side_by_side = j->line_step == 1 && count == LINES;
    section *line = j->scratch + 2 * worker * j->padded + radius, *out = line + j->padded;

    for (size_t i = 0; i < j->length; i++)
        if (side_by_side)
            memcpy(line + i, from + i * j->step, sizeof(section));
        else
            for (size_t k = 0; k < LINES; k++)
                ((double *)(line + i))[k] = from[nsg_min(k, count - 1) * j->line_step + i * j->step];
    for (int pass = j->filter->taps ? 1 : 3; pass > 0; pass--) {
        reflect(line, j->length, radius);
        if (j->filter->taps)
            correlate(line, j->length, j->filter, out);
        else
            average(line, j->length, radius, out);
        section *const filtered = out;
        out = line;
        line = filtered;
    }
    if (side_by_side)
        for (size_t i = 0; i < j->length; i++)
            memcpy(to + i * j->step, line + i, sizeof(section));
    else
        for (size_t k = 0; k < count; k++)
            for (size_t i = 0; i < j->length; i++)
                to[k * j->line_step + i * j->step] = ((const double *)(line + i))[k];
}

static nsg_status filter_lines(nsg_context *context, job j)
{
    j.padded = j.length + 2 * j.filter->radius + 1;
    j.scratch = aligned_alloc(64, 2 * context->threads * j.padded * sizeof(section));
    if (!j.scratch)
        return NSG_NO_MEMORY;
    const nsg_status status = nsg_parallel(context, nsg_ceil_div(j.n_lines, LINES), filter_task, &j);
    free(j.scratch);
    return status;
}

nsg_status nsg_filter_grid(nsg_context *context, const double *grid, size_t rows, size_t columns,
                           const nsg_filter *down, const nsg_filter *across, double *out)
{
    NSG_TRY(filter_lines(context, (job){across, grid, out, rows, columns, columns, 1, NULL, 0}));
    return filter_lines(context, (job){down, out, out, columns, rows, 1, columns, NULL, 0});
}
