#include "regions/patch.h"

#include <math.h>
#include <string.h>

#include "regions/lanes.h"

#define BAND 32 /* rows to a task */
#define CENTRE 4
#define LEAST_WEIGHT 1e-4f

typedef int16_t Shorts __attribute__((vector_size(16), aligned(2), may_alias));
static const int entries[8] = {8, 6, 2, 0, 1, 3, 5, 7};

/* Inverts the observed part of the scatter in place, and projects out the level. */
NSG_INLINE void invert(const double *scatter, int pattern, double m[NSG_PATCH][NSG_PATCH])
{
    double level = 0, sums[NSG_PATCH] = {0}, total = 0;
    for (int i = 0; i < NSG_PATCH; i++)
        level += scatter[i * (NSG_PATCH + 1)] / NSG_PATCH;
    for (int i = 0; i < NSG_PATCH; i++)
        for (int j = 0; j < NSG_PATCH; j++)
            m[i][j] = pattern >> i & pattern >> j & 1 ? scatter[i * NSG_PATCH + j] + level : 0;
    for (int k = 0; k < NSG_PATCH; k++) {
        if (!(pattern >> k & 1))
            continue;
        double row[NSG_PATCH], pivot = 1 / m[k][k];
        for (int j = 0; j < NSG_PATCH; j++)
            row[j] = m[k][j] * pivot;
        for (int i = 0; i < NSG_PATCH; i++) {
            double factor = m[i][k];
            for (int j = 0; j < NSG_PATCH; j++)
                m[i][j] -= factor * row[j];
            m[i][k] = -factor * pivot;
        }
        memcpy(m[k], row, sizeof row);
        m[k][k] = pivot;
    }
    for (int i = 0; i < NSG_PATCH; i++)
        for (int j = 0; j < NSG_PATCH; j++)
            sums[j] += m[i][j];
    for (int j = 0; j < NSG_PATCH; j++)
        total += sums[j];
    for (int i = 0; i < NSG_PATCH; i++)
        for (int j = 0; j < NSG_PATCH; j++)
            m[i][j] -= sums[i] / total * sums[j];
}

NSG_HOT
void nsg_patch_kinds(const double *scatter, double floor, const int16_t *patterns, size_t n_kinds,
                     nsg_kind *kinds, double *precisions)
{
    for (size_t k = 0; k < n_kinds; k++) {
        double(*m)[NSG_PATCH] = (double(*)[NSG_PATCH])precisions + k * NSG_PATCH;
        invert(scatter, patterns[k], m);
        nsg_kind *kind = kinds + k;
        *kind = (nsg_kind){.size = -1};
        for (int n = 1; n <= NSG_PATCH; n++) {
            int i = (CENTRE + n) % NSG_PATCH;
            kind->total += (float)(floor * m[i][i]);
            if (patterns[k] >> i & 1)
                kind->size++, kind->anchor = i;
        }
        for (int a = 0; a < 8; a++) {
            const double *row = m[entries[a]], own = row[entries[a]];
            for (int b = 0; b < 8; b++)
                kind->precision[a][b] = (float)row[entries[b]];
            if (a >= 4 || own <= 0)
                continue;
            double squares = 0;
            for (int j = 0; j < NSG_PATCH; j++)
                squares += row[j] * row[j];
            kind->variance[a] = (float)(1 / own), kind->added[a] = (float)(floor * squares / own);
        }
    }
}

typedef struct {
    const nsg_patches *p;
    size_t n_sums, n_work; /* of a task's results, and of the vectors that it needs besides */
    const double *constants;
    float factor, *out;
    double *sums, *residuals; /* [task][n_sums], [worker][3][wide + 2] */
    float *lines;             /* [worker][wide] */
    Lanes *work;              /* [worker][n_sums + n_work] */
} Job;

/* A walk down the rows of patches. Patch (i, j) covers rows i - 2 to i and columns j - 2 to j. */
typedef struct {
    const nsg_patches *p;
    double *residuals;
    float *weights;
    Lanes *work;
    const double *rows[3];
    const int16_t *kind_of;
    int32_t cell_row; /* that `weights` is for, or -1 at the start */
} Walk;

NSG_INLINE Walk start(const Job *job, size_t worker)
{
    const size_t wide = job->p->wide, count = job->n_sums + job->n_work;
    memset(job->work + worker * count, 0, count * sizeof(Lanes));
    return (Walk){job->p, job->residuals + worker * 3 * (wide + 2), job->lines + worker * wide,
                  job->work + worker * count, {NULL}, NULL, -1};
}

NSG_INLINE size_t centre(size_t i, size_t n) { return i == 0 ? 0 : i > n ? n - 1 : i - 1; }

NSG_INLINE const double *row_of(const nsg_patches *p, size_t grid, size_t i)
{
    return p->grids + (grid * (p->rows + 4) + i) * (p->wide + 2);
}

/* Moves on to row i, which is the first or the next. */
NSG_INLINE void step(Walk *w, size_t i)
{
    const nsg_patches *p = w->p;
    const size_t width = p->wide + 2;
    for (size_t row = w->cell_row < 0 ? i : i + 2; row < i + 3; row++) {
        const double *values = row_of(p, 0, row);
        for (size_t g = 1; g < p->n_grids; g++) {
            double *residual = w->residuals + row % 3 * width;
            const double *covariate = row_of(p, g, row), slope = p->slopes[g - 1];
            for (size_t j = 0; j < width; j++)
                residual[j] = values[j] - slope * covariate[j];
            values = residual;
        }
        w->rows[0] = w->rows[1], w->rows[1] = w->rows[2], w->rows[2] = values;
    }
    w->kind_of = p->kind_of + i * p->wide;
    if (w->cell_row == p->cell_rows[centre(i, p->rows)])
        return;
    w->cell_row = p->cell_rows[centre(i, p->rows)];
    const float *weights = p->weights + (size_t)w->cell_row * p->cells_across;
    for (size_t j = 0; j < p->columns; j++)
        w->weights[j + 1] = weights[p->cell_columns[j]];
    w->weights[0] = w->weights[1], w->weights[p->columns + 1] = w->weights[p->columns];
}

/* Up to eight neighbouring patches of one kind. */
typedef struct {
    size_t j, next;
    int lane, k;
    Bits left, mask;
} Group;
#define NO_GROUP {.lane = NSG_WIDE}

/* Moves on to the row's next group, or returns false. */
NSG_INLINE int advance(const Walk *w, Group *g)
{
    for (;;) {
        for (; g->lane < NSG_WIDE; g->lane++)
            if ((g->k = g->left[g->lane]) >= 0) {
                g->mask = g->left == g->k;
                g->left |= g->mask;
                return 1;
            }
        if (g->next >= w->p->wide)
            return 0;
        g->j = g->next, g->next += NSG_WIDE, g->lane = 0;
        g->left = __builtin_convertvector(*(const Shorts *)(w->kind_of + g->j), Bits) |
                  (AT(w->weights + g->j) < LEAST_WEIGHT);
    }
}

/* x is the patches, and r the first `count` rows of precision * x. The level is taken off first,
 * since single precision would lose the contrasts beside it. */
NSG_INLINE void multiply(const double *const rows[3], size_t j, const nsg_kind *kind, int count,
                         Lanes *x, Lanes *r)
{
    typedef double Doubles __attribute__((vector_size(64), aligned(8), may_alias));
    const Doubles *anchor = (const Doubles *)(rows[kind->anchor / 3] + j + kind->anchor % 3);
#pragma GCC unroll 8
    for (int a = 0; a < 8; a++)
        x[a] = __builtin_convertvector(
            *(const Doubles *)(rows[entries[a] / 3] + j + entries[a] % 3) - *anchor, Lanes);
#pragma GCC unroll 8
    for (int a = 0; a < count; a++) {
        r[a] = kind->precision[a][0] * x[0];
#pragma GCC unroll 8
        for (int b = 1; b < 8; b++)
            r[a] += kind->precision[a][b] * x[b];
    }
}

/* r as above, and the squared Mahalanobis distance. */
NSG_INLINE void measure(const Walk *w, const Group *g, Lanes *r, Lanes *distance)
{
    const nsg_kind *kind = w->p->kinds + g->k;
    Lanes x[8], sum = {0};
    multiply(w->rows, g->j, kind, 8, x, r);
    for (int a = 0; a < 8; a++)
        sum += x[a] * r[a];
    *distance = ONLY(sum > 0, sum) + kind->total;
}

/* errors[grid][4] of a group in row i. */
NSG_INLINE void predict(const Walk *w, const Group *g, size_t i, Lanes *errors)
{
    const nsg_patches *p = w->p;
    const nsg_kind *kind = p->kinds + g->k;
    for (size_t n = 0; n < p->n_grids; n++) {
        const double *rows[3] = {row_of(p, n, i), row_of(p, n, i + 1), row_of(p, n, i + 2)};
        Lanes x[8], r[4];
        multiply(n ? rows : w->rows, g->j, kind, 4, x, r);
        for (int q = 0; q < 4; q++)
            errors[4 * n + q] = ONLY(g->mask, r[q] * sqrtf(kind->variance[q]));
    }
}

NSG_INLINE void take_logs(Lanes *x)
{
    float *values = (float *)x;
#pragma GCC unroll 1
    for (int lane = 0; lane < NSG_WIDE; lane++)
        values[lane] = quick_log(values[lane]);
}

NSG_INLINE void hand_in(const Job *job, const Walk *w, size_t task)
{
    for (size_t n = 0; n < job->n_sums; n++)
        job->sums[task * job->n_sums + n] = sum_lanes(w->work + n);
}

/* Runs the task on each band, and leaves the total of their sums in job->sums, to be freed. */
static nsg_status run(nsg_context *context, nsg_task task, Job *job)
{
    const size_t wide = job->p->wide, tasks = nsg_ceil_div(job->p->rows + 2, BAND);
    job->sums = malloc((tasks * job->n_sums + 1) * sizeof(double));
    job->residuals = malloc(context->threads * 3 * (wide + 2) * sizeof(double));
    job->lines = calloc(context->threads * wide, sizeof(float));
    job->work = aligned_alloc(sizeof(Lanes), context->threads * (job->n_sums + job->n_work) * sizeof(Lanes));
    nsg_status status = NSG_NO_MEMORY;
    if (job->sums && job->residuals && job->lines && job->work)
        status = nsg_parallel(context, tasks, task, job);
    for (size_t t = 1; t < tasks && status == NSG_OK; t++)
        for (size_t n = 0; n < job->n_sums; n++)
            job->sums[n] += job->sums[t * job->n_sums + n];
    free(job->residuals), free(job->lines), free(job->work);
    return status;
}

NSG_HOT static void moments_task(void *arg, size_t task, size_t worker)
{
    const nsg_patches *p = ((const Job *)arg)->p;
    const float dof = (float)p->dof;
    Walk w = start(arg, worker);
    for (size_t i = task * BAND; i < nsg_min((task + 1) * BAND, p->rows + 2); i++) {
        step(&w, i);
        for (Group g = NO_GROUP; advance(&w, &g);) {
            Lanes r[8], distance, weight = ONLY(g.mask, AT(w.weights + g.j));
            measure(&w, &g, r, &distance);
            Lanes u = weight * (dof + p->kinds[g.k].size) / (dof + distance);
#pragma GCC unroll 8
            for (int a = 0; a < 8; a++)
#pragma GCC unroll 8
                for (int b = 0; b <= a; b++)
                    w.work[8 * a + b] += u * r[a] * r[b];
            take_logs(&distance);
            Lanes *totals = w.work + 64 + 4 * g.k;
            totals[0] += weight, totals[1] += u;
            totals[2] += weight * distance, totals[3] += weight * distance * distance;
        }
    }
    hand_in(arg, &w, task);
}

nsg_status nsg_patch_moments(nsg_context *context, const nsg_patches *p, double *products,
                             double *totals)
{
    Job job = {.p = p, .n_sums = 64 + 4 * p->n_kinds};
    const nsg_status status = run(context, moments_task, &job);
    for (int a = 0; a < 8 && status == NSG_OK; a++)
        for (int b = 0; b < 8; b++) {
            const double sum = job.sums[a > b ? 8 * a + b : 8 * b + a];
            products[entries[a] * NSG_PATCH + entries[b]] += sum;
            products[entries[a] * NSG_PATCH + CENTRE] -= sum;
            products[CENTRE * NSG_PATCH + entries[b]] -= sum;
            products[CENTRE * NSG_PATCH + CENTRE] += sum;
        }
    for (size_t n = 0; n < 4 * p->n_kinds && status == NSG_OK; n++)
        totals[n] += job.sums[64 + n];
    free(job.sums);
    return status;
}

NSG_HOT static void gram_task(void *arg, size_t task, size_t worker)
{
    const nsg_patches *p = ((const Job *)arg)->p;
    const size_t n = p->n_grids;
    const float dof = (float)p->dof;
    Walk w = start(arg, worker);
    Lanes *errors = w.work + n * n;
    for (size_t i = task * BAND; i < nsg_min((task + 1) * BAND, p->rows + 2); i++) {
        step(&w, i);
        for (Group g = NO_GROUP; advance(&w, &g);) {
            predict(&w, &g, i, errors);
            Lanes robust[4];
            for (int q = 0; q < 4; q++)
                robust[q] = AT(w.weights + g.j) * ((dof + 1) / 4) / (dof + errors[q] * errors[q]);
            for (size_t a = 0; a < n; a++)
                for (size_t b = 0; b <= a; b++) {
                    Lanes sum = {0};
                    for (int q = 0; q < 4; q++)
                        sum += robust[q] * errors[4 * a + q] * errors[4 * b + q];
                    w.work[a * n + b] += sum;
                }
        }
    }
    hand_in(arg, &w, task);
}

nsg_status nsg_patch_gram(nsg_context *context, const nsg_patches *p, double *gram)
{
    const size_t n = p->n_grids;
    Job job = {.p = p, .n_sums = n * n, .n_work = 4 * n};
    const nsg_status status = run(context, gram_task, &job);
    for (size_t a = 0; a < n && status == NSG_OK; a++)
        for (size_t b = 0; b < n; b++)
            gram[a * n + b] += job.sums[a > b ? a * n + b : b * n + a];
    free(job.sums);
    return status;
}

/* The first row of a band of whole cells, so that no two tasks add to one cell. */
NSG_INLINE size_t band_start(const nsg_patches *p, size_t task)
{
    size_t row = nsg_min(task * BAND, p->rows);
    while (row > 0 && row < p->rows && p->cell_rows[row] == p->cell_rows[row - 1])
        row++;
    return row;
}

/* Quadrant q of patch (i, j) predicts pixel (i - UP(q), j - LEFT(q)). */
#define UP(q) ((size_t)(q) / 2 * 2)
#define LEFT(q) ((size_t)(q) % 2 * 2)

NSG_HOT static void costs_task(void *arg, size_t task, size_t worker)
{
    const Job *job = arg;
    const nsg_patches *p = job->p;
    const size_t first = band_start(p, task), end = band_start(p, task + 1);
    const float dof = (float)p->dof;
    Walk w = start(job, worker);
    float *lines = (float *)w.work; /* [4][wide]: sums down the present row of cells */
    for (size_t i = first; i < end + 2; i++) {
        step(&w, i);
        for (Group g = NO_GROUP; advance(&w, &g);) {
            const nsg_kind *kind = p->kinds + g.k;
            /* A corner's density is the patch's over that of the patch without the corner. */
            Lanes r[8], distance, logs[5];
            measure(&w, &g, r, &distance);
            logs[4] = 1 + distance * (1 / dof);
            for (int q = 0; q < 4; q++) {
                Lanes rest = logs[4] - (r[q] * r[q] * kind->variance[q] + kind->added[q]) * (1 / dof);
                logs[q] = LARGER(rest, ALL(1));
            }
            for (int q = 0; q < 5; q++)
                take_logs(logs + q);
            for (int q = 0; q < 4; q++)
                if (kind->variance[q] > 0)
                    AT(lines + (size_t)q * p->wide + g.j) +=
                        ONLY(g.mask, ((dof + kind->size) * (logs[4] - logs[q]) + logs[q]) / 2 +
                                         (float)job->constants[4 * g.k + q]);
        }
        for (size_t q = 0; q < 4; q++) {
            const size_t row = i - UP(q);
            float *line = lines + q * p->wide;
            if (row >= first && row < end) {
                if (row + 1 < end && p->cell_rows[row + 1] == p->cell_rows[row])
                    continue;
                float *out = job->out + (q * p->cells_down + (size_t)p->cell_rows[row]) * p->cells_across;
                if (p->cells_across == p->columns)
                    for (size_t j = 0; j < p->columns; j++)
                        out[j] += job->factor * line[j + LEFT(q)];
                else
                    for (size_t j = 0; j < p->columns; j++)
                        out[p->cell_columns[j]] += job->factor * line[j + LEFT(q)];
            }
            memset(line, 0, p->wide * sizeof(float));
        }
    }
}

nsg_status nsg_patch_costs(nsg_context *context, const nsg_patches *p, const double *constants,
                           double factor, float *costs)
{
    Job job = {p, 0, 4 * p->wide / NSG_WIDE, constants, (float)factor, costs, NULL, NULL, NULL, NULL};
    const nsg_status status = run(context, costs_task, &job);
    free(job.sums);
    return status;
}

NSG_HOT static void errors_task(void *arg, size_t task, size_t worker)
{
    const Job *job = arg;
    const nsg_patches *p = job->p;
    const size_t count = 4 * p->n_grids;
    Walk w = start(job, worker);
    float *lines = (float *)(w.work + count);
    for (size_t i = task * BAND; i < nsg_min((task + 1) * BAND, p->rows + 2); i++) {
        step(&w, i);
        memset(lines, 0, count * p->wide * sizeof(float));
        for (Group g = NO_GROUP; advance(&w, &g);) {
            predict(&w, &g, i, w.work);
            for (size_t n = 0; n < count; n++)
                AT(lines + n * p->wide + g.j) += w.work[n];
        }
        for (size_t n = 0; n < count; n++) {
            const size_t row = i - UP(n % 4);
            for (size_t j = 0; row < p->rows && j < p->columns; j++)
                job->out[(n * p->rows + row) * p->columns + j] += lines[n * p->wide + j + LEFT(n)];
        }
    }
}

nsg_status nsg_patch_errors(nsg_context *context, const nsg_patches *p, float *errors)
{
    Job job = {.p = p, .n_work = 4 * p->n_grids * (1 + p->wide / NSG_WIDE), .out = errors};
    const nsg_status status = run(context, errors_task, &job);
    free(job.sums);
    return status;
}
