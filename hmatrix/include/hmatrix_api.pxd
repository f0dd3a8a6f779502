# hmatrix.h for Cython: put hmatrix.get_include() on the include paths of Cython and the compiler.

from cpython.object cimport PyObject
from libc.stdint cimport int32_t, int64_t

cdef extern from "hmatrix.h":
    enum: HM_API_VERSION

    ctypedef enum hm_status:
        HM_OK
        HM_BAD_ARGUMENT
        HM_NOT_FINITE
        HM_NO_MEMORY

    ctypedef struct hm_operator:
        int32_t version
        int32_t is_complex
        int64_t rows, cols
        hm_status (*apply)(
            const hm_operator*, int64_t, const void*, int64_t, void*, int64_t
        ) noexcept nogil
        PyObject* owner

    const hm_operator* hm_acquire(object obj, char trans, int threads) except NULL
    hm_status hm_apply(
        const hm_operator* op, int64_t count, const void* x, int64_t ldx, void* y, int64_t ldy
    ) noexcept nogil
    void hm_release(const hm_operator* op) noexcept
    const char* hm_status_message(hm_status status) noexcept nogil
