/* Four small Cholesky factorisations at once, one in each vector lane.
 *
 * Matrices are lower triangles, packed by rows. */
#ifndef NSG_CHOLESKY_H
#define NSG_CHOLESKY_H

#include <math.h>
#include <stdbool.h>

#include "core/common.h"

#define NSG_PACKED(i) ((i) * ((i) + 1) / 2)

/* A pivot below this share of its diagonal entry is rounding error. */
#define NSG_LEAST_PIVOT 1e-13

/* The reciprocal of a diagonal entry of L, in place of the matrix's own; see nsg_cholesky. */
NSG_INLINE void nsg_invert_pivot(nsg_v4 *diagonal, const nsg_v4 *pivot, bool last)
{
    typedef int64_t bits __attribute__((vector_size(32)));
    const nsg_v4 one = {1, 1, 1, 1}, least = NSG_LEAST_PIVOT * *diagonal;
    const bits positive = (bits)(least > 0), sound = positive & (bits)(*pivot > least);
    const bits floor = (positive & (bits)least) | (~positive & (bits)one);
    const nsg_v4 s = (nsg_v4)((sound & (bits)*pivot) | (~sound & floor));
    const nsg_v4 inverse = one / (nsg_v4){sqrt(s[0]), sqrt(s[1]), sqrt(s[2]), sqrt(s[3])};
    *diagonal = last ? inverse : (nsg_v4)(sound & (bits)inverse);
}

/* Columns j and j + 1 of L in `count` rows, from row i on. Each entry loaded serves two sums. */
NSG_INLINE void nsg_cholesky_rows(nsg_v4 *a, size_t j, size_t i, size_t count)
{
    const nsg_v4 *upper = a + NSG_PACKED(j), *lower = upper + j + 1;
    nsg_v4 *rows[4], first[4], second[4];
    for (size_t r = 0; r < count; r++) {
        rows[r] = a + NSG_PACKED(i + r);
        first[r] = rows[r][j];
        second[r] = rows[r][j + 1];
    }
    for (size_t k = 0; k < j; k++)
        NSG_UNROLLED for (size_t r = 0; r < count; r++) {
            first[r] -= rows[r][k] * upper[k];
            second[r] -= rows[r][k] * lower[k];
        }
    for (size_t r = 0; r < count; r++) {
        rows[r][j] = first[r] *= upper[j];
        rows[r][j + 1] = (second[r] - first[r] * lower[j]) * lower[j + 1];
    }
}

/* a = L L' in place, with the reciprocals of L's diagonal on the diagonal. A point that the
 * earlier ones determine to rounding is dropped: its reciprocal is 0. The last point is never
 * dropped; its pivot is raised instead. */
NSG_INLINE void nsg_cholesky(nsg_v4 *a, size_t n)
{
    for (size_t j = 0; j < n; j += 2) {
        const bool last = j + 1 == n;
        nsg_v4 *upper = a + NSG_PACKED(j), *lower = last ? upper : upper + j + 1;
        nsg_v4 pivot = upper[j], cross = lower[j], next = lower[j + !last];
        for (size_t k = 0; k < j; k++) {
            pivot -= upper[k] * upper[k];
            cross -= upper[k] * lower[k];
            next -= lower[k] * lower[k];
        }
        nsg_invert_pivot(upper + j, &pivot, last);
        if (last)
            break;
        lower[j] = cross *= upper[j];
        next -= cross * cross;
        nsg_invert_pivot(lower + j + 1, &next, j + 2 == n);

        size_t i = j + 2;
        for (; i + 4 <= n; i += 4)
            nsg_cholesky_rows(a, j, i, 4);
        for (; i + 2 <= n; i += 2)
            nsg_cholesky_rows(a, j, i, 2);
        if (i < n)
            nsg_cholesky_rows(a, j, i, 1);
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
