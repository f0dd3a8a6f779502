"""Eliminate fronts: panel by panel and left-looking, with the tiles of large fronts compressed.

Pivots are chosen within the square head of a panel. One that makes the rows below grow is barred,
and the panel is done again. Candidates that are left over join the next panel, and at last the
parent's front. Each tile is computed by the same operations whichever thread does it.
"""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.stdlib cimport free
from libc.string cimport memcpy

from hmatrix._native.frontal cimport as_is, divide, lined, lined_bytes, parts, times_pivots, whole_lines
from hmatrix._native.kernels cimport hm_task, run_team
from hmatrix._native.matrix cimport Kind, Matrix, block, col_range, copy, gather, row_range
from hmatrix._native.memory cimport Arena, Mark, allocate
from hmatrix._solvers.assembly cimport Assembler, Front, Update
from hmatrix._solvers.pivoting cimport (
    CHOLESKY,
    Determinant,
    Method,
    Pivots,
    choose_pivots,
    multiply_determinant,
    prepare,
    side_count,
    write_leftovers,
)
from hmatrix._solvers.records cimport FrontHead, PanelHead, Shelf, TileHead
from hmatrix._solvers.tiles cimport (
    Accuracy,
    Gathering,
    Tile,
    begin_gathering,
    finish_tile,
    flush,
    gathering_bytes,
    move_tile,
    pack_dense,
    packed_bytes,
    scratch_bytes,
    subtract_product,
)

import numpy as np

cdef extern from *:
    """
    #ifdef __x86_64__
    #include <xmmintrin.h>
    static unsigned flush_denormals(void) {
        unsigned mode = _mm_getcsr();
        _mm_setcsr(mode | 0x8040);
        return mode;
    }
    #define restore_rounding_mode _mm_setcsr
    #else
    #define flush_denormals() 0
    #define restore_rounding_mode(mode) ((void)(mode))
    #endif
    """
    # Far couplings decay below the normal range, where x86 is a hundred times slower.
    unsigned flush_denormals() nogil
    void restore_rounding_mode(unsigned mode) nogil

cdef enum:
    SMALLEST_TEAM_FRONT = 400
    TILES_AT_ONCE = 8

cdef double LARGEST_MULTIPLIER = 50


class Breakdown(ArithmeticError):
    """No usable pivot was found. The arguments are an unknown nearby and Cholesky's pivot."""


@cython.final
cdef class Eliminator:
    """One thread's workspace. `settings` is a `tuning.Settings`."""

    cdef Assembler assembler
    cdef Method method
    cdef Kind kind
    cdef int sides, members
    cdef Accuracy accuracy
    cdef const int32_t[::1] tile_size
    cdef const uint8_t[::1] compressed, stack_of
    cdef double complex[::1] signs
    cdef double[::1] logarithms
    cdef int32_t[::1] positives
    cdef const int[::1] cancelled
    cdef int32_t[::1] row_of
    cdef Shelf shelf
    # Updates alternate between two stacks, so that a front's is never on top of its children's.
    cdef Arena even_stack, odd_stack
    cdef Arena front_arena, even_panels, odd_panels

    # The front at hand.
    cdef Front front
    cdef Update* update
    cdef Determinant determinant
    cdef Tile** finished  # for each panel with pivots, its tiles by side and tile row
    cdef Py_ssize_t finished_count, done, record
    cdef int team

    # The panel at hand. Its columns are the leftovers and then the tile column `column`.
    cdef Py_ssize_t column, pieces
    cdef Matrix[2] panel, following
    cdef Pivots pivots
    cdef Tile* tiles
    cdef bint grown
    cdef char* scratch
    cdef size_t scratch_size

    def __init__(self, Assembler assembler, plan, cancelled):
        self.assembler, self.cancelled = assembler, cancelled
        self.method, self.kind = assembler.method, assembler.kind
        self.sides = side_count(self.method)
        self.accuracy = Accuracy(plan.cut, plan.drop, plan.step)
        self.tile_size, self.compressed, self.stack_of = plan.tile, plan.compressed, plan.stack
        self.signs, self.logarithms, self.positives = plan.signs, plan.logarithms, plan.positives
        self.row_of = np.zeros(assembler.tree.order.shape[0], np.int32)
        self.even_stack, self.odd_stack, self.front_arena = Arena(), Arena(), Arena()
        self.even_panels, self.odd_panels = Arena(), Arena()

    def reserve(self, size_t stack_bytes, size_t front_bytes, size_t panel_bytes):
        """Give each arena one large chunk, so that its pages are touched afresh only once."""
        reserve(self.even_stack, stack_bytes)
        reserve(self.odd_stack, stack_bytes)
        reserve(self.front_arena, front_bytes)
        reserve(self.even_panels, panel_bytes)
        reserve(self.odd_panels, panel_bytes)

    def run(self, Py_ssize_t first, Py_ssize_t stop, int members, size_t expected_bytes):
        """Eliminate these fronts and return their records."""
        cdef Py_ssize_t f
        cdef unsigned mode = flush_denormals()  # a team's threads inherit this
        self.members = members
        try:
            self.shelf = Shelf(expected_bytes)
            with nogil:
                for f in range(first, stop):
                    if not self.cancelled[0]:
                        self.eliminate(f)
            return self.shelf.close()
        finally:
            restore_rounding_mode(mode)
            self.shelf = None

    cdef int eliminate(self, Py_ssize_t number) except -1 nogil:
        cdef Front* front = &self.front
        cdef Mark mark = self.front_arena.mark()
        cdef Py_ssize_t column
        self.assembler.open_front(front, number, &self.row_of[0], self.front_arena)
        self.assembler.cut_into_tiles(front, self.tile_size[number], self.front_arena)
        self.team = self.members if front.size >= SMALLEST_TEAM_FRONT else 1
        self.finished = <Tile**>self.front_arena.take(front.panels * sizeof(Tile*))
        self.finished_count = self.done = self.positives[number] = 0
        self.determinant.mantissa, self.determinant.logarithm = 1, 0
        self.record = self.shelf.nbytes
        (<FrontHead*>self.shelf.extend(sizeof(FrontHead)))[0] = FrontHead(
            front.size, front.delayed, 0, 0, min(front.size, self.tile_size[number]), 0, 0
        )
        self.shelf.append(front.maps, front.map_size * sizeof(int32_t))
        self.take_panel(0, 0, self.even_panels)
        for column in range(front.panels):
            self.column, self.panel = column, self.following
            if column % 2:
                self.eliminate_panel(self.odd_panels, self.even_panels)
            else:
                self.eliminate_panel(self.even_panels, self.odd_panels)
            if self.cancelled[0]:
                return 0
        self.head().eliminated, self.head().panels = self.done, self.finished_count
        self.head().end = self.shelf.nbytes - self.record
        self.signs[number], self.logarithms[number] = self.determinant.mantissa, self.determinant.logarithm
        self.pass_update()
        self.front_arena.release(mark)
        clear(self.even_panels)
        clear(self.odd_panels)
        return 0

    cdef inline FrontHead* head(self) noexcept nogil:
        return <FrontHead*>(self.shelf.data + self.record)

    cdef int take_panel(self, Py_ssize_t column, Py_ssize_t done, Arena arena) except -1 nogil:
        """Memory for the panel that ends with this tile column; after the last, for leftovers."""
        cdef Py_ssize_t rows = self.front.size - done
        cdef Py_ssize_t cols = self.front.cuts[min(column + 1, self.front.panels)] - done
        cdef char* space
        cdef int side
        clear(arena)
        space = <char*>arena.take(self.sides * lined_bytes(self.kind, rows, cols))
        for side in range(self.sides):
            self.following[side] = lined(&space, self.kind, rows, cols)
        return 0

    cdef int take_scratch(self, size_t size, Arena arena) except -1 nogil:
        self.scratch, self.scratch_size = <char*>arena.take(self.team * size), size
        return 0

    cdef void share(self, hm_task task, int64_t count) noexcept nogil:
        cdef int64_t i
        if self.team > 1:
            run_team(self.team, &count, 1, task, <void*>self)
        else:
            for i in range(count):
                task(<void*>self, i, 0)

    cdef int eliminate_panel(self, Arena arena, Arena next_arena) except -1 nogil:
        cdef Py_ssize_t below = self.front.tiles - self.column - 1, extent, first
        cdef Mark mark, kept = self.front_arena.mark()
        cdef int side
        self.pieces = min(max(below // TILES_AT_ONCE + 1, 2 * self.team - 1), below + 1)
        self.take_scratch(gathering_bytes(self.kind, self.head().extent), next_arena)
        self.share(form_panel_task, self.sides * self.pieces)
        extent = self.head().extent = max(self.head().extent, self.panel[0].cols)
        prepare(&self.pivots, self.method, self.panel[0], arena)
        self.take_scratch(scratch_bytes(self.kind, extent, self.pivots.size), arena)
        mark, self.grown = arena.mark(), True
        while self.grown and not self.cancelled[0]:
            arena.release(mark)
            self.front_arena.release(kept)
            choose_pivots(&self.pivots, self.panel)
            if self.method == CHOLESKY and self.pivots.count < self.pivots.size:
                self.break_down(self.done + self.pivots.count, self.pivots.refused)
            self.take_panel(self.column + 1, self.done + self.pivots.count, next_arena)
            self.take_tiles(arena)
            self.grown = False
            self.share(divide_task, self.sides * below)
        if self.cancelled[0]:
            return 0
        for side in range(self.sides):
            write_leftovers(&self.pivots, side, self.following[side])
        if self.pivots.count:
            self.keep_panel(arena)
        return 0

    cdef int break_down(self, Py_ssize_t row, double pivot) except -1 with gil:
        place = self.assembler.tree.start[self.front.number] + row
        raise Breakdown(self.assembler.tree.order[place], pivot)

    cdef int take_tiles(self, Arena arena) except -1 nogil:
        """Dense tiles. Those that may yet shrink stay in the panel's memory until they have."""
        cdef Py_ssize_t i, rows, size = self.pivots.size, count = self.pivots.count
        cdef size_t bytes
        cdef Tile* tile
        cdef char* space
        cdef int side
        self.tiles = <Tile*>self.front_arena.take(self.sides * self.front.tiles * sizeof(Tile))
        for side in range(self.sides):
            for i in range(self.column + 1, self.front.tiles):
                tile = self.tiles + side * self.front.tiles + i
                rows = self.front.cuts[i + 1] - self.front.cuts[i]
                bytes = lined_bytes(self.kind, rows, size + count)
                if self.compressed[self.front.number]:
                    space = <char*>arena.take(bytes)
                else:
                    space = <char*>self.front_arena.take(bytes)
                tile.scaled_y = lined(&space, self.kind, rows, size)
                tile.y = lined(&space, self.kind, rows, count)
                tile.packed = <TileHead*>arena.take(packed_bytes(self.kind, rows, count))
        return 0

    cdef void form(
        self, int side, Py_ssize_t column, Py_ssize_t first, Py_ssize_t stop, Matrix target, int member
    ) noexcept nogil:
        """Assemble these tiles of a tile column, and subtract all finished panels from them."""
        cdef const int32_t* cuts = self.front.cuts
        cdef Py_ssize_t i, k, own = side * self.front.tiles, other = (self.sides - 1) * self.front.tiles - own
        cdef Gathering gathering
        if self.cancelled[0]:
            return
        self.assembler.assemble(&self.front, side, cuts[first], cuts[column], target)
        for i in range(first, stop):
            gathering = begin_gathering(
                row_range(target, cuts[i] - cuts[first], cuts[i + 1] - cuts[i]),
                i == column,
                self.accuracy.drop,
                self.scratch + member * self.scratch_size,
            )
            for k in range(self.finished_count):
                subtract_product(&gathering, self.finished[k] + own + i, self.finished[k] + other + column)
            flush(&gathering)

    cdef void form_panel(self, int side, Py_ssize_t piece, int member) noexcept nogil:
        cdef const int32_t* cuts = self.front.cuts
        cdef Py_ssize_t column = self.column, count = self.front.tiles - column
        cdef Py_ssize_t first = column + piece * count // self.pieces
        cdef Py_ssize_t stop = column + (piece + 1) * count // self.pieces
        cdef Matrix target = block(
            self.panel[side], cuts[first] - self.done, cuts[column] - self.done,
            cuts[stop] - cuts[first], cuts[column + 1] - cuts[column],
        )
        self.form(side, column, first, stop, target, member)

    cdef void divide_tile(self, int side, Py_ssize_t i, int member) noexcept nogil:
        """Turn a tile of the panel into one of L or U, and update its leftover columns."""
        cdef Tile* tile = self.tiles + side * self.front.tiles + i
        cdef Pivots* pivots = &self.pivots
        cdef Py_ssize_t top = self.front.cuts[i] - self.done, count = pivots.count
        cdef Matrix columns = tile.scaled_y
        gather(row_range(self.panel[side], top, columns.rows), NULL, pivots.order[1 - side], columns)
        divide(columns, as_is(pivots.factor[1 - side]), count)
        copy(
            col_range(columns, count, pivots.size - count),
            row_range(self.following[side], top - count, columns.rows),
        )
        tile.scaled_y.cols = count
        cdef double growth = times_pivots(tile.scaled_y, pivots.inverse, tile.y)
        if side == 0 and self.method != CHOLESKY and not growth <= LARGEST_MULTIPLIER:
            self.bar_growing_columns(tile)
        elif count:
            finish_tile(
                tile, pivots, self.compressed[self.front.number], self.accuracy,
                self.scratch + member * self.scratch_size,
            )

    cdef void bar_growing_columns(self, Tile* tile) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.pivots.count):
            if not times_pivots(
                col_range(tile.scaled_y, j, 1), self.pivots.inverse + j, col_range(tile.y, j, 1)
            ) <= LARGEST_MULTIPLIER:
                self.pivots.barred[self.pivots.order[1][j]] = self.grown = True

    cdef int keep_panel(self, Arena arena) except -1 nogil:
        """Append the panel to the front's record, and keep its tiles for the columns after it."""
        cdef Pivots* pivots = &self.pivots
        cdef Py_ssize_t i, start = self.shelf.nbytes, left = pivots.size - pivots.count
        cdef PanelHead head
        cdef Tile* tile
        cdef int side
        head.first, head.candidates, head.pivots = self.done, pivots.size, pivots.count
        head.tiles = self.front.tiles - self.column - 1 + (left > 0)
        head.swapped, head.paired = pivots.swapped, pivots.paired
        head.previous, self.head().last_panel = self.head().last_panel, start - self.record
        self.shelf.extend(sizeof(PanelHead))
        self.keep_pivots()
        for side in range(self.sides):
            head.side[side] = head.side[1] = self.shelf.nbytes - self.record
            self.keep_dense(block(pivots.factor[side], 0, 0, pivots.count, pivots.count))
            if left:
                self.keep_dense(block(pivots.factor[side], pivots.count, 0, left, pivots.count))
            for i in range(self.column + 1, self.front.tiles):
                tile = self.tiles + side * self.front.tiles + i
                self.shelf.append(tile.packed, 8 * <size_t>tile.packed.end)
                if self.compressed[self.front.number]:
                    move_tile(tile, self.front_arena)
        head.end = self.shelf.nbytes - self.record
        memcpy(self.shelf.data + start, &head, sizeof(head))
        self.finished[self.finished_count] = self.tiles
        self.finished_count += 1
        self.done += pivots.count
        self.positives[self.front.number] += pivots.positive
        self.determinant.logarithm += pivots.determinant.logarithm
        multiply_determinant(&self.determinant, pivots.determinant.mantissa)
        return 0

    cdef int keep_pivots(self) except -1 nogil:
        cdef Pivots* pivots = &self.pivots
        cdef Py_ssize_t j, part, width = parts(self.kind), count = pivots.count
        cdef size_t bytes = pivots.size * sizeof(int32_t)
        cdef char* orders
        if pivots.swapped:
            orders = <char*>self.shelf.extend(self.sides * bytes)
            for j in range(self.sides):
                memcpy(orders + j * bytes, pivots.order[j], bytes)
        cdef double* inverse = <double*>self.shelf.extend((1 + pivots.paired) * width * count * sizeof(double))
        for j in range(count):
            for part in range(width):
                inverse[width * j + part] = pivots.inverse[j].diagonal[part]
                if pivots.paired:
                    inverse[width * (count + j) + part] = pivots.inverse[j].other[part] * (pivots.inverse[j].partner > 0)
        return 0

    cdef int keep_dense(self, Matrix a) except -1 nogil:
        cdef size_t start = self.shelf.nbytes
        cdef TileHead* head = <TileHead*>self.shelf.extend(packed_bytes(self.kind, a.rows, a.cols))
        pack_dense(a, self.accuracy.step / max(self.pivots.largest, 1), head, self.scratch)
        self.shelf.nbytes = start + 8 * <size_t>head.end
        return 0

    cdef int pass_update(self) except -1 nogil:
        cdef Front* front = &self.front
        cdef Update* update = self.assembler.updates + front.number
        cdef int side
        self.update = update
        update.size, update.delayed = front.size - self.done, front.summed - self.done
        if update.delayed and self.assembler.tree.parent[front.number] < 0:
            self.break_down(front.summed - front.delayed - 1, 0)
        self.take_update()
        for side in range(self.sides):
            copy(self.following[side], update.blocks[side * update.count])
        self.take_scratch(gathering_bytes(self.kind, self.tile_size[front.number]), self.even_panels)
        self.share(form_update_task, self.sides * (front.tiles - front.panels))
        self.drop_children()
        return 0

    cdef int take_update(self) except -1 nogil:
        """Block 0 of each side holds the delayed columns, and the others are tile columns."""
        cdef Update* update = self.update
        cdef const int32_t* cuts = self.front.cuts + self.front.panels - 1
        cdef Py_ssize_t b, start, count = self.front.tiles - self.front.panels + 1
        cdef size_t table = whole_lines(self.sides * count * sizeof(Matrix)), size = table
        cdef char* space
        cdef int side
        for b in range(count):
            start = cuts[b] if b else self.done
            size += self.sides * lined_bytes(self.kind, self.front.size - start, cuts[b + 1] - start)
        if self.stack_of[self.front.number] == 0:
            update.mark, space = self.even_stack.mark(), <char*>self.even_stack.take(size)
        elif self.stack_of[self.front.number] == 1:
            update.mark, space = self.odd_stack.mark(), <char*>self.odd_stack.take(size)
        else:
            space = <char*>allocate(size)
            update.owned = space
        update.count, update.blocks = count, <Matrix*>space
        space += table
        for side in range(self.sides):
            for b in range(count):
                start = cuts[b] if b else self.done
                update.blocks[side * count + b] = lined(
                    &space, self.kind, self.front.size - start, cuts[b + 1] - start
                )
        return 0

    cdef void drop_children(self) noexcept nogil:
        cdef Py_ssize_t child = self.assembler.first_child[self.front.number]
        if child >= 0 and self.stack_of[child] == 0:
            self.even_stack.release(self.assembler.updates[child].mark)
        elif child >= 0 and self.stack_of[child] == 1:
            self.odd_stack.release(self.assembler.updates[child].mark)
        while child >= 0:
            free(self.assembler.updates[child].owned)
            self.assembler.updates[child].owned = NULL
            child = self.assembler.next_sibling[child]

    cdef void form_update(self, int side, Py_ssize_t b, int member) noexcept nogil:
        cdef Py_ssize_t column = self.front.panels + b
        cdef Matrix target = self.update.blocks[side * self.update.count + b + 1]
        self.form(side, column, column, self.front.tiles, target, member)


cdef void form_panel_task(void* owner, int64_t task, int member) noexcept nogil:
    cdef int sides = (<Eliminator>owner).sides
    (<Eliminator>owner).form_panel(task % sides, task // sides, member)


cdef void divide_task(void* owner, int64_t task, int member) noexcept nogil:
    cdef int sides = (<Eliminator>owner).sides
    cdef Py_ssize_t tile = (<Eliminator>owner).column + 1 + task // sides
    (<Eliminator>owner).divide_tile(task % sides, tile, member)


cdef void form_update_task(void* owner, int64_t task, int member) noexcept nogil:
    cdef int sides = (<Eliminator>owner).sides
    (<Eliminator>owner).form_update(task % sides, task // sides, member)


cdef inline void clear(Arena arena) noexcept nogil:
    arena.release(Mark(NULL, 0))


cdef int reserve(Arena arena, size_t size) except -1:
    arena.take(size)
    clear(arena)
    return 0
