"""MKL PARDISO, set up for speed."""

import numpy as np
import scipy.sparse as sp

POSITIVE_DEFINITE, UNSYMMETRIC = 2, 11
FACTORIZE, SOLVE = 12, 33
FACTOR_ENTRIES = 18
# Entries of iparm, numbered as in the manual. The others stay 0: no refinement, no matching.
SETTINGS = {
    1: 1,  # take these settings, not the defaults
    2: 3,  # parallel METIS
    10: 13,  # perturb pivots below 1e-13
    FACTOR_ENTRIES: -1,  # report them
    24: 1,  # two-level factorization
    25: 2,  # solves split by subtrees, also for many vectors
}


class Pardiso:
    """Bypasses pypardiso's `solve`, which compares the whole matrix on every call."""

    def __init__(self, A, matrix_type):
        from pypardiso import PyPardisoSolver

        self.matrix = sp.csr_array(A if matrix_type == UNSYMMETRIC else sp.triu(A))
        self.matrix.sort_indices()
        self.solver = PyPardisoSolver(mtype=matrix_type)
        for entry, value in SETTINGS.items():
            self.solver.set_iparm(entry, value)

    @property
    def nbytes(self):
        """Of the factors' entries alone."""
        return int(self.solver.get_iparm(FACTOR_ENTRIES)) * self.matrix.dtype.itemsize

    def factorize(self):
        self.solver.set_phase(FACTORIZE)
        self.solver._call_pardiso(self.matrix, np.zeros(self.matrix.shape[0], self.matrix.dtype))

    def solve(self, b):
        self.solver.set_phase(SOLVE)
        return self.solver._call_pardiso(self.matrix, np.asfortranarray(b))
