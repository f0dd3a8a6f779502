import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import hmatrix as hm
from tests.arithmetic.cases import assert_close, clouds, covariance, dtypes, kernel, tolerances
from tests.trees.cases import grid


@given(clouds(), clouds(), dtypes, tolerances, st.sampled_from("CF"))
def test_from_dense_meets_tol_in_every_block(rows, cols, dtype, tol, order):
    M = np.array(kernel(rows[0], cols[0], dtype), order=order)
    M.flags.writeable = False
    partition = hm.BlockPartition(rows[1], cols[1])
    found = hm.HMatrix.from_dense(M, partition, tol=tol).toarray()
    assert found.dtype == M.dtype
    for t, s, admissible in partition.blocks():
        assert_close(found[np.ix_(t, s)], M[np.ix_(t, s)], 1.001 * tol * admissible)


@pytest.mark.parametrize("rank", [0, 1, 5, 10**12])
def test_from_dense_gives_the_best_approximation_of_a_rank(rank):
    M, partition = covariance(300, complex)
    H = hm.HMatrix.from_dense(M, partition, rank=rank)
    assert H.ranks.max() <= rank
    found = H.toarray()
    for t, s, admissible in partition.blocks():
        u, sigma, vh = np.linalg.svd(M[np.ix_(t, s)], full_matrices=False)
        kept = slice(rank if admissible else None)
        np.testing.assert_allclose(
            found[np.ix_(t, s)], u[:, kept] * sigma[kept] @ vh[kept], atol=1e-12
        )


def test_from_dense_takes_any_array():
    _, partition = covariance(70)
    M = np.arange(140 * 70).reshape(140, 70)[::-2]
    for given_as in M, M.tolist(), M.astype(">f4"):
        assert_close(hm.HMatrix.from_dense(given_as, partition), M, 1e-13)


@given(clouds(), clouds(), dtypes, st.sampled_from([0, 0.002, 0.05, 0.9]))
def test_from_sparse_is_exact(rows, cols, dtype, density):
    M = kernel(rows[0], cols[0], dtype)
    M[np.random.default_rng(0).random(M.shape) >= density] = 0
    H = hm.HMatrix.from_sparse(sp.coo_array(M), hm.BlockPartition(rows[1], cols[1]))
    assert np.array_equal(H.toarray(), M)


def test_a_dense_row_and_column_cost_little():
    L, points = grid(50, 50)
    partition = hm.BlockPartition(hm.ClusterTree.from_points(points))
    A = sp.lil_array(L)
    A[7, :] = A[:, 7] = 1
    H = hm.HMatrix.from_sparse(A, partition)
    assert H.nbytes < 1.2 * hm.HMatrix.from_sparse(L, partition).nbytes
    np.testing.assert_allclose(H @ points, A @ points)


def test_bad_arguments():
    M, partition = covariance(40)
    with pytest.raises(ValueError, match=r"shape \(39, 40\)"):
        hm.HMatrix.from_dense(M[1:], partition)
    with pytest.raises(ValueError, match=r"shape \(3, 3\)"):
        hm.HMatrix.from_sparse(sp.eye_array(3), partition)
    with pytest.raises(ValueError, match="2-D"):
        hm.HMatrix.from_dense(M[0], partition)
    with pytest.raises(TypeError, match="from_sparse"):
        hm.HMatrix.from_dense(sp.csr_array(M), partition)
    with pytest.raises(TypeError, match="BlockPartition"):
        hm.HMatrix.from_dense(M, partition.rows)
    with pytest.raises(ValueError, match="rank"):
        hm.HMatrix.from_dense(M, partition, rank=-1)
    M[3, 5] = np.inf
    with pytest.raises(ValueError, match=r"M\[3, 5\]"):
        hm.HMatrix.from_dense(M, partition)
