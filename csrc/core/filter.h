/* Separable filters of a grid, which is continued by reflection in its edges.
 *
 * They give what SciPy's correlate1d and uniform_filter1d do, but work on many lines at once. */
#ifndef NSG_FILTER_H
#define NSG_FILTER_H

#include "core/threads.h"

typedef struct {
    size_t radius;
    /* [2 radius + 1] weights to correlate with; or NULL, for three moving averages of that length */
    const double *taps;
} nsg_filter;

/* Filter each row with `across`, then each column with `down`. The grid has at least one cell. */
nsg_status nsg_filter_grid(nsg_context *context, const double *grid, size_t rows, size_t columns,
                           const nsg_filter *down, const nsg_filter *across, double *out);

#endif
