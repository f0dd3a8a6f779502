import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import cdist

import hmatrix as hm
from hmatrix import fem
from tests.fem.meshes import BOXES, irregular_box

ALL_DEGREES = [(dim, degree) for dim in (1, 2, 3) for degree in (1, 2, 3, 4)]


@pytest.mark.parametrize(("dim", "degree"), ALL_DEGREES)
def test_basis_and_dual_functions_are_biorthogonal(dim, degree):
    space = fem.LagrangeSpace(irregular_box(dim, 1 if dim * degree > 8 else 3 - dim // 3), degree)
    identity = np.eye(space.size)
    assert_allclose([space.load(space.dual(e)) for e in identity], identity, atol=1e-11)
    assert_allclose(
        [space.dual_transpose(space.function(e)) for e in identity], identity, atol=1e-11
    )


def test_the_linear_dual_function_has_its_known_form_on_one_element():
    space = fem.LagrangeSpace(fem.Mesh([0, 1, 3], [[0, 1], [1, 2]]))
    assert space.index_patch(0).tolist() == [1]
    assert_allclose(space.dual([1])([0.5, 1.5, 3]), [0, 1.25, -1])


def test_dual_transpose_is_the_adjoint():
    space = fem.LagrangeSpace(irregular_box(2, 4), 2)
    x, y = np.random.default_rng(0).normal(size=(2, space.size))
    inner = (space.dual(x + y).norm() ** 2 - space.dual(x - y).norm() ** 2) / 4
    assert space.dual_transpose(space.dual(x)) @ y == pytest.approx(inner)


@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (1, 4), (2, 1), (2, 3), (3, 1), (3, 2)])
def test_the_stability_bound_is_sharp_with_a_constant_independent_of_the_mesh(dim, degree):
    def scaled_norm(alpha):
        """‖Λ‖ · h_min^(d/2), by the power method."""
        mesh = BOXES[dim](2).graded([0.5] * dim, alpha=alpha, width=0.3 * dim)
        space = fem.LagrangeSpace(mesh, degree)
        x = np.random.default_rng(0).normal(size=space.size)
        for _ in range(6):
            x = space.dual_transpose(space.dual(x / np.linalg.norm(x)))
        return np.linalg.norm(x) ** 0.5 * mesh.widths.min() ** (dim / 2), mesh.widths.min()

    (mild, mild_width), (strong, strong_width) = scaled_norm(3), scaled_norm(8)
    assert strong_width < mild_width / 20
    assert mild / 2 < strong < 2 * mild


@pytest.mark.parametrize(("dim", "degree"), [(1, 4), (2, 1), (2, 3), (3, 2)])
def test_the_inverse_is_dual_transpose_of_solution_of_dual(dim, degree):
    space = fem.LagrangeSpace(irregular_box(dim, 2).graded([0] * dim, alpha=2, width=0.8), degree)
    A = space.stiffness(lambda x: 1 + x[:, 0], np.ones(dim), 1)
    f = np.random.default_rng(0).normal(size=space.size)
    solution = space.function(spsolve(A, space.load(space.dual(f))))
    expected = np.linalg.inv(A.toarray()) @ f
    assert_allclose(space.dual_transpose(solution), expected, atol=1e-11 * abs(expected).max())


def test_index_patches_are_the_supports_of_the_dual_functions():
    space = fem.LagrangeSpace(irregular_box(2, 5), 2)
    x = np.zeros(space.size)
    x[[3, 40, 41, 77]] = [1, np.e, np.pi, 2]
    support = np.flatnonzero(space.dual(x)(space.mesh.incenters))
    assert space.index_patch(x != 0).tolist() == support.tolist()


@pytest.mark.parametrize(
    ("mesh", "degree", "leaf_size", "eta"),
    [
        (fem.interval().graded(0, alpha=3, width=0.05), 4, 2, 1),
        (fem.lshape().graded((0.5, 0.5), alpha=5, width=0.25), 1, 25, 2),
        (fem.lshape().graded((0.5, 0.5), alpha=2, width=0.5), 4, 8, 2),
        (fem.fichera().graded([0.5] * 3, alpha=2, width=0.8), 2, 25, 1.5),
    ],
)
def test_partitions_are_admissible_by_the_papers_definition(mesh, degree, leaf_size, eta):
    space = fem.LagrangeSpace(mesh, degree)
    partition = hm.BlockPartition(space.cluster_tree(leaf_size), eta=eta)
    covered = np.zeros((space.size, space.size), int)
    assert partition.admissible.sum() > 20
    for rows, cols, admissible in partition.blocks():
        covered[np.ix_(rows, cols)] += 1
        if admissible:
            first, second = (mesh.incenters[space.index_patch(part)] for part in (rows, cols))
            assert 0 < cdist(first, first).max() <= eta * cdist(first, second).min() * (1 + 1e-14)
        else:
            assert min(len(rows), len(cols)) <= leaf_size
    assert (covered == 1).all()
