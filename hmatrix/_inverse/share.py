"""The part of the cluster tree that one process works on, and how its tasks are run."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from hmatrix._inverse.elimination import Elimination
from hmatrix._inverse.rims import count_rims
from hmatrix._inverse.substitution import Substitution
from hmatrix._inverse.system import System
from hmatrix._native.workers import Workers
from hmatrix._norms import euclidean_norm

Result = TypeVar("Result")

# The calls around one cluster or block take as long as this many flops.
OVERHEAD = 2e5


class Share:
    """The whole tree. Under MPI a subclass takes a part, and exchanges what crosses its edge."""

    def __init__(self, system: System, workers: Workers) -> None:
        tree = system.tree
        self.workers = workers
        #: The tree positions that vectors hold.
        self.positions = slice(0, tree.size)
        self.seed: tuple[int, ...] = ()
        self.rims = count_rims(system)
        leaves = tree.children[:, 0] < 0
        self.fronts = np.where(leaves, tree.stop - tree.start, self.rims[tree.children].sum(axis=1))
        #: The flops of one pass over each cluster, roughly.
        self.cost = self.fronts.astype(float) ** 3 + OVERHEAD
        by_level = np.argsort(tree.level, kind="stable")
        #: The clusters of each level.
        self.levels = np.split(by_level, np.cumsum(np.bincount(tree.level))[:-1])

    def run(
        self, task: Callable[[np.ndarray], Result], items: np.ndarray, flops: np.ndarray
    ) -> list[Result]:
        """Run ``task`` on batches of the items, on the workers."""

        def counted(batch: np.ndarray) -> Result:
            result = task(items[batch])
            self.workers.advance(flops[batch].sum())
            return result

        return self.workers.map_batches(counted, np.arange(len(items)), flops)

    def climb(self, state: Any, sides: int, task: Callable[[np.ndarray], None]) -> None:
        """Run the jobs 2 · cluster + side of ``state`` from the leaves up."""
        for clusters in reversed(self.levels):
            jobs = jobs_of(clusters, sides)
            self.run(task, jobs, self.cost[jobs // 2])

    def rescale(self, elimination: Elimination, factors: np.ndarray) -> None:
        clusters = np.concatenate(self.levels)
        self.workers.map_batches(
            lambda batch: elimination.rescale(factors, batch), clusters, self.fronts[clusters] ** 2
        )

    def substitution(
        self, elimination: Elimination
    ) -> Callable[[np.ndarray, np.ndarray, bool], None]:
        clusters = np.concatenate(self.levels)
        halves = [Substitution(elimination, clusters, upward) for upward in (True, False)]
        threads = self.workers.count

        def substitute(b: np.ndarray, x: np.ndarray, starred: bool) -> None:
            for half in halves:
                half(b, x, starred, threads)

        return substitute

    def norm(self, x: np.ndarray) -> float:
        return euclidean_norm(x)

    def maximum(self, x: np.ndarray) -> float:
        return float(x.max(initial=0))


def jobs_of(clusters: np.ndarray, sides: int) -> np.ndarray:
    return np.add.outer(2 * clusters, np.arange(sides)).ravel()
