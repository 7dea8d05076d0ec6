/* A sum of masked convolutions: the covariance, and the circulant preconditioners g1 to g4. */
#ifndef NSG_PRODUCT_H
#define NSG_PRODUCT_H

#include "operator/convolution.h"

typedef struct {
    size_t n_cells, n_terms;
    const nsg_convolution *terms;
    bool folded; /* the terms suit nsg_convolve_folded */
} nsg_product;

/* Doubles of 64-byte aligned scratch for nsg_product_apply. */
size_t nsg_product_scratch(const nsg_product *product, size_t threads);

/* out[i] = K x[i], for `count` whole grids. The outputs are zero in the gaps. */
nsg_status nsg_product_apply(nsg_context *context, const nsg_product *product, size_t count,
                             const double *const *x, double *const *out, double *scratch);

#endif
