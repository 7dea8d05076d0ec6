/* Operations on the neighbourhoods of cells, in fields of shape [count][rows][columns]. */
#ifndef NSG_FIELDS_H
#define NSG_FIELDS_H

#include "core/threads.h"

typedef struct {
    size_t count, rows, columns;
} nsg_extent;

/* A Gaussian blur, cut off at three times `sigma`, with zeros off the grid. If `average`, it is a
 * weighted mean of the cells that are on the grid. */
nsg_status nsg_blur(nsg_context *context, nsg_extent shape, const float *fields, double sigma,
                    int average, float *out);

/* The least value among each cell and its eight neighbours. */
void nsg_erode(nsg_extent shape, const float *fields, float *out);

/* A mean of costs[count][4][cell] over the four quadrants. Each has as its weight the odds of the
 * guide, at the diagonal neighbour on that side, to the given power. */
nsg_status nsg_facing_mean(nsg_context *context, nsg_extent shape, const float *costs,
                           const float *guide, double power, float *out);

#endif
