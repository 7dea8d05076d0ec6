#include "operator/blocks.h"

#include <string.h>

/* Cells to a task: enough to outweigh its handing out, and few enough to share evenly. */
#define CHUNK 1024
/* A triangular solve is serial, so it pauses after this many pixels to notice an interrupt. */
#define COLOUR_CHUNK ((size_t)1 << 17)

typedef struct {
    const nsg_blocks *factor;
    size_t count, first; /* `first` is a band, or a position in `order` */
    const double *const *x;
    double *const *out;
    const double *from, *scales;
    double *to;
    const int32_t *order;
} job;

size_t nsg_blocks_scratch(const nsg_blocks *factor)
{
    return 2 * NSG_LANES * factor->n_layers * factor->stencils.n_cells;
}

/* to += u (u' from) for each block u of a band, on copies laid out as [cell][layer][lane]. */
NSG_INLINE void add_outer_products(const job *j, size_t begin, size_t end, size_t n_layers)
{
    const nsg_blocks *f = j->factor;
    for (size_t i = begin; i < end; i++) {
        const size_t stencil = (size_t)f->stencils.stencil_of[i];
        const size_t place = (size_t)f->stencils.pixels[i] * n_layers;
        const int32_t *offsets = f->stencils.offsets + stencil * NSG_STENCIL_STRIDE;
        const double *u = f->coefficients + stencil * nsg_count_points(f) * n_layers;
        nsg_v4 e[NSG_MOST_LAYERS];
        nsg_block_residuals(f, stencil, f->n_neighbours + 1, (const nsg_v4 *)j->from + place,
                            (ptrdiff_t)n_layers, 1, n_layers, e);
        for (size_t a = 0; a <= f->n_neighbours; a++) {
            nsg_v4 *to = (nsg_v4 *)j->to + place + offsets[a] * (ptrdiff_t)n_layers;
            for (size_t l = 0; l < n_layers; l++, u += n_layers) {
                nsg_v4 sum = to[l];
                NSG_EACH_LAYER(r)
                    sum += u[r] * e[r];
                to[l] = sum;
            }
        }
    }
}

NSG_HOT static void band_task(void *arg, size_t task, size_t worker)
{
    (void)worker;
    const job *j = arg;
    const nsg_blocks *f = j->factor;
    const size_t band = j->first + 2 * task, begin = (size_t)f->band_starts[band];
    const size_t end = band < f->n_bands ? (size_t)f->band_starts[band + 1] : f->stencils.n_pixels;
    NSG_WITH_LAYERS(f->n_layers, add_outer_products(j, begin, end, n_layers))
}

/* Copy the stacks in, interleaved so that one pass serves all, and clear the result. */
NSG_HOT static void copy_in_task(void *arg, size_t task, size_t worker)
{
    (void)worker;
    const job *j = arg;
    const size_t n = j->factor->stencils.n_cells, n_layers = j->factor->n_layers;
    const size_t first = task * CHUNK, end = nsg_min(n, first + CHUNK), last = j->count - 1;
    memset((nsg_v4 *)j->to + first * n_layers, 0, (end - first) * n_layers * sizeof(nsg_v4));
    for (size_t l = 0; l < n_layers; l++) {
        const double *a = j->x[0] + l * n, *b = j->x[nsg_min(1, last)] + l * n;
        const double *c = j->x[nsg_min(2, last)] + l * n, *d = j->x[last] + l * n;
        for (size_t i = first; i < end; i++)
            ((nsg_v4 *)j->from)[i * n_layers + l] = (nsg_v4){a[i], b[i], c[i], d[i]};
    }
}

static void copy_out_task(void *arg, size_t task, size_t worker)
{
    (void)worker;
    const job *j = arg;
    const size_t n = j->factor->stencils.n_cells, n_layers = j->factor->n_layers;
    const size_t first = task * CHUNK, end = nsg_min(n, first + CHUNK);
    for (size_t lane = 0; lane < j->count; lane++)
        for (size_t l = 0; l < n_layers; l++)
            for (size_t i = first; i < end; i++)
                j->out[lane][l * n + i] = j->to[(i * n_layers + l) * NSG_LANES + lane];
}

nsg_status nsg_blocks_apply(nsg_context *context, const nsg_blocks *factor, size_t count,
                            const double *const *x, double *const *out, double *scratch)
{
    if (!count)
        return NSG_OK;
    const size_t n_tasks = nsg_ceil_div(factor->stencils.n_cells, CHUNK);
    job j = {.factor = factor, .count = count, .x = x, .out = out, .from = scratch,
             .to = scratch + nsg_blocks_scratch(factor) / 2};
    NSG_TRY(nsg_parallel(context, n_tasks, copy_in_task, &j));
    for (j.first = 0; j.first < 2; j.first++)
        NSG_TRY(nsg_parallel(context, (factor->n_bands + 1 - j.first) / 2, band_task, &j));
    j.first = factor->n_bands;
    NSG_TRY(nsg_parallel(context, 1, band_task, &j));
    return nsg_parallel(context, n_tasks, copy_out_task, &j);
}

NSG_INLINE void whiten(const job *j, size_t task, size_t n_layers)
{
    const nsg_blocks *f = j->factor;
    const size_t n = f->stencils.n_pixels, end = nsg_min(n, (task + 1) * CHUNK);
    for (size_t i = task * CHUNK; i < end; i++) {
        const size_t stencil = (size_t)f->stencils.stencil_of[i];
        nsg_v4 e[NSG_MOST_LAYERS];
        nsg_block_residuals(f, stencil, f->n_neighbours + 1,
                            (const nsg_v4 *)j->from + f->stencils.pixels[i], 1, f->stencils.n_cells,
                            n_layers, e);
        for (size_t lane = 0; lane < NSG_LANES; lane++)
            for (size_t r = 0; r < n_layers; r++)
                j->to[(lane * n + i) * n_layers + r] = j->scales[stencil] * e[r][lane];
    }
}

NSG_HOT static void whiten_task(void *arg, size_t task, size_t worker)
{
    (void)worker;
    const job *j = arg;
    NSG_WITH_LAYERS(j->factor->n_layers, whiten(j, task, n_layers))
}

nsg_status nsg_blocks_whiten(nsg_context *context, const nsg_blocks *factor, const double *scales,
                             const double *panel, double *out)
{
    job j = {.factor = factor, .from = panel, .scales = scales, .to = out};
    return nsg_parallel(context, nsg_ceil_div(factor->stencils.n_pixels, CHUNK), whiten_task, &j);
}

NSG_INLINE void colour(const job *j, size_t panel, size_t n_layers)
{
    const nsg_blocks *f = j->factor;
    const size_t n = f->stencils.n_cells;
    const size_t end = nsg_min(f->stencils.n_pixels, j->first + COLOUR_CHUNK);
    for (size_t k = j->first; k < end; k++) {
        const size_t stencil = (size_t)f->stencils.stencil_of[j->order[k]];
        nsg_v4 *x = (nsg_v4 *)j->to + panel * n_layers * n + f->stencils.pixels[j->order[k]];
        nsg_v4 e[NSG_MOST_LAYERS];
        nsg_block_residuals(f, stencil, f->n_neighbours, x, 1, n, n_layers, e);
        /* The pixel's own points make a triangle. */
        const double *u =
            f->coefficients + ((stencil + 1) * nsg_count_points(f) - n_layers) * n_layers;
        for (size_t l = 0; l < n_layers; l++, u += n_layers) {
            x[l * n] = (x[l * n] - e[l]) * (u[l] > 0 ? 1 / u[l] : 0);
            for (size_t r = l + 1; r < n_layers; r++)
                e[r] += u[r] * x[l * n];
        }
    }
}

NSG_HOT static void colour_task(void *arg, size_t panel, size_t worker)
{
    (void)worker;
    const job *j = arg;
    NSG_WITH_LAYERS(j->factor->n_layers, colour(j, panel, n_layers))
}

nsg_status nsg_blocks_colour(nsg_context *context, const nsg_blocks *factor, const int32_t *order,
                             size_t n_panels, double *panels)
{
    job j = {.factor = factor, .to = panels, .order = order};
    for (; j.first < factor->stencils.n_pixels; j.first += COLOUR_CHUNK)
        NSG_TRY(nsg_parallel(context, n_panels, colour_task, &j));
    return NSG_OK;
}
