"""Walks down the block tree, holding the rim blocks of two levels at most."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from hmatrix._inverse.descent import Level
from hmatrix._inverse.exact import ExactInverse
from hmatrix._inverse.system import OVERHEAD
from hmatrix._trees import BlockPartition


class Descent:
    """For each level of the tree: its clusters, its `Level`, and the leaves to compress there.

    Of a symmetric matrix, only the blocks on and above the diagonal are visited.
    """

    def __init__(self, exact: ExactInverse, partition: BlockPartition) -> None:
        self.exact, self.partition, self.share = exact, partition, exact.share
        system, row, col = exact.system, partition.row, partition.col
        self.sides = system.sides
        self.computed = self.share.tended[row] & ((row <= col) | (self.sides == 2))
        self.own = np.where(row == col, self.share.own[row], self.computed)
        rows, cols = system.fronts[row].astype(float), system.fronts[col].astype(float)
        #: The flops at each node, roughly.
        self.cost = (rows * cols * (rows + cols) / 2 + OVERHEAD) * self.own

    def __iter__(self) -> Iterator[tuple[np.ndarray, Level, np.ndarray]]:
        partition, above, parents = self.partition, None, np.zeros(0, np.int64)
        for number, clusters in enumerate(self.share.levels):
            start, stop = partition.level_start[np.minimum([number, number + 1], partition.depth)]
            nodes = start + np.flatnonzero(self.computed[start:stop] | self.own[start:stop])
            level = Level(self.exact.elimination, partition, nodes)
            self.share.run(partial(level.fill, above), parents, self.cost[parents])
            self.share.hand_down(clusters, level)
            nodes = nodes[self.own[nodes]]
            above, split = level, partition.first_child[nodes] >= 0
            parents, leaves = nodes[split], nodes[~split]
            yield clusters, level, leaves[np.argsort(partition.row[leaves], kind="stable")]

    def common_fields(self) -> dict[str, Any]:
        """The fields of a storage that do not depend on its form."""
        rows, cols = (scale.copy() for scale in self.exact.scales)
        symmetry = self.exact.system.symmetry
        return {"symmetry": symmetry, "row_scale": rows, "col_scale": rows if symmetry else cols}

    def basis_jobs(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The uses 2 · node + side of these blocks, and the job 2 · cluster + side of each.

        They are sorted by job. A symmetric matrix has only the jobs of side 0.
        """
        rows, cols = self.partition.row[nodes], self.partition.col[nodes]
        jobs = np.concatenate([2 * rows, 2 * cols + self.sides - 1]).astype(np.int64)
        order = np.argsort(jobs, kind="stable")
        return np.concatenate([2 * nodes, 2 * nodes + 1])[order], jobs[order]
