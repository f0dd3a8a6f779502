"""Cuts a cluster tree into tasks for a thread team."""

from enum import Enum

import numpy as np

from hmatrix._trees.cluster import ClusterTree

SUBTREES = 64
SMALLEST_SUBTREE, LARGEST_SUBTREE = 512, 4096


class Flow(Enum):
    """Which of two nested clusters is worked on first."""

    UP = 1
    ANY = 0
    DOWN = -1


class Subtrees:
    """Each small subtree is one task, and so is each cluster above them.

    The cut does not depend on the number of threads, so neither does any result. The clusters
    in the mask ``above``, which must include their ancestors, are not put into subtrees.
    """

    def __init__(self, tree: ClusterTree, above: np.ndarray | bool = False) -> None:
        size = tree.stop - tree.start
        limit = np.clip(tree.size // SUBTREES, SMALLEST_SUBTREE, LARGEST_SUBTREE)
        top = (size > limit) & (tree.children[:, 0] >= 0) | above
        starts_task = top[tree.parent]
        starts_task[0] = True
        self.tree = tree
        #: Masks of the clusters above the subtrees, and of those below their roots.
        self.above, self.below = top, ~starts_task
        self.roots = np.flatnonzero(starts_task & ~top)
        self.task = np.cumsum(starts_task) - 1  # a subtree's clusters are consecutive
        self._size = size[starts_task]
        self._height = np.zeros(len(self._size), np.int64)
        for t in np.flatnonzero(top)[::-1]:
            self._height[self.task[t]] = 1 + self._height[self.task[tree.children[t]]].max()

    def arrange(
        self, clusters: np.ndarray, flow: Flow, rounds: np.ndarray | int = 0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Order jobs, given the cluster that each belongs to.

        Returns their order, where each task ends in it, and where each stage ends among the
        tasks. A task runs its jobs round by round and then level by level; ties keep their order.
        Unless the flow is ANY, the tasks of one stage have disjoint clusters.
        """
        stage = flow.value * self._height
        turn = np.argsort(np.lexsort((-self._size, stage)))[self.task[clusters]]
        level = self.tree.level[clusters] * (-1 if flow is Flow.UP else 1)
        levels = len(self.tree.level)
        order = np.argsort(
            (turn * (np.max(rounds, initial=0) + 1) + rounds) * levels + level, kind="stable"
        )
        task_ends = _run_ends(turn[order])
        return order, task_ends, _run_ends(stage[self.task[clusters[order[task_ends - 1]]]])


def _run_ends(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(values, append=values[-1:] + 1)) + 1
