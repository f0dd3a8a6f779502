from libc.stdint cimport int32_t, int64_t, uint8_t

cdef extern from "kernels.h" nogil:
    ctypedef struct hm_pivoted_qr:
        int parts
        int64_t rows, cols, stride, u_stride, v_stride, max_rank
        double absolute, relative
        void* a
        void* u
        void* v
        void* work
        int32_t* pivots
        int64_t rank
        double error

    ctypedef enum hm_qr_outcome:
        HM_QR_GAVE_UP, HM_QR_REACHED, HM_QR_OUT_OF_RANGE

    ctypedef struct hm_kernels:
        const char* name
        uint8_t* (*pack)(
            const double*, int64_t, int64_t, int64_t, const double*, double, uint8_t*
        ) noexcept nogil
        const uint8_t* (*unpack)(const uint8_t*, int64_t, int64_t, double*, int64_t) noexcept nogil
        void (*multiply)(const uint8_t*, int64_t, int64_t, const double*, double*) noexcept nogil
        void (*multiply_transposed)(
            const uint8_t*, int64_t, int64_t, const double*, double*
        ) noexcept nogil
        hm_qr_outcome (*pivoted_qr_float)(hm_pivoted_qr*) noexcept nogil
        hm_qr_outcome (*pivoted_qr_double)(hm_pivoted_qr*) noexcept nogil
        int64_t (*triangularize)(int64_t, int64_t, double*, int64_t, double*) noexcept nogil
        void (*jacobi_svd)(int64_t, double*, double*, double*) noexcept nogil

cdef extern from "team.h" nogil:
    ctypedef void (*hm_task)(void* context, int64_t task, int member) noexcept nogil

cdef const hm_kernels* kernels() noexcept nogil
cdef void run_team(
    int members, const int64_t* stage_ends, int64_t stages, hm_task task, void* context
) noexcept nogil
