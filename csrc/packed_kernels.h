/* Packing, and products that decode in registers. The format is described in packed.h. */
#include "packed.h"
#include "simd.h"

enum { STRIP_VECTORS = HM_STRIP / LANES, PREFETCH_DISTANCE = 2048 };

/* The bits of 2^52. With an integer u in its mantissa it is 2^52 + u: no conversion needed. */
#define CARRIER 0x4330000000000000
static const int64_t carriers[8] = {CARRIER, CARRIER, CARRIER, CARRIER,
                                    CARRIER, CARRIER, CARRIER, 0};
static const double zero_levels[8] = {
    0x1p52,          0x1p52 + 0x1p7,  0x1p52 + 0x1p15, 0x1p52 + 0x1p23,
    0x1p52 + 0x1p31, 0x1p52 + 0x1p39, 0x1p52 + 0x1p47, 0};

/* For each width, where each byte of a vector of entries comes from; 0x80 where none does. */
#define SOURCE(w, lane, byte) (byte < w ? lane * w + byte : 0x80)
#define LANE(w, i)                                                                       \
    SOURCE(w, i, 0), SOURCE(w, i, 1), SOURCE(w, i, 2), SOURCE(w, i, 3), SOURCE(w, i, 4), \
        SOURCE(w, i, 5), SOURCE(w, i, 6), SOURCE(w, i, 7)
#if VECTOR_BYTES == 64
#define SPREAD(w)                                                                       \
    {LANE(w, 0), LANE(w, 1), LANE(w, 2), LANE(w, 3), LANE(w, 4), LANE(w, 5), LANE(w, 6), \
     LANE(w, 7)}
#elif VECTOR_BYTES == 32 /* AVX2 shuffles each half of a register by itself */
#define SPREAD(w) {LANE(w, 0), LANE(w, 1), LANE(w, 0), LANE(w, 1)}
#endif

#ifdef SPREAD
static const _Alignas(64) uint8_t spreads[8][VECTOR_BYTES] = {
    SPREAD(0), SPREAD(1), SPREAD(2), SPREAD(3), SPREAD(4), SPREAD(5), SPREAD(6), SPREAD(8)};
#endif

/* LANES entries, not yet scaled. Tables stand in for branches, since widths vary at random. */
INLINE vec decode(const uint8_t *entries, uint16_t header) {
    int width = header & 7;
#if VECTOR_BYTES == 64
    static const uint64_t used[8] = {0, 0x0101010101010101, 0x0303030303030303,
                                     0x0707070707070707, 0x0f0f0f0f0f0f0f0f,
                                     0x1f1f1f1f1f1f1f1f, 0x3f3f3f3f3f3f3f3f, UINT64_MAX};
    vec bits = (vec)_mm512_mask_permutexvar_epi8(_mm512_set1_epi64(carriers[width]), used[width],
                                                 _mm512_load_si512(spreads[width]),
                                                 _mm512_loadu_si512(entries));
#elif VECTOR_BYTES == 32
    __m256i pairs = _mm256_loadu2_m128i((const void *)(entries + 2 * hm_entry_bytes(header)),
                                        (const void *)entries);
    vec bits = (vec)((ivec)_mm256_shuffle_epi8(pairs, (__m256i)load(spreads[width])) |
                     carriers[width]);
#else
    static const int64_t used[8] = {0,          0xff,         0xffff,         0xffffff,
                                    0xffffffff, 0xffffffffff, 0xffffffffffff, -1};
    int64_t first, second;
    memcpy(&first, entries, 8);
    memcpy(&second, entries + hm_entry_bytes(header), 8);
    vec bits = (vec)(((ivec){first, second} & used[width]) | carriers[width]);
#endif
    return bits - zero_levels[width];
}

/* The v-th of a column's `vectors` vectors. `tail` clears the lanes past the strip's last row. */
INLINE vec column_vector(const uint8_t *column, uint16_t header, int v, int vectors, ivec tail) {
    const uint8_t *entries = column + v * LANES * hm_entry_bytes(header);
    if (v * VECTOR_BYTES % 64 == 0) __builtin_prefetch(entries + PREFETCH_DISTANCE);
    vec values = decode(entries, header);
    return v == vectors - 1 ? (vec)((ivec)values & tail) : values;
}

typedef enum { MULTIPLY, MULTIPLY_TRANSPOSED, UNPACK } strip_job;

/* `job` and `vectors` are constants at each call, so the strip's rows stay in registers. */
INLINE const uint8_t *sweep_strip(strip_job job, int vectors, const uint8_t *strip, int rows,
                                  int64_t cols, const double *x, double *y, int64_t stride) {
    const uint8_t *column = strip + 2 * cols;
    int last = rows - (vectors - 1) * LANES;
    static const double lane_numbers[8] = {0, 1, 2, 3, 4, 5, 6, 7};
    ivec tail = (ivec)(load(lane_numbers) < (double)last);
    vec held[STRIP_VECTORS];
#define EACH_VECTOR _Pragma("GCC unroll 16") for (int v = 0; v < vectors; v++)
#define LANES_USED (v == vectors - 1 ? last : LANES)
    if (job != UNPACK)
        EACH_VECTOR held[v] = load_first((job == MULTIPLY ? y : x) + v * LANES, LANES_USED);
    for (int64_t j = 0; j < cols; j++) {
        uint16_t header = hm_header(strip, j);
        double scale = hm_scale(header);
        if (job == MULTIPLY) {
            scale *= x[j];
            EACH_VECTOR held[v] += column_vector(column, header, v, vectors, tail) * scale;
        } else if (job == MULTIPLY_TRANSPOSED) {
            vec sum = {0};
            EACH_VECTOR sum += column_vector(column, header, v, vectors, tail) * held[v];
            y[j] += sum_lanes(sum) * scale;
        } else {
            EACH_VECTOR store_first(y + j * stride + v * LANES,
                                    column_vector(column, header, v, vectors, tail) * scale,
                                    LANES_USED);
        }
        column += rows * hm_entry_bytes(header);
    }
    if (job == MULTIPLY) EACH_VECTOR store_first(y + v * LANES, held[v], LANES_USED);
    return column;
}

INLINE const uint8_t *sweep(strip_job job, const uint8_t *packed, int64_t rows, int64_t cols,
                            const double *x, double *y, int64_t stride) {
    for (; rows > 0; rows -= HM_STRIP) {
        int height = rows < HM_STRIP ? (int)rows : HM_STRIP;
#define STRIP_OF(n)                                                        \
    case n:                                                                \
        if (n <= STRIP_VECTORS)                                            \
            packed = sweep_strip(job, n, packed, height, cols, x, y, stride); \
        break;
        switch ((height + LANES - 1) / LANES) {
            STRIP_OF(1) STRIP_OF(2) STRIP_OF(3) STRIP_OF(4) STRIP_OF(5) STRIP_OF(6)
            STRIP_OF(7) STRIP_OF(8) STRIP_OF(9) STRIP_OF(10) STRIP_OF(11) STRIP_OF(12)
            STRIP_OF(13) STRIP_OF(14) STRIP_OF(15) STRIP_OF(16)
        }
        if (job == MULTIPLY_TRANSPOSED) x += height;
        else y += height;
    }
    return packed;
}

KERNEL void multiply(const uint8_t *packed, int64_t rows, int64_t cols, const double *x,
                     double *y) {
    sweep(MULTIPLY, packed, rows, cols, x, y, 0);
}

KERNEL void multiply_transposed(const uint8_t *packed, int64_t rows, int64_t cols,
                                const double *x, double *y) {
    sweep(MULTIPLY_TRANSPOSED, packed, rows, cols, x, y, 0);
}

KERNEL const uint8_t *unpack(const uint8_t *packed, int64_t rows, int64_t cols, double *out,
                             int64_t stride) {
    return sweep(UNPACK, packed, rows, cols, NULL, out, stride);
}

/* The header of the narrowest column that holds entries up to `top` on a grid within `step`.
 * The grid is as fine as that width allows, which wins back much of what whole bytes waste. */
INLINE uint16_t choose_header(double top, double step) {
    static const double per_level[7] = {0, 1 / 127., 1 / 32767., 1 / (0x1p23 - 1),
                                        1 / (0x1p31 - 1), 1 / (0x1p39 - 1), 1 / (0x1p47 - 1)};
    /* Dropped entries err alike, unlike rounded ones, so they must lie well below the step. */
    if (top <= step / 16) return 0;
    for (int width = 1; width < HM_PLAIN; width++) {
        double scale = top * per_level[width];
        if (scale <= step && scale > 0x1p-1000 && scale < 0x1p900) {
            uint64_t bits;
            memcpy(&bits, &scale, sizeof bits);
            return (uint16_t)(((bits >> 50) + 1) << 3 | width);
        }
    }
    return 0x3ff << 5 | HM_PLAIN; /* a scale of 1 */
}

KERNEL uint8_t *pack(const double *a, int64_t rows, int64_t cols, int64_t stride,
                     const double *steps, double least_top, uint8_t *out) {
    for (int64_t first = 0; first < rows; first += HM_STRIP) {
        int height = rows - first < HM_STRIP ? (int)(rows - first) : HM_STRIP;
        uint8_t *headers = out;
        out += 2 * cols;
        for (int64_t j = 0; j < cols; j++) {
            const double *column = a + first + j * stride;
            int64_t top_bits; /* sizes order like their bits, NaN above all */
            memcpy(&top_bits, &least_top, sizeof top_bits);
            for (int i = 0; i < height; i++) {
                int64_t bits;
                memcpy(&bits, column + i, sizeof bits);
                bits &= INT64_MAX;
                top_bits = bits > top_bits ? bits : top_bits;
            }
            double top;
            memcpy(&top, &top_bits, sizeof top);
            uint16_t header = choose_header(top, steps ? steps[j] : 0);
            memcpy(headers + 2 * j, &header, sizeof header);
            int width = header & 7;
            if (width == HM_PLAIN) {
                memcpy(out, column, height * sizeof(double));
            } else if (width) {
                double per_scale = 1 / hm_scale(header);
                for (int i = 0; i < height; i++) {
                    double carried = column[i] * per_scale + zero_levels[width];
                    memcpy(out + i * width, &carried, sizeof carried);
                }
            }
            out += height * hm_entry_bytes(header);
        }
    }
    return out;
}
