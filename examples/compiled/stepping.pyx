"""Implicit Euler steps of u' = −A u, in a loop that does not hold the GIL."""

from hmatrix_api cimport (
    HM_OK,
    hm_acquire,
    hm_apply,
    hm_operator,
    hm_release,
    hm_status,
    hm_status_message,
)


def advance(solver, double[::1] u, int steps):
    """Advance u in place. `solver` is the inverse or a factorization of I + Δt A."""
    cdef double[::1] previous = u.copy()
    cdef Py_ssize_t n = u.shape[0]
    cdef hm_status status = HM_OK
    cdef const hm_operator* op = hm_acquire(solver, c'N', 0)
    try:
        if op.is_complex or op.rows != n or op.cols != n:
            raise ValueError("the solver does not fit u")
        with nogil:
            while steps > 0 and status == HM_OK:
                previous[:] = u
                status = hm_apply(op, 1, &previous[0], n, &u[0], n)
                steps -= 1
    finally:
        hm_release(op)
    if status != HM_OK:
        raise RuntimeError(hm_status_message(status).decode())
