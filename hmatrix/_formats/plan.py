"""A product as a list of steps on one work vector, cut into tasks and stages."""

from typing import NamedTuple

import numpy as np

from hmatrix._formats.product import Action
from hmatrix._trees import ClusterTree
from hmatrix._trees.subtrees import Flow, Subtrees


class Steps(NamedTuple):
    """Steps of one action, a cluster each: the one whose part of the work vector they write.

    product.pxd says what the fields mean for each action.
    """

    action: Action
    cluster: np.ndarray
    operand: np.ndarray
    source: np.ndarray | int = 0
    target: np.ndarray | int = 0
    order_start: np.ndarray | int = 0


class Plan:
    """The work vector begins with the input x and the output y, both in tree order."""

    def __init__(self, rows: ClusterTree, cols: ClusterTree) -> None:
        self.rows, self.cols = rows, cols
        self.x, self.y = cols.start, rows.start.astype(np.int64) + cols.size
        self.length = rows.size + cols.size
        self.steps = np.zeros((0, 5), np.int32)
        self.task_ends = np.zeros(0, np.int64)
        self.stage_ends = np.zeros(0, np.int64)

    def reserve(self, sizes: np.ndarray) -> np.ndarray:
        """Room for that many entries each; returns where each piece starts."""
        ends = self.length + np.cumsum(sizes, dtype=np.int64)
        self.length += int(sizes.sum(dtype=np.int64))
        if self.length > np.iinfo(np.int32).max:
            raise MemoryError("the ranks of this matrix add up to more than 2³¹")
        return ends - sizes

    def load(self) -> Steps:
        """Fill x, for a phase on the column tree."""
        return _for_leaves(Action.LOAD, self.cols, self.x)

    def clear(self) -> Steps:
        """Zero y, for a phase on the row tree."""
        return _for_leaves(Action.CLEAR, self.rows, self.y)

    def store(self) -> Steps:
        """Hand y out, for a phase on the row tree."""
        return _for_leaves(Action.STORE, self.rows, self.y)

    def add_phase(self, tree: ClusterTree, flow: Flow, *rounds: list[Steps]) -> None:
        """Append steps that start once all earlier ones have ended.

        Within a round and a level of the tree, a task takes its matrices in the order of memory.
        """
        groups = [(number, steps) for number, members in enumerate(rounds) for steps in members]
        table = np.empty((7, sum(len(steps.cluster) for _, steps in groups)), np.int32)
        end = 0
        for number, (action, cluster, *fields) in groups:
            for row, values in zip(table, (number, cluster, action, *fields), strict=True):
                row[end : end + len(cluster)] = values
            end += len(cluster)
        slot = np.where(table[2] >= Action.MULTIPLY, table[3], 0)
        table = table[:, np.argsort(slot, kind="stable")]
        order, task_ends, stage_ends = Subtrees(tree).arrange(table[1], flow, table[0])
        self.stage_ends = np.append(self.stage_ends, len(self.task_ends) + stage_ends)
        self.task_ends = np.append(self.task_ends, len(self.steps) + task_ends)
        self.steps = np.concatenate([self.steps, table[2:].T[order]])


def _for_leaves(action: Action, tree: ClusterTree, place: np.ndarray) -> Steps:
    leaves = np.flatnonzero(tree.children[:, 0] < 0)
    size = tree.stop[leaves] - tree.start[leaves]
    return Steps(action, leaves, size, tree.start[leaves], place[leaves])
