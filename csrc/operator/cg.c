#include "operator/cg.h"

#include <math.h>
#include <string.h>

#include "core/sums.h"

/* Systems advance NSG_LANES at a time, which the Vecchia factor serves in one pass. */

/* Cells to a task. It is fixed, so that sums have the same order at any thread count. */
#define CHUNK 4096
/* A restart must cut the true residual by this factor, or rounding has the last word. */
#define LEAST_PROGRESS 0.5
/* Below the precision of doubles: a recurrence that gets here is checked, whatever the tolerance. */
#define LEAST_RESIDUAL 1e-17

typedef struct {
    nsg_system *system;
    double *r, *p, *q; /* q holds Kp, then Mr */
    double alpha, beta, rz;
    double scale;   /* the squared norm of b */
    double checked; /* the last true residual */
    double sum;     /* what the last sweep added up */
} state;

typedef enum {
    START,    /* r = b; sum = r . r */
    RESIDUAL, /* r = b - q; sum = r . r */
    CURVATURE, /* sum = p . q */
    STEP,     /* x += alpha p; r -= alpha q; sum = r . r */
    COPY,     /* q = r; sum = r . q */
    ENERGY,   /* sum = r . q */
    TURN      /* p = q + beta p */
} sweep_kind;

typedef struct {
    nsg_context *context;
    const nsg_solver *solver;
    size_t n, n_chunks;
    double *partial, *scratch;
    sweep_kind kind;
    state **states;
    size_t count;
} group;

/* Nine spare cache lines keep the vectors of a grid of 2^k cells out of one cache set. */
static size_t vector_size(size_t n) { return nsg_padded(n) + 72; }

static size_t n_cells(const nsg_solver *solver)
{
    const nsg_joint *joint = solver->joint;
    return joint ? joint->n_layers * joint->n_cells : solver->covariance->n_cells;
}

size_t nsg_cg_scratch(const nsg_solver *solver, size_t n_systems, size_t threads)
{
    const size_t n = n_cells(solver), count = nsg_min(n_systems, NSG_LANES);
    size_t operators = solver->joint ? nsg_joint_scratch(solver->joint, threads)
                                     : nsg_product_scratch(solver->covariance, threads);
    if (solver->blocks)
        operators = nsg_max(operators, nsg_blocks_scratch(solver->blocks));
    if (solver->vecchia)
        operators = nsg_max(operators, nsg_vecchia_scratch(solver->vecchia, count));
    if (solver->circulant)
        operators = nsg_max(operators, nsg_product_scratch(solver->circulant, threads));
    return count * (3 * vector_size(n) + nsg_padded(nsg_ceil_div(n, CHUNK))) + operators;
}

NSG_HOT static void sweep_task(void *arg, size_t task, size_t worker)
{
    (void)worker;
    const group *g = arg;
    const state *s = g->states[task / g->n_chunks];
    const size_t start = task % g->n_chunks * CHUNK, n = nsg_min(CHUNK, g->n - start);
    const double *restrict b = s->system->b + start, alpha = s->alpha, beta = s->beta;
    double *restrict x = s->system->x + start, *restrict r = s->r + start;
    double *restrict p = s->p + start, *restrict q = s->q + start;
    double sum = 0;
    switch (g->kind) {
    case START:
        memcpy(r, b, n * sizeof(double));
        if (!g->solver->warm)
            memset(x, 0, n * sizeof(double));
        sum = nsg_dot(r, r, n);
        break;
    case RESIDUAL:
        for (size_t i = 0; i < n; i++)
            r[i] = b[i] - q[i];
        sum = nsg_dot(r, r, n);
        break;
    case CURVATURE:
        sum = nsg_dot(p, q, n);
        break;
    case STEP:
        for (size_t i = 0; i < n; i++) {
            x[i] += alpha * p[i];
            r[i] -= alpha * q[i];
        }
        sum = nsg_dot(r, r, n);
        break;
    case COPY:
        memcpy(q, r, n * sizeof(double));
        sum = nsg_dot(r, q, n);
        break;
    case ENERGY:
        sum = nsg_dot(r, q, n);
        break;
    case TURN:
        if (beta == 0)
            memcpy(p, q, n * sizeof(double));
        else
            for (size_t i = 0; i < n; i++)
                p[i] = q[i] + beta * p[i];
        break;
    }
    g->partial[task] = sum;
}

static nsg_status sweep(group *g, sweep_kind kind, state **states, size_t count)
{
    g->kind = kind;
    g->states = states;
    NSG_TRY(nsg_parallel(g->context, count * g->n_chunks, sweep_task, g));
    for (size_t k = 0; k < count; k++)
        nsg_add_partials(g->partial + k * g->n_chunks, g->n_chunks, 1, &states[k]->sum);
    return NSG_OK;
}

/* q = Kp, or q = Kx. */
static nsg_status multiply(group *g, state **states, size_t count, bool of_x)
{
    const double *in[NSG_LANES] = {0};
    double *out[NSG_LANES] = {0};
    for (size_t k = 0; k < count; k++) {
        in[k] = of_x ? states[k]->system->x : states[k]->p;
        out[k] = states[k]->q;
    }
    if (g->solver->joint)
        return nsg_joint_apply(g->context, g->solver->joint, count, in, out, g->scratch);
    return nsg_product_apply(g->context, g->solver->covariance, count, in, out, g->scratch);
}

static nsg_status true_residual(group *g, state **states, size_t count)
{
    NSG_TRY(multiply(g, states, count, true));
    return sweep(g, RESIDUAL, states, count);
}

/* q = Mr; sum = r . q */
static nsg_status precondition(group *g, state **states, size_t count)
{
    const double *in[NSG_LANES] = {0};
    double *out[NSG_LANES] = {0};
    for (size_t k = 0; k < count; k++) {
        in[k] = states[k]->r;
        out[k] = states[k]->q;
    }
    if (g->solver->vecchia)
        NSG_TRY(nsg_vecchia_apply(g->context, g->solver->vecchia, count, in, out, g->scratch));
    else if (g->solver->blocks)
        NSG_TRY(nsg_blocks_apply(g->context, g->solver->blocks, count, in, out, g->scratch));
    else if (g->solver->circulant)
        NSG_TRY(nsg_product_apply(g->context, g->solver->circulant, count, in, out, g->scratch));
    else if (g->solver->custom)
        for (size_t k = 0; k < count; k++)
            NSG_TRY(g->solver->custom(g->solver->custom_arg, in[k], out[k]));
    else
        return sweep(g, COPY, states, count);
    return sweep(g, ENERGY, states, count);
}

/* A system is running while its outcome is NSG_OUT_OF_ITERATIONS and it has iterations left. */
static void drop_finished(group *g, state **active)
{
    size_t kept = 0;
    for (size_t k = 0; k < g->count; k++)
        if (active[k]->system->outcome == NSG_OUT_OF_ITERATIONS &&
            active[k]->system->iterations < g->solver->max_iterations)
            active[kept++] = active[k];
    g->count = kept;
}

static void judge(state *s)
{
    s->system->residual = sqrt(s->sum / s->scale);
    if (s->system->residual <= s->system->tolerance)
        s->system->outcome = NSG_CONVERGED;
    else if (!isfinite(s->system->residual))
        s->system->outcome = NSG_INDEFINITE;
}

/* Where the recurrence says that a system is done, check it, and restart it if it is not. */
static nsg_status confirm(group *g, state **active)
{
    state *due[NSG_LANES] = {0};
    size_t count = 0;
    for (size_t k = 0; k < g->count; k++) {
        const nsg_system *system = active[k]->system;
        if (!(sqrt(active[k]->sum / active[k]->scale) > fmax(system->tolerance, LEAST_RESIDUAL)) ||
            system->iterations == g->solver->max_iterations || system->outcome == NSG_INDEFINITE)
            due[count++] = active[k];
    }
    NSG_TRY(true_residual(g, due, count));
    for (size_t k = 0; k < count; k++) {
        state *s = due[k];
        judge(s);
        if (s->system->outcome == NSG_OUT_OF_ITERATIONS &&
            s->system->iterations < g->solver->max_iterations &&
            s->system->residual > LEAST_PROGRESS * s->checked)
            s->system->outcome = NSG_STALLED;
        s->checked = s->system->residual;
        s->rz = 0;
    }
    return NSG_OK;
}

static nsg_status begin(group *g, state **active)
{
    NSG_TRY(sweep(g, START, active, g->count));
    if (g->solver->in_energy)
        NSG_TRY(precondition(g, active, g->count));
    for (size_t k = 0; k < g->count; k++) {
        state *s = active[k];
        if (s->sum == 0)
            memset(s->system->x, 0, g->n * sizeof(double));
        s->scale = s->sum == 0 ? 1 : s->sum;
    }
    if (g->solver->warm) {
        NSG_TRY(true_residual(g, active, g->count));
        if (g->solver->in_energy)
            NSG_TRY(precondition(g, active, g->count));
    }
    for (size_t k = 0; k < g->count; k++)
        judge(active[k]);
    return NSG_OK;
}

static nsg_status iterate(group *g, state **active)
{
    if (!g->solver->in_energy)
        NSG_TRY(precondition(g, active, g->count));
    for (size_t k = 0; k < g->count; k++) {
        active[k]->beta = active[k]->rz == 0 ? 0 : active[k]->sum / active[k]->rz;
        active[k]->rz = active[k]->sum;
    }
    NSG_TRY(sweep(g, TURN, active, g->count));
    NSG_TRY(multiply(g, active, g->count, false));
    NSG_TRY(sweep(g, CURVATURE, active, g->count));
    for (size_t k = 0; k < g->count; k++) {
        state *s = active[k];
        s->alpha = s->rz / s->sum;
        if (!(s->sum > 0 && s->rz > 0 && isfinite(s->alpha))) {
            s->alpha = 0;
            s->system->outcome = NSG_INDEFINITE;
        }
        if (s->system->steps) {
            s->system->steps[2 * s->system->iterations] = s->alpha;
            s->system->steps[2 * s->system->iterations + 1] = s->beta;
        }
        s->system->iterations++;
    }
    NSG_TRY(sweep(g, STEP, active, g->count));
    if (!g->solver->in_energy)
        return confirm(g, active);
    NSG_TRY(precondition(g, active, g->count));
    for (size_t k = 0; k < g->count; k++)
        judge(active[k]);
    return NSG_OK;
}

nsg_status nsg_cg(nsg_context *context, const nsg_solver *solver, nsg_system *systems,
                  size_t n_systems, double *scratch)
{
    const size_t n = n_cells(solver), width = nsg_min(n_systems, NSG_LANES);
    const size_t size = vector_size(n);
    group g = {.context = context, .solver = solver, .n = n, .n_chunks = nsg_ceil_div(n, CHUNK),
               .partial = scratch + 3 * width * size};
    g.scratch = g.partial + width * nsg_padded(g.n_chunks);

    for (size_t first = 0; first < n_systems; first += NSG_LANES) {
        state states[NSG_LANES], *active[NSG_LANES];
        g.count = nsg_min(NSG_LANES, n_systems - first);
        for (size_t k = 0; k < g.count; k++) {
            double *r = scratch + 3 * k * size;
            states[k] = (state){.system = systems + first + k, .r = r, .p = r + size,
                                .q = r + 2 * size, .checked = INFINITY};
            states[k].system->iterations = 0;
            states[k].system->outcome = NSG_OUT_OF_ITERATIONS;
            active[k] = states + k;
        }
        NSG_TRY(begin(&g, active));
        for (drop_finished(&g, active); g.count; drop_finished(&g, active))
            NSG_TRY(iterate(&g, active));
    }
    return NSG_OK;
}
