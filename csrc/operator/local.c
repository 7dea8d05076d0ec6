#include "operator/local.h"

#include "core/cholesky.h"

#define M NSG_TILE_NEIGHBOURS
#define POINTS (M + NSG_TILE_PIXELS)
#define VECTORS (NSG_TILE_PIXELS / NSG_LANES)
/* Tiles to a task: enough to outweigh its handing out, and few enough to share evenly. */
#define TILES_PER_TASK 16
/* The neighbours' cache lines in this many fields fit the second-level cache with ease. */
#define MOST_PREFETCHED 16

typedef struct {
    const nsg_tiles *tiles;
    const int32_t *nearest, *pattern;
    size_t n_pattern;
    int32_t *spans;
} search;

NSG_INLINE int64_t clamp(int64_t value, int64_t least, int64_t most)
{
    return value < least ? least : value > most ? most : value;
}

NSG_INLINE int64_t onto_axis(int64_t place, int64_t length, bool wraps)
{
    return wraps ? (place % length + length) % length : clamp(place, 0, length - 1);
}

NSG_HOT static void search_task(void *arg, size_t task, size_t worker)
{
    (void)worker;
    const search *s = arg;
    const int64_t rows = (int64_t)s->tiles->rows, columns = (int64_t)s->tiles->columns;
    const size_t end = nsg_min(s->tiles->n_tiles, (task + 1) * TILES_PER_TASK);
    for (size_t tile = task * TILES_PER_TASK; tile < end; tile++) {
        const int64_t row = s->tiles->corners[tile] / columns;
        const int64_t column = s->tiles->corners[tile] % columns;
        int64_t top = row, bottom = clamp(row + NSG_TILE_SIDE - 1, 0, rows - 1);
        int64_t left = column, right = clamp(column + NSG_TILE_SIDE - 1, 0, columns - 1);
        int32_t *list = s->tiles->neighbours + tile * M;
        for (size_t a = 0; a < M; a++)
            list[a] = -1;
        for (size_t i = 0, found = 0; i < s->n_pattern && found < M; i++) {
            const int64_t r = onto_axis(row + s->pattern[2 * i], rows, s->tiles->wraps_y);
            const int64_t c = onto_axis(column + s->pattern[2 * i + 1], columns, s->tiles->wraps_x);
            const int32_t cell = s->nearest[r * columns + c];
            int listed = 0;
            for (size_t a = 0; a < M; a++)
                listed |= list[a] == cell;
            if (listed)
                continue;
            list[found++] = cell;
            const int64_t y = cell / columns, x = cell % columns;
            top = y < top ? y : top;
            bottom = y > bottom ? y : bottom;
            left = x < left ? x : left;
            right = x > right ? x : right;
        }
        s->spans[2 * tile] = (int32_t)(bottom - top);
        s->spans[2 * tile + 1] = (int32_t)(right - left);
    }
}

nsg_status nsg_find_tile_neighbours(nsg_context *context, const nsg_tiles *tiles,
                                    const int32_t *nearest, const int32_t *pattern,
                                    size_t n_pattern, int32_t *spans)
{
    search s = {tiles, nearest, pattern, n_pattern, spans};
    return nsg_parallel(context, nsg_ceil_div(tiles->n_tiles, TILES_PER_TASK), search_task, &s);
}

/* One tile: its neighbours, then from M on its own pixels. A missing point repeats the corner.
 *
 * columns[a] holds the covariances of neighbour a with the later points, and with the earlier ones
 * in its own vector. They become a column of the Cholesky factor L, with the reciprocal on the
 * diagonal. In the end, its entries from M on are that neighbour's kriging weights. */
typedef struct {
    _Alignas(64) double columns[M][POINTS];
    double variances[NSG_TILE_PIXELS], least_pivots[M];
    size_t n_neighbours;
    int32_t cells[POINTS], places[POINTS], targets[NSG_TILE_PIXELS];
} tile_system;

/* The loops keep this many times NSG_LANES vectors of sums, which is what the registers hold. */
#define BLOCK 3
_Static_assert(M % NSG_LANES == 0 && M % BLOCK == 0, "the neighbours come in whole blocks");

typedef struct {
    const nsg_tiles *tiles;
    const nsg_local_model *model;
    const int32_t *targets;
    size_t n_targets, n_fields;
    const double *fields;
    double *variances, *out;
    tile_system *systems;
} job;

NSG_INLINE void locate(const job *j, size_t tile, tile_system *t)
{
    const size_t columns = j->tiles->columns, corner = (size_t)j->tiles->corners[tile];
    const int32_t *list = j->tiles->neighbours + tile * M;
    t->n_neighbours = 0;
    for (size_t a = 0; a < M; a++) {
        t->cells[a] = list[a] < 0 ? (int32_t)corner : list[a];
        t->n_neighbours += list[a] >= 0;
    }
    for (size_t i = 0; i < NSG_TILE_PIXELS; i++) {
        const size_t row = corner / columns + i / NSG_TILE_SIDE;
        const size_t column = corner % columns + i % NSG_TILE_SIDE;
        const bool inside = row < j->tiles->rows && column < columns;
        t->cells[M + i] = (int32_t)(inside ? row * columns + column : corner);
        t->targets[i] = inside ? j->targets[t->cells[M + i]] : -1;
    }
    for (size_t a = 0; a < POINTS; a++) {
        const uint32_t cell = (uint32_t)t->cells[a];
        t->places[a] = (int32_t)(cell / (uint32_t)columns * j->model->width + cell % (uint32_t)columns);
    }
}

NSG_INLINE nsg_v4 *vectors(tile_system *t, size_t column, size_t row)
{
    return (nsg_v4 *)(t->columns[column] + row);
}

/* Add a local process's covariances. */
NSG_INLINE void add_local(const job *j, size_t process, tile_system *restrict t)
{
    const nsg_local_model *m = j->model;
    const size_t n_cells = j->tiles->rows * j->tiles->columns;
    const double *values = m->values + process * m->n_lags;
    double w[POINTS];
    for (size_t a = 0; a < POINTS; a++)
        w[a] = m->weights ? m->weights[(process - 1) * n_cells + (size_t)t->cells[a]]
                          : m->labels[t->cells[a]] + 1 == (int32_t)process;
    for (size_t a = 0; a < t->n_neighbours; a++)
        for (size_t b = w[a] == 0 ? POINTS : a; b < POINTS; b++)
            t->columns[a][b] += w[a] * w[b] * values[abs(t->places[a] - t->places[b])];
    for (size_t b = M; b < POINTS; b++)
        t->variances[b - M] += w[b] * w[b] * values[0];
}

NSG_INLINE void fill(const job *j, tile_system *restrict t)
{
    const nsg_local_model *m = j->model;
    const size_t n_cells = j->tiles->rows * j->tiles->columns;
    const double *shared = m->values;
    for (size_t first = 0; first < M; first += NSG_LANES) {
        /* Worked out apart from their use, the lags stay in vectors. */
        uint32_t lags[NSG_LANES][POINTS];
        for (size_t c = 0; c < NSG_LANES; c++)
            for (size_t b = first; b < POINTS; b++)
                lags[c][b] = (uint32_t)abs(t->places[first + c] - t->places[b]);
        for (size_t c = 0; c < NSG_LANES; c++)
            for (size_t b = first; b < POINTS; b += NSG_LANES) {
                const uint32_t *lag = lags[c] + b;
                *vectors(t, first + c, b) =
                    (nsg_v4){shared[lag[0]], shared[lag[1]], shared[lag[2]], shared[lag[3]]};
            }
        /* The fields' values arrive while the factor is worked out. */
        for (size_t f = 0; f < nsg_min(j->n_fields, MOST_PREFETCHED); f++)
            for (size_t c = 0; c < NSG_LANES; c++)
                __builtin_prefetch(j->fields + f * n_cells + t->cells[first + c], 0, 2);
    }
    for (size_t i = 0; i < NSG_TILE_PIXELS; i++)
        t->variances[i] = shared[0];
    for (size_t process = 1; process <= m->n_local; process++)
        add_local(j, process, t);
    for (size_t a = 0; a < M; a++) {
        t->columns[a][a] += m->nuggets[t->cells[a]];
        t->least_pivots[a] = a < t->n_neighbours ? NSG_LEAST_PIVOT * t->columns[a][a] : 0;
    }
}

/* Take what the earlier columns explain from `count` vectors, in NSG_LANES columns from `first`.
 * Below the diagonal's block, which must be done before, that finishes them. */
NSG_INLINE void eliminate(tile_system *t, size_t first, size_t row, size_t count, bool below)
{
    nsg_v4 sums[NSG_LANES][BLOCK];
    NSG_UNROLLED for (size_t c = 0; c < NSG_LANES; c++)
        NSG_UNROLLED for (size_t v = 0; v < count; v++)
            sums[c][v] = vectors(t, first + c, row)[v];
    for (size_t k = 0; k < first; k++)
        NSG_UNROLLED for (size_t c = 0; c < NSG_LANES; c++)
            NSG_UNROLLED for (size_t v = 0; v < count; v++)
                sums[c][v] -= t->columns[k][first + c] * vectors(t, k, row)[v];
    NSG_UNROLLED for (size_t c = 0; c < NSG_LANES; c++)
        NSG_UNROLLED for (size_t v = 0; v < count; v++) {
            if (below) {
                NSG_UNROLLED for (size_t k = 0; k < c; k++)
                    sums[c][v] -= t->columns[first + k][first + c] * sums[k][v];
                sums[c][v] *= t->columns[first + c][first + c];
            }
            vectors(t, first + c, row)[v] = sums[c][v];
        }
}

/* A neighbour that is missing, or that the earlier ones determine to rounding, is dropped. */
NSG_INLINE void factorise_diagonal(tile_system *t, size_t first)
{
    NSG_UNROLLED for (size_t c = 0; c < NSG_LANES; c++) {
        double *column = t->columns[first + c] + first;
        const double least = t->least_pivots[first + c];
        column[c] = least > 0 && column[c] > least ? 1 / sqrt(column[c]) : 0;
        for (size_t r = c + 1; r < NSG_LANES; r++) {
            column[r] *= column[c];
            for (size_t k = c + 1; k <= r; k++)
                t->columns[first + k][first + r] -= column[k] * column[r];
        }
    }
}

NSG_INLINE void factorise(tile_system *t)
{
    for (size_t first = 0; first < M; first += NSG_LANES) {
        eliminate(t, first, first, 1, false);
        factorise_diagonal(t, first);
        size_t row = first + NSG_LANES;
        for (; (POINTS - row) % (BLOCK * NSG_LANES); row += 2 * NSG_LANES)
            eliminate(t, first, row, 2, true);
        for (; row < POINTS; row += BLOCK * NSG_LANES)
            eliminate(t, first, row, BLOCK, true);
    }
}

/* Take what the neighbours explain from `variances`, and substitute back for their weights. */
NSG_INLINE void solve(tile_system *t)
{
    for (size_t a = 0; a < M; a++)
        for (size_t v = 0; v < VECTORS; v++)
            ((nsg_v4 *)t->variances)[v] -= vectors(t, a, M)[v] * vectors(t, a, M)[v];
    for (size_t end = M; end > 0; end -= BLOCK) {
        const size_t first = end - BLOCK;
        nsg_v4 sums[BLOCK][VECTORS];
        NSG_UNROLLED for (size_t c = 0; c < BLOCK; c++)
            NSG_UNROLLED for (size_t v = 0; v < VECTORS; v++)
                sums[c][v] = vectors(t, first + c, M)[v];
        for (size_t b = end; b < M; b++)
            NSG_UNROLLED for (size_t v = 0; v < VECTORS; v++)
                NSG_UNROLLED for (size_t c = 0; c < BLOCK; c++)
                    sums[c][v] -= t->columns[first + c][b] * vectors(t, b, M)[v];
        NSG_UNROLLED for (size_t done = 0; done < BLOCK; done++)
            NSG_UNROLLED for (size_t v = 0; v < VECTORS; v++) {
                const size_t c = BLOCK - 1 - done;
                NSG_UNROLLED for (size_t k = c + 1; k < BLOCK; k++)
                    sums[c][v] -= t->columns[first + c][first + k] * sums[k][v];
                vectors(t, first + c, M)[v] = sums[c][v] *= t->columns[first + c][first + c];
            }
    }
}

NSG_INLINE void predict(const job *j, tile_system *t)
{
    for (size_t i = 0; i < NSG_TILE_PIXELS; i++)
        if (t->targets[i] >= 0)
            j->variances[t->targets[i]] = t->variances[i];
    for (size_t f = 0; f < j->n_fields; f++) {
        const double *field = j->fields + f * j->tiles->rows * j->tiles->columns;
        nsg_v4 sums[VECTORS] = {{0}};
        for (size_t a = 0; a < t->n_neighbours; a++)
            NSG_UNROLLED for (size_t v = 0; v < VECTORS; v++)
                sums[v] += field[t->cells[a]] * vectors(t, a, M)[v];
        for (size_t i = 0; i < NSG_TILE_PIXELS; i++)
            if (t->targets[i] >= 0)
                j->out[f * j->n_targets + (size_t)t->targets[i]] = sums[i / NSG_LANES][i % NSG_LANES];
    }
}

NSG_HOT static void krige_task(void *arg, size_t task, size_t worker)
{
    const job *j = arg;
    tile_system *t = j->systems + worker;
    const size_t end = nsg_min(j->tiles->n_tiles, (task + 1) * TILES_PER_TASK);
    for (size_t tile = task * TILES_PER_TASK; tile < end; tile++) {
        locate(j, tile, t);
        fill(j, t);
        factorise(t);
        solve(t);
        predict(j, t);
    }
}

nsg_status nsg_krige_locally(nsg_context *context, const nsg_tiles *tiles,
                             const nsg_local_model *model, const int32_t *targets, size_t n_targets,
                             const double *fields, size_t n_fields, double *variances, double *out)
{
    job j = {tiles, model, targets, n_targets, n_fields, fields, variances, out,
             aligned_alloc(64, context->threads * sizeof(tile_system))};
    if (!j.systems)
        return NSG_NO_MEMORY;
    const nsg_status status =
        nsg_parallel(context, nsg_ceil_div(tiles->n_tiles, TILES_PER_TASK), krige_task, &j);
    free(j.systems);
    return status;
}
