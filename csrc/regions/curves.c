#include "regions/curves.h"

#include <math.h>
#include <string.h>

/* Points are taken in runs of this many, whose values for every step stay in cache. */
#define RUN 128

/* ahead[step][point]: the most that a curve can still gain, once that step has brought it there. */
NSG_HOT static void choose_turns(const nsg_curves *c, const float *restrict values,
                                 float *restrict ahead)
{
    for (size_t first = 0; first < c->size; first += RUN) {
        const size_t n = nsg_min(RUN, c->size - first);
        for (size_t i = 0; i < c->n_steps; i++) {
            float *best = ahead + i * c->size + first;
            memcpy(best, values + i * c->size + first, n * sizeof(float));
            for (size_t j = 0; j < c->n_steps; j++) {
                const float turn = c->turns[i * c->n_steps + j];
                const float *next = values + j * c->size + first;
                if (j != i && isfinite(turn))
                    for (size_t p = 0; p < n; p++)
                        best[p] = next[p] - turn > best[p] ? next[p] - turn : best[p];
            }
            for (size_t p = 0; p < n; p++)
                best[p] *= c->inside[first + p] * c->discount;
        }
    }
}

NSG_HOT static void take_steps(const nsg_curves *c, const float *restrict ahead,
                               float *restrict values)
{
    for (size_t i = 0; i < c->n_steps; i++) {
        const ptrdiff_t shift = c->shifts[i], start = (ptrdiff_t)(i * c->size);
        const ptrdiff_t end = start + (ptrdiff_t)c->size - (shift > 0 ? shift : 0);
        for (ptrdiff_t p = start + (shift < 0 ? -shift : 0); p < end; p++)
            values[p] = c->gains[p] + ahead[p + shift];
    }
}

nsg_status nsg_curve_values(const nsg_curves *curves, float *values)
{
    const size_t bytes = curves->n_steps * curves->size * sizeof(float);
    float *ahead = malloc(bytes);
    if (!ahead)
        return NSG_NO_MEMORY;
    memcpy(values, curves->gains, bytes);
    for (size_t k = 1; k < curves->horizon; k++) {
        choose_turns(curves, values, ahead);
        take_steps(curves, ahead, values);
    }
    free(ahead);
    return NSG_OK;
}
