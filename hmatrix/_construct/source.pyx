"""Reads submatrices from a user's function."""

cimport cython
from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetName, PyCapsule_GetPointer
from libc.math cimport INFINITY
from libc.string cimport memcpy

from hmatrix._native.lowrank cimport frobenius_norm
from hmatrix._native.matrix cimport (
    dtype_of,
    entry,
    item_size,
    kind_of,
    row_range,
    transpose,
    view,
)
from hmatrix._native.spinning cimport lock, unlock

from concurrent.futures import CancelledError

import numpy as np

cdef enum:
    ENTRIES_PER_CALL = 15_000


@cython.final
cdef class Source:
    """The entries of a matrix, from a compiled callback or from `function(rows, cols)`.

    The function returns a C-ordered array of the right shape and dtype.
    """

    def __cinit__(self, function, capsule, dtype, cancelled):
        self.function, self.kind, self.cancelled = function, kind_of(dtype), cancelled
        if capsule is not None:
            self.callback = <Callback>PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))
            self.data = PyCapsule_GetContext(capsule)

    cdef int take_turn(self, const int64_t* rows, const int64_t* cols, Matrix out) except -1 nogil:
        """The function need not be thread-safe. Waiting without the GIL leaves that to it."""
        lock(&self.busy)
        try:
            return self.call_python(rows, cols, out)
        finally:
            unlock(&self.busy)

    cdef int call_python(
        self, const int64_t* rows, const int64_t* cols, Matrix out
    ) except -1 with gil:
        if self.cancelled[0]:
            raise CancelledError
        entries = self.function(as_array(rows, out.cols), as_array(cols, out.rows))
        memcpy(out.data, view(entries.T).data, out.rows * out.cols * item_size(out.kind))
        return 0

    cdef int complain(
        self, int status, const int64_t* rows, const int64_t* cols, Matrix out
    ) except -1 with gil:
        if status:
            raise RuntimeError(f"the compiled f returned {status}, where 0 means success")
        for i in range(out.cols):
            for j in range(out.rows):
                value = complex(entry(out, j, i))
                if not np.isfinite(value):
                    raise ValueError(
                        f"f must be finite, but gives {value if value.imag else value.real} "
                        f"in row {rows[i]}, column {cols[j]}"
                    )
        return 0

    cdef int read(
        self, const int64_t* rows, const int64_t* cols, Matrix out, Arena arena
    ) except -1 nogil:
        """In bands of rows, which keep a NumPy function's temporaries in the cache."""
        cdef Py_ssize_t first = 0, band = max(ENTRIES_PER_CALL // out.cols, 8)
        cdef Matrix flipped
        cdef int status = 0
        mark = arena.mark()
        arena.matrix(&flipped, self.kind, out.cols, min(band, out.rows))
        while first < out.rows:
            flipped.cols = min(band, out.rows - first)
            if self.callback and not self.cancelled[0]:
                status = self.callback(
                    rows + first, flipped.cols, cols, out.cols, flipped.data, self.data
                )
            else:
                self.take_turn(rows + first, cols, flipped)
            if status or not frobenius_norm(flipped) < INFINITY:
                self.complain(status, rows + first, cols, flipped)
            transpose(flipped, c'T', row_range(out, first, flipped.cols))
            first += band
        arena.release(mark)
        return 0

    def principal_submatrix(self, const int64_t[::1] indices):
        block = np.empty((indices.shape[0], indices.shape[0]), dtype_of(self.kind), order="F")
        if block.size:
            self.read(&indices[0], &indices[0], view(block), Arena())
        return block


cdef object as_array(const int64_t* indices, Py_ssize_t count):
    return np.frombuffer(bytearray((<const char*>indices)[:8 * count]), np.int64)
