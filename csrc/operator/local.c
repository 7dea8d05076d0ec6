#include "operator/local.h"

#include <string.h>

#include "core/cholesky.h"

#define M NSG_TILE_NEIGHBOURS
#define POINTS (M + NSG_TILE_PIXELS)
#define VECTORS (NSG_TILE_PIXELS / NSG_LANES)
/* Tiles to a task: enough to outweigh its handing out, and few enough to share evenly. */
#define TILES_PER_TASK 16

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

/* One tile: its neighbours, then from M on its own pixels. A missing point repeats the corner. */
typedef struct {
    size_t n_neighbours;
    int32_t cells[POINTS], targets[NSG_TILE_PIXELS];
    int64_t places[POINTS];
    nsg_v4 cross[M][VECTORS]; /* covariances with the tile's pixels, and in the end weights */
    double variances[NSG_TILE_PIXELS];
} tile_system;

/* The factor has a spare last point, because nsg_cholesky never drops that one. */
typedef struct {
    nsg_v4 l[NSG_PACKED(M + 1)];
    tile_system tiles[NSG_LANES];
} batch;

typedef struct {
    const nsg_tiles *tiles;
    const nsg_local_model *model;
    const int32_t *targets;
    size_t n_targets, n_fields;
    const double *fields;
    double *variances, *out;
    batch *batches;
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
        t->places[a] = (int64_t)(cell / (uint32_t)columns * j->model->width + cell % (uint32_t)columns);
    }
}

/* `l` is one lane of a zeroed matrix. A missing neighbour's row stays 0, which drops it. */
NSG_INLINE void fill(const job *j, tile_system *restrict t, double *restrict l)
{
    const nsg_local_model *m = j->model;
    const size_t n_cells = j->tiles->rows * j->tiles->columns;
    memset(t->cross, 0, sizeof t->cross);
    memset(t->variances, 0, sizeof t->variances);
    for (size_t process = 0; process <= m->n_local; process++) {
        const double *values = m->values + process * m->n_lags;
        double w[POINTS];
        for (size_t a = 0; a < POINTS; a++)
            w[a] = process == 0 ? 1
                   : m->weights ? m->weights[(process - 1) * n_cells + (size_t)t->cells[a]]
                                : m->labels[t->cells[a]] + 1 == (int32_t)process;
        for (size_t a = 0; a < t->n_neighbours; a++) {
            if (w[a] == 0)
                continue;
            double *row = l + NSG_PACKED(a) * NSG_LANES, *cross = (double *)t->cross[a];
            for (size_t b = 0; b <= a; b++)
                row[b * NSG_LANES] += w[a] * w[b] * values[llabs(t->places[a] - t->places[b])];
            for (size_t b = M; b < POINTS; b++)
                cross[b - M] += w[a] * w[b] * values[llabs(t->places[a] - t->places[b])];
        }
        for (size_t b = M; b < POINTS; b++)
            t->variances[b - M] += w[b] * w[b] * values[0];
    }
    for (size_t a = 0; a < t->n_neighbours; a++)
        l[(NSG_PACKED(a) + a) * NSG_LANES] += m->nuggets[t->cells[a]];
}

/* Turn `cross` into the kriging weights, and take what they explain from `variances`. */
NSG_INLINE void solve(tile_system *restrict t, const double *restrict l)
{
    const size_t n = t->n_neighbours;
    nsg_v4 *variances = (nsg_v4 *)t->variances, sums[VECTORS];
    for (size_t a = 0; a < n; a++) {
        const double *row = l + NSG_PACKED(a) * NSG_LANES;
        for (size_t v = 0; v < VECTORS; v++)
            sums[v] = t->cross[a][v];
        for (size_t b = 0; b < a; b++)
            for (size_t v = 0; v < VECTORS; v++)
                sums[v] -= row[b * NSG_LANES] * t->cross[b][v];
        for (size_t v = 0; v < VECTORS; v++) {
            t->cross[a][v] = sums[v] * row[a * NSG_LANES];
            variances[v] -= t->cross[a][v] * t->cross[a][v];
        }
    }
    for (size_t a = n; a-- > 0;) {
        for (size_t v = 0; v < VECTORS; v++)
            sums[v] = t->cross[a][v];
        for (size_t b = a + 1; b < n; b++)
            for (size_t v = 0; v < VECTORS; v++)
                sums[v] -= l[(NSG_PACKED(b) + a) * NSG_LANES] * t->cross[b][v];
        for (size_t v = 0; v < VECTORS; v++)
            t->cross[a][v] = sums[v] * l[(NSG_PACKED(a) + a) * NSG_LANES];
    }
}

NSG_INLINE void predict(const job *j, const tile_system *t)
{
    for (size_t i = 0; i < NSG_TILE_PIXELS; i++)
        if (t->targets[i] >= 0)
            j->variances[t->targets[i]] = t->variances[i];
    for (size_t f = 0; f < j->n_fields; f++) {
        const double *field = j->fields + f * j->tiles->rows * j->tiles->columns;
        nsg_v4 sums[VECTORS] = {{0}};
        for (size_t a = 0; a < t->n_neighbours; a++)
            for (size_t v = 0; v < VECTORS; v++)
                sums[v] += field[t->cells[a]] * t->cross[a][v];
        for (size_t i = 0; i < NSG_TILE_PIXELS; i++)
            if (t->targets[i] >= 0)
                j->out[f * j->n_targets + (size_t)t->targets[i]] = sums[i / NSG_LANES][i % NSG_LANES];
    }
}

NSG_HOT static void krige_task(void *arg, size_t task, size_t worker)
{
    const job *j = arg;
    batch *b = j->batches + worker;
    const size_t end = nsg_min(j->tiles->n_tiles, (task + 1) * TILES_PER_TASK);
    for (size_t first = task * TILES_PER_TASK; first < end; first += NSG_LANES) {
        const size_t count = nsg_min(NSG_LANES, end - first);
        memset(b->l, 0, sizeof b->l);
        for (size_t lane = 0; lane < count; lane++) {
            locate(j, first + lane, b->tiles + lane);
            fill(j, b->tiles + lane, (double *)b->l + lane);
        }
        nsg_cholesky(b->l, M + 1);
        for (size_t lane = 0; lane < count; lane++) {
            solve(b->tiles + lane, (double *)b->l + lane);
            predict(j, b->tiles + lane);
        }
    }
}

nsg_status nsg_krige_locally(nsg_context *context, const nsg_tiles *tiles,
                             const nsg_local_model *model, const int32_t *targets, size_t n_targets,
                             const double *fields, size_t n_fields, double *variances, double *out)
{
    job j = {tiles, model, targets, n_targets, n_fields, fields, variances, out,
             aligned_alloc(64, nsg_ceil_div(context->threads * sizeof(batch), 64) * 64)};
    if (!j.batches)
        return NSG_NO_MEMORY;
    const nsg_status status =
        nsg_parallel(context, nsg_ceil_div(tiles->n_tiles, TILES_PER_TASK), krige_task, &j);
    free(j.batches);
    return status;
}
