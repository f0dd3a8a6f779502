"""Random partitions, and matrices that compress on them."""

import numpy as np
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import hmatrix as hm
from tests.trees.cases import SPLITS

tolerances = st.sampled_from([1e-2, 1e-5, 1e-10])
dtypes = st.sampled_from([float, complex])


@st.composite
def clouds(draw, least=0, most=160):
    """Graded points in the plane, and an uneven tree of them."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    size = draw(st.sampled_from([most, most // 2, most // 5, 2, least]))
    points = rng.random((size, 2)) ** draw(st.integers(1, 4))
    split, leaf_size = draw(st.sampled_from(SPLITS)), draw(st.sampled_from([8, 3, 20, 1]))
    return points, hm.ClusterTree.from_points(points, leaf_size=leaf_size, split=split)


@st.composite
def matrices(draw, rows, cols, shift=0.0):
    """An HMatrix on two clouds, some of its blocks zero, and the array that it equals."""
    (x, row_tree), (y, col_tree) = rows, cols
    conditions = ["row", "min", "max"] + ["weak"] * (row_tree is col_tree)
    partition = hm.BlockPartition(
        row_tree,
        col_tree,
        eta=draw(st.sampled_from([2, 0.7, 8])),
        admissibility=draw(st.sampled_from(conditions)),
    )
    M = kernel(x, y, draw(dtypes)) * (1 + x[:, :1])
    if draw(st.booleans()):
        M[np.ix_(x[:, 0] < 0.3, y[:, 1] > 0.4)] = 0
    H = hm.HMatrix.from_dense(M + shift * np.eye(*M.shape), partition, tol=1e-13)
    return H, H.toarray()


def kernel(x, y, dtype=float):
    """Hermitian and positive semidefinite for x = y."""
    K = np.exp(-cdist(x, y) / 0.3)
    return K * np.exp(2j * (x[:, :1] - y[:, 0])) if dtype is complex else K


def covariance(n, dtype=float, dimension=2, **options):
    """A definite matrix large enough for sums to be kept as factors, and a partition for it."""
    points = np.random.default_rng(n).random((n, dimension))
    partition = hm.BlockPartition(hm.ClusterTree.from_points(points), **options)
    return kernel(points, points, dtype) + 0.1 * np.eye(n), partition


def on_points(A, points, leaf_size=8):
    tree = hm.ClusterTree.from_points(points, leaf_size=leaf_size)
    return hm.HMatrix.from_sparse(A, hm.BlockPartition(tree))


def assert_close(found, expected, tol):
    """In the Frobenius norm."""
    found = found if isinstance(found, np.ndarray) else found.toarray()
    assert found.shape == expected.shape
    assert np.linalg.norm(found - expected) <= tol * np.linalg.norm(expected)
