/* The transform of two complex lines at once, by FFTW's plans.
 *
 * A length a b may be done in two steps, each of which is one of FFTW's unrolled kernels in a loop:
 * b transforms of length a, the twiddle factors, then a transforms of length b. That beats FFTW's
 * own twiddled passes, which vectorise poorly on short lines. */
#ifndef NSG_FFT_H
#define NSG_FFT_H

#include <stdbool.h>

#include "core/common.h"

enum { NSG_FORWARD, NSG_BACKWARD };

typedef struct {
    void (*execute)(void *plan, void *in, void *out);
    void *first[2];         /* by direction; out of place */
    void *second[2];        /* in place */
    const double *twiddles; /* [length][cosine, sine], forward; NULL if there is no second step */
    size_t length;
    bool interleaved; /* the lines alternate point by point, or else follow each other */
} nsg_plans;

/* Both arrays are aligned to 64 bytes, and `in` is kept. */
void nsg_transform(const nsg_plans *plans, int direction, void *in, void *out);

#endif
