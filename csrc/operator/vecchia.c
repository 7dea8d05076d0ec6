#include "operator/vecchia.h"

#include <string.h>

/* Cells to a task: enough to outweigh its handing out, and few enough to share evenly. */
#define CHUNK 4096
/* A triangular solve is serial, so it pauses after this many pixels to notice an interrupt. */
#define COLOUR_CHUNK ((size_t)1 << 20)

typedef struct {
    const nsg_vecchia *factor;
    size_t count, first; /* `first` is a band, or a position in `order` */
    const double *const *x;
    double *const *out;
    const double *from, *scales;
    double *to;
    const int32_t *order;
} job;

size_t nsg_vecchia_scratch(const nsg_vecchia *factor, size_t count)
{
    const size_t rows = factor->stencils.n_cells / factor->stencils.columns;
    /* The gap between the two copies keeps loads from one off the stores to the other: it is
     * about half of a page of 512 doubles, whose addresses the processor confuses. */
    return 2 * ((count > 1 ? NSG_LANES : 1) * nsg_ceil_div(rows * factor->pitch, 512) * 512 + 264);
}

/* Column i of U. */
NSG_INLINE int32_t column(const nsg_vecchia *f, size_t i, const int32_t **offsets, const double **u)
{
    const size_t start = (size_t)f->stencils.stencil_of[i] * NSG_STENCIL_STRIDE;
    *offsets = f->stencils.offsets + start;
    *u = f->coefficients + start;
    return f->stencils.pixels[i];
}

/* The sum over a stencil's neighbours, without the pixel itself, for doubles or vectors. */
#define NEIGHBOUR_SUM(type, result, x, offsets, u)                     \
    do {                                                               \
        type s0 = u[0] * x[offsets[0]], s1 = u[1] * x[offsets[1]];     \
        type s2 = u[2] * x[offsets[2]];                                \
        _Pragma("GCC unroll 9") for (size_t a = 3; a < NSG_SELF; a += 3) { \
            s0 += u[a] * x[offsets[a]];                                \
            s1 += u[a + 1] * x[offsets[a + 1]];                        \
            s2 += u[a + 2] * x[offsets[a + 2]];                        \
        }                                                              \
        result = s0 + s1 + s2;                                         \
    } while (0)
_Static_assert(NSG_NEIGHBOURS % 3 == 0, "NEIGHBOUR_SUM takes three at a time");

/* to += u (u . from), for the columns of U from `begin` to `end`. */
#define ADD_OUTER_PRODUCTS(type)                                       \
    for (size_t i = begin; i < end; i++) {                             \
        const size_t start = (size_t)f->stencils.stencil_of[i] * NSG_STENCIL_STRIDE; \
        const int32_t *offsets = f->pitched_offsets + start;           \
        const double *u = f->coefficients + start;                     \
        const int32_t pixel = f->pitched_pixels[i];                    \
        const type *x = (const type *)j->from + pixel;                 \
        type *to = (type *)j->to + pixel, residual;                    \
        NEIGHBOUR_SUM(type, residual, x, offsets, u);                  \
        residual += u[NSG_SELF] * x[0];                                \
        _Pragma("GCC unroll 31") for (size_t a = 0; a < NSG_POINTS; a++) \
            to[offsets[a]] += u[a] * residual;                         \
    }

NSG_HOT static void band_task(void *arg, size_t task, size_t worker)
{
    (void)worker;
    const job *j = arg;
    const nsg_vecchia *f = j->factor;
    const size_t band = j->first + 2 * task, begin = (size_t)f->band_starts[band];
    const size_t end = band < f->n_bands ? (size_t)f->band_starts[band + 1] : f->stencils.n_pixels;
    if (j->count == 1) {
        ADD_OUTER_PRODUCTS(double)
    } else {
        ADD_OUTER_PRODUCTS(nsg_v4)
    }
}

static size_t rows_per_task(const nsg_vecchia *f) { return nsg_ceil_div(CHUNK, f->pitch); }

/* Copy the grids in, interleaved so that one pass serves all, and clear the result. */
NSG_HOT static void copy_in_task(void *arg, size_t task, size_t worker)
{
    (void)worker;
    const job *j = arg;
    const size_t n = j->factor->stencils.columns, pitch = j->factor->pitch;
    const size_t lanes = j->count > 1 ? NSG_LANES : 1, last = j->count - 1;
    const size_t first = task * rows_per_task(j->factor);
    const size_t end = nsg_min(j->factor->stencils.n_cells / n, first + rows_per_task(j->factor));
    memset(j->to + first * pitch * lanes, 0, (end - first) * pitch * lanes * sizeof(double));
    for (size_t row = first; row < end; row++) {
        const double *a = j->x[0] + row * n, *b = j->x[nsg_min(1, last)] + row * n;
        const double *c = j->x[nsg_min(2, last)] + row * n, *d = j->x[last] + row * n;
        double *copy = (double *)j->from + row * pitch * lanes;
        if (lanes == 1)
            memcpy(copy, a, n * sizeof(double));
        else
            for (size_t i = 0; i < n; i++)
                ((nsg_v4 *)copy)[i] = (nsg_v4){a[i], b[i], c[i], d[i]};
    }
}

NSG_HOT static void copy_out_task(void *arg, size_t task, size_t worker)
{
    (void)worker;
    const job *j = arg;
    const size_t n = j->factor->stencils.columns, pitch = j->factor->pitch;
    const size_t first = task * rows_per_task(j->factor);
    const size_t end = nsg_min(j->factor->stencils.n_cells / n, first + rows_per_task(j->factor));
    for (size_t row = first; row < end; row++)
        for (size_t lane = 0; lane < j->count; lane++) {
            double *restrict out = j->out[lane] + row * n;
            if (j->count == 1)
                memcpy(out, j->to + row * pitch, n * sizeof(double));
            else
                for (size_t i = 0; i < n; i++)
                    out[i] = j->to[(row * pitch + i) * NSG_LANES + lane];
        }
}

nsg_status nsg_vecchia_apply(nsg_context *context, const nsg_vecchia *factor, size_t count,
                             const double *const *x, double *const *out, double *scratch)
{
    if (!count)
        return NSG_OK;
    const size_t rows = factor->stencils.n_cells / factor->stencils.columns;
    const size_t n_tasks = nsg_ceil_div(rows, rows_per_task(factor));
    job j = {.factor = factor, .count = count, .x = x, .out = out, .from = scratch,
             .to = scratch + nsg_vecchia_scratch(factor, count) / 2};
    NSG_TRY(nsg_parallel(context, n_tasks, copy_in_task, &j));
    for (j.first = 0; j.first < 2; j.first++)
        NSG_TRY(nsg_parallel(context, (factor->n_bands + 1 - j.first) / 2, band_task, &j));
    j.first = factor->n_bands;
    NSG_TRY(nsg_parallel(context, 1, band_task, &j));
    return nsg_parallel(context, n_tasks, copy_out_task, &j);
}

NSG_HOT static void whiten_task(void *arg, size_t task, size_t worker)
{
    (void)worker;
    const job *j = arg;
    const size_t n = j->factor->stencils.n_pixels, end = nsg_min(n, (task + 1) * CHUNK);
    for (size_t i = task * CHUNK; i < end; i++) {
        const int32_t *offsets;
        const double *u;
        const nsg_v4 *x = (const nsg_v4 *)j->from + column(j->factor, i, &offsets, &u);
        nsg_v4 residual;
        NEIGHBOUR_SUM(nsg_v4, residual, x, offsets, u);
        residual = (residual + u[NSG_SELF] * x[0]) * j->scales[j->factor->stencils.stencil_of[i]];
        for (size_t lane = 0; lane < NSG_LANES; lane++)
            j->to[lane * n + i] = residual[lane];
    }
}

nsg_status nsg_vecchia_whiten(nsg_context *context, const nsg_vecchia *factor, const double *scales,
                              const double *panel, double *out)
{
    job j = {.factor = factor, .from = panel, .scales = scales, .to = out};
    return nsg_parallel(context, nsg_ceil_div(factor->stencils.n_pixels, CHUNK), whiten_task, &j);
}

NSG_HOT static void colour_task(void *arg, size_t panel, size_t worker)
{
    (void)worker;
    const job *j = arg;
    const nsg_stencils *stencils = &j->factor->stencils;
    const size_t end = nsg_min(stencils->n_pixels, j->first + COLOUR_CHUNK);
    for (size_t k = j->first; k < end; k++) {
        const int32_t *offsets;
        const double *u;
        nsg_v4 *x = (nsg_v4 *)j->to + panel * stencils->n_cells, sum;
        x += column(j->factor, (size_t)j->order[k], &offsets, &u);
        NEIGHBOUR_SUM(nsg_v4, sum, x, offsets, u);
        x[0] = (x[0] - sum) * (1 / u[NSG_SELF]);
    }
}

nsg_status nsg_vecchia_colour(nsg_context *context, const nsg_vecchia *factor, const int32_t *order,
                              size_t n_panels, double *panels)
{
    job j = {.factor = factor, .to = panels, .order = order};
    for (; j.first < factor->stencils.n_pixels; j.first += COLOUR_CHUNK)
        NSG_TRY(nsg_parallel(context, n_panels, colour_task, &j));
    return NSG_OK;
}
