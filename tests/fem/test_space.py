import math

import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import spsolve
from skfem.helpers import dot, grad, mul

from hmatrix import fem
from hmatrix.fem import _simplices
from hmatrix.fem._element import quadrature
from tests.fem.meshes import BOXES, irregular_box, matching

SKFEM_MESHES = {1: skfem.MeshLine, 2: skfem.MeshTri, 3: skfem.MeshTet}
SKFEM_ELEMENTS = {
    (1, 1): skfem.ElementLineP1,
    (1, 2): skfem.ElementLineP2,
    (2, 1): skfem.ElementTriP1,
    (2, 2): skfem.ElementTriP2,
    (2, 3): skfem.ElementTriP3,
    (2, 4): skfem.ElementTriP4,
    (3, 1): skfem.ElementTetP1,
    (3, 2): skfem.ElementTetP2,
}
DIFFUSION = np.array([[3, 0.5, 0.2], [-0.4, 2, 0.1], [0.3, 0, 1]])
FLOW = np.array([1.0, -2, 0.5])
ALL_DEGREES = [(dim, degree) for dim in (1, 2, 3) for degree in (1, 2, 3, 4)]


def rate(errors, refinement=2):
    return math.log(errors[0] / errors[1], refinement)


@pytest.mark.parametrize("kind", ["constant", "per element", "callable"])
@pytest.mark.parametrize(("dim", "degree"), SKFEM_ELEMENTS)
def test_matrix_and_load_equal_those_of_scikit_fem(dim, degree, kind):
    mesh = irregular_box(dim, 3)
    space, a1, a2 = fem.LagrangeSpace(mesh, degree), DIFFUSION[:dim, :dim], FLOW[:dim]
    their_mesh = SKFEM_MESHES[dim](mesh.points.T.copy(), mesh.cells.T.copy())
    basis = skfem.Basis(their_mesh, SKFEM_ELEMENTS[dim, degree](), intorder=2 * degree + 2)
    factors = np.random.default_rng(0).uniform(1, 2, len(mesh.cells))

    def ours(value):
        if kind == "callable":
            return lambda x: np.multiply.outer(1 + x[:, -1], value)
        return value if kind == "constant" else np.multiply.outer(factors, value)

    def factor(w):
        return {"constant": 1, "per element": factors[:, None], "callable": 1 + w.x[-1]}[kind]

    @skfem.BilinearForm
    def form(u, v, w):
        diffusion = dot(mul(a1[..., None, None], grad(u)), grad(v))
        return factor(w) * (diffusion + dot(a2[:, None, None], grad(u)) * v + 4 * u * v)

    free = basis.complement_dofs(basis.get_dofs())
    free = free[matching(space.coords, basis.doflocs.T[free])]
    A = space.stiffness(ours(a1), ours(a2), ours(4.0))
    assert A.has_canonical_format
    assert_allclose(A.toarray(), form.assemble(basis)[free][:, free].toarray(), atol=1e-11)
    load = skfem.LinearForm(lambda v, w: 3 * factor(w) * v).assemble(basis)
    assert_allclose(space.load(ours(3.0)), load[free], atol=1e-13)


@pytest.mark.parametrize(("dim", "degree"), ALL_DEGREES)
def test_manufactured_solutions_converge_at_order_p(dim, degree):
    a1, a2 = np.diag(DIFFUSION)[:dim], FLOW[:dim]

    def exact(x):
        return np.sin(np.pi * x).prod(axis=1)

    def gradient(x):
        return np.pi * exact(x)[:, None] / np.tan(np.pi * x)

    def source(x):
        return (np.pi**2 * a1.sum() + 1) * exact(x) + gradient(x) @ a2

    sizes = (8, 16) if dim < 3 else {1: (6, 9), 2: (4, 6), 3: (2, 3), 4: (2, 3)}[degree]
    l2, h1 = [], []
    for n in sizes:
        space = fem.LagrangeSpace(BOXES[dim](n), degree)
        u = spsolve(space.stiffness(np.diag(a1), a2, 1), space.load(source))
        l2.append(space.l2_error(u, exact))
        h1.append(space.h1_error(u, exact, gradient))
    assert rate(h1, sizes[1] / sizes[0]) == pytest.approx(degree, abs=0.25)
    assert rate(l2, sizes[1] / sizes[0]) == pytest.approx(degree + 1, abs=0.35)


@pytest.mark.parametrize(
    ("degree", "alpha", "coarsest", "expected"),
    [
        (1, 1, 0.025, (0.6, 0.82)),
        (1, 2, 0.2, (0.9, 1.1)),
        (2, 1, 0.1, (0.6, 0.75)),
        (2, 4, 0.2, (1.9, 2.15)),
    ],
)
def test_grading_restores_the_rate_on_the_lshape(degree, alpha, coarsest, expected):
    """For −Δu = 1 the squared energy error is E − b·u, so differences of b·u show its rate in N.

    It is p on a graded mesh, and tends to 2/3 from above on a uniform one.
    """
    sizes, energies = [], []
    for width in (coarsest, coarsest / 2, coarsest / 4):
        mesh = fem.lshape().graded((0.5, 0.5), alpha=alpha, width=width)
        space = fem.LagrangeSpace(mesh, degree)
        b = space.load(1)
        sizes.append(space.size)
        energies.append(b @ spsolve(space.stiffness(), b))
    observed = rate(np.diff(energies), sizes[2] / sizes[1])
    assert expected[0] < observed < expected[1]


@pytest.mark.parametrize(("dim", "degree"), [(1, 2), (1, 9), (2, 4), (2, 7), (3, 6)])
def test_a_polynomial_of_the_space_is_reproduced(dim, degree):
    def bubble(x):
        return (x * (1 - x)).prod(axis=1)

    def gradient(x):
        return bubble(x)[:, None] * (1 - 2 * x) / (x * (1 - x))

    space = fem.LagrangeSpace(irregular_box(dim, 2 if dim < 3 else 1), degree)
    assert space.size == ((2 if dim < 3 else 1) * degree - 1) ** dim
    b = space.load(lambda x: 2 * bubble(x) * (1 / (x * (1 - x))).sum(axis=1))
    u = spsolve(space.stiffness(lambda x: np.ones(len(x))), b)
    points = np.random.default_rng(0).uniform(size=(50, dim))
    assert_allclose(space.function(u)(points), bubble(points), atol=1e-12)
    assert space.h1_error(u, bubble, gradient) < 1e-11
    assert space.function(u).norm() == pytest.approx(30 ** (-dim / 2))
    squared_h1_norm = 30**-dim * (1 + 10 * dim)
    assert space.h1_error(0 * u, bubble, gradient) ** 2 == pytest.approx(squared_h1_norm)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("order", [0, 3, 8])
def test_quadrature_is_exact_to_its_order(dim, order):
    points, weights = quadrature(dim, order)
    for powers in np.random.default_rng(0).multinomial(order, [1 / (dim + 1)] * (dim + 1), 10):
        exact = math.prod(map(math.factorial, powers)) / math.factorial(order + dim)
        assert weights @ (points**powers).prod(axis=1) == pytest.approx(exact, rel=1e-12)


def test_chunks_and_wide_keys_change_nothing(monkeypatch):
    def system(mesh):
        space = fem.LagrangeSpace(mesh, 4)
        A = space.stiffness(lambda x: 1 + x[:, 0], FLOW)
        return np.column_stack([A.toarray(), space.load(lambda x: x[:, 1])])

    mesh = irregular_box(3, 2)
    expected = system(mesh)
    monkeypatch.setattr(_simplices, "_CHUNK_ENTRIES", 30_000)
    # With this many points, four point numbers no longer fit one 64-bit key.
    padded = np.vstack([np.zeros((70_000, 3)), mesh.points])
    assert_allclose(system(fem.Mesh(padded, mesh.cells + 70_000)), expected, atol=1e-12)


def test_symmetric_forms_give_exactly_symmetric_matrices():
    space = fem.LagrangeSpace(irregular_box(2, 4), 3)
    A = space.stiffness([[2, 1], [1, 3]], a3=lambda x: 1j * x[:, 0]).toarray()
    assert_array_equal(A, A.T)
    assert_allclose(A.imag, space.stiffness(0, a3=lambda x: x[:, 0]).toarray(), atol=1e-15)


def test_a_space_without_unknowns_works():
    space = fem.LagrangeSpace(fem.lshape())
    assert space.stiffness(a2=[1, 1]).shape == (0, 0)
    assert space.load(1).shape == space.dual_transpose(1).shape == (0,)
    assert space.dual([]).norm() == space.cluster_tree().size == 0
    assert space.l2_error([], 2) == pytest.approx(math.sqrt(3))


def test_bad_arguments_are_refused():
    space = fem.LagrangeSpace(fem.lshape(2))
    with pytest.raises(TypeError, match="fem.read_mesh"):
        fem.LagrangeSpace("part.msh")
    with pytest.raises(ValueError, match="degree must be at least 1"):
        fem.LagrangeSpace(space.mesh, 0)
    with pytest.raises(MemoryError, match="lower the degree"):
        fem.LagrangeSpace(space.mesh, 10**6)
    with pytest.raises(ValueError, match=r"u must have shape \(5,\)"):
        space.function(np.ones((5, 2)))
    with pytest.raises(ValueError, match=r"\[0.9, 0.9\] lies outside"):
        space.function(np.ones(5))([[0.1, 0.1], [0.9, 0.9]])


def test_a_degree_beyond_double_precision_draws_a_warning():
    with pytest.warns(UserWarning, match="at most 20"):
        fem.LagrangeSpace(fem.interval(3), 30)
