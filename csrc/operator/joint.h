/* The covariance of a stack of layers: a sum of Kronecker products B x (W C W), each of a matrix
 * between the layers and a masked convolution or white noise.
 *
 * This is the linear model of coregionalisation: Goulard and Voltz (1992), Math. Geol. 24, 269-286.
 * A stack is its layers' grids, one after another, and each is zero in its own gaps. */
#ifndef NSG_JOINT_H
#define NSG_JOINT_H

#include "operator/convolution.h"

typedef struct {
    size_t n_cells, n_layers; /* the cells of one layer */
    const uint16_t *layers;   /* the grid: bit l is set where layer l is observed */
    size_t n_terms;
    const nsg_convolution *terms; /* on the pixels where any layer is observed */
    const double *matrices;       /* [n_terms][n_layers][n_layers] */
    size_t n_noises;
    const double *noises;  /* [n_noises][n_layers][n_layers] */
    const double *squares; /* [n_noises][n_cells]: each noise's squared weights */
} nsg_joint;

/* Doubles of 64-byte aligned scratch for nsg_joint_apply. */
size_t nsg_joint_scratch(const nsg_joint *joint, size_t threads);

/* out[i] = K x[i], for `count` whole stacks. */
nsg_status nsg_joint_apply(nsg_context *context, const nsg_joint *joint, size_t count,
                           const double *const *x, double *const *out, double *scratch);

#endif
