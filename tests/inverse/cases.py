"""One small matrix of each kind, as (A, coords), and dense ways to judge an inverse."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import svds

import hmatrix as hm


def spd(n):
    return hm.gallery.poisson2d(n)


def nonsymmetric(n):
    return hm.gallery.lshape(n)


def three_dimensional(n):
    return hm.gallery.poisson3d(n)


def indefinite(n):
    A, coords = spd(n)
    return A - 1.3 * sp.eye_array(A.shape[0]), coords


def complex_symmetric(n):
    return hm.gallery.helmholtz3d(n)


def hermitian(n):
    A, coords = spd(n)
    upper = sp.triu(A, 1)
    return A + 0.2j * (upper - upper.T), coords


def complex_general(n):
    A, _ = nonsymmetric(n)
    return (1 + 1j) * A + 1j * sp.eye_array(A.shape[0]), None


def saddle_point(n):
    A, _ = spd(2 * n // 3)
    B = sp.csr_array(sp.triu(A, 1))[: -A.shape[0] // 5 : 2]
    return sp.block_array([[A, B.T], [B, None]], format="csr"), None


def bordered(n):
    """A Neumann problem, with its mean value held by one dense row and column."""
    A, _ = spd(n)
    ones = np.ones((A.shape[0], 1))
    neumann = A - sp.diags_array(A.sum(axis=1))
    return sp.block_array([[neumann, ones], [ones.T, None]], format="csr"), None


def shifted_rows(n):
    """No diagonal block of any size is safe to eliminate with its own rows."""
    A, coords = nonsymmetric(n)
    return sp.csr_array(A)[np.roll(np.argsort(coords[:, 0]), 7)][:, np.argsort(coords[:, 0])], None


KINDS = [
    spd,
    nonsymmetric,
    three_dimensional,
    indefinite,
    complex_symmetric,
    hermitian,
    complex_general,
    saddle_point,
    bordered,
    shifted_rows,
]


def spectral_norm(M):
    if min(M.shape) < 100 or not M.any():
        return np.linalg.norm(M, 2) if M.size else 0.0
    top = abs(M).max()
    return top * svds(M / top, 1, tol=1e-3, v0=np.cos(np.arange(min(M.shape))))[1][0]


def relative_error(B, A):
    G = np.linalg.inv(A.toarray())
    return spectral_norm(B.toarray() - G) / spectral_norm(G)
