#include "operator/stencils.h"

#include <stdatomic.h>
#include <string.h>

/* Pixels to a task: enough to outweigh its handing out, and few enough to share evenly. */
#define CHUNK 1024
/* A stencil with more pixels than this is split, so that work by stencil divides evenly. */
#define MOST_MEMBERS 1024
/* The lattice of step 2^30 holds only the origin of any grid that 32 bits can index. */
#define COARSEST 30
/* How much further than the nearest pixels of any kind to look for those of the same kind. */
#define WIDER_SEARCH 8

typedef struct {
    uint64_t a, b;
} fingerprint;

typedef struct {
    const nsg_search *search;
    const int32_t *pixels;
    size_t n;
    fingerprint *prints;
    int32_t *offsets, *reach;
    uint8_t *used;
} job;

void nsg_order_levels(const int32_t *kinds, size_t rows, size_t columns, uint8_t *levels)
{
    for (size_t r = 0; r < rows; r++)
        for (size_t c = 0; c < columns; c++) {
            const int power = __builtin_ctzll(r | c | (size_t)1 << COARSEST);
            const int is_centre = (int)((r & c) >> power & 1);
            levels[r * columns + c] =
                kinds[r * columns + c] < 0 ? 0 : (uint8_t)(1 + 2 * power + is_centre);
        }
}

/* Whether place + *move is on the axis. If the axis wraps, a move past its end is turned into the
 * one that reaches the same node of the lattice, and each node is reached by one move only. */
NSG_INLINE bool on_axis(int64_t place, int64_t *move, int64_t step, size_t length, bool wraps)
{
    if (wraps) {
        const int64_t period = ((int64_t)length + step - 1) & -step; /* step is a power of two */
        if (2 * *move > period || 2 * *move <= -period)
            return false;
        *move += place + *move < 0 ? period : place + *move >= period ? -period : 0;
    }
    return (uint64_t)(place + *move) < length;
}

/* In a stack, the nearest earlier pixels, but that each of the pixel's own layers is observed in at
 * least half of them, where that can be had. At the edge of one layer's gap, the nearest lack it. */
static size_t find_in_stack(const nsg_search *s, int32_t pixel, int64_t *dy, int64_t *dx)
{
    const int64_t columns = (int64_t)s->columns, row = pixel / columns, column = pixel % columns;
    const int level = s->levels[pixel];
    const int64_t step = s->predicted ? 1 : (int64_t)1 << (level - 1) / 2;
    const size_t most = s->n_neighbours;
    size_t found = 0, foreign = 0, n_spare = 0, end = s->n_candidates;
    /* lacking[k] has the wanted layers that are observed in no more than k of the neighbours. */
    unsigned lacking[NSG_NEIGHBOURS + 1];
    size_t least = 0;
    for (size_t k = 0; k <= most; k++)
        lacking[k] = s->predicted ? s->predicted : s->layers[pixel];
    int64_t spare[NSG_NEIGHBOURS][2];
    for (size_t i = 0; i < end && found < most; i++) {
        int64_t y = s->candidates[2 * i] * step, x = s->candidates[2 * i + 1] * step;
        if (!on_axis(row, &y, step, s->rows, s->wraps_y) ||
            !on_axis(column, &x, step, s->columns, s->wraps_x))
            continue;
        const int64_t offset = y * columns + x;
        const unsigned layers = s->layers[pixel + offset];
        if (!layers || !(s->predicted ? offset != 0 : s->levels[pixel + offset] + (offset < 0) > level))
            continue;
        const bool useful = most - found + least > most / 2 || layers & lacking[least];
        if (!useful || (s->kinds[pixel + offset] != s->kinds[pixel] && foreign++ >= s->most_foreign)) {
            if (n_spare < most) {
                spare[n_spare][0] = y;
                spare[n_spare++][1] = x;
            }
            if (found + n_spare >= most)
                end = nsg_min(end, WIDER_SEARCH * WIDER_SEARCH * (i + 1));
            continue;
        }
        dy[found] = y;
        dx[found++] = x;
        for (size_t k = most; k > 0; k--)
            lacking[k] = (lacking[k] & ~layers) | lacking[k - 1];
        lacking[0] &= ~layers;
        least += !lacking[least];
    }
    for (size_t k = 0; k < n_spare && found < most; k++, found++) {
        dy[found] = spare[k][0];
        dx[found] = spare[k][1];
    }
    return found;
}

/* The nearest earlier pixels. All of them lie on the lattice that this pixel's level completes. */
NSG_INLINE size_t find_neighbours(const nsg_search *s, int32_t pixel, int64_t *dy, int64_t *dx)
{
    if (s->layers)
        return find_in_stack(s, pixel, dy, dx);
    const int64_t columns = (int64_t)s->columns, row = pixel / columns, column = pixel % columns;
    const int level = s->levels[pixel];
    const int64_t step = (int64_t)1 << (level - 1) / 2;
    const size_t most = s->n_neighbours;
    size_t found = 0, foreign = 0, n_spare = 0, end = s->n_candidates;
    int64_t spare[NSG_NEIGHBOURS][2];
    for (size_t i = 0; i < end && found < most; i++) {
        int64_t y = s->candidates[2 * i] * step, x = s->candidates[2 * i + 1] * step;
        if (!on_axis(row, &y, step, s->rows, s->wraps_y) ||
            !on_axis(column, &x, step, s->columns, s->wraps_x))
            continue;
        const int64_t offset = y * columns + x;
        const int earlier = s->levels[pixel + offset] + (offset < 0) > level;
        if (earlier & (s->kinds[pixel + offset] != s->kinds[pixel]) && foreign++ >= s->most_foreign) {
            if (n_spare < most) {
                spare[n_spare][0] = y;
                spare[n_spare++][1] = x;
            }
            if (found + n_spare >= most)
                end = nsg_min(end, WIDER_SEARCH * (i + 1));
            continue;
        }
        dy[found] = y;
        dx[found] = x;
        found += (size_t)earlier;
    }
    for (size_t k = 0; k < n_spare && found < most; k++, found++) {
        dy[found] = spare[k][0];
        dx[found] = spare[k][1];
    }
    return found;
}

/* Two independent multiplicative hashes. At 128 bits, unlike stencils never meet in practice. */
NSG_INLINE void absorb(fingerprint *print, uint64_t value)
{
    print->a = (print->a ^ value) * 0x9e3779b97f4a7c15u;
    print->a ^= print->a >> 29;
    print->b = (print->b + value) * 0xd6e8feb86659fd93u;
    print->b ^= print->b >> 32;
}

static void fingerprint_task(void *arg, size_t task, size_t worker)
{
    (void)worker;
    const job *j = arg;
    const int64_t columns = (int64_t)j->search->columns;
    for (size_t i = task * CHUNK; i < nsg_min(j->n, (task + 1) * CHUNK); i++) {
        int64_t dy[NSG_POINTS], dx[NSG_POINTS];
        const size_t found = find_neighbours(j->search, j->pixels[i], dy, dx);
        const int32_t *kinds = j->search->kinds + j->pixels[i];
        fingerprint print = {1, 2};
        absorb(&print, (uint64_t)kinds[0] << 32 | found);
        for (size_t k = 0; k < found; k++)
            absorb(&print, (uint64_t)kinds[dy[k] * columns + dx[k]] << 32 |
                               (uint32_t)(dy[k] * (2 * columns - 1) + dx[k]));
        const uint16_t *layers = j->search->layers;
        for (size_t k = 0; layers && k <= found; k++)
            absorb(&print, layers[j->pixels[i] + (k < found ? dy[k] * columns + dx[k] : 0)]);
        j->prints[i] = print;
    }
}

nsg_status nsg_group_stencils(nsg_context *context, const nsg_search *search, const int32_t *pixels,
                              size_t n_pixels, int32_t *stencil_of, int32_t *anchors,
                              size_t *n_stencils)
{
    size_t n_slots = 16, count = 0;
    while (n_slots < n_pixels + n_pixels / 2)
        n_slots *= 2;
    fingerprint *prints = malloc(n_pixels * sizeof(fingerprint));
    uint32_t *slots = calloc(n_slots, sizeof(uint32_t)); /* a stencil's number plus 1 */
    uint16_t *members = malloc(n_pixels * sizeof(uint16_t));
    job j = {.search = search, .pixels = pixels, .n = n_pixels, .prints = prints};
    const nsg_status status =
        prints && slots && members
            ? nsg_parallel(context, nsg_ceil_div(n_pixels, CHUNK), fingerprint_task, &j)
            : NSG_NO_MEMORY;

    /* The start of `prints` is reused for the stencils' own, which never overtake the pixels'. */
    for (size_t i = 0; status == NSG_OK && i < n_pixels; i++) {
        const fingerprint print = prints[i];
        __builtin_prefetch(slots + (prints[nsg_min(i + 16, n_pixels - 1)].a & (n_slots - 1)));
        size_t slot = print.a & (n_slots - 1);
        while (slots[slot] && memcmp(prints + slots[slot] - 1, &print, sizeof print) != 0)
            slot = (slot + 1) & (n_slots - 1);
        if (!slots[slot] || members[slots[slot] - 1] == MOST_MEMBERS) {
            prints[count] = print;
            anchors[count] = pixels[i];
            members[count] = 0;
            slots[slot] = (uint32_t)++count;
        }
        members[slots[slot] - 1]++;
        stencil_of[i] = (int32_t)slots[slot] - 1;
    }
    *n_stencils = count;
    free(prints);
    free(slots);
    free(members);
    return status;
}

static void list_task(void *arg, size_t task, size_t worker)
{
    (void)worker;
    const job *j = arg;
    const int64_t columns = (int64_t)j->search->columns;
    atomic_uchar *used = (atomic_uchar *)j->used;
    for (size_t i = task * CHUNK; i < nsg_min(j->n, (task + 1) * CHUNK); i++) {
        int64_t dy[NSG_POINTS], dx[NSG_POINTS], place[NSG_POINTS], reach = 0;
        const size_t found = find_neighbours(j->search, j->pixels[i], dy, dx);
        int32_t *offsets = j->offsets + i * NSG_STENCIL_STRIDE;
        memset(offsets, 0, NSG_STENCIL_STRIDE * sizeof(int32_t));
        for (size_t k = 0; k < found; k++) {
            offsets[k] = (int32_t)(dy[k] * columns + dx[k]);
            place[k] = dy[k] * (2 * columns - 1) + dx[k];
            reach = llabs(dy[k]) > reach ? llabs(dy[k]) : reach;
        }
        place[found] = 0;
        j->reach[i] = (int32_t)reach;
        for (size_t a = 1; a <= found; a++)
            for (size_t b = 0; b < a; b++) {
                atomic_uchar *mark = used + llabs(place[a] - place[b]);
                if (!atomic_load_explicit(mark, memory_order_relaxed))
                    atomic_store_explicit(mark, 1, memory_order_relaxed);
            }
    }
}

nsg_status nsg_list_stencils(nsg_context *context, const nsg_search *search, const int32_t *anchors,
                             size_t n_stencils, int32_t *offsets, int32_t *reach, uint8_t *used)
{
    job j = {search, anchors, n_stencils, NULL, offsets, reach, used};
    used[0] = 1;
    return nsg_parallel(context, nsg_ceil_div(n_stencils, CHUNK), list_task, &j);
}

NSG_HOT static void repitch(const nsg_stencils *stencils, int32_t extra, int32_t *restrict out)
{
    const double per_column = 1 / (double)stencils->columns;
    for (size_t s = 0; s < stencils->n_stencils; s++, out += NSG_STENCIL_STRIDE) {
        const int32_t anchor = stencils->anchors[s], row = anchor / (int32_t)stencils->columns;
        const int32_t *offsets = stencils->offsets + s * NSG_STENCIL_STRIDE;
        for (size_t a = 0; a < NSG_STENCIL_STRIDE; a++)
            out[a] = offsets[a] + extra * ((int32_t)((anchor + offsets[a] + 0.5) * per_column) - row);
    }
}

void nsg_repitch_offsets(const nsg_stencils *stencils, size_t pitch, int32_t *offsets)
{
    repitch(stencils, (int32_t)(pitch - stencils->columns), offsets);
}

void nsg_list_members(const nsg_stencils *stencils, int32_t *starts, int32_t *members)
{
    memset(starts, 0, (stencils->n_stencils + 1) * sizeof(int32_t));
    for (size_t i = 0; i < stencils->n_pixels; i++)
        starts[stencils->stencil_of[i]]++;
    for (size_t s = 0; s < stencils->n_stencils; s++)
        starts[s + 1] += starts[s];
    for (size_t i = stencils->n_pixels; i-- > 0;)
        members[--starts[stencils->stencil_of[i]]] = stencils->pixels[i];
}
