/* What every C file shares: the status codes and the vector type. */
#ifndef NSG_COMMON_H
#define NSG_COMMON_H

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

typedef enum { NSG_OK = 0, NSG_NO_MEMORY, NSG_INTERRUPTED } nsg_status;

/* Four doubles, aligned like one. Never pass it by value: that ABI differs between clones. */
#define NSG_LANES 4
typedef double nsg_v4 __attribute__((vector_size(32), aligned(8), may_alias));

/* A function marked NSG_HOT is compiled twice, and the loader picks the AVX2 clone where the
 * processor has it. NSG_INLINE helpers are compiled into each clone. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define NSG_HOT __attribute__((target_clones("arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define NSG_HOT __attribute__((target_clones("avx2", "default")))
#else
#define NSG_HOT
#endif
#define NSG_INLINE static inline __attribute__((always_inline))
/* Before a loop of a few constant turns, whose arrays should stay in registers. */
#define NSG_UNROLLED _Pragma("GCC unroll 4")
/* Before a loop whose turns do not depend on each other. Clang checks that at run time instead. */
#ifdef __clang__
#define NSG_INDEPENDENT
#else
#define NSG_INDEPENDENT _Pragma("GCC ivdep")
#endif

#define NSG_TRY(call)                       \
    do {                                    \
        const nsg_status status_ = (call);  \
        if (status_ != NSG_OK)              \
            return status_;                 \
    } while (0)

NSG_INLINE size_t nsg_min(size_t a, size_t b) { return a < b ? a : b; }
NSG_INLINE size_t nsg_max(size_t a, size_t b) { return a > b ? a : b; }
NSG_INLINE size_t nsg_ceil_div(size_t a, size_t b) { return (a + b - 1) / b; }

/* A count of doubles, rounded up to whole cache lines, which keeps FFTW's alignment. */
NSG_INLINE size_t nsg_padded(size_t n) { return nsg_ceil_div(n, 8) * 8; }

#endif
