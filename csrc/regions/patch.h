/* A texture as a distribution of 3x3 patches, and each pixel's density given a quadrant beside it.
 *
 *     0 1 2     Entry i of a patch is observed if bit i of its pattern is set. A pixel is a corner
 *     3 4 5     of four patches, and is predicted from the rest of each. Quadrants 0 to 3 lie above
 *     6 7 8     left, above right, below left and below right of it: it is their entry 8, 6, 2, 0.
 *
 * Patches are multivariate t, and only their contrasts count, so precision matrices have rows that
 * sum to zero. White noise of variance `floor` is added to the data in expectation.
 *
 * Eight patches of a row are taken at once, in one pass for each pattern among them. */
#ifndef NSG_PATCH_H
#define NSG_PATCH_H

#include "core/threads.h"

#define NSG_PATCH 9

/* What a pattern's precision matrix implies. Since its rows sum to zero, the centre's entry follows
 * from the other eight, which are kept: the corners of quadrants 0 to 3, then the sides. */
typedef struct {
    float precision[8][8];
    float variance[4]; /* of each corner given the rest; 0 if it has no prediction */
    float added[4];    /* the floor's share of each corner's squared error */
    float total;       /* and of the squared distance */
    float size;        /* the number of contrasts */
    int anchor;        /* an observed entry: the centre, if it is observed */
} nsg_kind;

typedef struct {
    size_t rows, columns, n_grids;
    size_t wide; /* a multiple of 8, and at least columns + 2 */
    /* [grid][rows + 4][wide + 2]: the image, then its covariates, from row and column 2 on. They
     * are 0 in the gaps and on the border. The patches are those of the image less slopes times
     * covariates. */
    const double *grids, *slopes;
    const int16_t *kind_of; /* [rows + 2][wide]: each patch's place in `kinds`; -1 skips it */
    size_t n_kinds;
    const nsg_kind *kinds;
    double dof;
    /* The cell of each row and column. A patch goes with the pixel nearest to its centre, and is
     * skipped if that cell has next to no weight. */
    const int32_t *cell_rows, *cell_columns;
    size_t cells_down, cells_across;
    const float *weights;
} nsg_patches;

/* For each pattern, its kind and its precisions[9][9], with 0 for the entries that it lacks. */
void nsg_patch_kinds(const double *scatter, double floor, const int16_t *patterns, size_t n_kinds,
                     nsg_kind *kinds, double *precisions);

/* The E step. With r = precision * patch, u the t distribution's weight and d the log of the
 * squared Mahalanobis distance, it adds the weighted sums of u r r' to products[9][9], and of
 * (1, u, d, d^2) to totals[kind][4]. */
nsg_status nsg_patch_moments(nsg_context *context, const nsg_patches *patches, double *products,
                             double *totals);

/* Adds to gram[grid][grid] the robustly weighted products of the errors below, for a regression. */
nsg_status nsg_patch_gram(nsg_context *context, const nsg_patches *patches, double *gram);

/* Adds `factor` times minus the log density of each pixel to costs[4][cell]. The density's terms
 * that do not depend on the data are passed in constants[kind][4]. */
nsg_status nsg_patch_costs(nsg_context *context, const nsg_patches *patches,
                           const double *constants, double factor, float *costs);

/* Adds to errors[grid][4][rows][columns] each pixel's error of prediction over its scale, and then
 * the covariates, filtered alike. */
nsg_status nsg_patch_errors(nsg_context *context, const nsg_patches *patches, float *errors);

#endif
