/* B commutes with the transforms, so the layers are mixed before them, and each layer of the result
 * then takes one plain convolution for each term. The layers of the result are independent tasks. */
#include "operator/joint.h"

#include <string.h>

/* Cells to a piece of the noise's product, whose sums stay in the fastest cache. */
#define CHUNK 512

typedef struct {
    const nsg_joint *joint;
    const double *const *x;
    double *const *out;
    double *scratch;
} job;

static size_t scratch_for_one(const nsg_joint *joint)
{
    size_t size = 0;
    for (size_t t = 0; t < joint->n_terms; t++)
        size = nsg_max(size, nsg_convolution_scratch(joint->terms + t, 1, 1));
    return nsg_padded(joint->n_cells) + nsg_padded(size);
}

size_t nsg_joint_scratch(const nsg_joint *joint, size_t threads)
{
    return threads * scratch_for_one(joint);
}

/* to = the sum over layers l of row[l] times `n` cells of layer l. */
NSG_INLINE void mix(const nsg_joint *joint, const double *row, const double *x, size_t n,
                    double *restrict to)
{
    for (size_t i = 0; i < n; i++)
        to[i] = row[0] * x[i];
    for (size_t l = 1; l < joint->n_layers; l++)
        for (size_t i = 0; i < n; i++)
            to[i] += row[l] * x[l * joint->n_cells + i];
}

NSG_HOT static void layer_task(void *arg, size_t task, size_t worker)
{
    const job *j = arg;
    const nsg_joint *joint = j->joint;
    const size_t n = joint->n_cells, n_layers = joint->n_layers, layer = task % n_layers;
    const double *x = j->x[task / n_layers];
    double *restrict out = j->out[task / n_layers] + layer * n;
    double *mixed = j->scratch + worker * scratch_for_one(joint);
    nsg_context alone = {.threads = 1};

    memset(out, 0, n * sizeof(double));
    for (size_t start = 0; start < n; start += CHUNK)
        for (size_t k = 0; k < joint->n_noises; k++) {
            const size_t size = nsg_min(CHUNK, n - start);
            const double *squares = joint->squares + k * n + start;
            mix(joint, joint->noises + (k * n_layers + layer) * n_layers, x + start, size, mixed);
            for (size_t i = 0; i < size; i++)
                out[start + i] += squares[i] * mixed[i];
        }
    for (size_t t = 0; t < joint->n_terms; t++) {
        const nsg_convolution *c = joint->terms + t;
        const double *row = joint->matrices + (t * n_layers + layer) * n_layers;
        for (size_t r = c->top; r < c->top + c->rows; r++) {
            const size_t start = r * c->stride + c->left;
            mix(joint, row, x + start, c->columns, mixed + start);
        }
        nsg_convolve(&alone, c, mixed, out, true, mixed + nsg_padded(n));
    }
    for (size_t i = 0; i < n; i++)
        out[i] = joint->layers[i] >> layer & 1 ? out[i] : 0;
}

nsg_status nsg_joint_apply(nsg_context *context, const nsg_joint *joint, size_t count,
                           const double *const *x, double *const *out, double *scratch)
{
    job j = {joint, x, out, scratch};
    return nsg_parallel(context, count * joint->n_layers, layer_task, &j);
}
