/* The geometry of the Vecchia factor: which earlier pixels each pixel is regressed on.
 *
 * Pixels are ordered coarse to fine, and by rows within a level. Those whose neighbours lie at the
 * same offsets, in the same regions, share one stencil, and so one set of coefficients.
 *
 * The order is a lattice's form of the maximin order, which Guinness (2018), Technometrics 60,
 * 415-429, found far more accurate than an order by rows. */
#ifndef NSG_STENCILS_H
#define NSG_STENCILS_H

#include <stdbool.h>

#include "core/threads.h"

/* The usual number in that paper. With the pixel itself, they fit a stride of whole vectors. */
#define NSG_NEIGHBOURS 30
#define NSG_SELF NSG_NEIGHBOURS         /* a stencil lists its neighbours, nearest first, then itself */
#define NSG_POINTS (NSG_NEIGHBOURS + 1) /* a missing neighbour has offset 0 and coefficient 0 */
#define NSG_STENCIL_STRIDE 32
/* A regression's cost grows as the cube of the layers, and a fit's faster still. */
#define NSG_MOST_LAYERS 12

typedef struct {
    size_t rows, columns;
    const uint8_t *levels; /* the grid, from nsg_order_levels */
    const int32_t *kinds;  /* the grid: pixels of one kind have the same weights */
    size_t n_candidates;
    const int32_t *candidates; /* (dy, dx) pairs to try, nearest first, in lattice steps */
    size_t most_foreign;       /* beyond this many, pixels of other kinds are a last resort */
    /* For a stack, or else NULL: the grid, with bit l set where layer l is observed. */
    const uint16_t *layers;
    size_t n_neighbours; /* at most NSG_NEIGHBOURS */
    /* If not 0, the layers to predict at each pixel, from observed ones at any place in the order. */
    uint16_t predicted;
    bool wraps_y, wraps_x; /* whether the first row, or column, lies next to the last */
} nsg_search;

typedef struct {
    size_t n_cells, columns;
    size_t n_pixels; /* the pixels that have a column in U */
    const int32_t *pixels, *stencil_of;
    size_t n_stencils;
    const int32_t *anchors; /* one pixel of each stencil */
    const int32_t *offsets; /* [n_stencils][NSG_STENCIL_STRIDE] */
    size_t n_neighbours;    /* no stencil has more */
} nsg_stencils;

/* 0 in the gaps, which have negative kinds; elsewhere higher levels come earlier. */
void nsg_order_levels(const int32_t *kinds, size_t rows, size_t columns, uint8_t *levels);

/* Number the stencils of `pixels`. `anchors` needs room for n_pixels. */
nsg_status nsg_group_stencils(nsg_context *context, const nsg_search *search, const int32_t *pixels,
                              size_t n_pixels, int32_t *stencil_of, int32_t *anchors,
                              size_t *n_stencils);

/* Fill each stencil's offsets and the most rows that it reaches, and set used[lag] = 1 for every
 * lag within a stencil, where lag = |dy (2 columns - 1) + dx|. */
nsg_status nsg_list_stencils(nsg_context *context, const nsg_search *search, const int32_t *anchors,
                             size_t n_stencils, int32_t *offsets, int32_t *reach, uint8_t *used);

/* The offsets in a grid that has `pitch` cells to a row. */
void nsg_repitch_offsets(const nsg_stencils *stencils, size_t pitch, int32_t *offsets);

/* Sort `pixels` by stencil: stencil s has members[starts[s]] up to members[starts[s + 1]]. */
void nsg_list_members(const nsg_stencils *stencils, int32_t *starts, int32_t *members);

#endif
