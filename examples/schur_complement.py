"""Solve a Poisson problem through the Schur complement on an interface.

The complement is formed in H-matrix arithmetic from the compressed inverse of the interior, and
factored. Run it as ``python examples/schur_complement.py [N]``.
"""

import sys

import numpy as np

import hmatrix as hm

TOL = 1e-8


def main(size=20_000):
    A, coords = hm.gallery.poisson2d(size)
    left = coords[:, 0] < 0.5
    on_interface = left & (abs(A) @ ~left > 0)
    g, i = np.flatnonzero(on_interface), np.flatnonzero(~on_interface)

    interface, interior = (hm.ClusterTree.from_points(coords[part]) for part in (g, i))

    def block(rows, cols, *trees):
        return hm.HMatrix.from_sparse(A[rows][:, cols], hm.BlockPartition(*trees))

    A_gg, A_gi = block(g, g, interface), block(g, i, interface, interior)
    B = hm.inverse(A[i][:, i], partition=hm.BlockPartition(interior), tol=TOL, format="h")
    extension = A_gi.matmul(B, tol=TOL)
    S = A_gg.add(-extension.matmul(A_gi.T, tol=TOL), tol=TOL)
    F = hm.cholesky(S, tol=TOL)
    print(S, F, sep="\n")

    b, x = np.ones(len(coords)), np.empty(len(coords))
    x[g] = F.solve(b[g] - extension @ b[i])
    x[i] = B @ b[i] - extension.T @ x[g]
    exact = hm.solve(A, b, coords)
    error = np.linalg.norm(x - exact) / np.linalg.norm(exact)
    print(f"error of the solution {error:.1e}")
    return error


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
