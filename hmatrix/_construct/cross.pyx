"""Cross approximation that asks for several rows or columns at a time, and checks itself.

Each round samples rows of the residual, takes their span as new right factors, and interpolates
from as many columns. The columns are those on which the span is best conditioned, so no small
pivot is ever divided by. A block is done when fresh rows and fresh columns both show a residual
within the tolerance. Fresh means the first and last, those where the last residual was largest,
and random ones from equal stretches of the cluster.
"""

from libc.math cimport INFINITY, hypot, log10, sqrt
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memset

from hmatrix._construct.blocks cimport Leaf, Leaves, pack_block, pack_factors
from hmatrix._construct.source cimport Source
from hmatrix._native.blas cimport gemm, getrf, getrs
from hmatrix._native.lowrank cimport (
    ANY_RANK,
    Cut,
    Factors,
    duplicate,
    frobenius_norm,
    norm_of_product,
    pivoted_qr,
    recompress_qr,
    trim,
)
from hmatrix._native.matrix cimport (
    Kind,
    Matrix,
    col_range,
    copy,
    entry,
    gather,
    row_range,
    set_identity,
)
from hmatrix._native.memory cimport Arena
from hmatrix._native.packed cimport Packer

cdef enum:
    CHECKS = 2  # of each kind
    # A block with no more entries than this many crosses is read whole.
    FEW_CROSSES = 40

# The share of the error that the crosses may leave; recompression takes the rest.
cdef double CROSS_SHARE = 0.5
# Interpolation magnifies what a span leaves of its sample, and another round costs more than a
# few more columns.
cdef double SPAN_SHARE = 0.15


cdef int64_t* user_indices(
    const int32_t* indices, const int32_t* chosen, Py_ssize_t count, Arena arena
) except NULL nogil:
    cdef int64_t* out = <int64_t*>arena.take(8 * count)
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = indices[chosen[i] if chosen else i]
    return out


# The rows or the columns of a block.
cdef struct Side:
    Py_ssize_t size
    const int32_t* indices
    int64_t* everything
    Matrix factor
    char* used
    int32_t* chosen  # for the next sample
    Py_ssize_t count
    uint64_t random


cdef int start_side(
    Side* side, const int32_t* indices, Py_ssize_t size, Kind kind, Py_ssize_t seed, Arena arena
) except -1 nogil:
    side.size, side.indices, side.count, side.random = size, indices, 0, seed
    side.everything = user_indices(indices, NULL, size, arena)
    side.used, side.chosen = <char*>arena.take(size), arena.indices(size)
    memset(side.used, 0, size)
    return arena.matrix(&side.factor, kind, size, 0)


cdef inline void choose(Side* side, Py_ssize_t line) noexcept nogil:
    if not side.used[line]:
        side.used[line], side.chosen[side.count] = True, line
        side.count += 1


cdef void choose_at_random(Side* side, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t stretch, line, step
    for stretch in range(count):
        side.random = side.random * 6364136223846793005ULL + 1442695040888963407ULL
        line = (stretch * side.size + (side.random >> 33) % side.size) // count
        for step in range(side.size):
            if not side.used[(line + step) % side.size]:
                choose(side, (line + step) % side.size)
                break


cdef int choose_largest(Side* side, Matrix a, Py_ssize_t count, Arena arena) except -1 nogil:
    """The unused rows of a that span it best."""
    cdef Py_ssize_t i, free_count = 0
    cdef Matrix rest
    cdef Factors f
    mark = arena.mark()
    cdef int32_t* free_lines = arena.indices(side.size)
    for i in range(side.size):
        free_lines[free_count] = i
        free_count += not side.used[i]
    arena.matrix(&rest, a.kind, free_count, a.cols)
    gather(a, free_lines, NULL, rest)
    pivoted_qr(rest, Cut(0, 0, count), &f, arena)
    for i in range(f.u.cols):
        choose(side, free_lines[f.pivots[i]])
    arena.release(mark)
    return 0


cdef int widen(Side* side, Matrix new, Arena arena) except -1 nogil:
    cdef Matrix old = side.factor
    arena.matrix(&side.factor, old.kind, old.rows, old.cols + new.cols)
    copy(old, col_range(side.factor, 0, old.cols))
    copy(new, col_range(side.factor, old.cols, new.cols))
    return 0


cdef int sample_rows(
    Source source, Side* rows, const Side* cols, Matrix* out, Arena arena
) except -1 nogil:
    arena.matrix(out, source.kind, rows.count, cols.size)
    cdef int64_t* indices = user_indices(rows.indices, rows.chosen, rows.count, arena)
    return source.read(indices, cols.everything, out[0], arena)


cdef int subtract_known(
    const Side* sampled, const Side* other, char op, Matrix a, Arena arena
) except -1 nogil:
    """Turn a sample of rows (op "N") or of columns into their residual."""
    cdef Matrix weights
    arena.matrix(&weights, a.kind, sampled.count, sampled.factor.cols)
    gather(sampled.factor, sampled.chosen, NULL, weights)
    if op == c'N':
        gemm(-1, weights, c'N', other.factor, c'T', 1, a)
    else:
        gemm(-1, other.factor, c'N', weights, c'T', 1, a)
    return 0


cdef bint has_zero(Matrix a) noexcept nogil:
    cdef Py_ssize_t i, j
    for j in range(a.cols):
        for i in range(a.rows):
            if entry(a, i, j) == 0:
                return True
    return False


cdef int approximate(
    Source source, Leaf leaf, double tol, bint may_scan, Factors* out, Arena arena
) except -1 nogil:
    """Returns False if the block had better be read whole: for its rank, or for its holes."""
    cdef Py_ssize_t m = leaf.height, n = leaf.width, i, rank
    cdef double size = 0, allowed, spread, missed = INFINITY
    cdef Matrix sample, found, checks, corner
    cdef bint far_off
    cdef Side rows, cols
    cdef Factors span, picked
    start_side(&rows, leaf.rows, m, source.kind, 2 * leaf.node, arena)
    start_side(&cols, leaf.cols, n, source.kind, 2 * leaf.node + 1, arena)
    choose(&rows, 0)
    choose(&rows, m - 1)
    choose_at_random(&rows, <Py_ssize_t>min(max(-3 * log10(tol), 12), 30))
    while True:
        if 2 * rows.factor.cols * (m + n) > m * n or not rows.count:
            return False
        sample_rows(source, &rows, &cols, &sample, arena)
        if missed == INFINITY and may_scan and has_zero(sample):
            return False
        subtract_known(&rows, &cols, c'N', sample, arena)
        spread = sqrt(<double>m / rows.count)
        if missed == INFINITY:
            size = spread * frobenius_norm(sample)
        allowed = max(CROSS_SHARE * tol, 2e-15) * size
        if missed <= allowed and spread * frobenius_norm(sample) <= allowed:
            break

        pivoted_qr(sample, Cut(SPAN_SHARE * allowed / spread, 0, ANY_RANK), &span, arena)
        rank = span.v.cols
        duplicate(span.v, &corner, arena)
        pivoted_qr(corner, Cut(0, 0, ANY_RANK), &picked, arena)
        for i in range(rank):
            cols.used[picked.pivots[i]], cols.chosen[i] = True, picked.pivots[i]
        cols.count = rank
        choose(&cols, 0)
        choose(&cols, n - 1)
        choose_at_random(&cols, CHECKS + 1)
        if cols.count == rank:
            return False
        arena.matrix(&sample, source.kind, m, cols.count)
        source.read(
            rows.everything, user_indices(leaf.cols, cols.chosen, cols.count, arena), sample, arena
        )
        subtract_known(&cols, &rows, c'T', sample, arena)
        interpolate(sample, span.v, cols.chosen, &found, arena)
        checks = col_range(sample, rank, cols.count - rank)
        missed = sqrt(<double>n / checks.cols) * frobenius_norm(checks)
        widen(&rows, found, arena)
        widen(&cols, span.v, arena)
        size = norm_of_product(rows.factor, cols.factor, c'T', arena)

        rows.count, far_off = 0, missed > 10 * allowed
        choose_largest(&rows, checks, CHECKS, arena)
        choose_largest(&rows, found, CHECKS + far_off * rank // 2, arena)
        choose_at_random(&rows, CHECKS + far_off * rows.factor.cols // 4)
    recompress_qr(rows.factor, cols.factor, Cut(0, SPAN_SHARE * tol, ANY_RANK), out, arena)
    out.error = hypot(out.error, allowed)
    trim(out, Cut(0, tol, ANY_RANK), arena)
    return True


cdef int interpolate(
    Matrix sample, Matrix v, const int32_t* lines, Matrix* u, Arena arena
) except -1 nogil:
    """The u for which u vᵀ meets the first columns of `sample`; the others become residuals."""
    cdef Py_ssize_t rank = v.cols, extra = sample.cols - rank
    cdef int* swaps = <int*>arena.indices(rank)
    cdef Matrix at_lines, inverse
    arena.matrix(&at_lines, v.kind, sample.cols, rank)
    arena.matrix(&inverse, v.kind, rank, rank)
    arena.matrix(u, v.kind, sample.rows, rank)
    gather(v, lines, NULL, at_lines)
    set_identity(inverse)
    getrf(row_range(at_lines, 0, rank), swaps)
    getrs(row_range(at_lines, 0, rank), swaps, c'N', inverse)
    gemm(1, col_range(sample, 0, rank), c'N', inverse, c'T', 0, u[0])
    gemm(-1, u[0], c'N', row_range(at_lines, rank, extra), c'T', 1, col_range(sample, rank, extra))
    return 0


cdef int pack_whole(
    Source source, const Leaf* group, Py_ssize_t count, double tol, Packer packer, Arena arena
) except -1 nogil:
    """Read leaves of one row cluster side by side, and pack each."""
    cdef Py_ssize_t i, j, width = 0
    cdef Matrix strip
    if not count:
        return 0
    start = arena.mark()
    for i in range(count):
        width += group[i].width
    cdef int64_t* cols = <int64_t*>arena.take(8 * width)
    arena.matrix(&strip, source.kind, group.height, width)
    width = 0
    for i in range(count):
        for j in range(group[i].width):
            cols[width + j] = group[i].cols[j]
        width += group[i].width
    source.read(user_indices(group.rows, NULL, group.height, arena), cols, strip, arena)
    for i in range(count):
        mark = arena.mark()
        pack_block(
            packer, group[i], col_range(strip, 0, group[i].width), Cut(0, tol, ANY_RANK), arena
        )
        strip = col_range(strip, group[i].width, strip.cols - group[i].width)
        arena.release(mark)
    arena.release(start)
    return 0


def pack_entries(
    Source source, Leaves leaves, double tol, double largest_scan, const int64_t[::1] nodes
):
    """The nodes are sorted by row cluster. Blocks up to `largest_scan` may be searched whole."""
    cdef Packer packer = Packer()
    cdef Arena arena = Arena()
    cdef Leaf* group = <Leaf*>arena.take(nodes.shape[0] * sizeof(Leaf))
    cdef Py_ssize_t i, area, waiting = 0
    cdef Factors f
    cdef Leaf leaf
    with nogil:
        for i in range(nodes.shape[0]):
            leaf = leaves.at(nodes[i])
            area = leaf.height * leaf.width
            if waiting and (group.rows != leaf.rows or group.height != leaf.height):
                pack_whole(source, group, waiting, tol, packer, arena)
                waiting = 0
            if not leaf.admissible or area <= FEW_CROSSES * (leaf.height + leaf.width):
                group[waiting] = leaf
                waiting += 1
                continue
            mark = arena.mark()
            if approximate(source, leaf, tol, area <= largest_scan, &f, arena):
                pack_factors(packer, leaf, f, arena)
                arena.release(mark)
            else:
                arena.release(mark)
                pack_whole(source, &leaf, 1, tol, packer, arena)
        pack_whole(source, group, waiting, tol, packer, arena)
    return packer
