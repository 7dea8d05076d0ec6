/* A texture as a distribution of 3x3 patches, and each pixel's density given a quadrant beside it.
 *
 *     0 1 2     Entry i of a patch is observed if bit i of its pattern is set. A pixel is a corner
 *     3 4 5     of four patches, and is predicted from the rest of each. Quadrants 0 to 3 lie above
 *     6 7 8     left, above right, below left and below right of it: it is their entry 8, 6, 2, 0.
 *
 * Patches are multivariate t, and only their contrasts count, so precision matrices have rows that
 * sum to zero. White noise of variance `floor` is added to the data in expectation. */
#ifndef NSG_PATCH_H
#define NSG_PATCH_H

#include "core/common.h"

#define NSG_PATCH 9
#define NSG_PATCH_BORDER 2
#define NSG_LEAST_WEIGHT 1e-4f /* lighter cells are skipped */

typedef struct {
    size_t rows, columns;
    const double *values; /* [rows + 4][columns + 4], with 0 in the gaps and on the border */
    const int16_t *kinds; /* [rows + 2][columns + 2]: each patch's pattern in the list; -1 skips it */
    size_t n_kinds;
    const double *precisions; /* [kind][9][9], with 0 for the entries that are not observed */
    double dof, floor;
    /* The cell of each row and column. A patch goes with the pixel nearest to its centre. */
    const int32_t *cell_rows, *cell_columns;
    size_t cells_down, cells_across;
} nsg_patches;

/* The E step, over patches weighted by weights[cell]. With r = precision * patch, and u the t
 * distribution's weight, it adds u r r' to products[9][9]; (1, u) to totals[kind][2]; and the log
 * of the squared Mahalanobis distance and its square to logs[kind][2]. */
nsg_status nsg_patch_moments(const nsg_patches *patches, const float *weights, double *products,
                             double *totals, double *logs);

/* Adds minus the log density of each pixel, but for constants[kind][4], to costs[4][cell]. Patches
 * in cells that are not `wanted` are skipped. */
nsg_status nsg_patch_costs(const nsg_patches *patches, const double *constants,
                           const uint8_t *wanted, float *costs);

/* errors[4][rows][columns]: each pixel's error of prediction, over its scale. It is left as it is
 * where there is no prediction, and in cells that are not `wanted`. */
nsg_status nsg_patch_errors(const nsg_patches *patches, const uint8_t *wanted, float *errors);

#endif
