#include "regions/patch.h"

#include <math.h>

enum { LAST = NSG_PATCH - 1, PACKED = NSG_PATCH * (NSG_PATCH + 1) / 2, BATCH = 8 };

const int nsg_neighbour_rows[NSG_NEAR] = {-2, -2, -2, -2, -1, -1, -2, 0, -1, -1, -1, 0};
const int nsg_neighbour_columns[NSG_NEAR] = {-2, 2, -1, 1, -2, 2, 0, -2, -1, 1, 0, -1};

/* Up to BATCH pixels with one pattern. Functions take the number of lanes as a constant: 1 for a
 * lone pixel, else BATCH, with the last pixel repeated in the spare lanes. */
typedef struct {
    int known;            /* entries in the pattern, with the pixel itself last */
    int entry[NSG_PATCH]; /* the known ones, then the others */
    size_t pixel[BATCH];
    double z[NSG_PATCH][BATCH];
    double distance[BATCH]; /* squared Mahalanobis distance of the known entries but the last */
} batch;

NSG_INLINE size_t row_start(int i) { return (size_t)(i * (i + 1) / 2); }

NSG_INLINE void set_pattern(batch *b, unsigned pattern)
{
    pattern |= NSG_OBSERVED;
    int n = 0;
    for (unsigned rest = pattern; rest; rest &= rest - 1)
        b->entry[n++] = __builtin_ctz(rest);
    b->known = n;
    for (unsigned rest = ~pattern & (NSG_OBSERVED - 1); rest; rest &= rest - 1)
        b->entry[n++] = __builtin_ctz(rest);
}

/* Take the leading pixels that share a pattern, and return their number. */
NSG_INLINE size_t take(batch *b, const int32_t *pixels, const uint16_t *patterns, size_t n)
{
    size_t count = 1;
    while (count < nsg_min(n, BATCH) && patterns[count] == patterns[0])
        count++;
    for (size_t l = 0; l < BATCH; l++)
        b->pixel[l] = (size_t)pixels[nsg_min(l, count - 1)];
    set_pattern(b, patterns[0]);
    return count;
}

/* The packed Cholesky factor of the first n entries, with reciprocals on its diagonal. */
NSG_HOT static void factorise(const double *scatter, const int *entry, int n, double *factor)
{
    double a[NSG_PATCH][NSG_PATCH + NSG_LANES] = {{0}};
    for (int j = 0; j < n; j++)
        for (int i = j; i < n; i++)
            a[j][i] = scatter[entry[i] * NSG_PATCH + entry[j]];
    for (int j = 0; j < n; j++) {
        const double inverse = 1 / sqrt(a[j][j] > 1e-16 ? a[j][j] : 1e-16);
        factor[row_start(j) + (size_t)j] = inverse;
        for (int i = j + 1; i < n; i++) {
            const double weight = (factor[row_start(i) + (size_t)j] = a[j][i] * inverse) * inverse;
            for (int k = i & -NSG_LANES; k < n; k += NSG_LANES)
                *(nsg_v4 *)&a[i][k] -= weight * *(const nsg_v4 *)&a[j][k];
        }
    }
}

NSG_INLINE const double *factor_for(nsg_predictor *p, const batch *b, unsigned pattern)
{
    static const double stand_in[PACKED];
    if (!p->factors)
        p->factors = calloc(NSG_OBSERVED, sizeof *p->factors);
    if (p->factors && !p->factors[pattern]) {
        p->factors[pattern] = malloc(row_start(b->known) * sizeof(double));
        if (p->factors[pattern])
            factorise(p->texture->scatter, b->entry, b->known, p->factors[pattern]);
    }
    if (p->factors && p->factors[pattern])
        return p->factors[pattern];
    p->status = NSG_NO_MEMORY;
    return stand_in;
}

void nsg_predictor_free(nsg_predictor *predictor)
{
    for (size_t i = 0; predictor->factors && i < NSG_OBSERVED; i++)
        if (predictor->factors[i])
            free(predictor->factors[i]);
    for (size_t i = 0; predictor->filters && i < NSG_OBSERVED; i++)
        if (predictor->filters[i])
            free(predictor->filters[i]);
    free(predictor->factors);
    free(predictor->filters);
}

/* Where pixel 0's entry would be, as an offset into the array that holds such entries. */
NSG_INLINE ptrdiff_t shift(const nsg_image *image, int entry)
{
    if (entry == 0 || entry == LAST)
        return 0;
    return nsg_neighbour_rows[entry - 1] * (ptrdiff_t)image->width +
           nsg_neighbour_columns[entry - 1];
}

NSG_INLINE const double *layers_at(const nsg_image *image, size_t pixel, int entry)
{
    return (entry ? image->values : image->wide) +
           ((ptrdiff_t)pixel + shift(image, entry)) * (ptrdiff_t)image->layers;
}

NSG_INLINE void gather(const nsg_image *image, const nsg_texture *texture, batch *b, int lanes)
{
    for (int i = 0; i < b->known; i++) {
        const int entry = b->entry[i];
        for (int l = 0; l < lanes; l++)
            b->z[i][l] = layers_at(image, b->pixel[l], entry)[0] - texture->mean[entry];
        for (size_t c = 1; c < image->layers; c++)
            for (int l = 0; l < lanes; l++)
                b->z[i][l] -= texture->slopes[c - 1] * layers_at(image, b->pixel[l], entry)[c];
    }
}

NSG_INLINE void whiten(const double *factor, int known, double z[][BATCH], int lanes)
{
    for (int i = 0; i < known; i++) {
        if (lanes == 1) {
            double sum = z[i][0];
            for (int j = 0; j < i; j++)
                sum -= *factor++ * z[j][0];
            z[i][0] = sum * *factor++;
            continue;
        }
        nsg_v4 *row = (nsg_v4 *)z[i], low = row[0], high = row[1];
        for (int j = 0; j < i; j++, factor++) {
            low -= *factor * ((const nsg_v4 *)z[j])[0];
            high -= *factor * ((const nsg_v4 *)z[j])[1];
        }
        row[0] = low * *factor;
        row[1] = high * *factor++;
    }
}

NSG_INLINE void solve_lanes(const double *factor, batch *b, int lanes)
{
    whiten(factor, b->known, b->z, lanes);
    for (int l = 0; l < lanes; l++) {
        double sum = 0;
        for (int i = 0; i < b->known - 1; i++)
            sum += b->z[i][l] * b->z[i][l];
        b->distance[l] = sum;
    }
}

NSG_INLINE const double *predict(nsg_predictor *p, batch *b, unsigned pattern, size_t count)
{
    const double *factor = factor_for(p, b, pattern);
    if (count == 1) {
        gather(p->image, p->texture, b, 1);
        solve_lanes(factor, b, 1);
    } else {
        gather(p->image, p->texture, b, BATCH);
        solve_lanes(factor, b, BATCH);
    }
    return factor;
}

/* The squared scale of the last whitened entry. */
NSG_INLINE double local_scale(const nsg_texture *texture, const batch *b, size_t lane)
{
    return texture->spread * (texture->patch_dof + b->distance[lane]) /
           (texture->patch_dof + b->known - 1);
}

NSG_INLINE double lane_cost(const nsg_texture *texture, const batch *b, const double *factor,
                            size_t lane)
{
    const double scale = local_scale(texture, b, lane), z = b->z[b->known - 1][lane];
    const double precision = factor[row_start(b->known) - 1];
    return texture->log_normaliser + 0.5 * log(scale / (precision * precision)) +
           0.5 * (texture->dof + 1) * log(1 + z * z / (scale * texture->dof));
}

/* The last whitened entry of a covariate's patch. */
NSG_INLINE double filtered(const nsg_image *image, const batch *b, const double *factor,
                           size_t lane, size_t layer)
{
    double z[NSG_PATCH][BATCH];
    for (int i = 0; i < b->known; i++)
        z[i][0] = layers_at(image, b->pixel[lane], b->entry[i])[layer];
    whiten(factor, b->known, z, 1);
    return z[b->known - 1][0];
}

/* Lone pixels are the annealer's inner loop. They take a dense single-precision product with the
 * factor's inverse, which has no branches and no chain of dependent steps. */
typedef float eight __attribute__((vector_size(32), aligned(4), may_alias));

struct nsg_filter {
    float early[8][8], late[NSG_PATCH][8]; /* [column]: rows 0 to 7, and 8 to 13 */
    float offset, weight;                  /* the constant of the cost, and of the local scale */
};

static struct nsg_filter *make_filter(const nsg_texture *texture, unsigned pattern)
{
    struct nsg_filter *filter = calloc(1, sizeof *filter);
    if (!filter)
        return NULL;
    batch b;
    double factor[PACKED];
    set_pattern(&b, pattern);
    factorise(texture->scatter, b.entry, b.known, factor);
    for (int first = 0; first < b.known; first += BATCH) {
        for (int i = 0; i < b.known; i++)
            for (int l = 0; l < BATCH; l++)
                b.z[i][l] = i == first + l;
        whiten(factor, b.known, b.z, BATCH);
        for (int i = first; i < b.known; i++)
            for (int j = first; j <= i && j < first + BATCH; j++) {
                const int row = b.entry[i], column = b.entry[j];
                (row < 8 ? filter->early : filter->late)[column][row % 8] = (float)b.z[i][j - first];
            }
    }
    filter->offset = (float)(texture->log_normaliser - log(factor[row_start(b.known) - 1]));
    filter->weight = (float)(texture->spread / (texture->patch_dof + b.known - 1));
    return filter;
}

NSG_HOT static float pixel_cost(nsg_predictor *p, size_t pixel, unsigned pattern)
{
    const nsg_texture *texture = p->texture;
    if (!p->filters)
        p->filters = calloc(NSG_OBSERVED, sizeof *p->filters);
    if (p->filters && !p->filters[pattern])
        p->filters[pattern] = make_filter(texture, pattern);
    if (!p->filters || !p->filters[pattern]) {
        p->status = NSG_NO_MEMORY;
        return 0;
    }
    const struct nsg_filter *filter = p->filters[pattern];
    eight early = {0}, late = {0};
#pragma GCC unroll 14
    for (int entry = 0; entry < NSG_PATCH; entry++) {
        const double *layers = layers_at(p->image, pixel, entry);
        double value = layers[0] - texture->mean[entry];
        for (size_t c = 1; c < p->image->layers; c++)
            value -= texture->slopes[c - 1] * layers[c];
        if (entry < 8)
            early += (float)value * *(const eight *)filter->early[entry];
        late += (float)value * *(const eight *)filter->late[entry];
    }
    late *= late;
    const eight sq = early * early + late * (eight){1, 1, 1, 1, 1, 0, 0, 0};
    const float distance = ((sq[0] + sq[1]) + (sq[2] + sq[3])) + ((sq[4] + sq[5]) + (sq[6] + sq[7]));
    const float scale = filter->weight * ((float)texture->patch_dof + distance);
    const float dof = (float)texture->dof;
    return filter->offset + (logf(scale) + (dof + 1) * logf(1 + late[LAST - 8] / (scale * dof))) / 2;
}

float nsg_pixel_cost(nsg_predictor *predictor, size_t pixel, unsigned pattern)
{
    return pixel_cost(predictor, pixel, pattern & (NSG_OBSERVED - 1));
}

unsigned nsg_foreign(const nsg_image *image, const int16_t *labels, size_t pixel, int label)
{
    unsigned foreign = 0;
#pragma GCC unroll 12
    for (int entry = 1; entry < LAST; entry++)
        foreign |= (unsigned)(labels[(ptrdiff_t)pixel + shift(image, entry)] != label) << entry;
    return foreign & image->seen[pixel];
}

/* The wide window goes with any foreign neighbour, since it then spans the boundary. */
NSG_INLINE unsigned own_pattern(const nsg_image *image, size_t pixel, unsigned foreign)
{
    return image->seen[pixel] & (NSG_OBSERVED - 1) & ~(foreign ? foreign | 1 : 0);
}

float nsg_boundary_cost(nsg_predictor *predictor, size_t pixel, unsigned foreign, float joined,
                        float apart)
{
    const float own = pixel_cost(predictor, pixel, own_pattern(predictor->image, pixel, foreign));
    const float least = own < joined ? own : joined, share = own < joined ? apart : 1 - apart;
    return least - logf(share + (1 - share) * expf(-fabsf(own - joined)));
}

void nsg_own_patterns(const nsg_image *image, const int16_t *labels, const int32_t *pixels,
                      size_t n, uint16_t *patterns)
{
    for (size_t i = 0; i < n; i++) {
        const size_t pixel = (size_t)pixels[i];
        const unsigned foreign = nsg_foreign(image, labels, pixel, labels[pixel]);
        patterns[i] = (uint16_t)own_pattern(image, pixel, foreign);
    }
}

nsg_status nsg_patch_costs_given(const nsg_image *image, const nsg_texture *texture,
                                 const int32_t *pixels, const uint16_t *patterns, size_t n,
                                 double *costs)
{
    nsg_predictor predictor = {.image = image, .texture = texture};
    for (size_t i = 0; i < n; i++)
        costs[i] = nsg_pixel_cost(&predictor, (size_t)pixels[i], patterns[i]);
    nsg_predictor_free(&predictor);
    return predictor.status;
}

NSG_HOT nsg_status nsg_patch_costs(const nsg_image *image, const nsg_texture *texture,
                                   const int16_t *labels, double apart, const int32_t *pixels,
                                   size_t n, double *costs)
{
    nsg_predictor predictor = {.image = image, .texture = texture};
    batch b;
    for (size_t i = 0, count; i < n; i += count) {
        uint16_t patterns[BATCH] = {0};
        for (size_t l = 0; l < nsg_min(n - i, BATCH); l++)
            patterns[l] = (uint16_t)own_pattern(image, (size_t)pixels[i + l], 0);
        count = take(&b, pixels + i, patterns, n - i);
        const double *factor = predict(&predictor, &b, patterns[0], count);
        for (size_t l = 0; l < count; l++) {
            const size_t pixel = b.pixel[l];
            const unsigned foreign = labels ? nsg_foreign(image, labels, pixel, labels[pixel]) : 0;
            const double cost = lane_cost(texture, &b, factor, l);
            costs[i + l] = cost;
            if (foreign)
                costs[i + l] =
                    nsg_boundary_cost(&predictor, pixel, foreign, (float)cost, (float)apart);
        }
    }
    nsg_predictor_free(&predictor);
    return predictor.status;
}

/* Add the scatter of the unknown entries given the known ones, for `count` pixels. */
NSG_INLINE void add_uncertainty(const batch *b, double *factor, size_t count, double *sums)
{
    for (int i = b->known; i < NSG_PATCH; i++) {
        double *row = factor + row_start(i);
        row[i] = 1 / row[i];
        for (int j = b->known; j <= i; j++) {
            double sum = 0;
            for (int k = b->known; k <= j; k++)
                sum += row[k] * factor[row_start(j) + (size_t)k];
            sums[b->entry[i] * (NSG_PATCH + 1) + b->entry[j]] += (double)count * sum;
        }
    }
}

NSG_HOT void nsg_patch_moments(const nsg_image *image, const nsg_texture *texture,
                               const int32_t *pixels, const uint16_t *patterns, size_t n,
                               double *sums, double *distances)
{
    double factor[PACKED], lanes[PACKED + NSG_PATCH + 1][NSG_LANES] = {{0}};
    batch b;
    for (size_t i = 0, first = 0, count; i < n; i += count) {
        count = take(&b, pixels + i, patterns + i, n - i);
        if (i == first)
            factorise(texture->scatter, b.entry, NSG_PATCH, factor);
        double x[NSG_PATCH + 1][BATCH], weight[BATCH];
        gather(image, texture, &b, BATCH);
        for (int j = 0; j < b.known; j++)
            for (int l = 0; l < BATCH; l++)
                x[b.entry[j]][l] = b.z[j][l];
        solve_lanes(factor, &b, BATCH);
        for (int j = b.known; j < NSG_PATCH; j++) {
            nsg_v4 low = {0}, high = {0};
            for (int k = 0; k < b.known; k++) {
                low += factor[row_start(j) + (size_t)k] * ((const nsg_v4 *)b.z[k])[0];
                high += factor[row_start(j) + (size_t)k] * ((const nsg_v4 *)b.z[k])[1];
            }
            ((nsg_v4 *)x[b.entry[j]])[0] = low;
            ((nsg_v4 *)x[b.entry[j]])[1] = high;
        }
        for (size_t l = 0; l < BATCH; l++) {
            const double z = b.z[b.known - 1][l], distance = b.distance[l] + z * z;
            x[NSG_PATCH][l] = 1;
            weight[l] = l < count ? (texture->patch_dof + b.known) / (texture->patch_dof + distance)
                                  : 0;
            if (l < count)
                distances[i + l] = distance;
        }
        nsg_v4 *sum = (nsg_v4 *)lanes;
        for (int j = 0; j <= NSG_PATCH; j++) {
            const nsg_v4 low = ((const nsg_v4 *)weight)[0] * ((const nsg_v4 *)x[j])[0];
            const nsg_v4 high = ((const nsg_v4 *)weight)[1] * ((const nsg_v4 *)x[j])[1];
            for (int k = 0; k <= j; k++)
                *sum++ += low * ((const nsg_v4 *)x[k])[0] + high * ((const nsg_v4 *)x[k])[1];
        }
        if (i + count == n || patterns[i + count] != patterns[i]) {
            add_uncertainty(&b, factor, i + count - first, sums);
            first = i + count;
        }
    }
    for (int j = 0; j <= NSG_PATCH; j++)
        for (int k = 0; k <= j; k++)
            for (int l = 0; l < NSG_LANES; l++)
                sums[j * (NSG_PATCH + 1) + k] += lanes[row_start(j) + (size_t)k][l];
}

NSG_HOT nsg_status nsg_patch_innovations(const nsg_image *image, const nsg_texture *texture,
                                         const int32_t *pixels, const uint16_t *patterns, size_t n,
                                         double *out)
{
    nsg_predictor predictor = {.image = image, .texture = texture};
    batch b;
    for (size_t i = 0, count; i < n; i += count) {
        count = take(&b, pixels + i, patterns + i, n - i);
        const double *factor = predict(&predictor, &b, patterns[i], count);
        for (size_t l = 0; l < count; l++) {
            const double unit = 1 / sqrt(local_scale(texture, &b, l));
            out[i + l] = unit * b.z[b.known - 1][l];
            for (size_t c = 1; c < image->layers; c++)
                out[c * n + i + l] = unit * filtered(image, &b, factor, l, c);
        }
    }
    nsg_predictor_free(&predictor);
    return predictor.status;
}

NSG_INLINE void add_score(double *sums, double *squares, size_t feature, double score)
{
    sums[feature] += score;
    squares[feature] += score * score;
}

NSG_HOT nsg_status nsg_patch_scores(const nsg_image *image, const nsg_texture *texture,
                                    const int32_t *pixels, const uint16_t *patterns,
                                    const int32_t *cells, size_t n, double *sums, double *squares)
{
    nsg_predictor predictor = {.image = image, .texture = texture};
    const size_t features = NSG_PATCH + 1 + image->layers;
    batch b;
    for (size_t i = 0, count; i < n; i += count) {
        count = take(&b, pixels + i, patterns + i, n - i);
        const double *factor = predict(&predictor, &b, patterns[i], count);
        for (size_t l = 0; l < count; l++) {
            double *cell = sums + (size_t)cells[i + l] * features;
            const double unit = 1 / sqrt(local_scale(texture, &b, l));
            const double error = unit * b.z[b.known - 1][l];
            const double pull = error * (texture->dof + 1) / (texture->dof + error * error);
            for (int j = 0; j < b.known - 1; j++)
                add_score(cell, squares, (size_t)b.entry[j], pull * unit * b.z[j][l]);
            add_score(cell, squares, LAST, pull);
            add_score(cell, squares, NSG_PATCH, pull * error - 1);
            for (size_t c = 1; c < image->layers; c++)
                add_score(cell, squares, NSG_PATCH + c,
                          pull * unit * filtered(image, &b, factor, l, c));
            add_score(cell, squares, features - 1, log((b.distance[l] + 0.5) / (b.known - 0.5)));
        }
    }
    nsg_predictor_free(&predictor);
    return predictor.status;
}
