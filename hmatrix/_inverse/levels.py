"""Walks down the block tree, holding the rim blocks of two levels at most."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from hmatrix._inverse.descent import Level
from hmatrix._inverse.exact import ExactInverse
from hmatrix._inverse.share import OVERHEAD
from hmatrix._scaling import Symmetry
from hmatrix._trees import BlockPartition
from hmatrix._trees.partition import mirror_blocks


class Descent:
    """Yields a `Level` and its leaves, sorted by row cluster, for each level of the cluster tree.

    `symmetry` is that of the result, which needs a symmetric partition as well as matrix.
    """

    def __init__(self, exact: ExactInverse, partition: BlockPartition) -> None:
        self.exact, self.partition = exact, partition
        self.symmetry = exact.system.symmetry
        if self.symmetry and mirror_blocks(partition) is None:
            self.symmetry = Symmetry.GENERAL
        self.wanted = (partition.row <= partition.col) | (not self.symmetry)
        fronts = exact.share.fronts.astype(float)
        rows, cols = fronts[partition.row], fronts[partition.col]
        #: The flops at each node, roughly.
        self.cost = (rows * cols * (rows + cols) / 2 + OVERHEAD) * self.wanted

    def __iter__(self) -> Iterator[tuple[Level, np.ndarray]]:
        partition, above = self.partition, None
        for number in range(partition.rows.depth):
            start, stop = partition.level_start[np.minimum([number, number + 1], partition.depth)]
            nodes = start + np.flatnonzero(self.wanted[start:stop])
            level = Level(self.exact.elimination, partition, nodes, bool(self.symmetry))
            if above is not None:
                parents = above.nodes[partition.first_child[above.nodes] >= 0]
                self.exact.share.run(partial(level.fill, above), parents, self.cost[parents])
            above, leaves = level, nodes[partition.first_child[nodes] < 0]
            yield level, leaves[np.argsort(partition.row[leaves], kind="stable")]

    def common_fields(self) -> dict[str, Any]:
        """The fields of a storage that do not depend on its form."""
        rows, cols = (scale.copy() for scale in self.exact.scales)
        cols = rows if self.symmetry else cols
        return {"symmetry": self.symmetry, "row_scale": rows, "col_scale": cols}

    def basis_jobs(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The uses 2 · node + side of these blocks, sorted by the job 2 · cluster + side of each."""
        rows, cols = self.partition.row[nodes], self.partition.col[nodes]
        jobs = np.concatenate([2 * rows, 2 * cols + (not self.symmetry)]).astype(np.int64)
        order = np.argsort(jobs, kind="stable")
        return np.concatenate([2 * nodes, 2 * nodes + 1])[order], jobs[order]
