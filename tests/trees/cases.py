"""Inputs and independent checks shared by the tests of trees and partitions."""

import numpy as np
import scipy.sparse as sp
from hypothesis import strategies as st

import hmatrix as hm

SPLITS = ["geometric", "balanced", "cardinality", "pca"]


def grid(*sides):
    """The finite difference Laplacian on a box of points, and the points."""
    A = sp.csr_array((1, 1))
    for side in reversed(sides):
        A = sp.kronsum(A, sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side)))
    return sp.csr_array(A), np.indices(sides, float).reshape(len(sides), -1).T


@st.composite
def point_trees(draw, dimension=2):
    """Trees of graded points, many of which coincide."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    points = rng.integers(0, draw(st.integers(1, 50)), (draw(st.integers(0, 90)), dimension)) ** 3
    split, leaf_size = draw(st.sampled_from(SPLITS)), draw(st.integers(1, 12))
    return hm.ClusterTree.from_points(points, leaf_size=leaf_size, split=split)


def members(tree, cluster):
    return tree.order[tree.start[cluster] : tree.stop[cluster]]


def assert_sound(tree, size, leaf_size):
    assert sorted(tree.order) == list(range(size))
    assert (tree.start[0], tree.stop[0], tree.parent[0], tree.level[0]) == (0, size, -1, 0)
    sizes = tree.stop - tree.start
    assert size == 0 or sizes.min() > 0
    inner = np.flatnonzero(tree.children[:, 0] >= 0)
    assert np.array_equal(inner, np.flatnonzero(sizes > leaf_size))
    assert len(sizes) == 2 * len(inner) + 1
    first, second = tree.children[inner].T
    assert np.array_equal(first, inner + 1)
    assert np.array_equal(tree.start[first], tree.start[inner])
    assert np.array_equal(tree.stop[first], tree.start[second])
    assert np.array_equal(tree.stop[second], tree.stop[inner])
    for child in first, second:
        assert np.array_equal(tree.parent[child], inner)
        assert np.array_equal(tree.level[child], tree.level[inner] + 1)
