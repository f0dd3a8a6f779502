import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import hmatrix as hm
from tests.trees.cases import SPLITS, assert_sound, members

RANDOM = np.random.default_rng(0).random((500, 3)) ** 3 * [3, 2, 1]
DEGENERATE = {
    "none": np.zeros((0, 2)),
    "one": np.ones((1, 3)),
    "equal": np.ones((200, 2)),
    "one ulp apart": 1 + np.finfo(float).eps * (np.arange(200) % 3),
    "subnormal": 5e-324 * np.arange(200),
    "huge": np.linspace(-1, 1, 200) * 1.7e308,
    "collinear": np.outer(np.arange(200), [1, 2, 3]),
    "halving": 0.5 ** np.arange(1001),
    "one axis each": np.eye(400),
}


def splits_of(tree, points):
    """For each split: the cluster's points, its first child's and its second child's."""
    for t in np.flatnonzero(tree.children[:, 0] >= 0):
        yield tuple(points[members(tree, c)] for c in (t, *tree.children[t]))


def assert_tight(tree, lower, upper):
    for t in range(len(tree.start) if tree.size else 0):
        assert np.array_equal(tree.lower[t], lower[members(tree, t)].min(axis=0))
        assert np.array_equal(tree.upper[t], upper[members(tree, t)].max(axis=0))


@given(
    points=arrays(
        float,
        st.tuples(st.integers(0, 60), st.integers(1, 5)),
        elements=st.floats(allow_nan=False, allow_infinity=False),
    ),
    leaf_size=st.integers(1, 9),
)
@pytest.mark.parametrize("split", SPLITS)
def test_any_points_give_a_tree_with_tight_boxes(points, leaf_size, split):
    tree = hm.ClusterTree.from_points(points, leaf_size=leaf_size, split=split)
    assert_sound(tree, len(points), leaf_size)
    assert_tight(tree, points, points)


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_points_give_a_tree_of_bounded_depth(name, split):
    tree = hm.ClusterTree.from_points(DEGENERATE[name], split=split)
    assert_sound(tree, len(DEGENERATE[name]), 32)
    assert tree.depth < 270


@pytest.mark.parametrize("points", [RANDOM, np.indices((9, 17)).reshape(2, -1).T])
def test_geometric_halves_the_longest_side_and_ties_go_left(points):
    for whole, first, second in splits_of(hm.ClusterTree.from_points(points, leaf_size=4), points):
        axis = np.ptp(whole, axis=0).argmax()
        middle = (whole[:, axis].min() + whole[:, axis].max()) / 2
        assert first[:, axis].max() <= middle < second[:, axis].min()


def test_balanced_leaves_are_the_cells_of_a_regular_subdivision():
    def cells(unknowns, lower, upper):
        if len(unknowns) <= 4:
            return [list(unknowns)] if len(unknowns) else []
        along = np.arange(3) == np.argmax(upper - lower)
        middle = (lower + upper) / 2
        left = RANDOM[unknowns, along] <= middle[along]
        first = cells(unknowns[left], lower, np.where(along, middle, upper))
        return first + cells(unknowns[~left], np.where(along, middle, lower), upper)

    tree = hm.ClusterTree.from_points(RANDOM, leaf_size=4, split="balanced")
    leaves = [list(members(tree, t)) for t in np.flatnonzero(tree.children[:, 0] < 0)]
    assert leaves == cells(np.arange(len(RANDOM)), RANDOM.min(axis=0), RANDOM.max(axis=0))


@pytest.mark.parametrize("points", [RANDOM, RANDOM.round(1)])
def test_cardinality_cuts_at_the_median(points):
    tree = hm.ClusterTree.from_points(points, leaf_size=4, split="cardinality")
    for whole, first, second in splits_of(tree, points):
        axis = np.ptp(whole, axis=0).argmax()
        assert len(first) == len(whole) // 2
        assert first[:, axis].max() <= second[:, axis].min()


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_pca_cuts_across_the_principal_axis(scale):
    points = RANDOM @ [[3, 3, 2], [1, -1, 0], [0, 1, -1]]
    tree = hm.ClusterTree.from_points(points * scale, split="pca")
    centred = points - points.mean(axis=0)
    side = centred @ np.linalg.svd(centred, full_matrices=False).Vh[0] > 0
    assert set(members(tree, 1)) in (set(np.flatnonzero(side)), set(np.flatnonzero(~side)))


def test_support_boxes_widen_the_boxes_and_leave_the_splits():
    lower, upper = RANDOM - RANDOM[::-1], RANDOM + 0.1
    tree = hm.ClusterTree.from_points(RANDOM, boxes=(lower, upper))
    assert tree == hm.ClusterTree.from_points(RANDOM)
    assert_tight(tree, lower, upper)


def test_the_form_of_the_points_does_not_matter():
    points = RANDOM.astype(np.float32)
    tree = hm.ClusterTree.from_points(points.astype(float))
    for form in points, points.T, points.astype(">f8"), points.tolist():
        assert hm.ClusterTree.from_points(form) == tree
    assert tree != hm.ClusterTree.from_points(points[::-1])


def test_the_points_stay_unchanged_and_the_tree_cannot_change():
    points = np.asfortranarray(RANDOM)
    tree = hm.ClusterTree.from_points(points)
    assert np.array_equal(points, RANDOM) and points.flags.writeable
    assert not any(array.flags.writeable for array in vars(tree).values())
    with pytest.raises(AttributeError):
        tree.order = tree.order[:5]


def test_a_huge_leaf_size_gives_one_leaf():
    tree = hm.ClusterTree.from_points(RANDOM, leaf_size=10**30)
    assert repr(tree) == "<ClusterTree of 500 unknowns: depth 1, 1 leaves of up to 500>"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"coords": [[0, 1], [np.nan, 2]]}, r"coords\[1, 0\] is nan"),
        ({"coords": np.zeros((5, 0))}, r"\(5, 0\)"),
        ({"coords": np.zeros((2, 2, 2))}, r"\(N, d\)"),
        ({"leaf_size": 0}, "leaf_size must be at least 1"),
        ({"split": "median"}, "'cardinality'"),
        ({"boxes": RANDOM}, "pair"),
        ({"boxes": (RANDOM, RANDOM[1:])}, r"\(499, 3\)"),
        ({"boxes": (RANDOM + 1, RANDOM)}, "unknown 0 is inverted"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        hm.ClusterTree.from_points(**{"coords": RANDOM} | arguments)


def test_the_constructor_points_to_the_builders():
    with pytest.raises(TypeError, match="from_points"):
        hm.ClusterTree(RANDOM)
