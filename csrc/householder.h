/* The triangular factor of a small real matrix, by Householder reflections that are not kept. */

/* Subtracts weight · v vᵀ a from `cols` columns. The vector v is padded with zeros. */
INLINE void reflect_columns(int cols, int64_t length, const double *v, double weight, double *a,
                            int64_t stride) {
    int64_t whole = (length - 1) / LANES * LANES;
    int last = length - whole;
    vec sums[4], tails[4], tail = load(v + whole);
    double shares[4];
    UNROLLED for (int j = 0; j < cols; j++) {
        tails[j] = load_first(a + j * stride + whole, last);
        sums[j] = tails[j] * tail;
    }
    for (int64_t i = 0; i < whole; i += LANES)
        UNROLLED for (int j = 0; j < cols; j++) sums[j] += load(a + j * stride + i) * load(v + i);
    UNROLLED for (int j = 0; j < cols; j++) shares[j] = weight * sum_lanes(sums[j]);
    for (int64_t i = 0; i < whole; i += LANES) {
        vec part = load(v + i);
        UNROLLED for (int j = 0; j < cols; j++)
            store(a + j * stride + i, load(a + j * stride + i) - shares[j] * part);
    }
    UNROLLED for (int j = 0; j < cols; j++)
        store_first(a + j * stride + whole, tails[j] - shares[j] * tail, last);
}

KERNEL int64_t triangularize(int64_t rows, int64_t cols, double *a, int64_t stride, double *v) {
    ivec lane;
    UNROLLED for (int i = 0; i < LANES; i++) lane[i] = i;
    int64_t k = 0;
    for (; k < cols && k + 1 < rows; k++) {
        /* Starting at a whole vector keeps loads where the last step's stores were. */
        int64_t first = k / LANES * LANES, length = rows - first;
        double *column = a + k * stride + first, head = column[k - first];
        vec sum = {0};
        ivec bits = {0};
        for (int64_t i = 0; i < length; i += LANES) {
            vec part = load_first(column + i, length - i < LANES ? length - i : LANES);
            part = (vec)((ivec)part & (lane + i > k - first));
            store(v + i, part);
            sum += part * part;
            bits |= part != 0;
        }
        double square = sum_lanes(sum) + head * head;
        if (!(square > 1e-250 && square < 1e250)) {
            if (square > 1 || square != square || any_lane(bits)) break;
            continue;
        }
        double norm = copysign(sqrt(square), head), weight = 1 / (square + norm * head);
        store(v, load(v) + (vec)((ivec)((vec){0} + (head + norm)) & (lane == k - first)));
        column[k - first] = -norm;
        int64_t j = k + 1;
        for (; j + 4 <= cols; j += 4)
            reflect_columns(4, length, v, weight, a + j * stride + first, stride);
        for (; j < cols; j++) reflect_columns(1, length, v, weight, a + j * stride + first, stride);
    }
    return k;
}
