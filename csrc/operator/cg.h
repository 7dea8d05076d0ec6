/* Preconditioned conjugate gradients on whole grids that are zero in the gaps.
 *
 * Hestenes and Stiefel (1952), J. Res. Natl. Bur. Stand. 49, 409-436. */
#ifndef NSG_CG_H
#define NSG_CG_H

#include "operator/blocks.h"
#include "operator/joint.h"
#include "operator/product.h"
#include "operator/vecchia.h"

typedef enum {
    NSG_CONVERGED = 0,
    NSG_OUT_OF_ITERATIONS,
    NSG_STALLED, /* rounding keeps the true residual above the tolerance */
    NSG_INDEFINITE
} nsg_outcome;

typedef struct {
    const nsg_product *covariance; /* K, ... */
    const nsg_joint *joint;        /* ... or this, whose grids are stacks */
    const nsg_vecchia *vecchia;   /* the preconditioner M, ... */
    const nsg_blocks *blocks;     /* ... or this, ... */
    const nsg_product *circulant; /* ... or this, ... */
    /* ... or this, which sets out = Mx on the calling thread; or none of them. */
    nsg_status (*custom)(void *arg, const double *x, double *out);
    void *custom_arg;
    size_t max_iterations;
    /* Stop on the true |b - Kx| / |b|, or with `in_energy` on the recurrence's sqrt(r'Mr / b'Mb),
     * which is close to the relative error in the norm that a likelihood sees. */
    bool in_energy;
    bool warm; /* x holds a first guess */
} nsg_solver;

typedef struct {
    const double *b;
    double *x;
    double tolerance;
    double *steps; /* NULL, or [max_iterations][2]: each iteration's alpha and the beta before it */
    size_t iterations;
    double residual;
    nsg_outcome outcome;
} nsg_system;

/* Doubles of 64-byte aligned scratch for nsg_cg. */
size_t nsg_cg_scratch(const nsg_solver *solver, size_t n_systems, size_t threads);

nsg_status nsg_cg(nsg_context *context, const nsg_solver *solver, nsg_system *systems,
                  size_t n_systems, double *scratch);

#endif
