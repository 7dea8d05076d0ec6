#include "regions/potts.h"

#include <stdlib.h>
#include <string.h>

/* One over the largest eigenvalue of the Laplacian of a grid with 8 neighbours. */
#define STEP (1.0f / 12)
#define CHUNK 256

/* Each cell's nearest point on the simplex, by Michelot's (1986) method. */
NSG_INLINE void project(float *shares, size_t labels, size_t cells)
{
    for (size_t start = 0; start < cells; start += CHUNK) {
        size_t n = cells - start < CHUNK ? cells - start : CHUNK;
        float cut[CHUNK], sum[CHUNK], count[CHUNK];
        for (size_t i = 0; i < n; i++)
            cut[i] = shares[start + i] - 1;
        for (size_t k = 1; k < labels; k++)
            for (size_t i = 0; i < n; i++) {
                float value = shares[k * cells + start + i] - 1;
                cut[i] = value > cut[i] ? value : cut[i];
            }
        for (size_t pass = 1; pass < labels; pass++) {
            for (size_t i = 0; i < n; i++)
                sum[i] = count[i] = 0;
            for (size_t k = 0; k < labels; k++)
                for (size_t i = 0; i < n; i++) {
                    float excess = shares[k * cells + start + i] - cut[i];
                    sum[i] += excess > 0 ? excess : 0;
                    count[i] += excess >= 0 ? 1.0f : 0.0f;
                }
            for (size_t i = 0; i < n; i++)
                cut[i] += (sum[i] - 1) / (count[i] > 1 ? count[i] : 1);
        }
        for (size_t k = 0; k < labels; k++)
            for (size_t i = 0; i < n; i++) {
                float excess = shares[k * cells + start + i] - cut[i];
                shares[k * cells + start + i] = excess > 0 ? excess : 0;
            }
    }
}

NSG_INLINE void shares_of(const nsg_potts *p, const size_t *shifts, const float *flows, float *shares)
{
    size_t cells = p->rows * p->columns;
    for (size_t k = 0; k < p->labels; k++) {
        float *restrict out = shares + k * cells;
        const float *restrict cost = p->costs + k * cells, *restrict f = flows + 4 * k * cells;
        for (size_t i = 0; i < cells; i++)
            out[i] = f[i] + f[cells + i] + f[2 * cells + i] + f[3 * cells + i] - cost[i];
        for (size_t d = 0; d < 4; d++)
            for (size_t i = shifts[d]; i < cells; i++)
                out[i] -= f[d * cells + i - shifts[d]];
    }
    project(shares, p->labels, cells);
}

NSG_HOT
nsg_status nsg_potts_shares(const nsg_potts *p, float *flows, float *shares)
{
    size_t cells = p->rows * p->columns, bytes = 4 * p->labels * cells * sizeof(float);
    size_t shifts[4] = {1, p->columns, p->columns + 1, p->columns - 1};
    float *ahead = malloc(bytes);
    if (!ahead)
        return NSG_NO_MEMORY;
    memcpy(ahead, flows, bytes);
    for (size_t step = 0; step < p->steps; step++) {
        float momentum = (float)step / (float)(step + 3);
        shares_of(p, shifts, ahead, shares);
        for (size_t k = 0; k < p->labels; k++)
            for (size_t d = 0; d < 4; d++) {
                const float *restrict q = shares + k * cells;
                const float *restrict limit = p->weights + d * cells;
                float *restrict flow = flows + (4 * k + d) * cells;
                float *restrict next = ahead + (4 * k + d) * cells;
                size_t shift = shifts[d], n = cells > shift ? cells - shift : 0;
                for (size_t i = 0; i < n; i++) {
                    float moved = next[i] + STEP * (q[i + shift] - q[i]);
                    moved = moved > limit[i] ? limit[i] : moved;
                    moved = moved < -limit[i] ? -limit[i] : moved;
                    next[i] = moved + momentum * (moved - flow[i]);
                    flow[i] = moved;
                }
            }
    }
    shares_of(p, shifts, flows, shares);
    free(ahead);
    return NSG_OK;
}
