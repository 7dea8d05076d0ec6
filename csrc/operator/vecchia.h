/* Products and solves with the Vecchia factor U, where U U' approximates the inverse covariance.
 *
 * Vecchia (1988), J. R. Stat. Soc. B 50, 297-312. For its form as a sparse factor, see Katzfuss and
 * Guinness (2021), Stat. Sci. 36, 124-141. */
#ifndef NSG_VECCHIA_H
#define NSG_VECCHIA_H

#include "operator/stencils.h"

/* The pixels are listed band by band, where a band is a run of rows so tall that bands two apart
 * touch no common pixel. After the last band come the few pixels whose stencils reach too far. */
typedef struct {
    nsg_stencils stencils;
    const double *coefficients; /* [n_stencils][NSG_STENCIL_STRIDE] */
    size_t n_bands;
    const int32_t *band_starts; /* [n_bands + 1] */
    /* Rows whose length is near a power of two compete for the same few cache sets, so U U' works
     * on a copy with `pitch` cells to a row. These are the pixels and offsets in that copy. */
    size_t pitch;
    const int32_t *pitched_pixels, *pitched_offsets;
} nsg_vecchia;

/* Doubles of scratch for nsg_vecchia_apply. */
size_t nsg_vecchia_scratch(const nsg_vecchia *factor, size_t count);

/* out[i] = U U' x[i], for up to NSG_LANES whole grids. */
nsg_status nsg_vecchia_apply(nsg_context *context, const nsg_vecchia *factor, size_t count,
                             const double *const *x, double *const *out, double *scratch);

/* out[lane][i] = scales[stencil] (U' panel)[pixels[i]][lane], for a panel [n_cells][NSG_LANES]. */
nsg_status nsg_vecchia_whiten(nsg_context *context, const nsg_vecchia *factor, const double *scales,
                              const double *panel, double *out);

/* Each panel becomes inv(U') panel. `order` lists the positions in `pixels`, earliest first. */
nsg_status nsg_vecchia_colour(nsg_context *context, const nsg_vecchia *factor, const int32_t *order,
                              size_t n_panels, double *panels);

#endif
