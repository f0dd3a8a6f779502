"""Write a finished panel in the form that records.pxd describes."""

from libc.stdint cimport int32_t
from libc.string cimport memcpy

from hmatrix._native.frontal cimport parts
from hmatrix._native.matrix cimport Matrix, block
from hmatrix._solvers.pivoting cimport Pivots, side_count, triangle
from hmatrix._solvers.records cimport FrontHead, PanelHead, TileHead
from hmatrix._solvers.tiles cimport pack_dense, packed_bytes


cdef int write_panel(
    Shelf shelf, size_t record, TileMaker* maker, const Tile* tiles, Py_ssize_t count,
    Py_ssize_t side_step, char* scratch,
) except -1 nogil:
    cdef Pivots* pivots = maker.pivots
    cdef Py_ssize_t i, start = shelf.nbytes, left = pivots.size - pivots.count
    cdef double step = maker.accuracy.step / max(pivots.largest, 1)
    cdef Matrix leftover_rows
    cdef PanelHead head
    cdef int side
    head.candidates, head.pivots, head.tiles = pivots.size, pivots.count, count + (left > 0)
    head.swapped, head.paired, head.inverted = pivots.swapped, pivots.paired, step > 0
    shelf.extend(sizeof(PanelHead))
    write_pivots(shelf, pivots)
    for side in range(side_count(pivots.method)):
        head.side[side] = head.side[1] = shelf.nbytes - record
        write_dense(shelf, triangle(pivots, side, head.inverted), step, scratch)
        if left:
            leftover_rows = block(pivots.factor[side], pivots.count, 0, left, pivots.count)
            write_dense(shelf, leftover_rows, step, scratch)
        for i in range(side * side_step, side * side_step + count):
            shelf.append(tiles[i].packed, 8 * <size_t>tiles[i].packed.end)
    cdef FrontHead* front = <FrontHead*>(shelf.data + record)
    head.first, head.previous, head.end = front.eliminated, front.last_panel, shelf.nbytes - record
    memcpy(shelf.data + start, &head, sizeof(head))
    front.last_panel = start - record
    front.eliminated += pivots.count
    front.panels += 1
    return 0


cdef int write_pivots(Shelf shelf, const Pivots* pivots) except -1 nogil:
    cdef Py_ssize_t j, part, width = parts(pivots.factor[0].kind), count = pivots.count
    cdef size_t bytes = pivots.size * sizeof(int32_t)
    cdef char* orders
    cdef bint leads
    if pivots.swapped:
        orders = <char*>shelf.extend(side_count(pivots.method) * bytes)
        for j in range(side_count(pivots.method)):
            memcpy(orders + j * bytes, pivots.order[j], bytes)
    cdef double* diagonal = <double*>shelf.extend(width * count * sizeof(double))
    for j in range(count):
        for part in range(width):
            diagonal[width * j + part] = pivots.inverse[j].diagonal[part]
    cdef double* below = <double*>shelf.extend(pivots.paired * width * count * sizeof(double))
    for j in range(pivots.paired * count):
        leads = pivots.inverse[j].partner > 0
        for part in range(width):
            below[width * j + part] = pivots.inverse[j].other[part] * leads
    return 0


cdef int write_dense(Shelf shelf, Matrix a, double step, char* scratch) except -1 nogil:
    cdef size_t start = shelf.nbytes
    cdef TileHead* head = <TileHead*>shelf.extend(packed_bytes(a.kind, a.rows, a.cols))
    pack_dense(a, step, head, scratch)
    shelf.nbytes = start + 8 * <size_t>head.end
    return 0
