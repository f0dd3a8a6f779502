/* The body of a path_*.c file: every kernel, and the table of them. */
#include "kernels.h"
#include "simd.h"

const hm_kernels PATH_TABLE = {
    .name = PATH_NAME,
};
