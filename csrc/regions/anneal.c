#include "regions/anneal.h"

#include <math.h>

#define SIDE 0.41421356237309503   /* 1 / (1 + √2) */
#define CORNER 0.29289321881345248 /* SIDE / √2 */

enum { MEMO_BITS = 14 };

/* A boundary keeps revisiting the same few states, so costs are remembered, in a cache. */
typedef struct {
    uint64_t key;
    float cost;
} memo;

typedef struct {
    float cost;       /* under the present labels, once `ready` */
    uint16_t foreign; /* likewise */
    uint8_t ready, listed;
} site;

typedef struct {
    const nsg_image *image;
    const nsg_annealing *plan;
    int16_t *labels;
    nsg_predictor *predictors;
    memo *memos;
    site *sites;
    int32_t *list; /* every pixel on a boundary, and some that were */
    size_t listed;
    ptrdiff_t around[8], behind[NSG_NEAR];
    uint64_t random;
} chain;

void nsg_boundary_lengths(const int16_t *labels, size_t rows, size_t columns, size_t n_labels,
                          double *lengths)
{
    const size_t down[4] = {0, 1, 1, 1}, from[4] = {0, 0, 0, 1}, to[4] = {1, 0, 1, 0};
    for (int j = 0; j < 4; j++) {
        const double length = j < 2 ? SIDE : CORNER;
        for (size_t row = 0; row + down[j] < rows; row++) {
            const int16_t *a = labels + row * columns, *b = a + down[j] * columns;
            for (size_t i = 0; i + from[j] + to[j] < columns; i++) {
                const int first = a[i + from[j]], second = b[i + to[j]];
                if (first != second && first >= 0 && second >= 0)
                    lengths[(size_t)first * n_labels + (size_t)second] += length;
            }
        }
    }
}

/* SplitMix64. */
static uint64_t draw(chain *c)
{
    uint64_t z = c->random += 0x9E3779B97F4A7C15u;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9u;
    z = (z ^ z >> 27) * 0x94D049BB133111EBu;
    return z ^ z >> 31;
}

static float cost_of(chain *c, size_t pixel, int label, unsigned foreign)
{
    const size_t texture = c->plan->n_textures > 1 ? (size_t)label : 0;
    const uint64_t key = (uint64_t)pixel << 29 | (uint64_t)texture << 13 | foreign;
    memo *slot = c->memos + (key * 0x9E3779B97F4A7C15u >> (64 - MEMO_BITS));
    if (slot->key != key) {
        nsg_predictor *predictor = c->predictors + texture;
        slot->cost = foreign ? nsg_boundary_cost(predictor, pixel, foreign,
                                                 cost_of(c, pixel, label, 0), (float)c->plan->apart)
                             : nsg_pixel_cost(predictor, pixel, c->image->seen[pixel]);
        slot->key = key;
    }
    return slot->cost;
}

static inline site *ready_site(chain *c, size_t pixel)
{
    site *s = c->sites + pixel;
    if (!s->ready) {
        s->foreign = (uint16_t)nsg_foreign(c->image, c->labels, pixel, c->labels[pixel]);
        s->cost = cost_of(c, pixel, c->labels[pixel], s->foreign);
        s->ready = 1;
    }
    return s;
}

/* The labels that a pixel may take, once for each side on which they lie. */
static inline unsigned offers(const chain *c, size_t pixel, int *labels)
{
    const int16_t *here = c->labels + pixel;
    unsigned count = 0;
    for (int j = 0; j < 4; j++) {
        const int other = here[c->around[j]];
        if (other != *here && other >= 0 && (c->plan->movable[*here] || c->plan->movable[other]))
            labels[count++] = other;
    }
    return count;
}

static inline void enlist(chain *c, size_t pixel)
{
    int labels[4];
    if (c->labels[pixel] >= 0 && offers(c, pixel, labels) && !c->sites[pixel].listed) {
        c->sites[pixel].listed = 1;
        c->list[c->listed++] = (int32_t)pixel;
    }
}

/* Give the pixel the label `to` by the Metropolis rule, with `uniform` in (0, 1]. Moves that
 * raise or flatten a bump seldom succeed, so they are tried only when `bold`. */
static void try_label(chain *c, size_t pixel, int to, double temperature, float uniform, int bold)
{
    int16_t *here = c->labels + pixel;
    const int from = *here;
    double change = 0;
    for (int j = 0; j < 8; j++) {
        const int other = here[c->around[j]];
        change += c->plan->tension * (j < 4 ? SIDE : CORNER) * ((other == from) - (other == to));
    }
    if (!bold && fabs(change) > c->plan->tension)
        return;
    /* The costs that change: the pixel's own, and those of the later pixels that it predicts. */
    site *changed[NSG_NEAR + 1], after[NSG_NEAR + 1];
    int count = 0;
    if (c->image->seen[pixel] & NSG_OBSERVED)
        for (int j = -1; j < NSG_NEAR; j++) {
            const size_t other = j < 0 ? pixel : (size_t)((ptrdiff_t)pixel - c->behind[j]);
            const int label = j < 0 ? to : c->labels[other];
            if ((label != from && label != to) || !(c->image->seen[other] & NSG_OBSERVED))
                continue;
            site *s = changed[count] = ready_site(c, other);
            const unsigned foreign =
                j < 0 ? nsg_foreign(c->image, c->labels, pixel, to) : s->foreign ^ 2u << j;
            after[count] = (site){cost_of(c, other, label, foreign), (uint16_t)foreign, 1,
                                  s->listed};
            change += (double)after[count++].cost - s->cost;
        }
    if (!(change < -temperature * logf(uniform)))
        return;
    *here = (int16_t)to;
    while (count--)
        *changed[count] = after[count];
    for (int j = 0; j < 4; j++)
        enlist(c, (size_t)((ptrdiff_t)pixel + c->around[j]));
}

static void sweep(chain *c, double temperature)
{
    const size_t n = c->listed;
    for (size_t i = 0; i < n; i++) {
        const size_t pixel = (size_t)c->list[i];
        int labels[4];
        const unsigned count = offers(c, pixel, labels);
        if (count) {
            const uint64_t bits = draw(c);
            const float uniform = (float)((bits >> 40) + 1) * 0x1p-24f;
            try_label(c, pixel, labels[(bits & 0xfff) * count >> 12], temperature, uniform,
                      temperature == 0 || (bits >> 12 & 3) == 0);
        }
    }
    size_t kept = 0;
    for (size_t i = 0; i < c->listed; i++) {
        int labels[4];
        if (offers(c, (size_t)c->list[i], labels))
            c->list[kept++] = c->list[i];
        else
            c->sites[c->list[i]].listed = 0;
    }
    c->listed = kept;
}

nsg_status nsg_anneal(const nsg_image *image, const nsg_annealing *plan, int16_t *labels)
{
    const ptrdiff_t w = (ptrdiff_t)image->width;
    chain c = {
        .image = image,
        .plan = plan,
        .labels = labels,
        .predictors = calloc(plan->n_textures, sizeof(nsg_predictor)),
        .memos = calloc((size_t)1 << MEMO_BITS, sizeof(memo)),
        .sites = calloc(image->size, sizeof(site)),
        .list = malloc(image->size * sizeof(int32_t)),
        .around = {-1, 1, -w, w, -w - 1, -w + 1, w - 1, w + 1},
        .random = plan->seed,
    };
    nsg_status status = c.predictors && c.memos && c.sites && c.list ? NSG_OK : NSG_NO_MEMORY;
    if (status == NSG_OK) {
        for (int j = 0; j < NSG_NEAR; j++)
            c.behind[j] = nsg_neighbour_rows[j] * w + nsg_neighbour_columns[j];
        for (size_t k = 0; k < plan->n_textures; k++)
            c.predictors[k] = (nsg_predictor){.image = image, .texture = plan->textures + k};
        for (size_t pixel = 0; pixel < image->size; pixel++)
            enlist(&c, pixel);
        for (size_t i = 0; i < plan->sweeps; i++)
            sweep(&c, plan->temperatures[i]);
        for (size_t k = 0; k < plan->n_textures; k++) {
            if (c.predictors[k].status != NSG_OK)
                status = c.predictors[k].status;
            nsg_predictor_free(c.predictors + k);
        }
    }
    free(c.predictors);
    free(c.memos);
    free(c.sites);
    free(c.list);
    return status;
}
