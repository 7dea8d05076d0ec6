#include "operator/regression.h"

#include <stdbool.h>
#include <string.h>

#include "core/cholesky.h"
#include "core/sums.h"

#define ENTRIES NSG_PACKED(NSG_POINTS)
/* Stencils to a task: enough to outweigh its handing out, and few enough to share evenly. */
#define STENCILS_PER_TASK 64

typedef int32_t eight __attribute__((vector_size(32), aligned(4), may_alias));

/* NSG_LANES stencils, factorised together. Each has n points: its neighbours, then its own pixel. */
typedef struct {
    size_t n;
    nsg_v4 l[ENTRIES], u[NSG_POINTS];
    int32_t lags[NSG_LANES][ENTRIES + 8]; /* rows are written in whole vectors */
    int32_t cells[NSG_LANES][NSG_POINTS]; /* -1 for a missing neighbour */
} batch;

typedef struct {
    const nsg_stencils *stencils;
    const nsg_lag_model *model;
    double *coefficients;
    const int32_t *starts, *members;
    const double *weights;
    const nsg_lag_derivatives *derivatives;
    const nsg_fields *fields;
    size_t n_tasks, width, scratch_size;
    double *partial, *scratch;
} job;

/* A process's weight at each point of a stencil. False if it has none. */
NSG_INLINE bool weigh(const job *j, const int32_t *cells, size_t n, size_t process, double *weights)
{
    const nsg_lag_model *m = j->model;
    bool any = false;
    for (size_t a = 0; a < n; a++) {
        weights[a] = cells[a] < 0   ? 0
                     : process == 0 ? 1
                     : m->weights ? m->weights[(process - 1) * j->stencils->n_cells + (size_t)cells[a]]
                                  : m->labels[cells[a]] + 1 == (int32_t)process;
        any |= weights[a] != 0;
    }
    return any;
}

/* The stencil's cells, and the lag between each two as an index of `lag_numbers`. */
NSG_INLINE void locate(const job *j, size_t stencil, size_t n, int32_t *restrict cells,
                       int32_t *restrict lags)
{
    const int32_t *offsets = j->stencils->offsets + stencil * NSG_STENCIL_STRIDE;
    const int32_t anchor = j->stencils->anchors[stencil], columns = (int32_t)j->stencils->columns;
    const double per_column = 1 / (double)columns;
    int32_t place[NSG_STENCIL_STRIDE];
    for (size_t a = 0; a < NSG_STENCIL_STRIDE; a++) {
        const int32_t cell = anchor + offsets[a];
        place[a] = cell + (int32_t)((cell + 0.5) * per_column) * (columns - 1);
    }
    for (size_t a = 0; a < n; a++)
        cells[a] = offsets[a] ? anchor + offsets[a] : -1;
    cells[n - 1] = anchor;
    for (size_t a = 0; a < n; lags += ++a)
        for (size_t b = 0; b <= a; b += 8) {
            eight lag = place[a] - *(const eight *)(place + b);
            *(eight *)(lags + b) = (lag ^ lag >> 31) - (lag >> 31);
        }
}

/* One lane's covariances. Its lags become their numbers. */
NSG_INLINE void fill(const job *j, batch *restrict b, size_t lane)
{
    const nsg_lag_model *m = j->model;
    const size_t n = b->n;
    const int32_t *cells = b->cells[lane], *numbers = m->lag_numbers;
    int32_t *lags = b->lags[lane];
    double *l = (double *)b->l + lane;
    const double *shared = m->values;

    if (m->weights || !m->n_local) {
        for (size_t e = 0; e < NSG_PACKED(n); e++)
            l[e * NSG_LANES] = shared[lags[e] = numbers[lags[e]]];
        for (size_t process = 1; process <= m->n_local; process++) {
            const double *local = shared + process * m->n_lags;
            double weights[NSG_POINTS];
            if (weigh(j, cells, n, process, weights))
                for (size_t a = 0, e = 0; a < n; a++)
                    for (size_t c = 0; c <= a; c++, e++)
                        l[e * NSG_LANES] += weights[a] * weights[c] * local[lags[e]];
        }
    } else {
        int32_t labels[NSG_POINTS];
        const int32_t own = m->labels[cells[n - 1]];
        bool mixed = false;
        for (size_t a = 0; a < n; a++) {
            labels[a] = cells[a] < 0 ? own : m->labels[cells[a]];
            mixed |= labels[a] != own;
        }
        for (size_t a = 0, e = 0; mixed && a < n; a++) {
            const double *local = shared + (size_t)(1 + labels[a]) * m->n_lags;
            for (size_t c = 0; c <= a; c++, e++) {
                const int32_t lag = lags[e] = numbers[lags[e]];
                l[e * NSG_LANES] = shared[lag] + (labels[c] == labels[a]) * local[lag];
            }
        }
        const double *local = shared + (size_t)(1 + own) * m->n_lags;
        const size_t unmixed = mixed ? 0 : NSG_PACKED(n);
        NSG_UNROLLED for (size_t e = 0; e < unmixed; e++) {
            const int32_t lag = lags[e] = numbers[lags[e]];
            l[e * NSG_LANES] = shared[lag] + local[lag];
        }
    }
    /* A zero diagonal makes the factorisation drop the point. */
    for (size_t a = 0; a < n; a++)
        if (cells[a] < 0)
            l[(NSG_PACKED(a) + a) * NSG_LANES] = 0;
}

NSG_HOT static void factorise(const job *j, size_t first, size_t count, batch *b)
{
    b->n = j->stencils->n_neighbours + 1;
    for (size_t lane = 0; lane < NSG_LANES; lane++) {
        locate(j, first + nsg_min(lane, count - 1), b->n, b->cells[lane], b->lags[lane]);
        fill(j, b, lane);
    }
    nsg_cholesky(b->l, b->n);
    nsg_last_inverse_row(b->l, b->n, b->u);
}

/* One lane's coefficients, laid out as its offsets are. */
NSG_INLINE void spread(const batch *b, size_t lane, double *restrict u)
{
    memset(u, 0, NSG_STENCIL_STRIDE * sizeof(double));
    for (size_t a = 0; a + 1 < b->n; a++)
        u[a] = b->u[a][lane];
    u[NSG_SELF] = b->u[b->n - 1][lane];
}

static void regress_task(void *arg, size_t task, size_t worker)
{
    (void)worker;
    const job *j = arg;
    const size_t end = nsg_min(j->stencils->n_stencils, (task + 1) * STENCILS_PER_TASK);
    batch b;
    for (size_t first = task * STENCILS_PER_TASK; first < end; first += NSG_LANES) {
        const size_t count = nsg_min(NSG_LANES, end - first);
        factorise(j, first, count, &b);
        for (size_t lane = 0; lane < count; lane++)
            spread(&b, lane, j->coefficients + (first + lane) * NSG_STENCIL_STRIDE);
    }
}

nsg_status nsg_regress(nsg_context *context, const nsg_stencils *stencils,
                       const nsg_lag_model *model, double *coefficients)
{
    job j = {.stencils = stencils, .model = model, .coefficients = coefficients};
    return nsg_parallel(context, nsg_ceil_div(stencils->n_stencils, STENCILS_PER_TASK),
                        regress_task, &j);
}

/* The score. With C = L L' a stencil's covariance and u its coefficients, let t = inv(L) dC u, and
 * let t~ be t with its last entry halved. Then du = -inv(L') t~, so a pixel whose stencil holds the
 * values z adds (u . z) (inv(L) z) . t~ - t~[last] to the score, and t . t~ to the information. */

/* v = inv(L) v for `count` vectors that follow each other, by the factor in one lane of the batch. */
NSG_INLINE void substitute(const batch *b, size_t lane, nsg_v4 *restrict v, size_t count)
{
    for (size_t a = 0; a < b->n; a++) {
        const double *row = (const double *)(b->l + NSG_PACKED(a)) + lane;
        nsg_v4 even[3], odd[3] = {{0}};
        for (size_t i = 0; i < count; i++) {
            even[i] = v[i * NSG_POINTS + a];
            if (a % 2)
                odd[i] -= row[0] * v[i * NSG_POINTS];
        }
        for (size_t k = a % 2; k < a; k += 2)
            NSG_UNROLLED for (size_t i = 0; i < count; i++) {
                even[i] -= row[k * NSG_LANES] * v[i * NSG_POINTS + k];
                odd[i] -= row[(k + 1) * NSG_LANES] * v[i * NSG_POINTS + k + 1];
            }
        for (size_t i = 0; i < count; i++)
            v[i * NSG_POINTS + a] = (even[i] + odd[i]) * row[a * NSG_LANES];
    }
}

/* Each sum waits on its last term, so several vectors take little longer than one. */
NSG_INLINE void substitute_all(const batch *b, size_t lane, nsg_v4 *restrict v, size_t count)
{
    for (; count >= 3 && count != 4; count -= 3, v += 3 * NSG_POINTS)
        substitute(b, lane, v, 3);
    for (; count >= 2; count -= 2, v += 2 * NSG_POINTS)
        substitute(b, lane, v, 2);
    if (count)
        substitute(b, lane, v, 1);
}

/* Add to v = dC x what `count` rows of dC's lower triangle give, from row `first` on. */
NSG_INLINE void multiply_rows(const int32_t *lags, const nsg_v4 *table, const double *x,
                              size_t first, size_t count, nsg_v4 *restrict v)
{
    const int32_t *rows[4];
    nsg_v4 sums[4];
    for (size_t r = 0; r < count; r++) {
        rows[r] = lags + NSG_PACKED(first + r);
        sums[r] = table[0] * x[first + r];
    }
    for (size_t c = 0; c < first; c++) {
        nsg_v4 column = v[c];
        NSG_UNROLLED for (size_t r = 0; r < count; r++) {
            const nsg_v4 entry = table[rows[r][c]];
            sums[r] += entry * x[c];
            column += entry * x[first + r];
        }
        v[c] = column;
    }
    NSG_UNROLLED for (size_t r = 1; r < count; r++)
        NSG_UNROLLED for (size_t c = 0; c < r; c++) {
            const nsg_v4 entry = table[rows[r][first + c]];
            sums[r] += entry * x[first + c];
            sums[c] += entry * x[first + r];
        }
    for (size_t r = 0; r < count; r++)
        v[first + r] = sums[r];
}

/* v = dC u for one block of parameters, whose process has these weights. */
NSG_INLINE void differentiate(const batch *b, size_t lane, const double *weights,
                              const nsg_v4 *table, nsg_v4 *restrict v)
{
    double x[NSG_POINTS];
    for (size_t a = 0; a < b->n; a++)
        x[a] = weights[a] * b->u[a][lane];
    size_t a = 0;
    for (; a < b->n % 4; a++)
        multiply_rows(b->lags[lane], table, x, a, 1, v);
    for (; a < b->n; a += 4)
        multiply_rows(b->lags[lane], table, x, a, 4, v);
    for (a = 0; a < b->n; a++)
        v[a] *= weights[a];
}

/* g = the sum of (u . z) z over a stencil's pixels, for one panel of fields. The offset after the
 * last neighbour is 0, so it stands for the pixel itself. */
NSG_INLINE void gather_moments(const job *j, size_t stencil, size_t panel, const double *u, size_t n,
                               nsg_v4 *restrict g)
{
    const int32_t *offsets = j->stencils->offsets + stencil * NSG_STENCIL_STRIDE;
    const int32_t *member = j->members + j->starts[stencil];
    const int32_t *end = j->members + j->starts[stencil + 1];
    const double *field = j->fields->values + panel * j->stencils->n_cells * j->fields->lanes;
    memset(g, 0, NSG_POINTS * sizeof(nsg_v4));
    for (; j->fields->lanes == 1 && member < end; member++) {
        const double *z = field + *member;
        double values[NSG_STENCIL_STRIDE], sums[4] = {0};
        for (size_t a = 0; a < n; a += 4)
            for (size_t k = 0; k < 4; k++)
                sums[k] += u[a + k] * (values[a + k] = z[offsets[a + k]]);
        const double residual = (sums[0] + sums[1]) + (sums[2] + sums[3]);
        for (size_t a = 0; a < n; a++)
            g[a][0] += residual * values[a];
    }
    for (; member < end; member++) {
        const nsg_v4 *z = (const nsg_v4 *)field + *member;
        nsg_v4 sums[4] = {{0}};
        for (size_t a = 0; a < n; a += 4)
            for (size_t k = 0; k < 4; k++)
                sums[k] += u[a + k] * z[offsets[a + k]];
        const nsg_v4 residual = (sums[0] + sums[1]) + (sums[2] + sums[3]);
        for (size_t a = 0; a < n; a++)
            g[a] += residual * z[offsets[a]];
    }
}

/* Row i of `out`, which has `stride` vectors to a row, gains weight * (left[.][i] . t~). */
NSG_INLINE void contract(const nsg_v4 *left, const nsg_v4 *t, size_t n, double weight,
                         size_t n_rows, nsg_v4 *out, size_t stride)
{
    nsg_v4 sums[NSG_LANES];
    for (size_t i = 0; i < NSG_LANES; i++)
        sums[i] = 0.5 * left[n - 1][i] * t[n - 1];
    for (size_t a = 0; a + 1 < n; a++)
        for (size_t i = 0; i < NSG_LANES; i++)
            sums[i] += ((const double *)(left + a))[i] * t[a];
    for (size_t i = 0; i < n_rows; i++)
        out[i * stride] += weight * sums[i];
}

/* t has room for every block and every panel, and `active` for the blocks' numbers. */
NSG_HOT static void score_stencil(const job *j, const batch *b, size_t lane, size_t stencil,
                                  nsg_v4 *t, size_t *active, nsg_v4 *out)
{
    const nsg_lag_derivatives *d = j->derivatives;
    const size_t n = b->n, n_blocks = d->n_blocks, lanes = j->fields->lanes;
    const double weight = j->weights[stencil];
    const double members = j->starts[stencil + 1] - j->starts[stencil];

    size_t n_active = 0;
    double weights[NSG_POINTS], u[NSG_STENCIL_STRIDE] = {0};
    bool any = false;
    for (size_t block = 0; block < n_blocks; block++) {
        if (block == 0 || d->process[block] != d->process[block - 1])
            any = weigh(j, b->cells[lane], n, (size_t)d->process[block], weights);
        if (!any)
            continue;
        const nsg_v4 *table = (const nsg_v4 *)d->values + block * j->model->n_lags;
        differentiate(b, lane, weights, table, t + n_active * NSG_POINTS);
        active[n_active++] = block;
    }
    for (size_t a = 0; a < n; a++)
        u[a] = b->u[a][lane];
    nsg_v4 *g = t + n_active * NSG_POINTS;
    for (size_t panel = 0; panel < j->fields->n_panels; panel++)
        gather_moments(j, stencil, panel, u, n, g + panel * NSG_POINTS);
    substitute_all(b, lane, t, n_active + j->fields->n_panels);

    for (size_t x = 0; x < n_active; x++)
        for (size_t y = 0; y <= x; y++)
            contract(t + x * NSG_POINTS, t + y * NSG_POINTS, n, weight * members, NSG_LANES,
                     out + active[x] * NSG_LANES * n_blocks + active[y], n_blocks);
    for (size_t panel = 0; panel < j->fields->n_panels; panel++, g += NSG_POINTS) {
        nsg_v4 *scores = out + (NSG_LANES * n_blocks + panel * lanes) * n_blocks;
        g[n - 1] -= members;
        for (size_t x = 0; x < n_active; x++)
            contract(g, t + x * NSG_POINTS, n, weight, lanes, scores + active[x], n_blocks);
    }
}

static void score_task(void *arg, size_t task, size_t worker)
{
    const job *j = arg;
    const size_t n = j->stencils->n_stencils, end = n * (task + 1) / j->n_tasks;
    nsg_v4 *t = (nsg_v4 *)(j->scratch + worker * j->scratch_size);
    size_t *active = (size_t *)(t + (j->derivatives->n_blocks + j->fields->n_panels) * NSG_POINTS);
    batch b;
    for (size_t first = n * task / j->n_tasks; first < end; first += NSG_LANES) {
        const size_t count = nsg_min(NSG_LANES, end - first);
        factorise(j, first, count, &b);
        for (size_t lane = 0; lane < count; lane++)
            score_stencil(j, &b, lane, first + lane, t, active,
                          (nsg_v4 *)(j->partial + task * j->width));
    }
}

nsg_status nsg_regression_score(nsg_context *context, const nsg_stencils *stencils,
                                const int32_t *starts, const int32_t *members,
                                const double *weights, const nsg_lag_model *model,
                                const nsg_lag_derivatives *derivatives, const nsg_fields *fields,
                                double *out)
{
    const size_t p = NSG_LANES * derivatives->n_blocks;
    job j = {.stencils = stencils, .model = model, .starts = starts, .members = members,
             .weights = weights, .derivatives = derivatives, .fields = fields,
             .width = (p + fields->n_panels * fields->lanes) * p,
             .scratch_size = nsg_padded((p + NSG_LANES * fields->n_panels) * NSG_POINTS + p) + 8};
    j.n_tasks = nsg_count_tasks(stencils->n_stencils, STENCILS_PER_TASK, j.width);
    j.partial = calloc(j.n_tasks * j.width, sizeof(double));
    j.scratch = aligned_alloc(64, context->threads * j.scratch_size * sizeof(double));
    const nsg_status status =
        j.partial && j.scratch ? nsg_parallel(context, j.n_tasks, score_task, &j) : NSG_NO_MEMORY;
    if (status == NSG_OK) {
        nsg_add_partials(j.partial, j.n_tasks, j.width, out);
        for (size_t row = 0; row < p; row++)
            for (size_t column = row + 1; column < p; column++)
                out[row * p + column] = out[column * p + row];
    }
    free(j.partial);
    free(j.scratch);
    return status;
}
