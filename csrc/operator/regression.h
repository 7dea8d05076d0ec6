/* Each stencil's regression on its neighbours under the model: the coefficients of the Vecchia
 * factor, and the score and information of the likelihood that the factor defines.
 *
 * Both come from one pass over the stencils, as in Guinness (2021), Stat. Comput. 31, 25. */
#ifndef NSG_REGRESSION_H
#define NSG_REGRESSION_H

#include "operator/stencils.h"

/* The model's covariance at the lags that the stencils use. */
typedef struct {
    const int32_t *lag_numbers; /* by |dy (2 columns - 1) + dx| */
    size_t n_lags, n_local;
    const double *values;  /* [1 + n_local][n_lags], the shared process first */
    const int32_t *labels; /* the grid of regions ... */
    const double *weights; /* ... unless [n_local][n_cells] is given */
} nsg_lag_model;

/* Derivatives of the covariance, in blocks of NSG_LANES parameters that belong to one process. */
typedef struct {
    size_t n_blocks;
    const int32_t *process; /* of each block: 0 if shared, else 1 + k */
    const double *values;   /* [n_blocks][n_lags][NSG_LANES] */
} nsg_lag_derivatives;

/* Fields as [n_panels][n_cells][lanes], with 1 or NSG_LANES lanes. */
typedef struct {
    size_t n_panels, lanes;
    const double *values;
} nsg_fields;

/* coefficients: [n_stencils][NSG_STENCIL_STRIDE], a column of U for each stencil. */
nsg_status nsg_regress(nsg_context *context, const nsg_stencils *stencils,
                       const nsg_lag_model *model, double *coefficients);

/* With P = NSG_LANES n_blocks, `out` is [P + fields][P]: the Fisher information, then the score of
 * each field. `starts` and `members` are from nsg_list_members; stencil s counts weights[s] times. */
nsg_status nsg_regression_score(nsg_context *context, const nsg_stencils *stencils,
                                const int32_t *starts, const int32_t *members,
                                const double *weights, const nsg_lag_model *model,
                                const nsg_lag_derivatives *derivatives, const nsg_fields *fields,
                                double *out);

#endif
