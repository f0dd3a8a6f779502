"""Share the fronts among threads.

Threads take subtrees from left to right, and whoever ends a front's last child goes on with that
front, so few updates wait in memory. Threads that find no subtree left help within the fronts.
"""

import threading

import numpy as np

from hmatrix._native.workers import Workers
from hmatrix._solvers.assembly import Assembler
from hmatrix._solvers.elimination import Eliminator
from hmatrix._solvers.plan import Plan
from hmatrix._solvers.problem import Problem


def eliminate_fronts(problem: Problem, plan: Plan, workers: Workers) -> list[np.ndarray]:
    """Returns the records of each of the plan's runs."""
    schedule = _Schedule(problem, plan, workers)
    workers.begin_phase(0.9, schedule.work.sum())
    workers.map(schedule.work_on, range(schedule.busy))
    return [schedule.shelves[run] for run in range(len(plan.runs))]


class _Schedule:
    def __init__(self, problem: Problem, plan: Plan, workers: Workers) -> None:
        self.plan, self.workers = plan, workers
        scales = problem.row_scale, problem.col_scale
        self.assembler = Assembler(problem.tree, problem.A, *scales, problem.method, plan.dtype)
        self.work = np.add.reduceat(plan.work, plan.runs[:, 0])
        self.shelves: dict[int, np.ndarray] = {}

        parent = np.asarray(problem.tree.parent)
        run_of = np.repeat(np.arange(len(plan.runs)), np.diff(plan.runs).ravel())
        leaving = (parent >= 0) & (run_of[parent] != run_of)
        self.parents: list[list[int]] = [[] for _ in plan.runs]
        self.waiting = np.zeros(len(plan.runs), int)
        for run, above in {*zip(run_of[leaving], run_of[parent[leaving]], strict=True)}:
            self.parents[run].append(above)
            self.waiting[above] += 1
        self.ready = list(np.flatnonzero(self.waiting == 0)[::-1])
        self.lock = threading.Lock()
        self.busy = min(workers.count, len(self.ready))
        self.helpers = np.array([workers.count // self.busy], np.intc)

    def work_on(self, _: int) -> None:
        eliminator = Eliminator(self.assembler, self.plan, self.workers.cancelled, self.helpers)
        run = None
        while (run := self._next_after(run)) is not None:
            first, stop = self.plan.runs[run]
            eliminator.reserve(*self.plan.scratch_bytes(first, stop))
            self.shelves[run] = eliminator.run(first, stop, self.plan.record_bytes(first, stop))
            self.workers.advance(self.work[run])

    def _next_after(self, finished: int | None) -> int | None:
        with self.lock:
            for above in [] if finished is None else self.parents[finished]:
                self.waiting[above] -= 1
                if not self.waiting[above]:
                    self.ready.append(above)
            if self.ready and not self.workers.cancelled[0]:
                return self.ready.pop()
            self.busy -= 1
            self.helpers[0] = self.workers.count // max(self.busy, 1)
            return None
