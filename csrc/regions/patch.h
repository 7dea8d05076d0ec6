/* A texture as a model of small patches, and each pixel's density given the pixels before it.
 *
 * A pixel's patch has 14 entries: the mean of a wide window of earlier pixels, its 12 nearest
 * predecessors in row order, and the pixel itself. A pattern says which entries are known, with
 * bit i for entry i; the pixel itself always is. Images have a border of two unobserved pixels, and
 * pixels are named by their flat index. */
#ifndef NSG_PATCH_H
#define NSG_PATCH_H

#include "core/common.h"

#define NSG_PATCH 14
#define NSG_NEAR 12
#define NSG_OBSERVED (1u << (NSG_PATCH - 1)) /* the pixel's own bit, and the number of patterns */

extern const int nsg_neighbour_rows[NSG_NEAR], nsg_neighbour_columns[NSG_NEAR];

typedef struct {
    const double *values; /* [pixel][layer]: the data, then the covariates */
    const double *wide;   /* the same, as means over the wide window */
    const uint16_t *seen; /* the observed entries of each pixel's patch */
    size_t size, width, layers;
} nsg_image;

/* Patches of data less slopes · covariates are multivariate t, with patch_dof degrees of freedom.
 * A pixel has the conditional mean and scale that follow from this, with the squared scale
 * multiplied by `spread`, and tails of its own. */
typedef struct {
    const double *mean, *scatter, *slopes;
    double patch_dof, spread, dof;
    double log_normaliser; /* minus the log of the standard t density at 0 */
} nsg_texture;

/* A texture with the Cholesky factors of the patterns met so far. Start the rest at zero. */
typedef struct {
    const nsg_image *image;
    const nsg_texture *texture;
    double **factors;
    struct nsg_filter **filters;
    nsg_status status; /* set when memory runs out; results are then meaningless */
} nsg_predictor;

void nsg_predictor_free(nsg_predictor *predictor);

/* Minus the log density of a pixel, given the entries in `pattern`, in single precision. */
float nsg_pixel_cost(nsg_predictor *predictor, size_t pixel, unsigned pattern);

/* The observed neighbours whose label is not `label`, as a pattern. */
unsigned nsg_foreign(const nsg_image *image, const int16_t *labels, size_t pixel, int label);

/* The cost of a pixel with foreign neighbours: a mixture of its density without them, with weight
 * `apart`, and its density with them, whose cost is `joined`. */
float nsg_boundary_cost(nsg_predictor *predictor, size_t pixel, unsigned foreign, float joined,
                        float apart);

/* What remains of each pixel's pattern without its foreign neighbours. */
void nsg_own_patterns(const nsg_image *image, const int16_t *labels, const int32_t *pixels,
                      size_t n, uint16_t *patterns);

/* The pixels' costs. With NULL labels, no neighbour is foreign. */
nsg_status nsg_patch_costs(const nsg_image *image, const nsg_texture *texture,
                           const int16_t *labels, double apart, const int32_t *pixels, size_t n,
                           double *costs);

/* The pixels' costs, each given the entries in its pattern. */
nsg_status nsg_patch_costs_given(const nsg_image *image, const nsg_texture *texture,
                                 const int32_t *pixels, const uint16_t *patterns, size_t n,
                                 double *costs);

/* The E step for the patches' mean and scatter. Adds the weighted products of (patch - mean, 1) to
 * the lower triangle of sums[15][15], and gives the squared Mahalanobis distances. It is fastest
 * with the pixels sorted by pattern. */
void nsg_patch_moments(const nsg_image *image, const nsg_texture *texture, const int32_t *pixels,
                       const uint16_t *patterns, size_t n, double *sums, double *distances);

/* out[layer][n]: the prediction error in units of its scale, then the same filter applied to each
 * covariate. */
nsg_status nsg_patch_innovations(const nsg_image *image, const nsg_texture *texture,
                                 const int32_t *pixels, const uint16_t *patterns, size_t n,
                                 double *out);

/* Derivatives of the log density by the 13 whitened regression weights, the intercept, the log
 * scale and the slopes, and last the log of the local scale: 15 + layers features. They are added
 * to sums[cells[i]][feature], and their squares to squares[feature]. */
nsg_status nsg_patch_scores(const nsg_image *image, const nsg_texture *texture,
                            const int32_t *pixels, const uint16_t *patterns, const int32_t *cells,
                            size_t n, double *sums, double *squares);

#endif
