"""Invert a finite element matrix on a strongly graded L-shape, and measure the result.

Run it as ``python examples/demo.py [N]``.
"""

import sys
import time

import numpy as np
from scipy.sparse.linalg import LinearOperator, splu, svds

import hmatrix as hm

TOL = 1e-6


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def spectral_norm(operator):
    start = np.random.default_rng(0).standard_normal(operator.shape[0])
    return svds(operator, k=1, v0=start, tol=0.1, return_singular_vectors=False)[0]


def main(size=72_000):
    A, coords = hm.gallery.lshape(size)
    n = A.shape[0]
    print(f"Convection-diffusion on a graded L-shape: {n:,} unknowns, {A.nnz:,} entries")

    start = time.perf_counter()
    B = hm.inverse(A, coords, tol=TOL, progress=sys.stderr.isatty())
    build = time.perf_counter() - start
    b = np.ones(n)
    product = min(seconds(lambda: B @ b) for _ in range(10))

    lu = splu(A.tocsc())
    solve = min(seconds(lambda: lu.solve(b)) for _ in range(10))
    exact = LinearOperator(A.shape, lu.solve, lambda y: lu.solve(y, "T"), dtype=A.dtype)
    error = spectral_norm(exact - B) / spectral_norm(exact)

    print(B)
    print(f"Build time  {build:.2f} s")
    print(f"Memory      {B.nbytes / 1e6:,.1f} MB (the dense inverse: {8 * n * n / 1e6:,.0f} MB)")
    print(f"B @ b       {1e3 * product:.1f} ms (a SuperLU solve: {1e3 * solve:.1f} ms)")
    print(f"Error       {error:.1e} (relative spectral norm against SuperLU; tol = {TOL:.0e})")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
