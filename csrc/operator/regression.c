#include "operator/regression.h"

#include <stdbool.h>
#include <string.h>

#include "core/cholesky.h"
#include "core/sums.h"

#define ENTRIES NSG_PACKED(NSG_POINTS)
/* Stencils to a task: enough to outweigh its handing out, and few enough to share evenly. */
#define STENCILS_PER_TASK 64

/* NSG_LANES stencils, factorised together. */
typedef struct {
    nsg_v4 l[ENTRIES], u[NSG_POINTS];
    int32_t lags[NSG_LANES][ENTRIES];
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

/* The points of a stencil where a process has weight, and those weights. */
typedef struct {
    size_t n, point[NSG_POINTS];
    double weight[NSG_POINTS];
} support;

NSG_INLINE void find_support(const job *j, const int32_t *cells, size_t process, support *s)
{
    const nsg_lag_model *m = j->model;
    s->n = 0;
    for (size_t a = 0; a < NSG_POINTS; a++) {
        if (cells[a] < 0)
            continue;
        const double weight =
            process == 0 ? 1
            : m->weights ? m->weights[(process - 1) * j->stencils->n_cells + (size_t)cells[a]]
                         : m->labels[cells[a]] + 1 == (int32_t)process;
        s->point[s->n] = a;
        s->weight[s->n] = weight;
        s->n += weight != 0;
    }
}

NSG_INLINE void locate(const job *j, size_t stencil, int32_t *cells, int32_t *lags)
{
    const int32_t *offsets = j->stencils->offsets + stencil * NSG_STENCIL_STRIDE;
    const int32_t columns = (int32_t)j->stencils->columns, *numbers = j->model->lag_numbers;
    int32_t place[NSG_POINTS];
    for (size_t a = 0; a < NSG_POINTS; a++) {
        const int32_t cell = j->stencils->anchors[stencil] + offsets[a];
        cells[a] = offsets[a] || a == NSG_SELF ? cell : -1;
        place[a] = cell + cell / columns * (columns - 1);
    }
    for (size_t a = 0; a < NSG_POINTS; a++)
        for (size_t b = 0; b <= a; b++)
            *lags++ = numbers[abs(place[a] - place[b])];
}

NSG_INLINE void fill(const job *j, batch *restrict b, size_t lane)
{
    const nsg_lag_model *m = j->model;
    const int32_t *cells = b->cells[lane], *lags = b->lags[lane];
    double *l = (double *)b->l + lane;
    const double *shared = m->values;

    if (m->weights || !m->n_local) {
        for (size_t e = 0; e < ENTRIES; e++)
            l[e * NSG_LANES] = shared[lags[e]];
        for (size_t process = 1; process <= m->n_local; process++) {
            support s;
            find_support(j, cells, process, &s);
            for (size_t x = 0; x < s.n; x++)
                for (size_t y = 0; y <= x; y++) {
                    const size_t e = NSG_PACKED(s.point[x]) + s.point[y];
                    l[e * NSG_LANES] +=
                        s.weight[x] * s.weight[y] * shared[process * m->n_lags + (size_t)lags[e]];
                }
        }
    } else {
        int32_t labels[NSG_POINTS];
        bool mixed = false;
        for (size_t a = 0; a < NSG_POINTS; a++) {
            labels[a] = m->labels[cells[cells[a] < 0 ? NSG_SELF : a]];
            mixed |= labels[a] != labels[0];
        }
        if (mixed) {
            for (size_t a = 0, e = 0; a < NSG_POINTS; a++) {
                const double *local = shared + (size_t)(1 + labels[a]) * m->n_lags;
                for (size_t c = 0; c <= a; c++, e++)
                    l[e * NSG_LANES] = shared[lags[e]] + (labels[c] == labels[a]) * local[lags[e]];
            }
        } else {
            const double *local = shared + (size_t)(1 + labels[0]) * m->n_lags;
            for (size_t e = 0; e < ENTRIES; e++)
                l[e * NSG_LANES] = shared[lags[e]] + local[lags[e]];
        }
    }
    /* A zero diagonal makes the factorisation drop the point. */
    for (size_t a = 0; a < NSG_SELF; a++)
        if (cells[a] < 0)
            l[(NSG_PACKED(a) + a) * NSG_LANES] = 0;
}

NSG_HOT static void factorise(const job *j, size_t first, size_t count, batch *b)
{
    for (size_t lane = 0; lane < NSG_LANES; lane++) {
        locate(j, first + nsg_min(lane, count - 1), b->cells[lane], b->lags[lane]);
        fill(j, b, lane);
    }
    nsg_cholesky(b->l, NSG_POINTS);
    nsg_last_inverse_row(b->l, NSG_POINTS, b->u);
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
        for (size_t lane = 0; lane < count; lane++) {
            double *out = j->coefficients + (first + lane) * NSG_STENCIL_STRIDE;
            for (size_t a = 0; a < NSG_STENCIL_STRIDE; a++)
                out[a] = a < NSG_POINTS ? b.u[a][lane] : 0;
        }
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

/* v = inv(L) v, for the factor in one lane of the batch. */
NSG_INLINE void forward_substitute(const batch *b, size_t lane, nsg_v4 *restrict v)
{
    for (size_t a = 0; a < NSG_POINTS; a++) {
        const nsg_v4 *row = b->l + NSG_PACKED(a);
        nsg_v4 even = v[a], odd = {0};
        size_t k = 0;
        for (; k + 2 <= a; k += 2) {
            even -= row[k][lane] * v[k];
            odd -= row[k + 1][lane] * v[k + 1];
        }
        if (k < a)
            even -= row[k][lane] * v[k];
        v[a] = (even + odd) * row[a][lane];
    }
}

/* v = dC u for one block of parameters. */
NSG_INLINE void differentiate(const support *s, const int32_t *lags, const nsg_v4 *table,
                              const double *u, nsg_v4 *restrict v)
{
    nsg_v4 sums[NSG_POINTS];
    double scaled[NSG_POINTS];
    for (size_t x = 0; x < s->n; x++)
        scaled[x] = s->weight[x] * u[s->point[x]];
    for (size_t x = 0; x < s->n; x++) {
        const int32_t *row = lags + NSG_PACKED(s->point[x]);
        nsg_v4 sum = table[0] * scaled[x];
        for (size_t y = 0; y < x; y++) {
            const nsg_v4 entry = table[row[s->point[y]]];
            sum += entry * scaled[y];
            sums[y] += entry * scaled[x];
        }
        sums[x] = sum;
    }
    memset(v, 0, NSG_POINTS * sizeof(nsg_v4));
    for (size_t x = 0; x < s->n; x++)
        v[s->point[x]] = s->weight[x] * sums[x];
}

/* g = the sum of (u . z) z over a stencil's pixels, for one panel of fields. */
NSG_INLINE void gather_moments(const job *j, size_t stencil, size_t panel, const double *u,
                               nsg_v4 *restrict g)
{
    const int32_t *offsets = j->stencils->offsets + stencil * NSG_STENCIL_STRIDE;
    const int32_t *member = j->members + j->starts[stencil];
    const int32_t *end = j->members + j->starts[stencil + 1];
    const double *field = j->fields->values + panel * j->stencils->n_cells * j->fields->lanes;
    memset(g, 0, NSG_POINTS * sizeof(nsg_v4));
    if (j->fields->lanes == 1) {
        double z[NSG_STENCIL_STRIDE], sums[NSG_STENCIL_STRIDE] = {0};
        for (; member < end; member++) {
            for (size_t a = 0; a < NSG_STENCIL_STRIDE; a++)
                z[a] = field[*member + offsets[a]];
            const double residual = nsg_dot(u, z, NSG_STENCIL_STRIDE);
            for (size_t a = 0; a < NSG_STENCIL_STRIDE; a++)
                sums[a] += residual * z[a];
        }
        for (size_t a = 0; a < NSG_POINTS; a++)
            g[a][0] = sums[a];
        return;
    }
    for (; member < end; member++) {
        const nsg_v4 *z = (const nsg_v4 *)field + *member;
        nsg_v4 sums[4] = {{0}};
        for (size_t a = 0; a < NSG_STENCIL_STRIDE; a += 4)
            for (size_t k = 0; k < 4; k++)
                sums[k] += u[a + k] * z[offsets[a + k]];
        const nsg_v4 residual = (sums[0] + sums[1]) + (sums[2] + sums[3]);
        for (size_t a = 0; a < NSG_POINTS; a++)
            g[a] += residual * z[offsets[a]];
    }
}

/* Row i of `out`, which has `stride` vectors to a row, gains weight * (left[.][i] . t~). */
NSG_INLINE void contract(const nsg_v4 *left, const nsg_v4 *t, double weight, size_t n_rows,
                         nsg_v4 *out, size_t stride)
{
    nsg_v4 sums[NSG_LANES];
    for (size_t i = 0; i < NSG_LANES; i++)
        sums[i] = 0.5 * left[NSG_SELF][i] * t[NSG_SELF];
    for (size_t a = 0; a < NSG_SELF; a++)
        for (size_t i = 0; i < NSG_LANES; i++)
            sums[i] += left[a][i] * t[a];
    for (size_t i = 0; i < n_rows; i++)
        out[i * stride] += weight * sums[i];
}

/* t has room for every block, and `active` for their numbers. */
NSG_HOT static void score_stencil(const job *j, const batch *b, size_t lane, size_t stencil,
                                  nsg_v4 *t, size_t *active, nsg_v4 *out)
{
    const nsg_lag_derivatives *d = j->derivatives;
    const size_t n_blocks = d->n_blocks, lanes = j->fields->lanes;
    const double weight = j->weights[stencil];
    const double count = weight * (j->starts[stencil + 1] - j->starts[stencil]);
    double u[NSG_STENCIL_STRIDE] = {0};
    for (size_t a = 0; a < NSG_POINTS; a++)
        u[a] = b->u[a][lane];

    size_t n_active = 0;
    support s = {0};
    for (size_t block = 0; block < n_blocks; block++) {
        if (block == 0 || d->process[block] != d->process[block - 1])
            find_support(j, b->cells[lane], (size_t)d->process[block], &s);
        if (!s.n)
            continue;
        nsg_v4 *v = t + n_active * NSG_POINTS;
        differentiate(&s, b->lags[lane], (const nsg_v4 *)d->values + block * j->model->n_lags, u, v);
        forward_substitute(b, lane, v);
        active[n_active++] = block;
    }

    for (size_t x = 0; x < n_active; x++)
        for (size_t y = 0; y <= x; y++)
            contract(t + x * NSG_POINTS, t + y * NSG_POINTS, count, NSG_LANES,
                     out + active[x] * NSG_LANES * n_blocks + active[y], n_blocks);

    for (size_t panel = 0; panel < j->fields->n_panels; panel++) {
        nsg_v4 g[NSG_POINTS], *scores = out + (NSG_LANES * n_blocks + panel * lanes) * n_blocks;
        gather_moments(j, stencil, panel, u, g);
        forward_substitute(b, lane, g);
        g[NSG_SELF] -= (double)(j->starts[stencil + 1] - j->starts[stencil]);
        for (size_t x = 0; x < n_active; x++)
            contract(g, t + x * NSG_POINTS, weight, lanes, scores + active[x], n_blocks);
    }
}

static void score_task(void *arg, size_t task, size_t worker)
{
    const job *j = arg;
    const size_t n = j->stencils->n_stencils, end = n * (task + 1) / j->n_tasks;
    nsg_v4 *t = (nsg_v4 *)(j->scratch + worker * j->scratch_size);
    size_t *active = (size_t *)(t + j->derivatives->n_blocks * NSG_POINTS);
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
             .scratch_size = nsg_padded(p * (NSG_POINTS + 1)) + 8};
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
