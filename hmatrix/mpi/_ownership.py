"""Which rank owns which clusters."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hmatrix._trees import ClusterTree

# Finer subtrees balance better, and make more exchanges.
SUBTREES_PER_RANK = 16


@dataclass(frozen=True)
class Ownership:
    """Each rank has consecutive subtrees, and the clusters above them have one owner each.

    A cluster is *cut* if its parent has another owner. Only cut clusters' data ever moves: up to
    the parent's owner, who also holds the blocks between the two children, and back down.

    Attributes
    ----------
    owner
        The rank of each cluster.
    above
        The mask of the clusters above the subtrees.
    first_position
        Where each rank's tree positions start, and then their end.
    """

    tree: ClusterTree
    owner: np.ndarray
    above: np.ndarray
    first_position: np.ndarray

    @classmethod
    def balanced(cls, tree: ClusterTree, cost: np.ndarray, ranks: int) -> Self:
        """Give the ranks equal shares of the clusters' ``cost``."""
        before = np.append(0, np.cumsum(cost))
        end = np.searchsorted(tree.start, np.maximum(tree.stop, 1))  # of each subtree's clusters
        subtree_cost = before[end] - before[:-1]
        inner = tree.children[:, 0] >= 0
        above = inner & (subtree_cost > before[-1] / (SUBTREES_PER_RANK * ranks)) & (ranks > 1)
        roots = np.flatnonzero(~above & (above[tree.parent] | (tree.parent < 0)))
        # A cluster above them goes with the subtree in which its first child ends.
        anchor = np.where(above, tree.stop[tree.children[:, 0]] - 1, tree.start)
        subtree = np.searchsorted(tree.start[roots], anchor, side="right") - 1
        load = np.bincount(subtree, cost)
        middle = (np.cumsum(load) - load / 2) / before[-1]
        rank = np.minimum(middle * ranks, ranks - 1).astype(np.int32)
        starts = np.append(tree.start[roots], tree.size)
        return cls(tree, rank[subtree], above, starts[np.searchsorted(rank, np.arange(ranks + 1))])

    @property
    def parent_owner(self) -> np.ndarray:
        return self.owner[np.maximum(self.tree.parent, 0)]

    def positions(self, rank: int) -> slice:
        return slice(*self.first_position[rank : rank + 2].tolist())

    def waves(self) -> np.ndarray:
        """For each cluster, the most cuts on any path down from it."""
        cut, waves = self.owner != self.parent_owner, np.zeros(len(self.owner), np.int32)
        for t in np.flatnonzero(self.above)[::-1]:
            children = self.tree.children[t]
            waves[t] = (waves[children] + cut[children]).max()
        return waves

    def crossings(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The cut clusters whose data moves after each wave: on the way up, and on the way down.

        The waves go from 0 to the root's and back.
        """
        waves, cut = self.waves(), np.flatnonzero(self.owner != self.parent_owner)
        numbers = range(waves[0] + 1)
        up = [cut[waves[cut] == wave] for wave in numbers]
        return up, [cut[waves[self.tree.parent[cut]] == wave] for wave in reversed(numbers)]
