from libc.stdint cimport int64_t

cdef extern from "kernels.h" nogil:
    ctypedef struct hm_kernels:
        const char* name

cdef extern from "team.h" nogil:
    ctypedef void (*hm_task)(void* context, int64_t task, int member) noexcept nogil

cdef const hm_kernels* kernels() noexcept nogil
cdef void run_team(
    int members, const int64_t* stage_ends, int64_t stages, hm_task task, void* context
) noexcept nogil
