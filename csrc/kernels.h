/* The SIMD kernels. Each is written once, and compiled for every instruction set in path_*.c. */
#ifndef HM_KERNELS_H
#define HM_KERNELS_H

#include <stdint.h>

typedef struct {
    const char *name;
} hm_kernels;

/* The paths that this processor runs, fastest first; NULL past the last. */
const hm_kernels *hm_supported_kernels(int preference);

#endif
