#include "core/fft.h"

NSG_HOT void nsg_transform(const nsg_plans *plans, int direction, void *in, void *out)
{
    plans->execute(plans->first[direction], in, out);
    if (!plans->twiddles)
        return;
    const double *restrict twiddles = plans->twiddles, sign = direction == NSG_FORWARD ? 1 : -1;
    const nsg_v4 signs = {-sign, sign, -sign, sign};
    nsg_v4 *restrict points = out;
#pragma GCC unroll 4
    for (size_t i = 0, n = plans->length; i < n; i++) {
        const nsg_v4 z = points[i], swapped = {z[1], z[0], z[3], z[2]};
        points[i] = z * twiddles[2 * i] + swapped * signs * twiddles[2 * i + 1];
    }
    plans->execute(plans->second[direction], out, out);
}
