"""Walks down the block tree, holding only the rim blocks that are still needed."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from hmatrix._inverse.descent import Level
from hmatrix._inverse.exact import ExactInverse
from hmatrix._inverse.system import OVERHEAD
from hmatrix._trees import BlockPartition

SMALLEST_BAND = 1_500_000  # entries
BANDS = 10  # more save memory, but leave the threads shorter rounds


class Descent:
    """Of a symmetric matrix, only the blocks on and above the diagonal are visited."""

    def __init__(self, exact: ExactInverse, partition: BlockPartition) -> None:
        self.exact, self.partition, self.share = exact, partition, exact.share
        system, row, col = exact.system, partition.row, partition.col
        self.sides = system.sides
        self.computed = self.share.tended[row] & ((row <= col) | (self.sides == 2))
        self.own = np.where(row == col, self.share.own[row], self.computed)
        rows, cols = system.fronts[row].astype(float), system.fronts[col].astype(float)
        #: The flops at each node, roughly.
        self.cost = (rows * cols * (rows + cols) / 2 + OVERHEAD) * self.own

    def by_levels(self) -> Iterator[tuple[np.ndarray, Level, np.ndarray]]:
        """For each level of the tree: its clusters, its rim blocks, and the leaves among those."""
        partition, level, parents = self.partition, None, np.zeros(0, np.int64)
        for number, clusters in enumerate(self.share.levels):
            start, stop = partition.level_start[np.minimum([number, number + 1], partition.depth)]
            nodes = start + np.flatnonzero(self.computed[start:stop] | self.own[start:stop])
            level = self._level(nodes, level, parents)
            self.share.hand_down(clusters, level)
            parents, leaves = self._sorted_out(nodes)
            yield clusters, level, leaves

    def by_bands(self) -> Iterator[tuple[Level, np.ndarray]]:
        """Rim blocks and the leaves among them, for a consumer that needs no whole level.

        A large level is cut into bands of block rows, and each band is followed to the bottom.
        """
        partition, fronts = self.partition, self.exact.system.fronts
        entries = fronts[partition.row] * fronts[partition.col] * (partition.first_child >= 0)
        largest_level = np.add.reduceat(entries * self.own, partition.level_start[:-1]).max()
        limit = max(SMALLEST_BAND, largest_level // BANDS)
        none = np.zeros(0, np.int64)
        pending: list[tuple[np.ndarray, Level | None, np.ndarray]] = [
            (np.append(none, 0), None, none)
        ]
        while pending:
            nodes, level, parents = pending.pop()
            level = self._level(nodes, level, parents)
            parents, leaves = self._sorted_out(nodes)
            yield level, leaves
            total = np.cumsum(entries[parents])
            count = -(-total.max(initial=1) // limit)
            cuts = np.searchsorted(total, total.max(initial=0) * np.arange(1, count) / count)
            for band in reversed(np.split(parents, cuts)):
                below = np.sort(np.add.outer(partition.first_child[band], np.arange(4)), axis=None)
                if len(band):
                    pending.append((below[self.own[below]], level, band))

    def _level(self, nodes: np.ndarray, above: Level | None, parents: np.ndarray) -> Level:
        level = Level(self.exact.elimination, self.partition, nodes)
        self.share.run(partial(level.fill, above), parents, self.cost[parents])
        return level

    def _sorted_out(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The own nodes that have children, and those that have none, by row cluster."""
        nodes = nodes[self.own[nodes]]
        nodes = nodes[np.argsort(self.partition.row[nodes], kind="stable")]
        split = self.partition.first_child[nodes] >= 0
        return nodes[split], nodes[~split]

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
