import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import hmatrix as hm
from tests.arithmetic.cases import (
    assert_close,
    clouds,
    covariance,
    matrices,
    on_points,
    tolerances,
)
from tests.trees.cases import grid


@pytest.fixture(scope="module", params=[float, complex])
def large(request):
    M, partition = covariance(700, request.param, admissibility="weak")
    H = hm.HMatrix.from_dense(M * np.linspace(1, 2, len(M)), partition, tol=1e-9)
    return H, H.toarray()


@given(st.data(), clouds(), clouds(), tolerances)
def test_sums(data, rows, cols, tol):
    (H, A), (G, B) = data.draw(matrices(rows, cols)), data.draw(matrices(rows, cols))
    total = H.add(G, tol=tol)
    assert total.partition == H.partition
    assert total.dtype == (A + B).dtype
    assert_close(total, A + B, 2 * tol)
    assert_close(H - 0.5 * G, A - 0.5 * B, 2e-12)


@given(st.data(), clouds(), clouds(), clouds(), tolerances, st.booleans())
def test_products(data, rows, inner, cols, tol, square):
    inner, cols = (rows, rows) if square else (inner, cols)
    (H, A), (G, B) = data.draw(matrices(rows, inner)), data.draw(matrices(inner, cols))
    assert_close(H.matmul(G, tol=tol), A @ B, 2 * tol)
    assert_close(H.H @ H, A.conj().T @ A, 2e-12)


@given(st.data(), clouds(), clouds(), tolerances, st.integers(0, 3))
def test_low_rank_updates(data, rows, cols, tol, rank):
    H, A = data.draw(matrices(rows, cols))
    rng = np.random.default_rng(0)
    U, V = rng.random((len(A), rank)), rng.random((A.shape[1], rank)) * (1 + 2j)
    assert_close(H.add_low_rank(U, V, tol=tol), A + U @ V.T, 2 * tol)


@given(st.data(), clouds(), clouds(), tolerances)
def test_conversions_keep_the_matrix(data, rows, cols, tol):
    H, A = data.draw(matrices(rows, cols))
    assert_close(H.truncate(tol=tol), A, tol)
    assert_close(H.coarsen(tol=tol), A, 2 * tol)
    nested = pickle.loads(pickle.dumps(H.to_h2matrix(tol=tol)))
    assert_close(nested, A, 2 * tol)
    assert_close(nested.H @ np.eye(len(A)), A.conj().T, 2 * tol)
    assert_close(nested.H.to_hmatrix(), nested.toarray().conj().T, 1e-13)


@given(st.data(), clouds(), clouds())
def test_scalars_and_norms(data, rows, cols):
    H, A = data.draw(matrices(rows, cols))
    for found, expected in (
        (2 * H, 2 * A),
        (np.float64(3) * H.T, 3 * A.T),
        (H * 1j, 1j * A),
        (H * np.array(2.0), 2 * A),
        (-H.conj() / 4, -A.conj() / 4),
        (0 * H, 0 * A),
    ):
        assert isinstance(found, hm.HMatrix)
        assert_close(found, expected, 1e-14)
    assert H.trace() == pytest.approx(np.trace(A))
    assert H.norm() == pytest.approx(np.linalg.norm(A), rel=1e-12)
    assert H.norm(2) == pytest.approx(np.linalg.norm(A, 2) if A.size else 0, rel=1e-6)


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
def test_large_blocks(large, tol):
    H, A = large
    assert_close(H.matmul(H.T, tol=tol), A @ A.T, 2 * tol)
    assert_close(H.add(H.H, tol=tol), A + A.conj().T, 2 * tol)
    assert_close(H.to_h2matrix(tol=tol), A, 2 * tol)


def test_a_product_on_a_partition_of_choice():
    M, partition = covariance(1500, dimension=1)
    H = hm.HMatrix.from_dense(M + np.sin(np.arange(len(M))), partition)
    weak = hm.BlockPartition(partition.rows, admissibility="weak")
    product = H.matmul(H, tol=1e-6, partition=weak)
    assert product.partition == weak
    assert_close(product, H.toarray() @ H.toarray(), 2e-6)


def test_truncation_to_a_rank_is_the_best_in_each_block(large):
    H, A = large
    cut = H.truncate(rank=3)
    assert cut.ranks.max() == 3
    error = cut.toarray() - A
    for rows, cols, admissible in H.partition.blocks():
        sigma = np.linalg.svd(A[np.ix_(rows, cols)], compute_uv=False)
        least = np.linalg.norm(sigma[3:]) if admissible else 0
        assert np.linalg.norm(error[np.ix_(rows, cols)]) == pytest.approx(least, abs=1e-11)


def test_each_conversion_saves_memory():
    M, partition = covariance(1500)
    H = hm.HMatrix.from_dense(M, partition, tol=1e-10)
    cut, coarse = H.truncate(tol=1e-3), H.coarsen(tol=1e-3)
    assert coarse.nbytes < 0.7 * cut.nbytes < 0.5 * H.nbytes
    assert len(coarse.partition.row) < len(partition.row)
    assert H.to_h2matrix(tol=1e-3).nbytes < cut.nbytes
    assert_close(coarse @ H, M @ M, 2e-3)


def test_a_difference_of_equals_has_no_rank(large):
    H, _ = large
    difference = H - H
    assert difference.ranks.max() <= 0
    assert difference.norm() <= 1e-14 * H.norm()


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_entries_whose_squares_are_out_of_range(size):
    M, partition = covariance(400, admissibility="weak")
    H = hm.HMatrix.from_dense(size * M, partition, tol=1e-6)
    assert H.norm() / size == pytest.approx(np.linalg.norm(M))
    assert H.norm(2) / size == pytest.approx(np.linalg.norm(M, 2))
    assert_close((H + H).toarray() / size, 2 * M, 1e-6)
    assert_close(H.to_h2matrix().toarray() / size, M, 1e-6)
    assert_close(H.inv(tol=1e-6).toarray() * size, np.linalg.inv(M), 1e-3)


def test_overflow_is_an_error():
    H = on_points(1e200 * grid(9, 9)[0], grid(9, 9)[1])
    with pytest.raises(FloatingPointError, match="overflow"):
        H @ H


@pytest.mark.parametrize("format", ["h", "h2"])
@pytest.mark.parametrize("skew", [0, 0.3, 0.3j])
def test_arithmetic_on_an_inverse(format, skew):
    """Its storage is packed, scaled, and for a symmetric or Hermitian matrix halved."""
    L, points = grid(17, 16)
    scale = sp.diags_array(np.geomspace(1, 30, L.shape[0]))
    A = scale @ (L + sp.eye_array(L.shape[0]) + skew * (sp.triu(L, 1) - sp.tril(L, -1))) @ scale
    B = hm.inverse(A, points, tol=1e-11, format=format)
    H = B.to_hmatrix() if format == "h2" else B
    assert_close(H, B.toarray(), 1e-13)
    assert_close(-3 * H + A, A.toarray() - 3 * B.toarray(), 1e-11)
    assert_close(H @ hm.HMatrix.from_sparse(A, H.partition), np.eye(A.shape[0]), 1e-7)


def test_other_operands():
    A, points = grid(7, 6)
    H, identity = on_points(A, points), sp.eye_array(42)
    assert_close(identity + H, (identity + A).toarray(), 1e-14)
    assert_close(identity - H, (identity - A).toarray(), 1e-14)
    assert_close(H - identity, (A - identity).toarray(), 1e-14)
    lazy = H + aslinearoperator(A)
    assert isinstance(lazy, LinearOperator)
    assert_close(lazy @ np.eye(42), 2 * A.toarray(), 1e-14)


def test_operands_that_do_not_match():
    A, points = grid(7, 6)
    H, other, small = on_points(A, points), on_points(A, points, 3), on_points(*grid(5, 5))
    for operation in hm.HMatrix.__add__, hm.HMatrix.__sub__, hm.HMatrix.__matmul__:
        with pytest.raises(ValueError, match="cluster trees do not match"):
            operation(H, other)
        with pytest.raises(ValueError, match="42 and 25"):
            operation(H, small)
    with pytest.raises(TypeError, match="from_dense"):
        H.add(A.toarray())
    with pytest.raises(ValueError, match="equally many columns"):
        H.add_low_rank(np.ones((42, 2)), np.ones(42))
    with pytest.raises(ValueError, match="finite"):
        np.nan * H
    with pytest.raises(ValueError, match="tol"):
        H.matmul(H, tol=-1)
    with pytest.raises(ValueError, match="ord"):
        H.norm(1)
