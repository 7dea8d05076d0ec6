/* Eight floats side by side. These are macros, since a vector must not be passed by value. */
#ifndef NSG_LANES_H
#define NSG_LANES_H

#include "core/common.h"

#define NSG_WIDE 8
typedef float Lanes __attribute__((vector_size(32), aligned(4), may_alias));
typedef int32_t Bits __attribute__((vector_size(32), aligned(4), may_alias));

#define AT(pointer) (*(Lanes *)(pointer))
#define ONLY(mask, a) ((Lanes)((mask) & (Bits)(a))) /* 0 in the other lanes */
#define EITHER(mask, a, b) ((Lanes)(((mask) & (Bits)(a)) | (~(mask) & (Bits)(b))))
#define LARGER(a, b) EITHER((a) > (b), a, b)
#define SMALLER(a, b) EITHER((a) < (b), a, b)
#define ALL(number) ((Lanes){0} + (number))

/* The logarithm of a positive number, to single precision, in a form that loops can vectorise: the
 * exponent is split off, and the rest is a series in (m - 1) / (m + 1). */
NSG_INLINE float quick_log(float x)
{
    union { float real; int32_t bits; } m = {x};
    int32_t exponent = (m.bits - 0x3f3504f3) >> 23; /* leaves m between the roots of 1/2 and 2 */
    m.bits -= exponent * (1 << 23);
    float s = (m.real - 1) / (m.real + 1), t = s * s;
    return (float)exponent * 0.69314718f + s * (2 + t * (2.0f / 3 + t * (2.0f / 5 + t * (2.0f / 7))));
}

/* The same for exp(x) with x <= 0, to five digits. It goes no lower than exp(-30). */
NSG_INLINE float quick_exp(float x)
{
    x = x < -30 ? -30 : x;
    int32_t exponent = (int32_t)(x * 1.44269504f - 0.5f);
    float t = x - (float)exponent * 0.69314718f;
    union { int32_t bits; float real; } power = {(exponent + 127) << 23};
    return power.real * (1 + t * (1 + t * (0.5f + t * (1.0f / 6 + t * (1.0f / 24 + t / 120)))));
}

NSG_INLINE double sum_lanes(const Lanes *x)
{
    double sum = 0;
    for (int lane = 0; lane < NSG_WIDE; lane++)
        sum += (*x)[lane];
    return sum;
}

#endif
