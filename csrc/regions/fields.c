#include "regions/fields.h"

#include <math.h>
#include <string.h>

#include "regions/lanes.h"

#define BAND 64 /* rows to a task */
#define RUN 32  /* columns whose sums stay in registers */

typedef struct {
    nsg_extent shape;
    const float *fields, *costs;
    float *out, *scratch; /* [worker][stride] */
    size_t stride, radius;
    const float *taps, *down, *across; /* [2 radius + 1], and a factor for each row and column */
    float power;
} Job;

static nsg_status run(nsg_context *context, nsg_task task, Job job)
{
    if (!(job.scratch = calloc(context->threads * job.stride, sizeof(float))))
        return NSG_NO_MEMORY;
    const nsg_status status =
        nsg_parallel(context, job.shape.count * nsg_ceil_div(job.shape.rows, BAND), task, &job);
    free(job.scratch);
    return status;
}

/* out[j] is the sum over t of taps[t] * from[j + t * step]. */
NSG_INLINE void combine(const float *taps, size_t count, const float *from, size_t step, size_t n,
                        float *out)
{
    for (size_t j = 0; n < RUN && j < n; j++) {
        float sum = 0;
        for (size_t t = 0; t < count; t++)
            sum += taps[t] * from[j + t * step];
        out[j] = sum;
    }
    for (size_t next = 0; n >= RUN && next < n; next += RUN) {
        const size_t j = nsg_min(next, n - RUN);
        Lanes sums[RUN / NSG_WIDE] = {{0}};
        for (size_t t = 0; t < count; t++)
            for (size_t v = 0; v < RUN / NSG_WIDE; v++)
                sums[v] += taps[t] * AT(from + j + t * step + v * NSG_WIDE);
        for (size_t v = 0; v < RUN / NSG_WIDE; v++)
            AT(out + j + v * NSG_WIDE) = sums[v];
    }
}

NSG_HOT static void blur_task(void *arg, size_t task, size_t worker)
{
    const Job *job = arg;
    const size_t rows = job->shape.rows, columns = job->shape.columns, radius = job->radius;
    const size_t field = task % job->shape.count * rows * columns, first = task / job->shape.count * BAND;
    float *line = job->scratch + worker * job->stride;
    for (size_t i = first; i < nsg_min(first + BAND, rows); i++) {
        const size_t top = i - nsg_min(i, radius), end = nsg_min(i + radius + 1, rows);
        float *out = job->out + field + i * columns;
        combine(job->taps + radius - (i - top), end - top, job->fields + field + top * columns,
                columns, columns, line + radius);
        combine(job->taps, 2 * radius + 1, line, 1, columns, out);
        for (size_t j = 0; j < columns; j++)
            out[j] *= job->down[i] * job->across[j];
    }
}

static void normalise(const float *taps, size_t radius, size_t n, int average, float *factors)
{
    double whole = 0;
    for (size_t t = 0; t <= 2 * radius; t++)
        whole += taps[t];
    for (size_t i = 0; i < n; i++) {
        double sum = whole;
        for (size_t t = nsg_min(i, n - 1 - i) + 1; average && t <= radius; t++)
            sum -= taps[radius + t] * (float)((t > i) + (t > n - 1 - i));
        factors[i] = (float)(1 / sum);
    }
}

nsg_status nsg_blur(nsg_context *context, nsg_extent shape, const float *fields, double sigma,
                    int average, float *out)
{
    const size_t radius = (size_t)(3 * sigma + 0.5);
    float *taps = malloc((2 * radius + 1 + shape.rows + shape.columns) * sizeof(float));
    if (!taps)
        return NSG_NO_MEMORY;
    float *down = taps + 2 * radius + 1, *across = down + shape.rows;
    for (size_t t = 0; t <= radius; t++)
        taps[radius - t] = taps[radius + t] = (float)exp(-0.5 * ((double)t / sigma) * ((double)t / sigma));
    normalise(taps, radius, shape.rows, average, down);
    normalise(taps, radius, shape.columns, average, across);
    const nsg_status status = run(context, blur_task,
        (Job){shape, fields, NULL, out, NULL, shape.columns + 2 * radius + RUN, radius, taps, down, across, 0});
    free(taps);
    return status;
}

NSG_INLINE float lesser(float a, float b) { return a < b ? a : b; }
NSG_INLINE float greater(float a, float b) { return a > b ? a : b; }

NSG_HOT void nsg_erode(nsg_extent shape, const float *fields, float *restrict out)
{
    const size_t n = shape.columns, last = n - 1;
    for (size_t line = 0; line < shape.count * shape.rows; line++, out += n) {
        const size_t i = line % shape.rows;
        const float *b = fields + line * n, *a = i ? b - n : b, *c = i + 1 < shape.rows ? b + n : b;
#define DOWN(j) lesser(lesser(a[j], b[j]), c[j])
        for (size_t j = 1; j < last; j++)
            out[j] = lesser(lesser(DOWN(j - 1), DOWN(j)), DOWN(j + 1));
        out[0] = lesser(DOWN(0), DOWN(last > 0));
        out[last] = lesser(DOWN(last), DOWN(last - (last > 0)));
    }
}

NSG_HOT static void facing_task(void *arg, size_t task, size_t worker)
{
    const Job *job = arg;
    const size_t rows = job->shape.rows, n = job->shape.columns, cells = rows * n;
    const size_t field = task % job->shape.count * cells, first = task / job->shape.count * BAND;
    float *odds = job->scratch + worker * job->stride; /* a ring of three rows, continued by a cell */
    const float power = job->power;
    for (size_t next = first; next < nsg_min(first + BAND, rows) + 2; next++) {
        const float *guide = job->fields + field + (next ? nsg_min(next - 1, rows - 1) : 0) * n;
        float *below = odds + next % 3 * (n + 2);
        for (size_t j = 0; j < n; j++)
            below[j + 1] = power * quick_log((guide[j] + 1e-3f) / (1.001f - guide[j]));
        below[0] = below[1], below[n + 1] = below[n];
        if (next < first + 2)
            continue;
        const float *above = odds + (next - 2) % 3 * (n + 2);
        const float *costs = job->costs + 4 * field + (next - 2) * n;
        float *restrict out = job->out + field + (next - 2) * n;
        NSG_INDEPENDENT
        for (size_t j = 0; j < n; j++) {
            float most = greater(greater(above[j], above[j + 2]), greater(below[j], below[j + 2]));
            float a = quick_exp(above[j] - most), b = quick_exp(above[j + 2] - most);
            float c = quick_exp(below[j] - most), d = quick_exp(below[j + 2] - most);
            out[j] = (a * costs[j] + b * costs[cells + j] + c * costs[2 * cells + j] +
                      d * costs[3 * cells + j]) / (a + b + c + d);
        }
    }
}

nsg_status nsg_facing_mean(nsg_context *context, nsg_extent shape, const float *costs,
                           const float *guide, double power, float *out)
{
    return run(context, facing_task, (Job){.shape = shape, .fields = guide, .costs = costs, .out = out,
                                           .stride = 3 * (shape.columns + 2) + RUN, .power = (float)power});
}
