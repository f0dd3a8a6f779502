"""The sizes of the rims, from the pattern alone."""

from libc.stdint cimport int32_t, int64_t

import numpy as np


def count_rims(system):
    """Delayed pivots will add to these."""
    tree = system.tree
    cdef const int32_t[::1] start = tree.start, stop = tree.stop, parent = tree.parent
    cdef const int32_t[::1] lowest = system.lowest, highest = system.highest
    leaves = np.flatnonzero(tree.children[:, 0] < 0)
    cdef const int64_t[::1] leaf = leaves.repeat((tree.stop - tree.start)[leaves])[system.home]
    rims = np.zeros(len(tree.start), np.int64)
    cdef int64_t[::1] rim = rims
    cdef Py_ssize_t u, t
    with nogil:
        for u in range(leaf.shape[0]):
            t = leaf[u]
            while t and (lowest[u] < start[t] or highest[u] >= stop[t]):
                rim[t] += 1
                t = parent[t]
    return rims
