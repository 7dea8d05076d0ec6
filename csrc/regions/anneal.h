/* Boundaries between regions: their length, and their movement one pixel at a time. */
#ifndef NSG_ANNEAL_H
#define NSG_ANNEAL_H

#include "regions/patch.h"

/* Labels are negative outside all regions, as on the image's border. Lengths count the pairs of
 * unlike labels among the 8 neighbours, weighted so that a straight boundary along an axis or a
 * diagonal has its true length. Adds to lengths[n_labels][n_labels], at (a, b) or (b, a). */
void nsg_boundary_lengths(const int16_t *labels, size_t rows, size_t columns, size_t n_labels,
                          double *lengths);

typedef struct {
    const nsg_texture *textures; /* one per label, or one for all */
    size_t n_textures;
    const uint8_t *movable; /* per label: a pixel changes only from or to a label that is set */
    double apart;           /* as in nsg_boundary_cost */
    double tension;         /* the cost of a unit of boundary length */
    const double *temperatures; /* one per sweep */
    size_t sweeps;
    uint64_t seed;
} nsg_annealing;

/* Metropolis sweeps over the pixels on a boundary, each offered the label of a neighbour. The
 * energy is the sum of the pixels' costs plus tension times length. */
nsg_status nsg_anneal(const nsg_image *image, const nsg_annealing *plan, int16_t *labels);

#endif
