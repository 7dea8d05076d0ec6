/* Products and solves with the Vecchia factor U of a stack of layers.
 *
 * All the layers of a pixel are regressed together on all the layers of its neighbours, so U has a
 * block of columns for each pixel. That is exact between the layers wherever one matrix relates them
 * at all lags, however strongly they are correlated. For blocks in Vecchia's approximation, see
 * Stein, Chi and Welty (2004), J. R. Stat. Soc. B 66, 275-296.
 *
 * A *point* is one layer of one pixel of a stencil. The points go pixel by pixel, with the pixel
 * itself last. A point that is not observed has the coefficient 0, and a column of zeros. */
#ifndef NSG_BLOCKS_H
#define NSG_BLOCKS_H

#include "operator/stencils.h"

typedef struct {
    nsg_stencils stencils; /* on one layer's grid */
    size_t n_layers, n_neighbours;
    const double *coefficients; /* [n_stencils][points][n_layers] */
    size_t n_bands;             /* as in vecchia.h */
    const int32_t *band_starts;
} nsg_blocks;

NSG_INLINE size_t nsg_count_points(const nsg_blocks *f)
{
    return (f->n_neighbours + 1) * f->n_layers;
}

/* Run `statement` with n_layers as a constant, if it is a usual one, to keep sums in registers. */
#define NSG_WITH_LAYERS(count, statement)                    \
    switch (count) {                                         \
    case 2: { const size_t n_layers = 2; statement; } break; \
    case 3: { const size_t n_layers = 3; statement; } break; \
    case 4: { const size_t n_layers = 4; statement; } break; \
    case 5: { const size_t n_layers = 5; statement; } break; \
    case 6: { const size_t n_layers = 6; statement; } break; \
    case 7: { const size_t n_layers = 7; statement; } break; \
    case 8: { const size_t n_layers = 8; statement; } break; \
    default: { const size_t n_layers = count; statement; }   \
    }

/* An innermost loop over the layers. These files are compiled at -O2, which unrolls no others. */
#define NSG_EACH_LAYER(r) _Pragma("GCC unroll 8") for (size_t r = 0; r < n_layers; r++)
#define NSG_ZEROS(sums)           \
    nsg_v4 sums[NSG_MOST_LAYERS]; \
    NSG_EACH_LAYER(r_) sums[r_] = (nsg_v4){0}

/* e[r] = column r of a stencil's block times x, over its first `n_pixels` pixels. x points at the
 * pixel, and the steps are to the next cell and to the next layer. */
NSG_INLINE void nsg_block_residuals(const nsg_blocks *f, size_t stencil, size_t n_pixels,
                                    const nsg_v4 *x, ptrdiff_t cell_step, size_t layer_step,
                                    size_t n_layers, nsg_v4 *restrict e)
{
    const int32_t *offsets = f->stencils.offsets + stencil * NSG_STENCIL_STRIDE;
    const double *u = f->coefficients + stencil * nsg_count_points(f) * n_layers;
    NSG_ZEROS(sums);
    for (size_t a = 0; a < n_pixels; a++)
        for (size_t l = 0; l < n_layers; l++, u += n_layers) {
            const nsg_v4 z = (x + offsets[a] * cell_step)[l * layer_step];
            NSG_EACH_LAYER(r)
                sums[r] += u[r] * z;
        }
    NSG_EACH_LAYER(r)
        e[r] = sums[r];
}

/* Doubles of scratch for nsg_blocks_apply. */
size_t nsg_blocks_scratch(const nsg_blocks *factor);

/* out[i] = U U' x[i], for up to NSG_LANES whole stacks. */
nsg_status nsg_blocks_apply(nsg_context *context, const nsg_blocks *factor, size_t count,
                            const double *const *x, double *const *out, double *scratch);

/* out[lane][i][layer] = scales[stencil] (U' panel) at pixels[i], for [n_layers][n_cells][lanes]. */
nsg_status nsg_blocks_whiten(nsg_context *context, const nsg_blocks *factor, const double *scales,
                             const double *panel, double *out);

/* Each panel becomes inv(U') panel. `order` lists the positions in `pixels`, earliest first. */
nsg_status nsg_blocks_colour(nsg_context *context, const nsg_blocks *factor, const int32_t *order,
                             size_t n_panels, double *panels);

#endif
