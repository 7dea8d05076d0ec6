/* Kriging from a few neighbours. The targets in one square tile share their neighbours, and so one
 * Cholesky factor. */
#ifndef NSG_LOCAL_H
#define NSG_LOCAL_H

#include <stdbool.h>

#include "core/threads.h"

/* A factor costs the cube of the neighbours, and 16 targets share that cost. The 72 neighbours are
 * enough for a ring two pixels wide around a tile, which takes 48, and some beyond. */
#define NSG_TILE_SIDE 4
#define NSG_TILE_PIXELS (NSG_TILE_SIDE * NSG_TILE_SIDE)
#define NSG_TILE_NEIGHBOURS 72

typedef struct {
    size_t rows, columns, n_tiles;
    const int32_t *corners; /* each tile's top left cell */
    int32_t *neighbours;    /* [n_tiles][NSG_TILE_NEIGHBOURS]: cells, then -1 if there are too few */
    bool wraps_y, wraps_x;  /* whether the first row, or column, lies next to the last */
} nsg_tiles;

/* Go through the (dy, dx) of `pattern` from each corner, and list the distinct values of the grid
 * `nearest` found there. `spans` is [n_tiles][2]: the largest lags among a tile and its list. */
nsg_status nsg_find_tile_neighbours(nsg_context *context, const nsg_tiles *tiles,
                                    const int32_t *nearest, const int32_t *pattern,
                                    size_t n_pattern, int32_t *spans);

typedef struct {
    size_t n_local, width, n_lags;
    const double *values;  /* [1 + n_local][n_lags], by |dy width + dx|, without the nuggets */
    const double *nuggets; /* the grid: the variance that only the data have */
    const int32_t *labels; /* the grid of regions, gaps too ... */
    const double *weights; /* ... unless [n_local][cells] is given */
} nsg_local_model;

/* Predict each cell with a number `targets[cell]` >= 0, from each of `fields` [n_fields][cells].
 * `variances` is [n_targets], of the prediction's error; `out` is [n_fields][n_targets]. */
nsg_status nsg_krige_locally(nsg_context *context, const nsg_tiles *tiles,
                             const nsg_local_model *model, const int32_t *targets, size_t n_targets,
                             const double *fields, size_t n_fields, double *variances, double *out);

#endif
