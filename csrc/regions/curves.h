/* The best ways on for smooth curves made of short straight steps, by dynamic programming. */
#ifndef NSG_CURVES_H
#define NSG_CURVES_H

#include "core/common.h"

typedef struct {
    size_t size, n_steps;  /* the points of the grid, and the steps from each, in order of angle */
    const int32_t *shifts; /* [step]: its change of flat index */
    const float *gains;    /* [step][point]: for taking the step from the point */
    const float *turns;    /* [step][next step]: the cost, or infinity if the turn is too sharp */
    const uint8_t *inside; /* a curve ends at any other point; no step from here leaves the grid */
    float discount;
    size_t horizon; /* in steps */
} nsg_curves;

/* values[step][point]: the most that a curve can gain if it starts with that step, its gains and
 * costs being discounted at each step after that. */
nsg_status nsg_curve_values(const nsg_curves *curves, float *values);

#endif
