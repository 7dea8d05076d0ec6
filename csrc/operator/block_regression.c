/* Four stencils go through every step at once, one in each vector lane.
 *
 * Let C = L L' be a stencil's covariance, and U the last n_layers columns of inv(L'). With values z,
 * a pixel adds log det U_own - |U'z|^2 / 2 to the log-likelihood. As in regression.c, a tilde halves
 * the rows of the pixel's own points. A change dC then adds
 *
 *     tr(A' dC U) to the score, where A = inv(L') (inv(L) z z' U - the own rows' identity)~,
 *     tr(Y' Y~) to the information, where Y = inv(L) dC U.
 *
 * For dC = D x T, the product dC U is D applied to the layers of V = (I x T) U, so each table needs
 * one V, whatever the number of directions. U, V, A and Y are all stored as [points][n_layers]. */
#include "operator/block_regression.h"

#include <string.h>

#include "core/cholesky.h"
#include "core/sums.h"

/* Stencils to a task: enough to outweigh its handing out, and few enough to share evenly. */
#define STENCILS_PER_TASK 16
/* The pixel's own variances grow by this share, so that they stay above the least pivot. */
#define JITTER (10 * NSG_LEAST_PIVOT)

typedef struct {
    const nsg_blocks *factor;
    const nsg_block_model *model;
    size_t n_tables; /* those that are needed */
    size_t n_items, n_tasks, width;
    const int32_t *chosen, *starts, *members;
    const double *weights, *panels;
    size_t n_fields, n_extra; /* `n_extra` counts the blocks of [points][n_layers] in `extra` */
    const nsg_directions *directions;
    double *out, *partial;
    char *scratch;
} job;

typedef struct {
    size_t first, count, stencil[NSG_LANES];
    nsg_v4 *l, *u, *pairs, *v, *extra; /* `pairs` is [table][pixel][pixel], with the weights */
    size_t *active, *listed;           /* for each table, whether any pixel has weight in it */
} batch;

NSG_INLINE size_t block_size(const job *j) { return nsg_count_points(j->factor) * j->factor->n_layers; }
NSG_INLINE size_t n_pixels(const job *j) { return j->factor->n_neighbours + 1; }

static size_t scratch_bytes(const job *j)
{
    const size_t vectors = NSG_PACKED(nsg_count_points(j->factor)) +
                           j->n_tables * n_pixels(j) * n_pixels(j) +
                           (1 + j->n_tables + j->n_extra) * block_size(j);
    return nsg_padded(NSG_LANES * vectors + j->n_tables + j->n_extra) * sizeof(double);
}

static batch make_batch(const job *j, size_t worker)
{
    batch b = {.l = (nsg_v4 *)(j->scratch + worker * scratch_bytes(j))};
    b.u = b.l + NSG_PACKED(nsg_count_points(j->factor));
    b.pairs = b.u + block_size(j);
    b.v = b.pairs + j->n_tables * n_pixels(j) * n_pixels(j);
    b.extra = b.v + j->n_tables * block_size(j);
    b.active = (size_t *)(b.extra + j->n_extra * block_size(j));
    b.listed = b.active + j->n_tables;
    return b;
}

NSG_INLINE double total(const nsg_v4 *v) { return ((*v)[0] + (*v)[1]) + ((*v)[2] + (*v)[3]); }

/* x = inv(L) x */
NSG_INLINE void solve_forward(const nsg_v4 *l, size_t n, nsg_v4 *restrict x, size_t n_layers)
{
    for (size_t i = 0; i < n; l += ++i) {
        nsg_v4 sums[NSG_MOST_LAYERS];
        NSG_EACH_LAYER(r)
            sums[r] = x[i * n_layers + r];
        for (size_t k = 0; k < i; k++)
            NSG_EACH_LAYER(r)
                sums[r] -= l[k] * x[k * n_layers + r];
        NSG_EACH_LAYER(r)
            x[i * n_layers + r] = sums[r] * l[i];
    }
}

/* x = inv(L') x */
NSG_INLINE void solve_backward(const nsg_v4 *l, size_t n, nsg_v4 *restrict x, size_t n_layers)
{
    for (size_t i = n; i-- > 0;) {
        nsg_v4 sums[NSG_MOST_LAYERS];
        NSG_EACH_LAYER(r)
            sums[r] = x[i * n_layers + r];
        for (size_t k = n - 1; k > i; k--)
            NSG_EACH_LAYER(r)
                sums[r] -= l[NSG_PACKED(k) + i] * x[k * n_layers + r];
        NSG_EACH_LAYER(r)
            x[i * n_layers + r] = sums[r] * l[NSG_PACKED(i) + i];
    }
}

/* Fill `pairs` and `active`, and set each point of `seen` to 1 if it is observed, else to 0. */
NSG_INLINE void look_up(const job *j, batch *b, nsg_v4 *seen)
{
    const nsg_stencils *stencils = &j->factor->stencils;
    const nsg_block_model *m = j->model;
    const size_t d = n_pixels(j), n_layers = j->factor->n_layers;
    const int32_t columns = (int32_t)stencils->columns;
    int32_t cells[NSG_POINTS][NSG_LANES], lags[NSG_PACKED(NSG_POINTS)][NSG_LANES];
    for (size_t lane = 0; lane < NSG_LANES; lane++) {
        const int32_t *offsets = stencils->offsets + b->stencil[lane] * NSG_STENCIL_STRIDE;
        int32_t place[NSG_POINTS];
        for (size_t a = 0, e = 0; a < d; a++) {
            const int32_t cell = cells[a][lane] = stencils->anchors[b->stencil[lane]] + offsets[a];
            const unsigned layers = a + 1 < d ? (offsets[a] ? m->layers[cell] : 0)
                                              : (m->predicting ? ~0u : m->layers[cell]);
            for (size_t l = 0; l < n_layers; l++)
                seen[a * n_layers + l][lane] = layers >> l & 1;
            place[a] = cell + cell / columns * (columns - 1);
            for (size_t c = 0; c <= a; c++)
                lags[e++][lane] = m->lag_numbers[abs(place[a] - place[c])];
        }
    }
    for (size_t t = 0; t < j->n_tables; t++) {
        const double *grid = m->weights + (size_t)m->process[t] * stencils->n_cells;
        const double *table = m->tables + t * m->n_lags;
        nsg_v4 w[NSG_POINTS], squares = {0}, *pairs = b->pairs + t * d * d;
        for (size_t a = 0; a < d; a++) {
            const int32_t *at = cells[a];
            w[a] = (nsg_v4){grid[at[0]], grid[at[1]], grid[at[2]], grid[at[3]]};
            squares += w[a] * w[a];
        }
        b->active[t] = total(&squares) > 0;
        for (size_t a = 0, e = 0; b->active[t] && a < d; a++)
            for (size_t c = 0; c <= a; c++, e++) {
                const int32_t *at = lags[e];
                pairs[a * d + c] = pairs[c * d + a] =
                    w[a] * w[c] * (nsg_v4){table[at[0]], table[at[1]], table[at[2]], table[at[3]]};
            }
    }
}

NSG_INLINE void fill_covariance(const job *j, batch *b, size_t n_layers)
{
    const size_t d = n_pixels(j);
    size_t count = 0;
    for (size_t t = 0; t < j->model->n_terms; t++)
        if (b->active[t])
            b->listed[count++] = t;
    /* A row's last pixel runs over into the next rows, which are written later, and at last into U. */
    for (size_t a = 0; a < d; a++)
        for (size_t k = 0; k < n_layers; k++)
            for (size_t c = 0; c <= a; c++) {
                NSG_ZEROS(sums);
                for (size_t i = 0; i < count; i++) {
                    const size_t t = b->listed[i];
                    const double *row = j->model->matrices + (t * n_layers + k) * n_layers;
                    NSG_EACH_LAYER(l)
                        sums[l] += row[l] * b->pairs[(t * d + a) * d + c];
                }
                NSG_EACH_LAYER(l)
                    b->l[NSG_PACKED(a * n_layers + k) + c * n_layers + l] = sums[l];
            }
}

/* L and U, for the items from `first` on. The last of them fills any spare lanes. */
NSG_INLINE void factorise(const job *j, batch *b, size_t first, size_t end, size_t n_layers)
{
    const size_t n = nsg_count_points(j->factor), own = n - n_layers;
    nsg_v4 seen[NSG_POINTS * NSG_MOST_LAYERS], variances[NSG_MOST_LAYERS];
    b->first = first;
    b->count = nsg_min(NSG_LANES, end - first);
    for (size_t lane = 0; lane < NSG_LANES; lane++) {
        const size_t item = first + nsg_min(lane, b->count - 1);
        b->stencil[lane] = j->chosen ? (size_t)j->chosen[item] : item;
    }
    look_up(j, b, seen);
    fill_covariance(j, b, n_layers);
    /* A zero diagonal makes the factorisation drop the point. */
    for (size_t i = 0; i < n; i++)
        b->l[NSG_PACKED(i) + i] *= seen[i];
    for (size_t r = 0; r < n_layers; r++)
        variances[r] = b->l[NSG_PACKED(own + r) + own + r] *= 1 + JITTER;
    nsg_cholesky(b->l, n);

    memset(b->u, 0, block_size(j) * sizeof(nsg_v4));
    for (size_t r = 0, i = own; r < n_layers; r++, i++) {
        nsg_v4 *scale = b->l + NSG_PACKED(i) + i;
        for (size_t lane = 0; lane < NSG_LANES; lane++)
            if ((*scale)[lane] == 0)
                (*scale)[lane] = variances[r][lane] > 0 ? 1 / sqrt(JITTER * variances[r][lane]) : 1;
        *scale *= seen[i];
        b->u[i * n_layers + r] = seen[i];
    }
    solve_backward(b->l, n, b->u, n_layers);
}

NSG_INLINE void multiply_tables(const job *j, batch *b, size_t n_layers)
{
    const size_t d = n_pixels(j);
    for (size_t t = 0; t < j->n_tables; t++)
        for (size_t a = 0; b->active[t] && a < d; a++)
            for (size_t l = 0; l < n_layers; l++) {
                const nsg_v4 *pairs = b->pairs + (t * d + a) * d;
                NSG_ZEROS(sums);
                for (size_t c = 0; c < d; c++)
                    NSG_EACH_LAYER(r)
                        sums[r] += pairs[c] * b->u[(c * n_layers + l) * n_layers + r];
                NSG_EACH_LAYER(r)
                    b->v[((t * d + a) * n_layers + l) * n_layers + r] = sums[r];
            }
}

NSG_INLINE void keep_coefficients(const job *j, batch *b, double *partial, size_t n_layers)
{
    (void)partial, (void)n_layers;
    for (size_t lane = 0; lane < b->count; lane++)
        for (size_t i = 0; i < block_size(j); i++)
            j->out[b->stencil[lane] * block_size(j) + i] = b->u[i][lane];
}

/* g = the sum of z z' U over a stencil's pixels. Here the lanes are a panel's fields. */
NSG_INLINE void gather_moments(const job *j, size_t stencil, size_t panel, nsg_v4 *restrict g,
                               size_t n_layers)
{
    const size_t n_cells = j->factor->stencils.n_cells;
    const int32_t *offsets = j->factor->stencils.offsets + stencil * NSG_STENCIL_STRIDE;
    memset(g, 0, block_size(j) * sizeof(nsg_v4));
    for (int32_t i = j->starts[stencil]; i < j->starts[stencil + 1]; i++) {
        const nsg_v4 *x = (const nsg_v4 *)j->panels + panel * n_layers * n_cells + j->members[i];
        nsg_v4 e[NSG_MOST_LAYERS];
        nsg_block_residuals(j->factor, stencil, n_pixels(j), x, 1, n_cells, n_layers, e);
        for (size_t a = 0; a < n_pixels(j); a++)
            for (size_t l = 0; l < n_layers; l++) {
                const nsg_v4 z = (x + offsets[a])[l * n_cells];
                for (size_t r = 0; r < n_layers; r++)
                    g[(a * n_layers + l) * n_layers + r] += z * e[r];
            }
    }
}

/* Turn one field's moments into A, and add its products with each table's V to `out`. */
NSG_INLINE void score_field(const job *j, const batch *b, nsg_v4 *restrict g, double *out,
                            size_t n_layers)
{
    const size_t n = nsg_count_points(j->factor), own = n - n_layers, square = n_layers * n_layers;
    nsg_v4 counts = {0}, weights = {0};
    for (size_t lane = 0; lane < b->count; lane++) {
        counts[lane] = j->starts[b->stencil[lane] + 1] - j->starts[b->stencil[lane]];
        weights[lane] = j->weights[b->stencil[lane]];
    }
    solve_forward(b->l, n, g, n_layers);
    for (size_t r = 0; r < n_layers; r++)
        g[(own + r) * n_layers + r] -= counts;
    for (size_t i = own * n_layers; i < n * n_layers; i++)
        g[i] *= 0.5;
    solve_backward(b->l, n, g, n_layers);
    for (size_t t = 0; t < j->n_tables; t++)
        for (size_t k = 0; b->active[t] && k < n_layers; k++) {
            const nsg_v4 *v = b->v + t * block_size(j), *left = g + k * n_layers;
            NSG_ZEROS(sums);
            for (size_t a = 0; a < n_pixels(j); a++, v += square, left += square)
                for (size_t r = 0; r < n_layers; r++)
                    NSG_EACH_LAYER(l)
                        sums[l] += left[r] * v[l * n_layers + r];
            for (size_t l = 0; l < n_layers; l++) {
                sums[l] *= weights;
                out[t * square + k * n_layers + l] += total(sums + l);
            }
        }
}

/* `extra` holds the moments of each lane's stencil, then those of one field. */
NSG_INLINE void add_scores(const job *j, batch *b, double *partial, size_t n_layers)
{
    const size_t size = block_size(j);
    nsg_v4 *m = b->extra, *g = m + NSG_LANES * size;
    multiply_tables(j, b, n_layers);
    for (size_t field = 0; field < j->n_fields; field++) {
        const size_t f = field % NSG_LANES;
        for (size_t lane = 0; f == 0 && lane < NSG_LANES; lane++)
            gather_moments(j, b->stencil[lane], field / NSG_LANES, m + lane * size, n_layers);
        for (size_t i = 0; i < size; i++)
            g[i] = (nsg_v4){m[i][f], m[size + i][f], m[2 * size + i][f], m[3 * size + i][f]};
        score_field(j, b, g, partial + field * j->n_tables * n_layers * n_layers, n_layers);
    }
}

/* Add the products of the listed directions' Y, three by three, to the lower triangle of `out`. */
NSG_INLINE void add_products(const job *j, const batch *b, size_t count, double *out)
{
    const size_t size = block_size(j);
    nsg_v4 weights = {0};
    for (size_t lane = 0; lane < b->count; lane++)
        weights[lane] = j->weights[b->first + lane];
    for (size_t x = 0; x < count; x += 3)
        for (size_t y = 0; y <= x; y += 3) {
            const nsg_v4 *left[3], *right[3];
            nsg_v4 sums[3][3] = {{{0}}};
            for (size_t k = 0; k < 3; k++) {
                left[k] = b->extra + nsg_min(x + k, count - 1) * size;
                right[k] = b->extra + nsg_min(y + k, count - 1) * size;
            }
            for (size_t i = 0; i < size; i++)
                for (size_t p = 0; p < 3; p++)
                    for (size_t q = 0; q < 3; q++)
                        sums[p][q] += left[p][i] * right[q][i];
            for (size_t p = 0; p < 3; p++)
                for (size_t q = 0; q < 3; q++) {
                    const nsg_v4 sum = sums[p][q] * weights;
                    if (x + p < count && y + q <= x + p)
                        out[b->listed[x + p] * j->directions->count + b->listed[y + q]] += total(&sum);
                }
        }
}

NSG_INLINE void add_information(const job *j, batch *b, double *partial, size_t n_layers)
{
    const nsg_directions *directions = j->directions;
    const size_t size = block_size(j), square = n_layers * n_layers;
    size_t count = 0;
    multiply_tables(j, b, n_layers);
    for (size_t i = 0; i < directions->count; i++) {
        if (!b->active[directions->table[i]])
            continue;
        const nsg_v4 *v = b->v + (size_t)directions->table[i] * size;
        const double *matrix = directions->matrices + i * square;
        nsg_v4 *y = b->extra + count * size;
        for (size_t at = 0; at < size; at += square)
            for (size_t k = 0; k < n_layers; k++) {
                NSG_ZEROS(sums);
                for (size_t l = 0; l < n_layers; l++)
                    NSG_EACH_LAYER(r)
                        sums[r] += matrix[k * n_layers + l] * v[at + l * n_layers + r];
                NSG_EACH_LAYER(r)
                    y[at + k * n_layers + r] = sums[r];
            }
        solve_forward(b->l, nsg_count_points(j->factor), y, n_layers);
        for (size_t at = size - square; at < size; at++)
            y[at] *= sqrt(0.5);
        b->listed[count++] = i;
    }
    add_products(j, b, count, partial);
}

/* A task that factorises its share of the stencils, and runs `step` on each batch of them. */
#define TASK(name, step)                                                                 \
    NSG_HOT static void name(void *arg, size_t task, size_t worker)                      \
    {                                                                                    \
        const job *j = arg;                                                              \
        const size_t batches = nsg_ceil_div(j->n_items, NSG_LANES);                      \
        batch b = make_batch(j, worker);                                                 \
        for (size_t i = batches * task / j->n_tasks; i < batches * (task + 1) / j->n_tasks; i++) { \
            factorise_batch(j, &b, i * NSG_LANES);                                       \
            NSG_WITH_LAYERS(j->factor->n_layers,                                         \
                            step(j, &b, j->partial + task * j->width, n_layers))         \
        }                                                                                \
    }

NSG_HOT static void factorise_batch(const job *j, batch *b, size_t first)
{
    NSG_WITH_LAYERS(j->factor->n_layers, factorise(j, b, first, j->n_items, n_layers))
}

TASK(regress_task, keep_coefficients)
TASK(score_task, add_scores)
TASK(information_task, add_information)

static nsg_status run(nsg_context *context, job *j, nsg_task task)
{
    j->n_extra = nsg_max(j->n_extra, j->model->n_terms); /* `listed` serves the terms too. */
    j->n_tasks = nsg_count_tasks(j->n_items, STENCILS_PER_TASK, j->width);
    j->partial = calloc(j->n_tasks * j->width + 1, sizeof(double));
    j->scratch = aligned_alloc(64, context->threads * scratch_bytes(j));
    const nsg_status status =
        j->partial && j->scratch ? nsg_parallel(context, j->n_tasks, task, j) : NSG_NO_MEMORY;
    if (status == NSG_OK)
        nsg_add_partials(j->partial, j->n_tasks, j->width, j->out);
    free(j->partial);
    free(j->scratch);
    return status;
}

nsg_status nsg_regress_blocks(nsg_context *context, const nsg_blocks *factor,
                              const nsg_block_model *model, double *coefficients)
{
    job j = {.factor = factor, .model = model, .n_tables = model->n_terms,
             .n_items = factor->stencils.n_stencils, .out = coefficients};
    return run(context, &j, regress_task);
}

nsg_status nsg_block_score(nsg_context *context, const nsg_blocks *factor,
                           const nsg_block_model *model, const int32_t *starts,
                           const int32_t *members, const double *weights, const double *panels,
                           size_t n_fields, double *out)
{
    job j = {.factor = factor, .model = model, .n_tables = model->n_tables,
             .n_items = factor->stencils.n_stencils, .starts = starts, .members = members,
             .weights = weights, .panels = panels, .n_fields = n_fields, .n_extra = NSG_LANES + 1,
             .width = n_fields * model->n_tables * factor->n_layers * factor->n_layers, .out = out};
    return run(context, &j, score_task);
}

nsg_status nsg_block_information(nsg_context *context, const nsg_blocks *factor,
                                 const nsg_block_model *model, const nsg_directions *directions,
                                 const int32_t *chosen, const double *weights, size_t n_chosen,
                                 double *out)
{
    const size_t p = directions->count;
    job j = {.factor = factor, .model = model, .n_tables = model->n_tables, .n_items = n_chosen,
             .chosen = chosen, .weights = weights, .directions = directions, .n_extra = p,
             .width = p * p, .out = out};
    NSG_TRY(run(context, &j, information_task));
    for (size_t row = 0; row < p; row++)
        for (size_t column = row + 1; column < p; column++)
            out[row * p + column] = out[column * p + row];
    return NSG_OK;
}
