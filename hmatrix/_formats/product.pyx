"""Runs the plan of a product on a team of threads, without the GIL."""

cimport cython
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from hmatrix._native.kernels cimport run_team
from hmatrix._native.matrix cimport Matrix, col_range, conjugate, item_size, matrix_at, view
from hmatrix._native.memory cimport try_allocate

import numpy as np

cdef enum:
    BYTES_PER_THREAD = 1 << 19  # less work than this does not repay starting a thread
    WORK_BYTES = 1 << 27  # vectors go in groups whose work vectors fit this,
    SMALLEST_GROUP = 16  # but enough at a time for matrix-matrix speed,
    LARGEST_GROUP = 64  # and no more than that needs

cdef struct Call:
    void* product
    Vectors x
    Vectors y
    Matrix work  # a column for each entry, a row for each vector
    Py_ssize_t first_task
    char* scratch
    size_t scratch_bytes


@cython.final
cdef class Product:
    """y = B x for one storage. It holds no scratch memory, so threads may share it."""

    def __cinit__(self, storage, plan, row_fronts=None, col_fronts=None):
        self.matrices = storage.matrices
        self.row_scale, self.col_scale = storage.row_scale, storage.col_scale
        self.star, self.conjugated = ord(storage.star), storage.conjugated
        self.steps, self.task_ends, self.stage_ends = plan.steps, plan.task_ends, plan.stage_ends
        self.row_order, self.col_order, self.length = plan.rows.order, plan.cols.order, plan.length
        self.row_fronts, self.col_fronts = row_fronts, col_fronts
        self.nbytes = plan.steps.nbytes + plan.task_ends.nbytes + plan.stage_ends.nbytes
        action, slot = plan.steps[:, 0], plan.steps[:, 1]
        rows, cols = self.matrices.rows, self.matrices.cols
        self.widest = cols[slot[action >= <int>MULTIPLY]].max(initial=0)
        transfers = slot[action >= <int>RESTRICT]
        self.largest_front = (rows[transfers] + cols[transfers]).max(initial=0)

    def __call__(self, x, int threads):
        """The product with an (n, k) array of the matrix's own type."""
        y = np.empty((self.row_order.shape[0], x.shape[1]), self.matrices.dtype)
        cdef Vectors source = as_vectors(self, x, self.col_order.shape[0])
        cdef Vectors target = as_vectors(self, y, self.row_order.shape[0])
        cdef Py_ssize_t count = x.shape[1]
        cdef int status
        with nogil:
            status = self.apply(source, target, count, threads)
        if status:
            raise MemoryError("no memory for the work vectors of a product")
        return y

    def run_stages(self, x, y, work, int threads, Py_ssize_t first, Py_ssize_t end):
        """A part of a product, on a C-ordered (length, k) work array that the caller keeps."""
        cdef Vectors source = as_vectors(self, x, self.col_order.shape[0])
        cdef Vectors target = as_vectors(self, y, self.row_order.shape[0])
        cdef Matrix space = view(work.T)
        cdef int status
        with nogil:
            status = self.run(source, target, space.data, space.rows, threads, first, end)
        if status:
            raise MemoryError("no memory for the work vectors of a product")

    cdef int apply(self, Vectors x, Vectors y, Py_ssize_t count, int threads) noexcept nogil:
        """Returns -1 if memory ran out, else 0. Hold BLAS at one thread around this."""
        cdef size_t vector_bytes = max(self.length, 1) * item_size(self.matrices.kind)
        cdef Py_ssize_t group = min(
            max(<Py_ssize_t>(WORK_BYTES // vector_bytes) // 16 * 16, <Py_ssize_t>SMALLEST_GROUP),
            <Py_ssize_t>LARGEST_GROUP, count,
        )
        cdef void* work = try_allocate(group * vector_bytes)
        cdef int status = 0 if work else -1
        while count > 0 and status == 0:
            status = self.run(x, y, work, min(group, count), threads, 0, self.stage_ends.shape[0])
            x.data += group * x.col_stride
            y.data += group * y.col_stride
            count -= group
        free(work)
        return status

    cdef int run(
        self, Vectors x, Vectors y, void* work, Py_ssize_t count, int threads,
        Py_ssize_t first_stage, Py_ssize_t end_stage,
    ) noexcept nogil:
        if first_stage >= end_stage or count == 0:
            return 0
        cdef Py_ssize_t stage, stages = end_stage - first_stage
        cdef Call call = Call(
            <void*>self, x, y, matrix_at(work, self.matrices.kind, count, self.length),
            self.stage_ends[first_stage - 1] if first_stage else 0, NULL, 0,
        )
        threads = min(
            threads, self.task_ends.shape[0],
            1 + self.matrices.bytes.shape[0] * count // BYTES_PER_THREAD,
        )
        call.scratch_bytes = self.matrices.scratch_bytes(self.widest) + (
            (self.largest_front * count * item_size(call.work.kind)) // 64 + 1
        ) * 64
        call.scratch = <char*>try_allocate(threads * call.scratch_bytes + stages * sizeof(int64_t))
        if not call.scratch:
            return -1
        cdef int64_t* stage_ends = <int64_t*>(call.scratch + threads * call.scratch_bytes)
        for stage in range(stages):
            stage_ends[stage] = self.stage_ends[first_stage + stage] - call.first_task
        run_team(threads, stage_ends, stages, start_task, &call)
        free(call.scratch)
        return 0


cdef Vectors as_vectors(Product product, array, Py_ssize_t length) except *:
    if array.dtype != product.matrices.dtype or len(array) != length or not array.flags.aligned:
        raise ValueError("the vectors do not fit the matrix")
    return Vectors(<char*><size_t>array.ctypes.data, array.strides[0], array.strides[1])


cdef void start_task(void* context, int64_t task, int member) noexcept nogil:
    cdef Call* call = <Call*>context
    run_task(
        <Product>call.product, call, call.first_task + task,
        call.scratch + member * call.scratch_bytes,
    )


cdef void run_task(Product product, Call* call, int64_t task, char* scratch) noexcept nogil:
    cdef const Step* step
    cdef Py_ssize_t i
    for i in range(product.task_ends[task - 1] if task else 0, product.task_ends[task]):
        step = <const Step*>&product.steps[i, 0]
        if step.action == LOAD:
            load(product, call, step)
        elif step.action == STORE:
            store(product, call, step)
        elif step.action == CLEAR:
            clear(col_range(call.work, step.target, step.operand))
        elif step.action == RESTRICT:
            restrict_front(product, call.work, step, scratch)
        elif step.action == PROLONG:
            prolong_front(product, call.work, step, scratch)
        else:
            multiply(product, call.work, step, scratch)


cdef inline Py_ssize_t doubles_per_column(Matrix a) noexcept nogil:
    return a.rows * item_size(a.kind) // sizeof(double)


cdef inline void clear(Matrix a) noexcept nogil:
    memset(a.data, 0, doubles_per_column(a) * a.cols * sizeof(double))


cdef inline bint is_zero(Matrix a) noexcept nogil:
    """Lets a point source skip the matrices that it does not touch."""
    cdef Py_ssize_t i
    for i in range(doubles_per_column(a) * a.cols):
        if (<double*>a.data)[i] != 0:
            return False
    return True


cdef inline void copy_scaled(
    const double* source, Py_ssize_t source_stride, double factor,
    double* target, Py_ssize_t target_stride, Py_ssize_t count, Py_ssize_t parts,
) noexcept nogil:
    cdef Py_ssize_t j, part
    if source_stride == parts and target_stride == parts:
        for j in range(count * parts):
            target[j] = factor * source[j]
    else:
        for j in range(count):
            for part in range(parts):
                target[j * target_stride + part] = factor * source[j * source_stride + part]


cdef void load(Product product, Call* call, const Step* step) noexcept nogil:
    cdef Matrix x = col_range(call.work, step.target, step.operand)
    cdef Py_ssize_t i, position, parts = product.matrices.parts
    for i in range(x.cols):
        position = step.source + i
        copy_scaled(
            <double*>(call.x.data + product.col_order[position] * call.x.row_stride),
            call.x.col_stride // 8, 1 if product.col_scale is None else product.col_scale[position],
            <double*>x.data + i * x.rows * parts, parts, x.rows, parts,
        )
    if product.conjugated:
        conjugate(x)


cdef void store(Product product, Call* call, const Step* step) noexcept nogil:
    cdef Matrix y = col_range(call.work, step.target, step.operand)
    cdef Py_ssize_t i, position, parts = product.matrices.parts
    if product.conjugated:
        conjugate(y)
    for i in range(y.cols):
        position = step.source + i
        copy_scaled(
            <double*>y.data + i * y.rows * parts, parts,
            1 if product.row_scale is None else product.row_scale[position],
            <double*>(call.y.data + product.row_order[position] * call.y.row_stride),
            call.y.col_stride // 8, y.rows, parts,
        )


cdef void multiply(Product product, Matrix work, const Step* step, char* scratch) noexcept nogil:
    cdef Py_ssize_t rows = product.matrices.heights[step.operand]
    cdef Py_ssize_t cols = product.matrices.widths[step.operand]
    cdef bint plain = step.action == MULTIPLY
    cdef Matrix x = col_range(work, step.source, cols if plain else rows)
    cdef Matrix y = col_range(work, step.target, rows if plain else cols)
    if step.action == PROJECT:
        clear(y)
    if not is_zero(x):
        product.matrices.multiply(step.operand, c'N' if plain else product.star, x, y, scratch)


cdef void restrict_front(
    Product product, Matrix work, const Step* step, char* scratch
) noexcept nogil:
    cdef const int32_t* order = &product.col_fronts[step.order_start]
    cdef Matrix skeleton = col_range(work, step.target, product.matrices.widths[step.operand])
    cdef Matrix rest = matrix_at(
        scratch + product.matrices.scratch_bytes(product.widest), work.kind, work.rows,
        product.matrices.heights[step.operand],
    )
    cdef Matrix front = col_range(work, step.source, 0)
    pick(front, order, skeleton)
    pick(front, order + skeleton.cols, rest)
    if not is_zero(rest):
        product.matrices.multiply(step.operand, product.star, rest, skeleton, scratch)


cdef void prolong_front(
    Product product, Matrix work, const Step* step, char* scratch
) noexcept nogil:
    cdef const int32_t* order = &product.row_fronts[step.order_start]
    cdef Matrix skeleton = col_range(work, step.source, product.matrices.widths[step.operand])
    cdef Matrix rest = matrix_at(
        scratch + product.matrices.scratch_bytes(product.widest), work.kind, work.rows,
        product.matrices.heights[step.operand],
    )
    cdef Matrix front = col_range(work, step.target, 0)
    if not is_zero(skeleton):
        clear(rest)
        product.matrices.multiply(step.operand, c'N', skeleton, rest, scratch)
        spread(skeleton, order, front)
        spread(rest, order + skeleton.cols, front)


cdef void pick(Matrix front, const int32_t* order, Matrix part) noexcept nogil:
    cdef Py_ssize_t i, width = doubles_per_column(part)
    cdef const double* source = <double*>front.data
    cdef double* target = <double*>part.data
    for i in range(part.cols):
        if order[i] < 0:
            clear(col_range(part, i, 1))
        elif width == 1:
            target[i] = source[order[i]]
        else:
            memcpy(target + i * width, source + order[i] * width, width * sizeof(double))


cdef void spread(Matrix part, const int32_t* order, Matrix front) noexcept nogil:
    cdef Py_ssize_t i, j, width = doubles_per_column(part)
    cdef const double* source = <double*>part.data
    cdef double* target = <double*>front.data
    for i in range(part.cols):
        if order[i] < 0:
            continue
        if width == 1:
            target[order[i]] += source[i]
        else:
            for j in range(width):
                target[order[i] * width + j] += source[i * width + j]
