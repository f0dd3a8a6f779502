"""From a checked matrix and a partition to the storage of the inverse."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from hmatrix._formats.blocks import BlockStorage
from hmatrix._formats.storage import Storage
from hmatrix._inverse import budget
from hmatrix._inverse.accuracy import measure_serially, within_tolerance
from hmatrix._inverse.exact import ExactInverse
from hmatrix._inverse.levels import Descent
from hmatrix._inverse.nested_form import build_nested
from hmatrix._inverse.plain_form import build_blocks, sweep_ranks
from hmatrix._inverse.share import Share
from hmatrix._inverse.system import arrange
from hmatrix._native.workers import Workers
from hmatrix._trees import BlockPartition

# The errors of the blocks or bases add up to about this multiple of the threshold for one, with
# room for the margin of the check. Measured; a miss costs a second build, not accuracy.
PLAIN_SUM = 30.0
NESTED_SUM = 8.0


class Builder:
    """Each method eliminates the matrix and walks down the partition."""

    def __init__(
        self, A: sp.csr_array, partition: BlockPartition, workers: Workers, max_memory: float
    ) -> None:
        self.A, self.partition, self.workers, self.max_memory = A, partition, workers, max_memory
        self.system = arrange(A, partition.rows)
        self.share = Share(self.system, workers)

    def to_tolerance(self, tol: float, nested: bool, fit: bool) -> Storage:
        digits = -np.log10(tol)
        if nested:
            entries = budget.nested_entries(self.system, self.share)
        else:
            entries = budget.plain_entries(self.system, self.share, self.partition, 1.5 * digits)
        descent = self._descent(entries * (digits / 20 if fit else 1), keep_small_rows=True)

        def build(target: float) -> Storage:
            self._begin_descent(descent)
            if nested:
                return build_nested(descent, threshold=target / NESTED_SUM, fit=fit)
            return build_blocks(descent, threshold=target / PLAIN_SUM, fit=fit)

        return within_tolerance(build, partial(measure_serially, descent.exact, self.A), tol)

    def to_rank(self, rank: int, fit: bool) -> BlockStorage:
        entries = budget.plain_entries(self.system, self.share, self.partition, rank)
        descent = self._descent(entries / (2 if fit else 1), keep_small_rows=False)
        self._begin_descent(descent)
        return build_blocks(descent, rank=rank, fit=fit)

    def sweep(self, max_rank: int) -> tuple[np.ndarray, np.ndarray]:
        descent = self._descent(0, keep_small_rows=False)
        self._begin_descent(descent)
        return sweep_ranks(descent, max_rank)

    def _descent(self, result_entries: float, keep_small_rows: bool) -> Descent:
        result = result_entries * self.A.dtype.itemsize
        budget.check_memory(self.system, self.share, self.partition, result, self.max_memory)
        self.workers.begin_phase(0.2, self.share.cost.sum())
        exact = ExactInverse(self.system, self.share)
        exact.normalize(keep_small_rows)
        return Descent(exact, self.partition)

    def _begin_descent(self, descent: Descent) -> None:
        sides = descent.exact.elimination.sides
        self.workers.begin_phase(0.95, 2 * sides * self.share.cost.sum() + descent.cost.sum())
