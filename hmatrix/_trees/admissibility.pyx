"""Which pairs of clusters are far enough apart to be of low rank."""

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport int32_t, uint8_t

cdef enum Condition:
    ROW
    MIN
    MAX
    WEAK

CONDITIONS = {"row": ROW, "min": MIN, "max": MAX, "weak": WEAK}


cdef class Admissibility:
    """One condition on the pairs of clusters of two trees; "weak" needs the same tree twice."""

    cdef Condition condition
    cdef double eta
    cdef const double[:, ::1] row_lower, row_upper, col_lower, col_upper

    def __init__(self, rows, cols, str condition, double eta):
        self.condition, self.eta = CONDITIONS[condition], eta
        self.row_lower, self.row_upper = rows.lower, rows.upper
        self.col_lower, self.col_upper = cols.lower, cols.upper

    def __call__(self, const int32_t[::1] row, const int32_t[::1] col):
        """A mask of the admissible pairs among clusters of one level."""
        mask = np.empty(row.shape[0], bool)
        cdef uint8_t[::1] admissible = mask.view(np.uint8)
        cdef Py_ssize_t b
        with nogil:
            for b in range(row.shape[0]):
                admissible[b] = self.holds(row[b], col[b])
        return mask

    cdef bint holds(self, int32_t t, int32_t s) noexcept nogil:
        if self.condition == WEAK:
            return t != s
        cdef Py_ssize_t d = self.row_lower.shape[1]
        cdef const double* t_lower = &self.row_lower[t, 0]
        cdef const double* t_upper = &self.row_upper[t, 0]
        cdef const double* s_lower = &self.col_lower[s, 0]
        cdef const double* s_upper = &self.col_upper[s, 0]
        cdef double distance = gap(t_lower, t_upper, s_lower, s_upper, d)
        if distance == 0:
            return False
        # A box's diameter is the gap between its two corners.
        cdef double diameter = gap(t_lower, t_lower, t_upper, t_upper, d)
        if self.condition == ROW and diameter == 0:
            return False
        if self.condition == MIN:
            diameter = min(diameter, gap(s_lower, s_lower, s_upper, s_upper, d))
        elif self.condition == MAX:
            diameter = max(diameter, gap(s_lower, s_lower, s_upper, s_upper, d))
        return diameter <= self.eta * distance


cdef inline double gap(
    const double* a_lower,
    const double* a_upper,
    const double* b_lower,
    const double* b_upper,
    Py_ssize_t dimension,
) noexcept nogil:
    """The Euclidean distance of two boxes, also where its square is out of range."""
    cdef double side, largest = 0, total = 0
    cdef Py_ssize_t k
    for k in range(dimension):
        side = max(0.0, a_lower[k] - b_upper[k], b_lower[k] - a_upper[k])
        largest = max(largest, side)
        total += side * side
    if largest == 0 or 1e-140 < largest < 1e140:
        return sqrt(total)
    total = 0
    for k in range(dimension):
        side = max(0.0, a_lower[k] - b_upper[k], b_lower[k] - a_upper[k]) / largest
        total += side * side
    return largest * sqrt(total)
