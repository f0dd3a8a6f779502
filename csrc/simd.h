/* The vector type of the path being compiled. Kernels are `KERNEL`, their helpers `INLINE`. */
#ifndef HM_SIMD_H
#define HM_SIMD_H

#include <stdint.h>
#include <string.h>

#define KERNEL static PATH_TARGET
#define INLINE static inline __attribute__((always_inline)) PATH_TARGET

enum { LANES = VECTOR_BYTES / sizeof(double) };
typedef double vec __attribute__((vector_size(VECTOR_BYTES)));
typedef int64_t ivec __attribute__((vector_size(VECTOR_BYTES)));

INLINE vec load(const void *from) {
    vec v;
    memcpy(&v, from, sizeof v);
    return v;
}

INLINE void store(void *to, vec v) { memcpy(to, &v, sizeof v); }

/* The first `count` lanes, 1 to LANES of them. The others are zero and their memory untouched. */
INLINE vec load_first(const double *from, int count) {
#if VECTOR_BYTES == 64
    return _mm512_maskz_loadu_pd((1 << count) - 1, from);
#elif VECTOR_BYTES == 32
    return _mm256_maskload_pd(from, (__m256i)((ivec){0, 1, 2, 3} < count));
#else
    return (vec){from[0], count > 1 ? from[1] : 0};
#endif
}

INLINE void store_first(double *to, vec v, int count) {
#if VECTOR_BYTES == 64
    _mm512_mask_storeu_pd(to, (1 << count) - 1, v);
#elif VECTOR_BYTES == 32
    _mm256_maskstore_pd(to, (__m256i)((ivec){0, 1, 2, 3} < count), v);
#else
    to[0] = v[0];
    if (count > 1) to[1] = v[1];
#endif
}

INLINE double sum_lanes(vec v) {
#if VECTOR_BYTES == 64
    return _mm512_reduce_add_pd(v);
#elif VECTOR_BYTES == 32
    return (v[0] + v[2]) + (v[1] + v[3]);
#else
    return v[0] + v[1];
#endif
}

#endif
