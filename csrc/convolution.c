#include "convolution.h"

#include <string.h>

#include "sums.h"

/* Transformed rows are stored as [block of rows][frequency][row in block], so that the row stages
 * stream through memory and the column stage moves whole cache lines. */
#define BLOCK 8
#define COLUMNS_PER_TASK 16

typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));

typedef struct {
    const nsg_convolution *c;
    const double *x;
    double *out;
    bool add;
    pair *half, *other_half;
    double *lines;
    size_t n_spectra;
    double *partial;
} job;

static size_t n_frequencies(const nsg_convolution *c) { return c->m2 / 2 + 1; }
static size_t n_blocks(const nsg_convolution *c) { return nsg_ceil_div(c->rows, BLOCK); }
static size_t n_column_tasks(const nsg_convolution *c)
{
    return nsg_ceil_div(n_frequencies(c), COLUMNS_PER_TASK);
}

/* Odd counts of cache lines keep the blocks, and the rows of one block, out of one cache set. */
static size_t block_stride(const nsg_convolution *c) { return (n_frequencies(c) | 1) * BLOCK; }
static size_t row_stride(const nsg_convolution *c) { return nsg_padded(2 * n_frequencies(c)) | 8; }
static size_t column_stride(const nsg_convolution *c) { return nsg_padded(2 * c->m1) + 40; }
static size_t half_size(const nsg_convolution *c) { return 2 * n_blocks(c) * block_stride(c); }

static size_t lines_size(const nsg_convolution *c)
{
    return nsg_max((BLOCK + 1) * row_stride(c), 3 * column_stride(c));
}

size_t nsg_convolution_scratch(const nsg_convolution *c, size_t inputs, size_t threads)
{
    return inputs * half_size(c) + threads * lines_size(c);
}

NSG_INLINE void run(const nsg_plan *plan, void *in, void *out)
{
    plan->execute(plan->plan, in, out);
}

/* to = W from, or to += W from, along one row of the box. */
NSG_INLINE void mask_row(const nsg_convolution *c, size_t start, const double *restrict from,
                         double *restrict to, bool add)
{
    const int32_t *labels = c->labels + start, label = c->label;
    const size_t n = c->columns;
    if (c->weights) {
        const double *weights = c->weights + start;
        for (size_t i = 0; i < n; i++)
            to[i] = add ? to[i] + weights[i] * from[i] : weights[i] * from[i];
    } else {
        const int32_t low = label < 0 ? 0 : label, high = label < 0 ? INT32_MAX : label;
        for (size_t i = 0; i < n; i++) {
            const double value = from[i];
            const double kept = (labels[i] >= low) & (labels[i] <= high) ? value : 0.0;
            to[i] = add ? to[i] + kept : kept;
        }
    }
}

NSG_HOT static void rows_forward(void *arg, size_t block, size_t worker)
{
    const job *j = arg;
    const nsg_convolution *c = j->c;
    const size_t stride = row_stride(c), rows = nsg_min(BLOCK, c->rows - block * BLOCK);
    double *line = j->lines + worker * lines_size(c), *spectra = line + stride;

    memset(line + c->columns, 0, (c->m2 - c->columns) * sizeof(double));
    for (size_t r = 0; r < rows; r++) {
        const size_t start = (c->top + block * BLOCK + r) * c->stride + c->left;
        mask_row(c, start, j->x + start, line, false);
        run(&c->row_forward, line, spectra + r * stride);
    }
    memset(spectra + rows * stride, 0, (BLOCK - rows) * stride * sizeof(double));
    pair *to = j->half + block * block_stride(c);
    for (size_t v = 0, n = n_frequencies(c); v < n; v++)
        for (size_t r = 0; r < BLOCK; r++)
            to[v * BLOCK + r] = ((const pair *)(spectra + r * stride))[v];
}

NSG_HOT static void rows_backward(void *arg, size_t block, size_t worker)
{
    const job *j = arg;
    const nsg_convolution *c = j->c;
    const size_t stride = row_stride(c), rows = nsg_min(BLOCK, c->rows - block * BLOCK);
    double *line = j->lines + worker * lines_size(c), *spectra = line + stride;

    const pair *from = j->half + block * block_stride(c);
    for (size_t v = 0, n = n_frequencies(c); v < n; v++)
        for (size_t r = 0; r < BLOCK; r++)
            ((pair *)(spectra + r * stride))[v] = from[v * BLOCK + r];
    for (size_t r = 0; r < rows; r++) {
        const size_t start = (c->top + block * BLOCK + r) * c->stride + c->left;
        run(&c->row_backward, spectra + r * stride, line);
        if (j->add)
            mask_row(c, start, line, j->out + start, true);
        else
            mask_row(c, start, line, j->out + start, false);
    }
}

/* Transform column v of `half` into `to`, by way of `line`. */
NSG_INLINE void column_forward(const nsg_convolution *c, const pair *half, size_t v, pair *line,
                               pair *to)
{
    const size_t stride = block_stride(c), ahead = v + 1 < n_frequencies(c) ? BLOCK : 0;
    const pair *from = half + v * BLOCK;
    for (size_t b = 0, n = n_blocks(c); b < n; b++, from += stride) {
        __builtin_prefetch(from + ahead, 1, 2);
        __builtin_prefetch(from + ahead + BLOCK / 2, 1, 2);
        memcpy(line + b * BLOCK, from, BLOCK * sizeof(pair));
    }
    memset(line + c->rows, 0, (c->m1 - c->rows) * sizeof(pair));
    run(&c->column_forward, line, to);
}

NSG_HOT static void columns_multiply(void *arg, size_t task, size_t worker)
{
    const job *j = arg;
    const nsg_convolution *c = j->c;
    double *lines = j->lines + worker * lines_size(c);
    pair *line = (pair *)lines;
    double *restrict wave = lines + column_stride(c);
    const size_t end = nsg_min(n_frequencies(c), (task + 1) * COLUMNS_PER_TASK);

    for (size_t v = task * COLUMNS_PER_TASK; v < end; v++) {
        column_forward(c, j->half, v, line, (pair *)wave);
        const double *restrict spectrum = c->spectrum + v * c->m1;
        for (size_t u = 0, n = c->m1; u < n; u++) {
            wave[2 * u] *= spectrum[u];
            wave[2 * u + 1] *= spectrum[u];
        }
        run(&c->column_backward, wave, line);
        pair *to = j->half + v * BLOCK;
        for (size_t b = 0, n = n_blocks(c), stride = block_stride(c); b < n; b++, to += stride)
            memcpy(to, line + b * BLOCK, BLOCK * sizeof(pair));
    }
}

NSG_HOT static void columns_contract(void *arg, size_t task, size_t worker)
{
    const job *j = arg;
    const nsg_convolution *c = j->c;
    double *line = j->lines + worker * lines_size(c);
    double *a = line + column_stride(c), *b = a + column_stride(c);
    const size_t end = nsg_min(n_frequencies(c), (task + 1) * COLUMNS_PER_TASK);

    for (size_t v = task * COLUMNS_PER_TASK; v < end; v++) {
        column_forward(c, j->half, v, (pair *)line, (pair *)a);
        column_forward(c, j->other_half, v, (pair *)line, (pair *)b);
        for (size_t u = 0, n = c->m1; u < n; u++)
            line[u] = a[2 * u] * b[2 * u] + a[2 * u + 1] * b[2 * u + 1];
        const double copies = v == 0 || 2 * v == c->m2 ? 1 : 2;
        for (size_t i = 0; i < j->n_spectra; i++) {
            const double *spectrum = c->spectrum + (i * n_frequencies(c) + v) * c->m1;
            j->partial[task * j->n_spectra + i] += copies * nsg_dot(line, spectrum, c->m1);
        }
    }
}

nsg_status nsg_convolve(nsg_context *context, const nsg_convolution *c, const double *x,
                        double *out, bool add, double *scratch)
{
    job j = {.c = c, .x = x, .out = out, .add = add, .half = (pair *)scratch,
             .lines = scratch + half_size(c)};
    NSG_TRY(nsg_parallel(context, n_blocks(c), rows_forward, &j));
    NSG_TRY(nsg_parallel(context, n_column_tasks(c), columns_multiply, &j));
    return nsg_parallel(context, n_blocks(c), rows_backward, &j);
}

nsg_status nsg_bilinear(nsg_context *context, const nsg_convolution *c, size_t n_spectra,
                        const double *a, const double *b, double *out, double *scratch)
{
    job j = {.c = c, .x = b, .half = (pair *)(scratch + half_size(c)),
             .lines = scratch + 2 * half_size(c), .n_spectra = n_spectra};
    NSG_TRY(nsg_parallel(context, n_blocks(c), rows_forward, &j));
    j.x = a;
    j.other_half = j.half;
    j.half = (pair *)scratch;
    NSG_TRY(nsg_parallel(context, n_blocks(c), rows_forward, &j));

    j.partial = calloc(n_column_tasks(c) * n_spectra, sizeof(double));
    if (!j.partial)
        return NSG_NO_MEMORY;
    const nsg_status status = nsg_parallel(context, n_column_tasks(c), columns_contract, &j);
    nsg_add_partials(j.partial, n_column_tasks(c), n_spectra, out);
    free(j.partial);
    return status;
}
