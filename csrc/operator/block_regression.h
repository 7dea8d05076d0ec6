/* The regressions of a stack's Vecchia factor (see blocks.h): their coefficients, and the score and
 * information of the likelihood that they define. */
#ifndef NSG_BLOCK_REGRESSION_H
#define NSG_BLOCK_REGRESSION_H

#include "operator/blocks.h"

/* A *table* holds a function of the lag, and belongs to one process, whose weights multiply it. The
 * covariance is the sum over the first n_terms tables of the Kronecker product of a matrix between
 * the layers and the table. The other tables are derivatives. White noise is a table too. */
typedef struct {
    const int32_t *lag_numbers; /* by |dy (2 columns - 1) + dx| */
    size_t n_lags, n_tables, n_terms;
    const double *tables;   /* [n_tables][n_lags] */
    const int32_t *process; /* of each table */
    const double *weights;  /* [processes][n_cells] */
    const double *matrices; /* [n_terms][n_layers][n_layers] */
    const uint16_t *layers; /* the grid: bit l is set where layer l is observed */
    bool predicting;        /* every layer of the pixel itself gets a column, observed or not */
} nsg_block_model;

/* Derivatives of the covariance, each the Kronecker product of a matrix and one table. */
typedef struct {
    size_t count;
    const int32_t *table;
    const double *matrices; /* [count][n_layers][n_layers] */
} nsg_directions;

/* coefficients: [n_stencils][points][n_layers]. The factor's own are not read. */
nsg_status nsg_regress_blocks(nsg_context *context, const nsg_blocks *factor,
                              const nsg_block_model *model, double *coefficients);

/* out[field][table][k][l] is the score along the matrix with 1 at (k, l) times the table, for the
 * first n_fields in `panels`. `starts` and `members` are from nsg_list_members; stencil s counts
 * weights[s] times. */
nsg_status nsg_block_score(nsg_context *context, const nsg_blocks *factor,
                           const nsg_block_model *model, const int32_t *starts,
                           const int32_t *members, const double *weights, const double *panels,
                           size_t n_fields, double *out);

/* out[i][j] is the Fisher information between two directions, from the stencils `chosen`, of which
 * the k-th stands for weights[k] pixels. It is quickest if neighbours in the list share processes. */
nsg_status nsg_block_information(nsg_context *context, const nsg_blocks *factor,
                                 const nsg_block_model *model, const nsg_directions *directions,
                                 const int32_t *chosen, const double *weights, size_t n_chosen,
                                 double *out);

#endif
