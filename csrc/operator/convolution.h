/* One masked convolution, W C W, limited to the box that holds the mask.
 *
 * Only the box's rows are transformed, two to a complex line, since FFTW's complex transforms are
 * better vectorised than its real ones. Each column then goes forward, through the spectrum and
 * back while it is in cache, and only the box's rows come back. */
#ifndef NSG_CONVOLUTION_H
#define NSG_CONVOLUTION_H

#include <stdbool.h>

#include "core/fft.h"
#include "core/threads.h"

#define NSG_EVERY_LABEL (-1)

typedef struct {
    nsg_plans along_rows, along_columns;
    size_t top, left, rows, columns; /* the box */
    size_t m1, m2;                   /* its embedding */
    size_t down, across;             /* where the box starts on the embedding */
    size_t stride;                   /* the grid's columns */
    const double *spectrum;          /* [m2 / 2 + 1][m1], divided by m1 m2 */
    const int32_t *labels;           /* the grid; negative in the gaps */
    int32_t label;                   /* W selects this label, or NSG_EVERY_LABEL ... */
    const double *weights;           /* ... unless this grid, zero in the gaps, is given */
} nsg_convolution;

#define NSG_MOST_FOLDED 4

/* Doubles of 64-byte aligned scratch, for one input (nsg_convolve), two (nsg_bilinear) or one for
 * each region (nsg_convolve_folded). */
size_t nsg_convolution_scratch(const nsg_convolution *c, size_t inputs, size_t threads);

/* out = W C W x inside the box, or out += that. Both are whole grids. */
nsg_status nsg_convolve(nsg_context *context, const nsg_convolution *c, const double *x,
                        double *out, bool add, double *scratch);

/* out += the sum of the convolutions c[0] to c[n_regions], which share one embedding and one
 * origin on it, and whose later masks divide the first one's between them. The first then needs no
 * transform of its own: its input is the sum of the others', and its output rides back on theirs. */
nsg_status nsg_convolve_folded(nsg_context *context, const nsg_convolution *c, size_t n_regions,
                               const double *x, double *out, double *scratch);

/* out[i] = a' W C_i W b, for n_spectra spectra that lie one after another at c->spectrum. */
nsg_status nsg_bilinear(nsg_context *context, const nsg_convolution *c, size_t n_spectra,
                        const double *a, const double *b, double *out, double *scratch);

#endif
