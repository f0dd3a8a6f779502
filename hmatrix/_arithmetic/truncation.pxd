from hmatrix._native.lowrank cimport Cut, Factors
from hmatrix._native.matrix cimport Matrix
from hmatrix._native.memory cimport Arena

cdef int compress_dense(Matrix a, Cut cut, Factors* out, Arena arena) except -1 nogil
cdef int compress_sum(
    Matrix u, Matrix v, Py_ssize_t expected_rank, Cut cut, Factors* out, Arena arena
) except -1 nogil
