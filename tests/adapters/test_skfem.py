import numpy as np
import pytest
import skfem
from skfem.helpers import ddot, div, grad, inner
from skfem.models.poisson import laplace, mass

import hmatrix as hm
from hmatrix.adapters import shift_invert, skfem_solver

MESH = skfem.MeshTri.init_lshaped().refined(3)
ELEMENTS = {
    "quadratic": skfem.ElementTriP2(),
    "vector": skfem.ElementVector(skfem.ElementTriP1()),
    "bubble": skfem.ElementTriMini(),
}


def system(basis):
    A = skfem.BilinearForm(lambda u, v, _: inner(grad(u), grad(v))).assemble(basis)
    load, boundary_values = np.random.default_rng(0).random((2, basis.N))
    return A, load, boundary_values


def assert_agrees_with_superlu(problem, solver, **options):
    expected = skfem.solve(*problem)
    error = skfem.solve(*problem, solver=solver, **options) - expected
    assert abs(error).max() < 1e-8 * abs(expected).max()


@pytest.mark.parametrize("constrain", [skfem.condense, skfem.enforce, skfem.penalize])
@pytest.mark.parametrize("element", ELEMENTS)
def test_elements_and_boundary_conditions(element, constrain):
    basis = skfem.Basis(MESH, ELEMENTS[element])
    problem = constrain(*system(basis), D=basis.get_dofs())
    assert_agrees_with_superlu(problem, skfem_solver(basis))
    assert_agrees_with_superlu(problem, skfem_solver())


def test_a_part_of_the_boundary_with_and_without_its_dofs():
    basis = skfem.Basis(MESH, ELEMENTS["bubble"])
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == -1))
    problem, solver = skfem.condense(*system(basis), I=free), skfem_solver(basis)
    assert_agrees_with_superlu(problem, solver)
    assert_agrees_with_superlu(problem, solver, dofs=free)
    with pytest.raises(ValueError, match="dofs names 3 unknowns"):
        skfem.solve(*problem, solver=solver, dofs=free[:3])


def test_stokes_with_the_mini_element():
    basis = skfem.Basis(MESH, skfem.ElementVector(skfem.ElementTriMini()) * skfem.ElementTriP1())
    form = skfem.BilinearForm(
        lambda u, p, v, q, _: ddot(grad(u), grad(v)) - div(u) * q - div(v) * p
    )
    walls = basis.get_dofs(lambda x: x[0] == -1).drop("u^2")
    problem = skfem.condense(form.assemble(basis), np.cos(np.arange(basis.N)), D=walls)
    assert_agrees_with_superlu(problem, skfem_solver(basis))


def test_a_failure_is_raised_and_keywords_override():
    basis = skfem.Basis(MESH, ELEMENTS["quadratic"])
    A, b, _ = system(basis)
    with pytest.raises(hm.SingularMatrixError):
        skfem.solve(A, b, solver=skfem_solver(basis))
    with pytest.raises(hm.ConvergenceError):
        skfem.solve(*skfem.condense(A, b, D=basis.get_dofs()), solver=skfem_solver(), rtol=1e-19)
    with pytest.raises(TypeError, match="skfem.Basis"):
        skfem_solver(basis.doflocs)


def test_the_advice_for_an_eigenproblem_works():
    basis = skfem.Basis(MESH, ELEMENTS["quadratic"])
    problem = skfem.condense(laplace.assemble(basis), mass.assemble(basis), D=basis.get_dofs())
    with pytest.raises(TypeError, match="shift_invert"):
        skfem.solve(*problem, solver=skfem_solver())
    solver = skfem.solver_eigen_scipy_sym(sigma=0, OPinv=shift_invert(problem[0], 0, problem[1]))
    values, _ = skfem.solve(*problem, solver=solver)
    assert values.min() == pytest.approx(9.6397, rel=5e-3)  # the L-shaped membrane's first mode
