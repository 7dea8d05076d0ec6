/* Labels that balance each cell's costs against the length of the boundaries: the convex relaxation
 * of the Potts model (Zach, Gallup, Frahm and Niethammer 2008). Each cell has shares q of the
 * labels, which are not negative and sum to 1. They minimise
 *
 *     sum of q * cost  +  softness / 2 * sum of q^2  +  sum over links of weight * |difference of q|.
 *
 * The minimum is unique. It is found by accelerated projected gradient steps on the dual (Beck and
 * Teboulle 2009), whose variables are flows along the links. All cells move at once, so the order
 * in which they are stored plays no part.
 *
 * A price on length also shrinks every curved region. So a boundary gets back a share of its price
 * where it runs along the contours of a guide, and then pays mostly for being rough. This is the
 * Bregman iteration of Osher, Burger, Goldfarb, Xu and Yin (2005). */
#ifndef NSG_POTTS_H
#define NSG_POTTS_H

#include "core/threads.h"

typedef struct {
    size_t labels, rows, columns;
    /* [label][cell]. An infinite cost bars the label, and a cell with no choice takes no work. */
    const float *costs, *guide;
    /* [4][cell]: the links to the right, below, below right and below left. Those that would leave
     * the grid have weight 0. */
    const float *weights;
    double refund, softness;
    size_t steps;
} nsg_potts;

/* shares is [label][cell]. Every cell must allow a label. */
nsg_status nsg_potts_shares(nsg_context *context, const nsg_potts *problem, float *shares);

#endif
