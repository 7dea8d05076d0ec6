/* The product W C W x by circulant embedding: the box that holds the mask W is laid on a torus of
 * m1 by m2 cells, where the stationary covariance C is diagonal in the Fourier basis. See Chan and
 * Ng (1996), SIAM Review 38, 427-482. The padded torus is never stored. There are three stages:
 *
 *     x, the grid                  half                          out, the grid
 *   +-------------+         m2 / 2 + 1 frequencies             +-------------+
 *   |   +-----+   |   1.      +---+-+--------+        3.       |   +-----+   |
 *   |   | box |   | ------->  |   | |        | rows ------->   |   | box |   |
 *   |   +-----+   |           +---+-+--------+                 |   +-----+   |
 *   +-------------+                | ^                         +-------------+
 *                               2. v |
 *                       lines <--> waves, times the spectrum
 *
 *   1. rows_forward masks the box's rows, pads them to m2 and transforms them into `half`.
 *   2. columns_multiply pads each column of `half` to m1, transforms it, multiplies it by the
 *      spectrum, transforms it back, and stores the box's rows where they were.
 *   3. rows_backward transforms the rows back, and writes the box's columns through the mask.
 *
 * nsg_convolve_folded has a `half` for each region, and its stage 2 is columns_fold. nsg_bilinear
 * has one for each of its two inputs, and ends with columns_contract, which sums their products
 * with each spectrum (Parseval's identity).
 *
 * The scratch memory holds one `half` for each input, then BUFFERS buffers for each worker:
 *
 *   | half 1 | half 2 | ... | worker 0: lines, waves 1, ..., waves 4 | worker 1: ... |
 *
 * A buffer holds two complex lines, which are four real rows or two columns: `lines` in space and
 * `waves` in frequency. The plan decides how the two lie, and `step` says which way it is:
 *
 *   step 1:  a0 a1 a2 ... b0 b1 b2 ...          step 2:  a0 b0 a1 b1 a2 b2 ... */
#include "operator/convolution.h"

#include <string.h>

#include "core/sums.h"

/* Transformed rows are stored as [block of rows][frequency][row in block], so that the row stages
 * stream through memory and the column stage moves whole cache lines. */
#define BLOCK 8
/* Enough to outweigh the handing out of a task. It is even, since columns go in pairs. */
#define COLUMNS_PER_TASK 16
/* Up to this many doubles, the transformed rows stay in cache without prefetching. */
#define CACHED ((size_t)1 << 15)

typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));

typedef struct {
    const nsg_convolution *c;
    const double *x;
    double *out;
    bool add;
    pair *half, *other_half;
    double *lines;
    size_t n_spectra, n_regions;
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

/* Each of a worker's buffers holds the two lines of one transform. */
#define BUFFERS (1 + NSG_MOST_FOLDED)

/* The 72 spare doubles are nine cache lines, an odd count for the same reason. */
static size_t buffer_size(const nsg_convolution *c)
{
    return nsg_padded(4 * nsg_max(c->m1, c->m2)) + 72;
}

static pair *buffer(const job *j, size_t worker, size_t which)
{
    return (pair *)(j->lines + (BUFFERS * worker + which) * buffer_size(j->c));
}

size_t nsg_convolution_scratch(const nsg_convolution *c, size_t inputs, size_t threads)
{
    return inputs * half_size(c) + BUFFERS * threads * buffer_size(c);
}

/* A line's points are `step` apart, and the second line starts here. */
NSG_INLINE size_t second_line(size_t step, size_t length) { return step == 1 ? length : 1; }

/* Point i of both lines, as one vector. */
NSG_INLINE void get_point(nsg_v4 *z, const pair *lines, size_t i, size_t step, size_t length)
{
    if (step == 1)
        *z = (nsg_v4){lines[i][0], lines[i][1], lines[length + i][0], lines[length + i][1]};
    else
        *z = ((const nsg_v4 *)lines)[i];
}

NSG_INLINE void put_point(const nsg_v4 *z, pair *lines, size_t i, size_t step, size_t length)
{
    if (step == 1) {
        lines[i] = (pair){(*z)[0], (*z)[1]};
        lines[length + i] = (pair){(*z)[2], (*z)[3]};
    } else
        ((nsg_v4 *)lines)[i] = *z;
}

/* Zero both lines, but for `count` points from `first` onwards. */
NSG_INLINE void clear_around(pair *lines, size_t step, size_t length, size_t first, size_t count)
{
    for (size_t line = 0; line < 2 / step; line++, lines += length) {
        if (first)
            memset(lines, 0, first * step * sizeof(pair));
        memset(lines + (first + count) * step, 0, (length - first - count) * step * sizeof(pair));
    }
}

/* The flat index at which a row of the box starts. Rows past the last repeat it. */
NSG_INLINE size_t row_start(const nsg_convolution *c, size_t row)
{
    return (c->top + nsg_min(row, c->rows - 1)) * c->stride + c->left;
}

NSG_INLINE double masked(int32_t label, int32_t wanted, double value)
{
    const int32_t low = wanted < 0 ? 0 : wanted, high = wanted < 0 ? INT32_MAX : wanted;
    return ((label >= low) & (label <= high)) ? value : 0.0;
}

/* Two rows of W x, two apart, as the real and imaginary parts of one line. */
NSG_INLINE void read_rows(const job *j, size_t row, size_t step, double *restrict to)
{
    const nsg_convolution *c = j->c;
    const size_t a = row_start(c, row), b = row_start(c, row + 2), n = c->columns;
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
    pair *box = lines + c->across * step;
    clear_around(lines, step, m, c->across, c->columns);
    for (size_t r = 0; r < BLOCK && block * BLOCK + r < c->rows; r += 4) {
        read_rows(j, block * BLOCK + r, step, (double *)box);
        read_rows(j, block * BLOCK + r + 1, step, (double *)(box + second));
        nsg_transform(&c->along_rows, NSG_FORWARD, lines, waves);
        /* Each row's spectrum is Hermitian, which tells the two in a line apart. */
        pair *to = j->half + block * block_stride(c) + r;
        for (size_t v = 0; v <= m / 2; v++, to += BLOCK) {
            nsg_v4 z, w;
            get_point(&z, waves, v, step, m);
            get_point(&w, waves, v ? m - v : 0, step, m);
            z *= 0.5;
            w *= (nsg_v4){0.5, -0.5, 0.5, -0.5};
            const nsg_v4 d = (z - w) * (nsg_v4){-1, 1, -1, 1};
            ((nsg_v4 *)to)[0] = z + w;
            ((nsg_v4 *)to)[1] = (nsg_v4){d[1], d[0], d[3], d[2]};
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
        for (size_t v = 0; v <= m / 2; v++, from += BLOCK) {
            const nsg_v4 a = ((const nsg_v4 *)from)[0], b = ((const nsg_v4 *)from)[1];
            const nsg_v4 turned = (nsg_v4){b[1], b[0], b[3], b[2]} * (nsg_v4){-1, 1, -1, 1};
            const nsg_v4 z = a + turned, w = (a - turned) * (nsg_v4){1, -1, 1, -1};
            put_point(&w, waves, v ? m - v : 0, step, m);
            put_point(&z, waves, v, step, m);
        }
        nsg_transform(&c->along_rows, NSG_BACKWARD, waves, lines);
        for (size_t k = 0, row = block * BLOCK + r; k < 4 && row < c->rows; k++, row++) {
            const double *part = (double *)(lines + c->across * step + k % 2 * second) + k / 2;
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
    const size_t ahead = v + 3 < n_frequencies(c) && half_size(c) > CACHED ? 2 * BLOCK : 0;
    const pair *from = half + v * BLOCK;
    pair *to = lines + c->down * step;
    for (size_t b = 0; b < whole; b++, from += stride, to += BLOCK * step) {
        for (size_t k = 0; ahead && k < 2 * BLOCK; k += BLOCK / 2)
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
    clear_around(lines, step, c->m1, c->down, c->rows);
    nsg_transform(&c->along_columns, NSG_FORWARD, lines, waves);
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

/* Transform two columns back from `waves` into `half`, by way of `lines`. */
NSG_INLINE void restore_columns(const nsg_convolution *c, pair *half, size_t v, size_t step,
                                pair *lines, pair *waves)
{
    nsg_transform(&c->along_columns, NSG_BACKWARD, waves, lines);
    for (size_t line = 0; line <= next_column(c, v); line++)
        store_column(c, lines + c->down * step + line * second_line(step, c->m1), step,
                     half + (v + line) * BLOCK);
}

/* The vectors in two transformed columns. Lines that follow each other have even lengths. */
NSG_INLINE size_t n_vectors(const nsg_convolution *c, size_t v, size_t step)
{
    return step == 1 ? (1 + next_column(c, v)) * c->m1 / 2 : c->m1;
}

/* Multiply vector i of the transformed columns by the spectrum, whose column starts at f. */
NSG_INLINE void weigh(nsg_v4 *z, const double *f, size_t i, size_t step, size_t next)
{
    const double a = f[step == 1 ? 2 * i : i], b = f[step == 1 ? 2 * i + 1 : next + i];
    *z *= (nsg_v4){a, a, b, b};
}

NSG_INLINE void multiply_columns(const job *j, size_t task, size_t worker, size_t step)
{
    const nsg_convolution *c = j->c;
    const size_t end = nsg_min(n_frequencies(c), (task + 1) * COLUMNS_PER_TASK);
    pair *lines = buffer(j, worker, 0), *waves = buffer(j, worker, 1);
    for (size_t v = task * COLUMNS_PER_TASK; v < end; v += 2) {
        transform_columns(c, j->half, v, step, lines, waves);
        const double *f = c->spectrum + v * c->m1;
        const size_t n = n_vectors(c, v, step), next = next_column(c, v) * c->m1;
        for (size_t i = 0; i < n; i++)
            weigh((nsg_v4 *)waves + i, f, i, step, next);
        restore_columns(c, j->half, v, step, lines, waves);
    }
}

/* The transformed rows of region k of a folded sum, counted from 1. */
NSG_INLINE pair *region_half(const job *j, size_t k)
{
    return j->half + (k - 1) * half_size(j->c) / 2;
}

/* Each region's waves become its spectrum times them, plus the shared spectrum times their sum. */
NSG_INLINE void fold(const job *j, size_t v, size_t worker, size_t step, size_t n_regions)
{
    const nsg_convolution *c = j->c;
    const size_t n = n_vectors(c, v, step), next = next_column(c, v) * c->m1;
    const double *f[1 + NSG_MOST_FOLDED];
    nsg_v4 *waves[1 + NSG_MOST_FOLDED];
    for (size_t k = 0; k <= n_regions; k++) {
        f[k] = c[k].spectrum + v * c->m1;
        waves[k] = (nsg_v4 *)buffer(j, worker, k);
    }
    for (size_t i = 0; i < n; i++) {
        nsg_v4 z[1 + NSG_MOST_FOLDED];
        z[0] = z[1] = waves[1][i];
        for (size_t k = 2; k <= n_regions; k++)
            z[0] += z[k] = waves[k][i];
        for (size_t k = 0; k <= n_regions; k++)
            weigh(z + k, f[k], i, step, next);
        for (size_t k = 1; k <= n_regions; k++)
            waves[k][i] = z[k] + z[0];
    }
}

NSG_INLINE void fold_columns(const job *j, size_t task, size_t worker, size_t step)
{
    const nsg_convolution *c = j->c;
    const size_t end = nsg_min(n_frequencies(c), (task + 1) * COLUMNS_PER_TASK);
    pair *lines = buffer(j, worker, 0);
    for (size_t v = task * COLUMNS_PER_TASK; v < end; v += 2) {
        for (size_t k = 1; k <= j->n_regions; k++)
            transform_columns(c + k, region_half(j, k), v, step, lines, buffer(j, worker, k));
        /* A constant count keeps the regions in registers. */
        switch (j->n_regions) {
        case 1: fold(j, v, worker, step, 1); break;
        case 2: fold(j, v, worker, step, 2); break;
        case 3: fold(j, v, worker, step, 3); break;
        default: fold(j, v, worker, step, NSG_MOST_FOLDED);
        }
        for (size_t k = j->n_regions; k > 0; k--)
            restore_columns(c + k, region_half(j, k), v, step, lines, buffer(j, worker, k));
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
STAGE(columns_fold, fold_columns, along_columns)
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

static nsg_status each_region(nsg_context *context, const job *whole, nsg_task stage)
{
    for (size_t k = 1; k <= whole->n_regions; k++) {
        job j = *whole;
        j.c = whole->c + k;
        j.half = region_half(whole, k);
        NSG_TRY(nsg_parallel(context, n_blocks(j.c), stage, &j));
    }
    return NSG_OK;
}

nsg_status nsg_convolve_folded(nsg_context *context, const nsg_convolution *c, size_t n_regions,
                               const double *x, double *out, double *scratch)
{
    job j = {.c = c, .x = x, .out = out, .add = true, .half = (pair *)scratch,
             .lines = scratch + n_regions * half_size(c), .n_regions = n_regions};
    NSG_TRY(each_region(context, &j, rows_forward));
    NSG_TRY(nsg_parallel(context, n_column_tasks(c), columns_fold, &j));
    return each_region(context, &j, rows_backward);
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
