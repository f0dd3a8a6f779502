"""The graph of a sparse matrix, and coordinates made from it."""

import numpy as np
import scipy.sparse as sp


def adjacency(A: sp.csr_array) -> sp.csr_array:
    """The pattern of A + Aᵀ, as booleans."""
    pattern = sp.csr_array((np.ones(A.nnz, bool), A.indices, A.indptr), shape=A.shape)
    return pattern + pattern.T


def dense_rows(graph: sp.csr_array) -> np.ndarray:
    """A mask of the rows with far more entries than the rest, such as global constraints."""
    degree = np.diff(graph.indptr)
    if not len(degree):
        return np.zeros(0, bool)
    return degree > max(10 * np.median(degree), 4 * np.sqrt(len(degree)))
