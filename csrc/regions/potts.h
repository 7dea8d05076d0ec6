/* Labels that balance each cell's costs against the length of the boundaries: the convex relaxation
 * of the Potts model (Zach, Gallup, Frahm and Niethammer 2008). Each cell has shares q of the
 * labels, which are not negative and sum to 1. They minimise
 *
 *     sum of q * cost  +  softness / 2 * sum of q^2  +  sum over links of weight * |difference of q|.
 *
 * The minimum is unique. It is found by accelerated projected gradient steps on the dual (Beck and
 * Teboulle 2009), whose variables are flows along the links. All cells move at once, so the order
 * in which they are stored plays no part. */
#ifndef NSG_POTTS_H
#define NSG_POTTS_H

#include "core/common.h"

typedef struct {
    size_t labels, rows, columns;
    const float *costs; /* [label][cell], over the softness */
    /* [4][cell], over the softness: the links to the right, below, below right and below left. Those
     * that would leave the grid have weight 0. */
    const float *weights;
    size_t steps;
} nsg_potts;

/* flows[label][4][cell] holds a start, such as zeros, and is updated. shares is [label][cell]. */
nsg_status nsg_potts_shares(const nsg_potts *problem, float *flows, float *shares);

#endif
