import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hmatrix import fem
from tests.fem.meshes import BOXES, irregular_box, surface


def assert_fills_unit_box(mesh):
    assert mesh.volumes.sum() == pytest.approx(1)
    assert surface(mesh) == pytest.approx(2 * mesh.dim)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_uniform_refinement_conforms_and_keeps_its_shapes(dim):
    coarse = irregular_box(dim, 2)
    fine = coarse.refined(2)
    assert len(fine.cells) == 4**dim * len(coarse.cells)
    assert_fills_unit_box(fine)
    assert fine.refined().shape_constant() == pytest.approx(fine.shape_constant())
    assert np.allclose(BOXES[dim]().refined(3).widths, BOXES[dim](8).widths)


@given(st.integers(1, 3), st.integers(0, 1000), st.floats(1, 3), st.booleans())
def test_grading_conforms_wherever_gamma_lies(dim, seed, alpha, towards_segment):
    ends = np.random.default_rng(seed).uniform(size=(2, dim))
    gamma = {"segments": ends} if towards_segment else {"points": ends}
    width = 0.3 * dim
    mesh = irregular_box(dim, 2, seed).graded(**gamma, alpha=alpha, width=width)
    assert_fills_unit_box(mesh)
    assert mesh.widths[mesh.locate(ends)].max() <= width**alpha


@pytest.mark.parametrize(
    ("coarse", "gamma", "distance", "alpha", "width"),
    [
        (fem.interval(), {"points": 0}, lambda x: x[:, 0], 4, 0.01),
        (fem.lshape(), {"points": (0.5, 0.5)}, lambda x: np.hypot(*(x - 0.5).T), 5, 0.1),
        (fem.square(), {"segments": [(0, 0), (1, 0)]}, lambda x: x[:, 1], 2, 0.1),
        (fem.fichera(), {"points": [0.5] * 3}, lambda x: np.linalg.norm(x - 0.5, axis=1), 3, 0.4),
        (fem.cube(), {"segments": [(0, 0, 0), (0, 0, 1)]}, lambda x: np.hypot(*x.T[:2]), 2, 0.2),
    ],
)
def test_widths_follow_the_grading_law_from_both_sides(coarse, gamma, distance, alpha, width):
    mesh = coarse.graded(**gamma, alpha=alpha, width=width)
    ratios = mesh.widths / (width * distance(mesh.incenters) ** (1 - 1 / alpha))
    assert 0.2 < ratios.min() <= ratios.max() < 1.3
    assert mesh.shape_constant() < 9


@pytest.mark.parametrize("dim", [2, 3])
def test_shapes_do_not_decay_with_depth(dim):
    coarse = irregular_box(dim, 2)
    corner = coarse.points[abs(coarse.points - 0.5).sum(axis=1).argmin()]
    shallow, deep = (coarse.graded(corner, alpha=alpha, width=1.2) for alpha in (8, 25))
    assert deep.widths.min() < 1e-3 * shallow.widths.min()
    assert deep.shape_constant() < 1.2 * shallow.shape_constant()


def test_grading_towards_a_centroid_ends():
    mesh = fem.Mesh([[0, 0], [3, 0], [0, 3]], [[0, 1, 2]]).graded((1, 1), alpha=3, width=0.5)
    assert mesh.widths.min() > 1e-4


@pytest.mark.parametrize(("alpha", "width"), [(5, 1e-4), (16, 0.2), (1e6, 0.9)])
def test_a_grading_too_fine_for_doubles_is_refused(alpha, width):
    with pytest.raises(ValueError, match=r"too fine for double precision: near \[0.5, 0.5\]"):
        fem.lshape().graded((0.5, 0.5), alpha=alpha, width=width)


def test_the_same_grading_is_possible_at_the_origin():
    assert fem.square().graded((0, 0), alpha=16, width=0.2).widths.min() < 1e-15


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"points": (0, 0), "alpha": 0.5}, ValueError, "alpha must be"),
        ({"points": (0, 0), "alpha": np.nan}, ValueError, "alpha must be"),
        ({"points": (0, 0), "width": 0}, ValueError, "width must be"),
        ({"points": (0, 0), "width": "fine"}, TypeError, "width must be"),
        ({"points": (0, 0), "width": 1e-9}, MemoryError, "raise width"),
        ({"points": (0, 0, 0)}, ValueError, "points must have shape"),
        ({"segments": [(0, 0)]}, ValueError, "segments must have shape"),
        ({}, ValueError, "at least one point or segment"),
    ],
)
def test_bad_gradings_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        fem.square().graded(**({"alpha": 2, "width": 0.5} | arguments))


def test_refining_beyond_memory_is_refused():
    with pytest.raises(MemoryError, match="fewer times"):
        fem.cube().refined(40)
