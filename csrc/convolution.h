/* One masked convolution, W C W, limited to the box that holds the mask.
 *
 * Only the box's rows are transformed, two to a complex line, since FFTW's complex transforms are
 * better vectorised than its real ones. Each column then goes forward, through the spectrum and
 * back while it is in cache, and only the box's rows come back. */
#ifndef NSG_CONVOLUTION_H
#define NSG_CONVOLUTION_H

#include <stdbool.h>

#include "threads.h"

/* Out-of-place FFTW plans for two complex lines, and the function that runs them on new arrays. */
typedef struct {
    void (*execute)(void *plan, void *in, void *out);
    void *forward, *backward;
    bool interleaved; /* the lines alternate point by point, or else follow each other */
} nsg_plans;

#define NSG_EVERY_LABEL (-1)

typedef struct {
    nsg_plans along_rows, along_columns;
    size_t top, left, rows, columns; /* the box */
    size_t m1, m2;                   /* its embedding */
    size_t stride;                   /* the grid's columns */
    const double *spectrum;          /* [m2 / 2 + 1][m1], divided by m1 m2 */
    const int32_t *labels;           /* the grid; negative in the gaps */
    int32_t label;                   /* W selects this label, or NSG_EVERY_LABEL ... */
    const double *weights;           /* ... unless this grid, zero in the gaps, is given */
} nsg_convolution;

/* Doubles of 64-byte aligned scratch, for one input (nsg_convolve) or two (nsg_bilinear). */
size_t nsg_convolution_scratch(const nsg_convolution *c, size_t inputs, size_t threads);

/* out = W C W x inside the box, or out += that. Both are whole grids. */
nsg_status nsg_convolve(nsg_context *context, const nsg_convolution *c, const double *x,
                        double *out, bool add, double *scratch);

/* out[i] = a' W C_i W b, for n_spectra spectra that lie one after another at c->spectrum. */
nsg_status nsg_bilinear(nsg_context *context, const nsg_convolution *c, size_t n_spectra,
                        const double *a, const double *b, double *out, double *scratch);

#endif
