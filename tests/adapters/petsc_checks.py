"""A script for any number of ranks, since PETSc takes over MPI and the signals of its process."""

import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve

import hmatrix as hm

SERIAL = PETSc.COMM_WORLD.size == 1
LAPLACE, COORDS = hm.gallery.poisson2d(900)
DRIFT = sp.csr_array(LAPLACE + 0.3 * sp.triu(LAPLACE, 1))
B = np.random.default_rng(0).standard_normal((LAPLACE.shape[0], 3))


def distribute(A, kind="aij"):
    matrix = PETSc.Mat().createAIJ(A.shape, nnz=(9, 9))
    rows = A[slice(*matrix.getOwnershipRange())]
    matrix.setValuesCSR(rows.indptr, rows.indices, rows.data)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, kind == "sbaij")
    return matrix.convert(kind)


@contextmanager
def solver(matrix, options=""):
    database = PETSc.Options()
    database.insertString(
        "-t_ksp_type preonly -t_pc_type python -t_pc_python_type hmatrix.adapters.PetscPC"
    )
    database.insertString(options)
    ksp = PETSc.KSP().create()
    try:
        ksp.setOptionsPrefix("t_")
        ksp.setOperators(matrix)
        ksp.setFromOptions()
        yield ksp
    finally:
        ksp.destroy()
        for name in database.getAll():
            database.delValue(name)


def error(ksp, A, transposed=False):
    matrix = ksp.getOperators()[0]
    own, (x, b) = slice(*matrix.getOwnershipRange()), matrix.createVecs()
    b.array[:] = B[own, 0]
    (ksp.solveTranspose if transposed else ksp.solve)(b, x)
    expected = spsolve(sp.csc_array(A.T if transposed else A), B[:, 0])
    x.array[:] -= expected[own]
    return x.norm() / np.linalg.norm(expected)


@contextmanager
def failure(kind, text):
    """Newer versions of petsc4py wrap the exception in a PETSc.Error."""
    with pytest.raises((kind, PETSc.Error)) as caught:
        yield
    cause = caught.value.__cause__ if caught.type is PETSc.Error else caught.value
    assert isinstance(cause, kind)
    assert text in str(cause)


def check_storage_formats():
    for kind in "aij", "baij", "sbaij":
        matrix = distribute(LAPLACE, kind)
        with solver(matrix) as ksp:
            assert error(ksp, LAPLACE) < 1e-6
        assert matrix.getType()[3:] == kind


def check_options():
    for method in ("lu", "cholesky", "inverse") if SERIAL else ("inverse",):
        options = f"-t_pc_hmatrix_method {method} -t_pc_hmatrix_tol 1e-4 -t_pc_hmatrix_threads 1"
        with solver(distribute(LAPLACE), options) as ksp:
            context = ksp.pc.getPythonContext()
            context.coords = COORDS[slice(*ksp.getOperators()[0].getOwnershipRange())]
            assert 1e-9 < error(ksp, LAPLACE) < 1e-2
            assert isinstance(context.result, hm.Factorization) == (method != "inverse")


def check_transposes_and_changed_matrices():
    for method in ("lu", "inverse") if SERIAL else ("inverse",):
        with solver(distribute(DRIFT), f"-t_pc_hmatrix_method {method}") as ksp:
            assert error(ksp, DRIFT) < 1e-6
            assert error(ksp, DRIFT, transposed=True) < 1e-6
            ksp.getOperators()[0].shift(1)
            assert error(ksp, DRIFT + sp.eye_array(len(B))) < 1e-6


def check_many_right_hand_sides():
    matrix = distribute(LAPLACE)
    own = slice(*matrix.getOwnershipRange())
    sources, solutions = (PETSc.Mat().createDense(B.shape).setUp() for _ in range(2))
    sources.getDenseArray()[:] = B[own]
    sources.assemble()
    solutions.assemble()
    with solver(matrix) as ksp:
        ksp.pc.matApply(sources, solutions)
    assert np.allclose(solutions.getDenseArray(), spsolve(LAPLACE.tocsc(), B)[own], atol=1e-5)


def check_view():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "view")
        with solver(distribute(LAPLACE), "-t_pc_hmatrix_tol 1e-5") as ksp:
            viewer = PETSc.Viewer().createASCII(str(path))
            ksp.view(viewer)
            viewer.destroy()
        if PETSc.COMM_WORLD.rank == 0:
            assert f"hmatrix: {'lu' if SERIAL else 'inverse'}, tol 1e-05" in path.read_text()


def check_errors_on_every_rank():
    neumann = sp.csr_array(LAPLACE - sp.diags_array(LAPLACE.sum(axis=1)))
    with solver(distribute(neumann)) as ksp, failure(hm.SingularMatrixError, "singular"):
        ksp.setUp()
    method, text = ("qr", "must be one of") if SERIAL else ("lu", "-pc_type asm")
    options = f"-t_pc_hmatrix_method {method}"
    with solver(distribute(LAPLACE), options) as ksp, failure(ValueError, text):
        ksp.setUp()
    with (
        solver(PETSc.Mat().createPython((4, 4), object()).setUp()) as ksp,
        failure(TypeError, "assembled"),
    ):
        ksp.setUp()


for name, check in list(globals().items()):
    if name.startswith("check_"):
        check()
        PETSc.Sys.Print(name)
