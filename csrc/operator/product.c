#include "operator/product.h"

#include <string.h>

/* Up to this size, one grid per thread beats sharing each grid: it stays in one core's cache. */
#define SMALL_GRID ((size_t)1 << 17)

typedef struct {
    const nsg_product *product;
    const double *const *x;
    double *const *out;
    double *scratch;
} job;

static size_t scratch_for_one(const nsg_product *product, size_t threads)
{
    if (product->folded)
        return nsg_convolution_scratch(product->terms, product->n_terms - 1, threads);
    size_t size = 0;
    for (size_t k = 0; k < product->n_terms; k++)
        size = nsg_max(size, nsg_convolution_scratch(product->terms + k, 1, threads));
    return size;
}

size_t nsg_product_scratch(const nsg_product *product, size_t threads)
{
    return product->n_cells <= SMALL_GRID ? threads * scratch_for_one(product, 1)
                                          : scratch_for_one(product, threads);
}

static nsg_status apply_one(nsg_context *context, const nsg_product *product, const double *x,
                            double *out, double *scratch)
{
    const nsg_convolution *terms = product->terms;
    const bool first_fills = product->n_terms && terms->rows * terms->columns == product->n_cells;
    if (!first_fills || product->folded)
        memset(out, 0, product->n_cells * sizeof(double));
    if (product->folded)
        return nsg_convolve_folded(context, terms, product->n_terms - 1, x, out, scratch);
    for (size_t k = 0; k < product->n_terms; k++)
        NSG_TRY(nsg_convolve(context, terms + k, x, out, k > 0 || !first_fills, scratch));
    return NSG_OK;
}

static void apply_task(void *arg, size_t i, size_t worker)
{
    const job *j = arg;
    nsg_context alone = {.threads = 1};
    apply_one(&alone, j->product, j->x[i], j->out[i],
              j->scratch + worker * scratch_for_one(j->product, 1));
}

nsg_status nsg_product_apply(nsg_context *context, const nsg_product *product, size_t count,
                             const double *const *x, double *const *out, double *scratch)
{
    size_t done = 0;
    if (product->n_cells <= SMALL_GRID) {
        job j = {product, x, out, scratch};
        done = count - count % context->threads;
        NSG_TRY(nsg_parallel(context, done, apply_task, &j));
    }
    for (size_t i = done; i < count; i++)
        NSG_TRY(apply_one(context, product, x[i], out[i], scratch));
    return NSG_OK;
}
