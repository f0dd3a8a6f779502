"""Triangular factors against dense matrices: diagonal leaves, and substitution."""

from hmatrix._arithmetic.tree cimport BlockTree, make_dense, multiply, op_of
from hmatrix._native.blas cimport gemm, getrf, potrf, trsm
from hmatrix._native.matrix cimport (
    Matrix,
    address,
    block,
    copy,
    entry,
    is_complex,
    row_range,
    set_entry,
    set_zero,
    transpose,
    view,
)

from hmatrix._errors import NotPositiveDefiniteError


cdef int break_down() except -1 with gil:
    raise NotPositiveDefiniteError("a pivot is not positive")


cdef int cholesky_leaf(Block* leaf) except -1 nogil:
    cdef Py_ssize_t j
    make_dense(leaf)
    if potrf(c'L', leaf.u):
        break_down()
    for j in range(leaf.cols):
        if not entry(leaf.u, j, j).real > 0:  # LAPACK lets NaN pass
            break_down()
        set_zero(block(leaf.u, 0, j, j, 1))
    return 0


cdef void swap_rows(Matrix x, Py_ssize_t i, Py_ssize_t k) noexcept nogil:
    cdef double* a = <double*>address(x, i, 0)
    cdef double* b = <double*>address(x, k, 0)
    cdef Py_ssize_t j, place, parts = 1 + is_complex(x.kind)
    for j in range(x.cols if i != k else 0):
        for place in range(parts * j * x.stride, parts * j * x.stride + parts):
            a[place], b[place] = b[place], a[place]


cdef int lu_leaf(Block* leaf, const Pivoting* pivoting, Arena arena) except -1 nogil:
    cdef Matrix original
    cdef Py_ssize_t k
    make_dense(leaf)
    mark = arena.mark()
    arena.matrix(&original, leaf.u.kind, leaf.rows, leaf.cols)
    copy(leaf.u, original)
    getrf(leaf.u, pivoting.swaps + leaf.first_row)
    for k in range(leaf.rows):
        if not abs(entry(leaf.u, k, k)) >= pivoting.smallest:
            copy(original, leaf.u)
            eliminate_with_boosts(leaf, pivoting, arena.indices(leaf.rows))
            break
    arena.release(mark)
    return 0


cdef void eliminate_with_boosts(
    Block* leaf, const Pivoting* pivoting, int32_t* origins
) noexcept nogil:
    """As LAPACK's LU, for a leaf that is singular by itself, such as one of a saddle point."""
    cdef Matrix a = leaf.u
    cdef Py_ssize_t i, k, best, rest, n = a.rows
    for k in range(n):
        origins[k] = leaf.first_row + k
    for k in range(n):
        best, rest = k, n - k - 1
        for i in range(k + 1, n):
            if abs(entry(a, i, k)) > abs(entry(a, best, k)):
                best = i
        pivoting.swaps[leaf.first_row + k] = best + 1
        swap_rows(a, k, best)
        origins[k], origins[best] = origins[best], origins[k]
        if not abs(entry(a, k, k)) >= pivoting.smallest:
            set_entry(a, k, k, entry(a, k, k) + 1)
            pivoting.boosted_rows[leaf.first_col + k] = origins[k]
        trsm(c'R', block(a, k, k, 1, 1), c'U', c'N', block(a, k + 1, k, rest, 1))
        gemm(
            -1, block(a, k + 1, k, rest, 1), c'N', block(a, k, k + 1, 1, rest), c'N',
            1, block(a, k + 1, k + 1, rest, rest),
        )


cdef int substitute(Triangle t, Matrix x, Arena arena) except -1 nogil:
    """x ← T⁻¹ x"""
    cdef const Block* diagonal = t.view.block
    cdef Py_ssize_t i, top
    cdef Matrix[2] halves
    cdef int first = 0 if is_lower(t) else 1, second = 1 - first
    if diagonal.children:
        top = diagonal.children.rows
        halves[0], halves[1] = row_range(x, 0, top), row_range(x, top, x.rows - top)
        substitute(corner(t, first), halves[first], arena)
        multiply(-1, child(t.view, second, first), halves[first], halves[second], arena)
        return substitute(corner(t, second), halves[second], arena)
    if t.swaps and not t.view.adjoint:
        for i in range(x.rows):
            swap_rows(x, i, t.swaps[diagonal.first_row + i] - 1)
    trsm(c'L', diagonal.u, t.stored, op_of(t.view), x, t.swaps != NULL)
    if t.swaps and t.view.adjoint:
        for i in reversed(range(x.rows)):
            swap_rows(x, i, t.swaps[diagonal.first_row + i] - 1)
    return 0


cdef int divide_leaf(Triangle t, bint from_right, Block* leaf, Arena arena) except -1 nogil:
    """leaf ← T⁻¹ leaf, or leaf T⁻¹. No truncation follows, so small columns keep their digits."""
    cdef Matrix flipped
    if leaf.zero:
        return 0
    if not from_right:
        return substitute(t, leaf.u, arena)
    if not leaf.dense:
        return substitute(adjoint_triangle(t), leaf.v, arena)
    mark = arena.mark()
    arena.matrix(&flipped, leaf.u.kind, leaf.cols, leaf.rows)
    transpose(leaf.u, c'C', flipped)
    substitute(adjoint_triangle(t), flipped, arena)
    transpose(flipped, c'C', leaf.u)
    arena.release(mark)
    return 0


def solve_factored(BlockTree factors, const int[::1] swaps, bint adjoint, vectors):
    """Divide in place by L U or its adjoint, or without `swaps` by L Lᴴ."""
    cdef View root = View(factors.blocks, False)
    cdef Triangle lower = Triangle(root, c'L', NULL), upper = adjoint_triangle(lower)
    if swaps is not None:
        lower.swaps, upper = &swaps[0], Triangle(root, c'U', NULL)
    cdef Matrix x = view(vectors)
    cdef Arena arena = Arena()
    with nogil:
        substitute(adjoint_triangle(upper) if adjoint else lower, x, arena)
        substitute(adjoint_triangle(lower) if adjoint else upper, x, arena)


def multiply_vectors(BlockTree tree, bint adjoint, vectors, result):
    """result += tree · vectors"""
    cdef Matrix x = view(vectors), y = view(result)
    cdef Arena arena = Arena()
    with nogil:
        multiply(1, View(tree.blocks, adjoint), x, y, arena)
