#include "regions/potts.h"

#include <math.h>
#include <string.h>

#include "regions/lanes.h"

/* One over the largest eigenvalue of the Laplacian of a grid with 8 neighbours. */
#define STEP (1.0f / 12)
/* A link counts as along the guide's contours if the guide changes by less than this share of its
 * slope, or hardly at all. */
#define ALONG 0.3f
#define FLAT 1e-3f
#define BARRED 1e30f
#define TASK 1024 /* blocks to a task */

/* Cells are taken in blocks of eight, in row order. A block is open if its cells allow more than
 * one label. Only those labels of those blocks, and the links into them, are updated. */
typedef struct {
    size_t labels, stride, shifts[4];
    /* Planes of `stride` floats, with zeros around the cells, and in units of the softness. */
    float *limits, *costs, *shares, *flows, *ahead; /* [4], [label], [label], [label][4] twice */
    /* Places in a [label] array: of the open blocks, cell by cell, with where each block's labels
     * start in that list; and of the blocks with a link to update. */
    size_t *open, *starts, n_blocks, *linked, n_linked;
    const float *from; /* the flows that give the shares */
    float momentum;
} Solver;

/* Each cell's nearest point on the simplex, by Michelot's (1986) method. */
NSG_INLINE void project(const Solver *s, const size_t *open, size_t count)
{
    const size_t plane = s->labels * s->stride;
    Lanes cut = ALL(-BARRED / 2);
    for (size_t k = 0; k < count; k++) {
        Lanes value = -AT(s->costs + open[k]);
        for (size_t d = 0; d < 4; d++) {
            const float *flow = s->from + d * plane + open[k];
            value += AT(flow) - AT(flow - s->shifts[d]);
        }
        AT(s->shares + open[k]) = value;
        cut = LARGER(cut, value - 1);
    }
    for (size_t pass = 1; pass < count; pass++) {
        Lanes sum = {0}, above = {0};
        for (size_t k = 0; k < count; k++) {
            Lanes excess = AT(s->shares + open[k]) - cut;
            sum += ONLY(excess >= 0, excess), above += ONLY(excess >= 0, ALL(1));
        }
        cut += (sum - 1) / LARGER(above, ALL(1));
    }
    for (size_t k = 0; k < count; k++) {
        Lanes excess = AT(s->shares + open[k]) - cut;
        AT(s->shares + open[k]) = ONLY(excess > 0, excess);
    }
}

NSG_HOT static void shares_task(void *arg, size_t task, size_t worker)
{
    const Solver s = *(const Solver *)arg;
    (void)worker;
    for (size_t b = task * TASK; b < nsg_min((task + 1) * TASK, s.n_blocks); b++) {
        const size_t count = s.starts[b + 1] - s.starts[b];
        if (count == 2)
            project(&s, s.open + s.starts[b], 2);
        else
            project(&s, s.open + s.starts[b], count);
    }
}

NSG_HOT static void flows_task(void *arg, size_t task, size_t worker)
{
    const Solver s = *(const Solver *)arg;
    const size_t plane = s.labels * s.stride;
    (void)worker;
    for (size_t b = 2 * task * TASK; b < nsg_min(2 * (task + 1) * TASK, s.n_linked); b++) {
        const size_t at = s.linked[2 * b], cell = s.linked[2 * b + 1];
        const Lanes here = AT(s.shares + at);
        for (size_t d = 0; d < 4; d++) {
            float *flow = s.flows + d * plane + at, *ahead = s.ahead + d * plane + at;
            const Lanes limit = AT(s.limits + d * s.stride + cell), before = AT(flow);
            Lanes moved = AT(ahead) + STEP * (AT(s.shares + at + s.shifts[d]) - here);
            moved = SMALLER(moved, limit);
            moved = LARGER(moved, -limit);
            AT(flow) = moved, AT(ahead) = moved + s.momentum * (moved - before);
        }
    }
}

/* Starts label k's flows along the guide's slopes, and takes the refund off its costs. */
NSG_HOT static void follow_guide(const nsg_potts *p, const Solver *s, size_t k)
{
    const size_t n = p->columns, cells = p->rows * n, plane = s->labels * s->stride;
    const float *guide = p->guide + k * cells, refund = (float)p->refund;
    float *restrict slack = s->shares + k * s->stride, *restrict costs = s->costs + k * s->stride;
    for (size_t i = 0; i < p->rows; i++) {
        const float *b = guide + i * n, *a = i ? b - n : b, *c = i + 1 < p->rows ? b + n : b;
#define SLACK(j, across) \
    (sqrtf((c[j] - a[j]) * (c[j] - a[j]) + (across) * (across)) * (ALONG / 4) + FLAT / 2)
        for (size_t j = 1; j + 1 < n; j++)
            slack[i * n + j] = SLACK(j, b[j + 1] - b[j - 1]);
        slack[i * n] = SLACK(0, b[n > 1] - b[0]);
        slack[i * n + n - 1] = SLACK(n - 1, b[n - 1] - b[n - 1 - (n > 1)]);
    }
    for (size_t d = 0; d < 4; d++) {
        const size_t shift = s->shifts[d];
        float *restrict flow = s->flows + d * plane + k * s->stride;
        const float *limit = s->limits + d * s->stride, *before = flow - shift;
        for (size_t i = 0; i + shift < cells; i++) {
            float x = (guide[i + shift] - guide[i]) / (slack[i] + slack[i + shift]);
            float decay = quick_exp(-2 * fabsf(x));
            flow[i] = copysignf(limit[i] * (1 - decay) / (1 + decay), x); /* times tanh(x) */
        }
        for (size_t i = 0; i < cells; i++)
            costs[i] += refund * (flow[i] - before[i]);
        memcpy(s->ahead + d * plane + k * s->stride, flow, cells * sizeof(float));
    }
}

/* Sets the costs, counted from each cell's least, and the shares of the cells that have no choice.
 * `allowed` is [label][block], and is set where a label has a cell in the block. */
NSG_HOT static void set_up(const nsg_potts *p, Solver *s, float *least, uint8_t *allowed)
{
    const size_t cells = p->rows * p->columns, blocks = nsg_ceil_div(cells, NSG_WIDE);
    const float scale = (float)(1 / p->softness);
    for (size_t d = 0; d < 4; d++)
        for (size_t i = 0; i < cells; i++)
            s->limits[d * s->stride + i] = scale * p->weights[d * cells + i];
    for (size_t i = 0; i < cells; i++)
        least[i] = BARRED;
    for (size_t k = 0; k < p->labels; k++)
        for (size_t i = 0; i < cells; i++)
            least[i] = p->costs[k * cells + i] < least[i] ? p->costs[k * cells + i] : least[i];
    for (size_t k = 0; k < p->labels; k++) {
        float *restrict costs = s->costs + k * s->stride, *restrict shares = s->shares + k * s->stride;
        for (size_t i = 0; i < cells; i++) {
            float cost = scale * (p->costs[k * cells + i] - least[i]);
            costs[i] = cost < BARRED ? cost : BARRED;
        }
        follow_guide(p, s, k);
        for (size_t i = 0; i < cells; i++)
            shares[i] = costs[i] < BARRED / 2 ? 1.0f : 0.0f;
        for (size_t b = 0; b < blocks; b++) {
            uint64_t words[4];
            memcpy(words, shares + b * NSG_WIDE, sizeof words);
            allowed[k * blocks + b] = (words[0] | words[1] | words[2] | words[3]) != 0;
        }
    }
}

static void list_blocks(Solver *s, size_t blocks, uint8_t *allowed)
{
    size_t count = s->starts[0] = 0;
    for (size_t b = 0; b < blocks; b++) {
        for (size_t k = 0; k < s->labels; k++)
            if (allowed[k * blocks + b])
                s->open[count++] = k * s->stride + b * NSG_WIDE;
        if (count - s->starts[s->n_blocks] > 1) {
            s->starts[++s->n_blocks] = count;
            continue;
        }
        count = s->starts[s->n_blocks];
        for (size_t k = 0; k < s->labels; k++)
            allowed[k * blocks + b] = 0;
    }
    /* A block's links end in itself and the next, and in those around the cells below. */
    const size_t low = s->shifts[3] / NSG_WIDE, high = (s->shifts[2] + NSG_WIDE - 1) / NSG_WIDE;
    for (size_t k = 0; k < s->labels; k++)
        for (size_t b = 0; b < blocks; b++) {
            const uint8_t *open = allowed + k * blocks;
            int linked = open[b] || (b + 1 < blocks && open[b + 1]);
            for (size_t below = b + low; below <= b + high && below < blocks; below++)
                linked |= open[below];
            if (linked) {
                s->linked[2 * s->n_linked] = k * s->stride + b * NSG_WIDE;
                s->linked[2 * s->n_linked++ + 1] = b * NSG_WIDE;
            }
        }
}

static nsg_status iterate(nsg_context *context, Solver *s, size_t steps)
{
    for (size_t step = 0;; step++) {
        s->from = step < steps ? s->ahead : s->flows;
        NSG_TRY(nsg_parallel(context, nsg_ceil_div(s->n_blocks, TASK), shares_task, s));
        if (step == steps)
            return NSG_OK;
        s->momentum = (float)step / (float)(step + 3);
        NSG_TRY(nsg_parallel(context, nsg_ceil_div(s->n_linked, 2 * TASK), flows_task, s));
    }
}

nsg_status nsg_potts_shares(nsg_context *context, const nsg_potts *p, float *shares)
{
    const size_t cells = p->rows * p->columns, blocks = nsg_ceil_div(cells, NSG_WIDE);
    const size_t margin = nsg_padded(p->columns + 1), stride = blocks * NSG_WIDE + margin;
    const size_t plane = p->labels * stride, entries = p->labels * blocks;
    float *floats = calloc(NSG_WIDE + margin + 4 * stride + 10 * plane, sizeof(float));
    size_t *places = malloc((3 * entries + blocks + 1) * sizeof(size_t));
    uint8_t *allowed = malloc(entries);
    nsg_status status = NSG_NO_MEMORY;
    if (floats && places && allowed) {
        float *limits = floats + margin + -(uintptr_t)floats % sizeof(Lanes) / sizeof(float);
        float *costs = limits + 4 * stride;
        Solver s = {
            p->labels, stride, {1, p->columns, p->columns + 1, p->columns - 1},
            limits, costs, costs + plane, costs + 2 * plane, costs + 6 * plane,
            places, places + 3 * entries, 0, places + entries, 0, NULL, 0,
        };
        set_up(p, &s, shares, allowed);
        list_blocks(&s, blocks, allowed);
        status = iterate(context, &s, p->steps);
        for (size_t k = 0; k < p->labels; k++)
            memcpy(shares + k * cells, s.shares + k * stride, cells * sizeof(float));
    }
    free(floats), free(places), free(allowed);
    return status;
}
