"""The matrix as the elimination sees it: equilibrated, in tree order, without dense rows."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hmatrix._scaling import Symmetry, equilibrate, find_symmetry, scaled
from hmatrix._trees import ClusterTree
from hmatrix._trees.graph import adjacency, dense_rows

# Each dense row adds two unknowns to every leaf, so past this number they are left as they are.
MOST_HUBS = 32


@dataclass(frozen=True)
class System:
    """Unknowns below ``tree.size`` are tree positions; the rest are auxiliary.

    Attributes
    ----------
    scales
        G is diag(scales[0]) · matrix⁻¹ · diag(scales[1]), on the tree positions.
    home
        The tree position that decides which clusters an unknown belongs to.
    lowest, highest
        The extreme homes of an unknown and its neighbours. It is on the rim of each of its
        clusters that does not contain both.
    auxiliary_start
        The first auxiliary unknown of each cluster, and then their end. Only leaves have any.
    """

    matrix: sp.csr_array
    symmetry: Symmetry
    tree: ClusterTree
    scales: np.ndarray
    home: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    auxiliary_start: np.ndarray


def arrange(A: sp.csr_array, tree: ClusterTree) -> System:
    symmetry = find_symmetry(A)
    row_scale, col_scale = equilibrate(A, symmetry)
    position = np.empty_like(tree.order)
    position[tree.order] = home = np.arange(tree.size, dtype=np.int32)
    A = scaled(A, row_scale, col_scale)[tree.order]
    A = sp.csr_array((A.data, position[A.indices], A.indptr), shape=A.shape)
    graph = adjacency(A)
    hubs, leaves = np.flatnonzero(dense_rows(graph)), np.flatnonzero(tree.children[:, 0] < 0)
    auxiliary = np.zeros(len(tree.start) + 1, np.int32)
    if 0 < len(hubs) <= MOST_HUBS:
        A = _stretch(A, hubs, tree.start[leaves])
        graph = adjacency(A)
        auxiliary[leaves + 1] = 2 * len(hubs)
        home = np.append(home, tree.start[leaves].repeat(2 * len(hubs)))
    neighbours, first = home[graph.indices], graph.indptr[:-1]
    return System(
        A,
        symmetry,
        tree,
        np.array([col_scale[tree.order], row_scale[tree.order]]),
        home,
        np.minimum.reduceat(neighbours, first),
        np.maximum.reduceat(neighbours, first),
        tree.size + np.cumsum(auxiliary, dtype=np.int32),
    )


def _stretch(A: sp.csr_array, hubs: np.ndarray, leaf_starts: np.ndarray) -> sp.csr_array:
    """Embed A in a matrix without dense rows, whose inverse has A's in its top left corner.

    A hub, an unknown that couples to very many others, would put them all on the rims. So each
    leaf couples to a copy of its own, and Lagrange multipliers tie the copies together along
    the leaves. The hub itself is tied to the copy in its leaf.
    """
    n, entries = A.shape[0], A.tocoo()
    copies = n + 2 * np.arange(len(leaf_starts) * len(hubs)).reshape(-1, len(hubs))
    hub_number = np.full(n, -1)
    hub_number[hubs] = np.arange(len(hubs))
    leaf = np.searchsorted(leaf_starts, np.arange(n), side="right") - 1

    def redirected(own: np.ndarray, other: np.ndarray) -> np.ndarray:
        to_copy = (hub_number[own] >= 0) & (hub_number[other] < 0)
        return np.where(to_copy, copies[leaf[other], hub_number[own]], own)

    # Each copy is tied to its neighbour towards the hub's leaf, or there to the hub.
    steps = np.sign(leaf[hubs] - np.arange(len(leaf_starts))[:, None])
    anchors = np.where(steps == 0, hubs, copies + 2 * len(hubs) * steps).ravel()
    copy, ones = copies.ravel(), np.ones(copies.size)
    rows = [redirected(entries.row, entries.col), copy + 1, copy + 1, copy, anchors]
    cols = [redirected(entries.col, entries.row), copy, anchors, copy + 1, copy + 1]
    values = np.concatenate([entries.data, ones, -ones, ones, -ones])
    size = n + 2 * copies.size
    return sp.csr_array((values, (np.concatenate(rows), np.concatenate(cols))), shape=(size, size))
