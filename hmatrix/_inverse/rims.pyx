"""The sizes of the rims, from the pattern alone."""

from libc.stdint cimport int32_t, int64_t

import numpy as np


def neighbour_range(graph, const int32_t[::1] home):
    """For each vertex, the lowest and highest `home` of itself and its neighbours."""
    cdef const int64_t[::1] first = graph.indptr.astype(np.int64)
    cdef const int32_t[::1] neighbours = np.asarray(graph.indices, np.int32)
    extremes = np.array(home), np.array(home)
    cdef int32_t[::1] lowest = extremes[0], highest = extremes[1]
    cdef Py_ssize_t u, k
    with nogil:
        for u in range(home.shape[0]):
            for k in range(first[u], first[u + 1]):
                lowest[u] = min(lowest[u], home[neighbours[k]])
                highest[u] = max(highest[u], home[neighbours[k]])
    return extremes


def count_rims(tree, home, const int32_t[::1] lowest, const int32_t[::1] highest):
    """The unknowns of each cluster with a neighbour outside. Delayed pivots will add to them."""
    cdef const int32_t[::1] start = tree.start, stop = tree.stop, parent = tree.parent
    leaves = np.flatnonzero(tree.children[:, 0] < 0)
    cdef const int64_t[::1] leaf = leaves.repeat((tree.stop - tree.start)[leaves])[home]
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
