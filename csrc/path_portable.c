/* Two-lane vectors, which compilers turn into SSE2 or NEON. */
#define PATH_NAME "portable"
#define PATH_TABLE hm_portable
#define PATH_TARGET
#define VECTOR_BYTES 16
#include "path.h"
