#include "regions/patch.h"

#include <math.h>
#include <stdlib.h>

typedef float Lanes __attribute__((vector_size(32), aligned(4), may_alias));
typedef int32_t Bits __attribute__((vector_size(32), aligned(4), may_alias));

/* What a pattern's precision matrix implies. Since its rows sum to zero, the centre's entry follows
 * from the other eight, which fill one vector: the corners of quadrants 0 to 3, then the sides. */
static const int entries[8] = {8, 6, 2, 0, 1, 3, 5, 7};
typedef struct {
    Lanes precision[8];
    Lanes variance; /* of each corner given the rest; 0 if it has no prediction */
    Lanes added;    /* the floor's share of each corner's squared error */
    float total;    /* and of the squared distance */
    float size;     /* the number of contrasts */
    size_t anchor;  /* the offset of an observed value: the centre, if it is observed */
} Kind;

static Kind *describe(const nsg_patches *p)
{
    Kind *kinds = calloc(p->n_kinds, sizeof *kinds);
    size_t width = p->columns + 2 * NSG_PATCH_BORDER;
    for (size_t k = 0; kinds && k < p->n_kinds; k++) {
        const double *matrix = p->precisions + k * NSG_PATCH * NSG_PATCH;
        Kind *kind = kinds + k;
        kind->size = -1;
        for (size_t n = 5; n < 5 + NSG_PATCH; n++) {
            size_t i = n % NSG_PATCH;
            double diagonal = matrix[i * (NSG_PATCH + 1)];
            kind->total += (float)(p->floor * diagonal);
            if (diagonal > 0)
                kind->size++, kind->anchor = i / 3 * width + i % 3;
        }
        for (int a = 0; a < 8; a++) {
            const double *row = matrix + entries[a] * NSG_PATCH;
            for (int b = 0; b < 8; b++)
                kind->precision[a][b] = (float)row[entries[b]];
            if (a >= 4 || row[entries[a]] <= 0)
                continue;
            kind->variance[a] = (float)(1 / row[entries[a]]);
            for (int j = 0; j < NSG_PATCH; j++)
                kind->added[a] += (float)(p->floor * row[j] * row[j] / row[entries[a]]);
        }
    }
    return kinds;
}

/* Replaces positive numbers by their logarithms, to single precision: the exponent is split off,
 * and the rest is a series in (m - 1) / (m + 1). */
NSG_INLINE void take_logs(Lanes *x)
{
    Bits exponent = ((Bits)*x - 0x3f3504f3) >> 23; /* leaves m between the roots of 1/2 and 2 */
    Lanes m = (Lanes)((Bits)*x - exponent * (1 << 23)), s = (m - 1) / (m + 1), t = s * s;
    *x = __builtin_convertvector(exponent, Lanes) * 0.69314718f +
         s * (2 + t * (2.0f / 3 + t * (2.0f / 5 + t * (2.0f / 7))));
}

/* Patch (i, j) covers rows i - 2 to i and columns j - 2 to j of the image. */
NSG_INLINE size_t centre(size_t i, size_t n) { return i == 0 ? 0 : i > n ? n - 1 : i - 1; }

NSG_INLINE size_t cell_at(const nsg_patches *p, size_t row, size_t column)
{
    return (size_t)p->cell_rows[row] * p->cells_across + (size_t)p->cell_columns[column];
}

/* r = precision * patch. Returns the squared Mahalanobis distance. The level is taken off first,
 * since single precision would lose the contrasts beside it. */
NSG_INLINE float multiply(const nsg_patches *p, const Kind *kind, size_t i, size_t j, Lanes *r)
{
    size_t width = p->columns + 2 * NSG_PATCH_BORDER;
    const double *first = p->values + i * width + j;
    float x[8], distance = 0;
    *r = (Lanes){0};
    for (size_t a = 0; a < 8; a++) {
        size_t entry = (size_t)entries[a];
        x[a] = (float)(first[entry / 3 * width + entry % 3] - first[kind->anchor]);
        *r += kind->precision[a] * x[a];
    }
    for (int a = 0; a < 8; a++)
        distance += x[a] * (*r)[a];
    return (distance > 0 ? distance : 0) + kind->total;
}

NSG_HOT
nsg_status nsg_patch_moments(const nsg_patches *p, const float *weights, double *products,
                             double *totals, double *logs)
{
    Kind *kinds = describe(p);
    if (!kinds)
        return NSG_NO_MEMORY;
    const int middle = NSG_PATCH / 2;
    float dof = (float)p->dof;
    for (size_t i = 0; i < p->rows + 2; i++) {
        Lanes sums[8] = {{0}}, r;
        for (size_t j = 0; j < p->columns + 2; j++) {
            int k = p->kinds[i * (p->columns + 2) + j];
            float weight = weights[cell_at(p, centre(i, p->rows), centre(j, p->columns))];
            if (k < 0 || weight < NSG_LEAST_WEIGHT)
                continue;
            float distance = multiply(p, kinds + k, i, j, &r), logged = logf(distance);
            float u = weight * (dof + kinds[k].size) / (dof + distance);
            Lanes scaled = u * r;
            for (int a = 0; a < 8; a++)
                sums[a] += scaled[a] * r;
            totals[2 * k] += weight, totals[2 * k + 1] += u;
            logs[2 * k] += weight * logged, logs[2 * k + 1] += weight * logged * logged;
        }
        for (int a = 0; a < 8; a++)
            for (int b = 0; b < 8; b++) {
                products[entries[a] * NSG_PATCH + entries[b]] += sums[a][b];
                products[entries[a] * NSG_PATCH + middle] -= sums[a][b];
                products[middle * NSG_PATCH + entries[b]] -= sums[a][b];
                products[middle * NSG_PATCH + middle] += sums[a][b];
            }
    }
    free(kinds);
    return NSG_OK;
}

/* The pixel that quadrant q of patch (i, j) predicts, or false if there is none. */
NSG_INLINE int target(const nsg_patches *p, const Kind *kind, size_t i, size_t j, int q,
                         size_t *row, size_t *column)
{
    *row = q < 2 ? i : i - 2, *column = q % 2 ? j - 2 : j;
    return kind->variance[q] > 0 && *row < p->rows && *column < p->columns;
}

NSG_HOT
nsg_status nsg_patch_costs(const nsg_patches *p, const double *constants, const uint8_t *wanted,
                           float *costs)
{
    Kind *kinds = describe(p);
    if (!kinds)
        return NSG_NO_MEMORY;
    size_t cells = p->cells_down * p->cells_across, row, column;
    float dof = (float)p->dof;
    Lanes r;
    for (size_t i = 0; i < p->rows + 2; i++)
        for (size_t j = 0; j < p->columns + 2; j++) {
            int k = p->kinds[i * (p->columns + 2) + j];
            if (k < 0 || !wanted[cell_at(p, centre(i, p->rows), centre(j, p->columns))])
                continue;
            const Kind *kind = kinds + k;
            /* A corner's density is the patch's over that of the patch without the corner. The
             * last four lanes leave nothing out. */
            float whole = dof + multiply(p, kind, i, j, &r);
            Lanes rest = (whole - r * r * kind->variance - kind->added) / dof;
            Bits rounded_away = rest < 1;
            rest = (Lanes)(((Bits)rest & ~rounded_away) | (0x3f800000 & rounded_away)); /* to 1 */
            take_logs(&rest);
            Lanes cost = ((dof + kind->size) * (rest[7] - rest) + rest) / 2;
            for (int q = 0; q < 4; q++)
                if (target(p, kind, i, j, q, &row, &column))
                    costs[(size_t)q * cells + cell_at(p, row, column)] +=
                        (float)constants[4 * k + q] + cost[q];
        }
    free(kinds);
    return NSG_OK;
}

NSG_HOT
nsg_status nsg_patch_errors(const nsg_patches *p, const uint8_t *wanted, float *errors)
{
    Kind *kinds = describe(p);
    if (!kinds)
        return NSG_NO_MEMORY;
    size_t row, column;
    Lanes r;
    for (size_t i = 0; i < p->rows + 2; i++)
        for (size_t j = 0; j < p->columns + 2; j++) {
            int k = p->kinds[i * (p->columns + 2) + j];
            if (k < 0 || !wanted[cell_at(p, centre(i, p->rows), centre(j, p->columns))])
                continue;
            multiply(p, kinds + k, i, j, &r);
            for (int q = 0; q < 4; q++)
                if (target(p, kinds + k, i, j, q, &row, &column))
                    errors[((size_t)q * p->rows + row) * p->columns + column] =
                        r[q] * sqrtf(kinds[k].variance[q]);
        }
    free(kinds);
    return NSG_OK;
}
