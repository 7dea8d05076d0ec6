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

/* Odd counts of cache lines keep the blocks, and the buffers, out of one cache set. */
static size_t block_stride(const nsg_convolution *c) { return (n_frequencies(c) | 1) * BLOCK; }
static size_t half_size(const nsg_convolution *c) { return 2 * n_blocks(c) * block_stride(c); }

/* Each worker has three buffers, each for the two lines of one transform. */
static size_t buffer_size(const nsg_convolution *c)
{
    return nsg_padded(4 * nsg_max(c->m1, c->m2)) + 72;
}

static pair *buffer(const job *j, size_t worker, size_t which)
{
    return (pair *)(j->lines + (3 * worker + which) * buffer_size(j->c));
}

size_t nsg_convolution_scratch(const nsg_convolution *c, size_t inputs, size_t threads)
{
    return inputs * half_size(c) + 3 * threads * buffer_size(c);
}

/* A line's points are `step` apart, and the second line starts here. */
NSG_INLINE size_t second_line(size_t step, size_t length) { return step == 1 ? length : 1; }

NSG_INLINE void clear_tails(pair *lines, size_t step, size_t from, size_t length)
{
    memset(lines + from * step, 0, (length - from) * step * sizeof(pair));
    if (step == 1)
        memset(lines + length + from, 0, (length - from) * sizeof(pair));
}

/* The flat index at which a row of the box starts. Rows past the last repeat it. */
NSG_INLINE size_t row_start(const nsg_convolution *c, size_t row)
{
    return (c->top + nsg_min(row, c->rows - 1)) * c->stride + c->left;
}

NSG_INLINE double masked(int32_t label, int32_t wanted, double value)
{
    const int32_t low = wanted < 0 ? 0 : wanted, high = wanted < 0 ? INT32_MAX : wanted;
    return (label >= low) & (label <= high) ? value : 0.0;
}

/* Two rows of W x, as the real and imaginary parts of one line. */
NSG_INLINE void read_rows(const job *j, size_t row, size_t step, double *restrict to)
{
    const nsg_convolution *c = j->c;
    const size_t a = row_start(c, row), b = row_start(c, row + 1), n = c->columns;
    const double *x = j->x, *weights = c->weights;
    const int32_t *labels = c->labels, label = c->label;
    if (weights)
        for (size_t i = 0; i < n; i++) {
            to[2 * step * i] = weights[a + i] * x[a + i];
            to[2 * step * i + 1] = weights[b + i] * x[b + i];
        }
    else
        for (size_t i = 0; i < n; i++) {
            to[2 * step * i] = masked(labels[a + i], label, x[a + i]);
            to[2 * step * i + 1] = masked(labels[b + i], label, x[b + i]);
        }
}

NSG_INLINE void write_row(const job *j, size_t row, size_t step, const double *restrict from,
                          bool add)
{
    const nsg_convolution *c = j->c;
    const size_t start = row_start(c, row), n = c->columns;
    const int32_t *labels = c->labels + start, label = c->label;
    const double *weights = c->weights;
    double *restrict out = j->out + start;
    if (weights)
        for (size_t i = 0; i < n; i++)
            out[i] = (add ? out[i] : -0.0) + weights[start + i] * from[2 * step * i];
    else
        for (size_t i = 0; i < n; i++)
            out[i] = (add ? out[i] : -0.0) + masked(labels[i], label, from[2 * step * i]);
}

NSG_INLINE void transform_block(const job *j, size_t block, size_t worker, size_t step)
{
    const nsg_convolution *c = j->c;
    const size_t m = c->m2, second = second_line(step, m);
    pair *lines = buffer(j, worker, 0), *waves = buffer(j, worker, 1);
    clear_tails(lines, step, c->columns, m);
    for (size_t r = 0; r < BLOCK && block * BLOCK + r < c->rows; r += 4) {
        read_rows(j, block * BLOCK + r, step, (double *)lines);
        read_rows(j, block * BLOCK + r + 2, step, (double *)(lines + second));
        c->along_rows.execute(c->along_rows.forward, lines, waves);
        /* Each row's spectrum is Hermitian, which tells the two in a line apart. */
        pair *to = j->half + block * block_stride(c) + r;
        for (size_t v = 0; v <= m / 2; v++, to += BLOCK)
            for (size_t line = 0; line < 2; line++) {
                const pair z = waves[line * second + v * step] * 0.5;
                const pair w = waves[line * second + (v ? m - v : 0) * step] * (pair){0.5, -0.5};
                const pair d = (z - w) * (pair){-1, 1};
                to[2 * line] = z + w;
                to[2 * line + 1] = (pair){d[1], d[0]};
            }
    }
}

NSG_INLINE void restore_block(const job *j, size_t block, size_t worker, size_t step)
{
    const nsg_convolution *c = j->c;
    const size_t m = c->m2, second = second_line(step, m);
    pair *lines = buffer(j, worker, 0), *waves = buffer(j, worker, 1);
    for (size_t r = 0; r < BLOCK && block * BLOCK + r < c->rows; r += 4) {
        const pair *from = j->half + block * block_stride(c) + r;
        for (size_t v = 0; v <= m / 2; v++, from += BLOCK)
            for (size_t line = 0; line < 2; line++) {
                const pair a = from[2 * line], b = from[2 * line + 1];
                const pair turned = (pair){b[1], b[0]} * (pair){-1, 1};
                waves[line * second + (v ? m - v : 0) * step] = (a - turned) * (pair){1, -1};
                waves[line * second + v * step] = a + turned;
            }
        c->along_rows.execute(c->along_rows.backward, waves, lines);
        for (size_t k = 0, row = block * BLOCK + r; k < 4 && row < c->rows; k++, row++) {
            const double *part = (const double *)(lines + k / 2 * second) + k % 2;
            if (j->add)
                write_row(j, row, step, part, true);
            else
                write_row(j, row, step, part, false);
        }
    }
}

/* Column v, and the next if there is one. */
NSG_INLINE size_t next_column(const nsg_convolution *c, size_t v)
{
    return v + 1 < n_frequencies(c);
}

/* Transform two columns of `half` into `waves`, by way of `lines`. */
NSG_INLINE void transform_columns(const nsg_convolution *c, const pair *half, size_t v, size_t step,
                                  pair *restrict lines, pair *waves)
{
    const size_t stride = block_stride(c), second = second_line(step, c->m1);
    const size_t next = next_column(c, v) * BLOCK, whole = c->rows / BLOCK;
    const size_t ahead = v + 3 < n_frequencies(c) ? 2 * BLOCK : 0;
    const pair *from = half + v * BLOCK;
    pair *to = lines;
    for (size_t b = 0; b < whole; b++, from += stride, to += BLOCK * step) {
        for (size_t k = 0; k < 2 * BLOCK; k += BLOCK / 2)
            __builtin_prefetch(from + ahead + k, 1, 2);
        for (size_t r = 0; r < BLOCK; r++)
            to[r * step] = from[r];
        for (size_t r = 0; r < BLOCK; r++)
            to[second + r * step] = from[next + r];
    }
    for (size_t r = 0; r < c->rows % BLOCK; r++) {
        to[r * step] = from[r];
        to[second + r * step] = from[next + r];
    }
    clear_tails(lines, step, c->rows, c->m1);
    c->along_columns.execute(c->along_columns.forward, lines, waves);
}

NSG_INLINE void store_column(const nsg_convolution *c, const pair *restrict from, size_t step,
                             pair *restrict to)
{
    const size_t stride = block_stride(c), rest = c->rows % BLOCK;
    for (size_t b = 0; b < c->rows / BLOCK; b++, to += stride, from += BLOCK * step)
        for (size_t r = 0; r < BLOCK; r++)
            to[r] = from[r * step];
    for (size_t r = 0; rest && r < BLOCK; r++)
        to[r] = r < rest ? from[r * step] : (pair){0};
}

NSG_INLINE void multiply_columns(const job *j, size_t task, size_t worker, size_t step)
{
    const nsg_convolution *c = j->c;
    const size_t m = c->m1, second = second_line(step, m);
    const size_t end = nsg_min(n_frequencies(c), (task + 1) * COLUMNS_PER_TASK);
    pair *lines = buffer(j, worker, 0), *waves = buffer(j, worker, 1);
    for (size_t v = task * COLUMNS_PER_TASK; v < end; v += 2) {
        transform_columns(c, j->half, v, step, lines, waves);
        const double *f = c->spectrum + v * m, *g = f + next_column(c, v) * m;
        double *restrict parts = (double *)waves;
        if (step == 1)
            for (size_t u = 0; u < (1 + next_column(c, v)) * m; u++) {
                parts[2 * u] *= f[u];
                parts[2 * u + 1] *= f[u];
            }
        else
            for (size_t u = 0; u < m; u++)
                ((nsg_v4 *)parts)[u] *= (nsg_v4){f[u], f[u], g[u], g[u]};
        c->along_columns.execute(c->along_columns.backward, parts, lines);
        for (size_t line = 0; line <= next_column(c, v); line++)
            store_column(c, lines + line * second, step, j->half + (v + line) * BLOCK);
    }
}

NSG_INLINE void contract_columns(const job *j, size_t task, size_t worker, size_t step)
{
    const nsg_convolution *c = j->c;
    const size_t m = c->m1, end = nsg_min(n_frequencies(c), (task + 1) * COLUMNS_PER_TASK);
    pair *lines = buffer(j, worker, 0), *left = buffer(j, worker, 1), *right = buffer(j, worker, 2);
    for (size_t v = task * COLUMNS_PER_TASK; v < end; v++) {
        if (v % 2 == 0) {
            transform_columns(c, j->half, v, step, lines, left);
            transform_columns(c, j->other_half, v, step, lines, right);
        }
        const double *a = (const double *)(left + v % 2 * second_line(step, m));
        const double *b = (const double *)(right + v % 2 * second_line(step, m));
        double *cross = (double *)lines;
        for (size_t u = 0, k = 0; u < m; u++, k += 2 * step)
            cross[u] = a[k] * b[k] + a[k + 1] * b[k + 1];
        const double copies = v == 0 || 2 * v == c->m2 ? 1 : 2;
        for (size_t i = 0; i < j->n_spectra; i++) {
            const double *spectrum = c->spectrum + (i * n_frequencies(c) + v) * m;
            j->partial[task * j->n_spectra + i] += copies * nsg_dot(cross, spectrum, m);
        }
    }
}

/* A task that runs `stage` with a constant step, so that its loops are compiled for each. */
#define STAGE(name, stage, plans)                                   \
    NSG_HOT static void name(void *arg, size_t task, size_t worker) \
    {                                                               \
        const job *j = arg;                                         \
        if (j->c->plans.interleaved)                                \
            stage(j, task, worker, 2);                              \
        else                                                        \
            stage(j, task, worker, 1);                              \
    }

STAGE(rows_forward, transform_block, along_rows)
STAGE(rows_backward, restore_block, along_rows)
STAGE(columns_multiply, multiply_columns, along_columns)
STAGE(columns_contract, contract_columns, along_columns)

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
