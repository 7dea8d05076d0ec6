/* Four small Cholesky factorisations at once, one in each vector lane.
 *
 * Matrices are lower triangles, packed by rows. */
#ifndef NSG_CHOLESKY_H
#define NSG_CHOLESKY_H

#include <math.h>

#include "core/common.h"

#define NSG_PACKED(i) ((i) * ((i) + 1) / 2)

/* A pivot below this share of its diagonal entry is rounding error. */
#define NSG_LEAST_PIVOT 1e-13

/* a = L L' in place, with the reciprocals of L's diagonal on the diagonal. A point that the
 * earlier ones determine to rounding is dropped: its reciprocal is 0. The last point is never
 * dropped; its pivot is raised instead. */
NSG_INLINE void nsg_cholesky(nsg_v4 *a, size_t n)
{
    for (size_t j = 0; j < n; j++) {
        nsg_v4 *row = a + NSG_PACKED(j), pivot = row[j], scale = {0};
        for (size_t k = 0; k < j; k++)
            pivot -= row[k] * row[k];
        for (size_t lane = 0; lane < NSG_LANES; lane++) {
            const double least = NSG_LEAST_PIVOT * row[j][lane];
            if (least > 0 && pivot[lane] > least)
                scale[lane] = 1 / sqrt(pivot[lane]);
            else if (j + 1 == n)
                scale[lane] = least > 0 ? 1 / sqrt(least) : 1;
        }
        row[j] = scale;

        size_t i = j + 1;
        for (; i + 4 <= n; i += 4) {
            nsg_v4 *r0 = a + NSG_PACKED(i), *r1 = r0 + i + 1, *r2 = r1 + i + 2, *r3 = r2 + i + 3;
            nsg_v4 s0 = r0[j], s1 = r1[j], s2 = r2[j], s3 = r3[j];
            for (size_t k = 0; k < j; k++) {
                s0 -= r0[k] * row[k];
                s1 -= r1[k] * row[k];
                s2 -= r2[k] * row[k];
                s3 -= r3[k] * row[k];
            }
            r0[j] = s0 * scale;
            r1[j] = s1 * scale;
            r2[j] = s2 * scale;
            r3[j] = s3 * scale;
        }
        for (; i < n; i++) {
            nsg_v4 *r = a + NSG_PACKED(i), s = r[j];
            for (size_t k = 0; k < j; k++)
                s -= r[k] * row[k];
            r[j] = s * scale;
        }
    }
}

/* u = the last row of L's inverse: u . x is the last point's standardised regression residual. */
NSG_INLINE void nsg_last_inverse_row(const nsg_v4 *l, size_t n, nsg_v4 *u)
{
    for (size_t i = 0; i < n; i++)
        u[i] = (nsg_v4){0} + (double)(i + 1 == n);
    for (size_t i = n; i-- > 0;) {
        const nsg_v4 *row = l + NSG_PACKED(i), value = u[i] * row[i];
        u[i] = value;
        for (size_t k = 0; k < i; k++)
            u[k] -= row[k] * value;
    }
}

#endif
