"""Nested dissection: the order of elimination that keeps a sparse factorization small."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from hmatrix._native.workers import Workers
from hmatrix._trees import dissection_graphs
from hmatrix._trees.dissection_cuts import UNSPLIT, Dissector, TreeDissector
from hmatrix._trees.graph import adjacency, dense_rows, landmark_boxes

SMALLEST_TASK = 4096


class Graph(NamedTuple):
    """A symmetric pattern in the index types of native code."""

    indptr: np.ndarray
    indices: np.ndarray

    @classmethod
    def of(cls, A: sp.csr_array) -> Self:
        """The pattern of A + Aᵀ, for a canonical A."""
        graph = cls._exactly(A)
        return graph if dissection_graphs.is_symmetric(*graph) else cls._exactly(adjacency(A))

    @classmethod
    def _exactly(cls, A: sp.csr_array) -> Self:
        return cls(A.indptr.astype(np.int64), A.indices.astype(np.int32, copy=False))

    @property
    def size(self) -> int:
        return len(self.indptr) - 1

    def pattern(self) -> sp.csr_array:
        entries = np.ones(len(self.indices), bool)
        indptr = self.indptr.astype(np.int32) if len(entries) < 2**31 else self.indptr
        return sp.csr_array((entries, self.indices, indptr), shape=(self.size, self.size))


@dataclass(frozen=True)
class Dissection:
    """Each part is ordered as its two sides and then the separator between them."""

    #: The unknown at each position.
    order: np.ndarray
    #: Whether a leaf or a separator begins at each position.
    begins: np.ndarray
    #: The depth of the split just before each position; at least UNSPLIT where there is none.
    seams: np.ndarray


def dissect(
    graph: Graph, coords: np.ndarray | None, leaf_size: int, workers: Workers
) -> Dissection:
    """Dissect by planes through `coords`, or by METIS if there are none."""
    if graph.size <= leaf_size:
        positions = np.arange(graph.size, dtype=np.int32)
        return Dissection(positions, positions == 0, np.full_like(positions, UNSPLIT))
    pattern = graph.pattern()
    dense = dense_rows(pattern)
    if not dense.any():
        return _dissect_nodes(graph, coords, leaf_size, workers)
    # Global constraints and the like would be in every separator, so they go last.
    rest, last = np.flatnonzero(~dense), np.flatnonzero(dense)
    inner = Graph.of(pattern[rest][:, rest].sorted_indices())
    head = dissect(inner, None if coords is None else coords[rest], leaf_size, workers)
    begins = np.arange(len(last)) == 0
    return Dissection(
        np.concatenate([rest[head.order], last], dtype=np.int32),
        np.concatenate([head.begins, begins]),
        np.concatenate([head.seams, np.where(begins, head.seams.min() - UNSPLIT, UNSPLIT)], dtype=np.int32),
    )


def _dissect_nodes(
    graph: Graph, coords: np.ndarray | None, leaf_size: int, workers: Workers
) -> Dissection:
    """Unknowns with the same place, or else the same neighbours, are a node and stay together."""
    if coords is None:
        node = dissection_graphs.group(dissection_graphs.neighbourhood_keys(*graph))
    else:
        node = dissection_graphs.group(dissection_graphs.place_keys(coords))
    if node[-1] == graph.size - 1:
        return _dissect_vertices(graph, coords, leaf_size, workers)
    sizes = np.bincount(node)
    starts = np.cumsum(sizes) - sizes
    by_node = np.argsort(node, kind="stable").astype(np.int32)
    nodes = _dissect_vertices(
        Graph(*dissection_graphs.contract(*graph, node, by_node, len(sizes))),
        None if coords is None else coords[by_node[starts]],
        max(leaf_size * len(sizes) // graph.size, 1),
        workers,
    )
    sizes = sizes[nodes.order]
    firsts = np.cumsum(sizes) - sizes
    begins, seams = np.zeros(graph.size, bool), np.full(graph.size, UNSPLIT + 1, np.int32)
    begins[firsts], seams[firsts] = nodes.begins, nodes.seams
    places = np.arange(graph.size) + np.repeat(starts[nodes.order] - firsts, sizes)
    return Dissection(by_node[places], begins, seams)


def _dissect_vertices(
    graph: Graph, coords: np.ndarray | None, leaf_size: int, workers: Workers
) -> Dissection:
    order = np.arange(graph.size, dtype=np.int32)
    if coords is None:
        points, _ = landmark_boxes(graph.pattern(), order)
        order, sizes = dissection_graphs.elimination_tree(*graph, _metis_order(graph))
    else:
        points = coords
    points = np.ldexp(points, -np.frexp(abs(points).max())[1])
    kind = TreeDissector if coords is None else Dissector
    dissector = kind(*graph, points, order, leaf_size, workers.cancelled)
    if isinstance(dissector, TreeDissector):
        dissector.subtree_sizes = sizes
    smallest = max(graph.size // (3 * workers.count), SMALLEST_TASK)
    cuts = np.linspace(0, graph.size, min(graph.size // smallest, workers.count) + 2).astype(int)
    workers.map(lambda ends: dissector.survey(*ends), list(pairwise(cuts)))
    parts = [(0, graph.size, 0)]
    while parts:
        parts.sort(key=lambda part: part[0] - part[1])
        halves = workers.map(lambda part: dissector.dissect(*part, smallest), parts)
        parts = [part for pair in halves for part in pair]
    begins, seams = np.asarray(dissector.begins).view(bool), np.asarray(dissector.seams)
    return Dissection(order, begins[:-1], seams[:-1])


def _metis_order(graph: Graph) -> np.ndarray:
    import pymetis

    vertices = np.arange(graph.size, dtype=np.int32)
    indptr, indices = dissection_graphs.contract(*graph, vertices, vertices, graph.size)
    if not len(indices):
        return vertices
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(indptr, indices.astype(np.int64)))
    return np.asarray(order, np.int32)
