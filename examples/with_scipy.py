"""Preconditioners for SciPy's cg and gmres, and shift-invert for eigsh."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg, eigsh, gmres

import hmatrix as hm

A, coords = hm.gallery.poisson2d(10_000)
b = np.ones(A.shape[0])

M = hm.cholesky(A, coords, tol=1e-3).aspreconditioner()
x, _ = cg(A, b, M=M, rtol=1e-10, maxiter=10)
print(f"cg: residual {np.linalg.norm(b - A @ x) / np.linalg.norm(b):.1e}")

drift = A + 0.2 * (sp.triu(A, 1) - sp.tril(A, -1))
M = hm.lu(drift, coords, tol=1e-3).aspreconditioner()
x, _ = gmres(drift, b, M=M, rtol=1e-10, restart=10, maxiter=2)
print(f"gmres: residual {np.linalg.norm(b - drift @ x) / np.linalg.norm(b):.1e}")

sigma = 0.1 * A.diagonal().mean()
values, modes = eigsh(A, 4, sigma=sigma, OPinv=hm.adapters.shift_invert(A, sigma, coords=coords))
print(f"eigsh: residual {np.linalg.norm(A @ modes - values * modes) / sigma:.1e}")
