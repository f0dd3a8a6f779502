"""From a system and a partition to the storage of the inverse."""

import numpy as np

from hmatrix._formats.blocks import BlockStorage
from hmatrix._formats.nested import NestedStorage
from hmatrix._inverse import budget
from hmatrix._inverse.accuracy import Measure, within_tolerance
from hmatrix._inverse.exact import ExactInverse
from hmatrix._inverse.levels import Descent
from hmatrix._inverse.nested_form import build_nested
from hmatrix._inverse.plain_form import build_blocks, sweep_ranks
from hmatrix._inverse.share import Share
from hmatrix._trees import BlockPartition

# The errors of the blocks or bases add up to about this multiple of the threshold for one, with
# room for the margin of the check. Measured; a miss costs a second descent, not accuracy.
PLAIN_SUM = 16.0
NESTED_SUM = 6.0


class Builder:
    """Each method eliminates the matrix and walks down the partition.

    With ``fit`` numbers are stored in as few bytes as they need.
    """

    def __init__(self, share: Share, partition: BlockPartition, max_memory: float) -> None:
        self.share, self.partition, self.max_memory = share, partition, max_memory

    def nested(self, tol: float, fit: bool, measure: Measure[NestedStorage]) -> NestedStorage:
        entries = budget.nested_entries(self.share)
        # A block row of a strong partition has more blocks than the one of a weak partition.
        total = NESTED_SUM * self.partition.sparsity_constant**0.3

        def build(target: float) -> NestedStorage:
            return build_nested(self._descent(exact), threshold=target / total, fit=fit)

        exact = self._eliminate(entries * _share_of_bytes(tol, fit), tol, banded=False)
        return within_tolerance(build, exact, measure, tol)

    def plain(self, tol: float, fit: bool, measure: Measure[BlockStorage]) -> BlockStorage:
        entries = budget.plain_entries(self.share, self.partition, rank=-1.5 * np.log10(tol))

        def build(target: float) -> BlockStorage:
            return build_blocks(self._descent(exact), threshold=target / PLAIN_SUM, fit=fit)

        exact = self._eliminate(entries * _share_of_bytes(tol, fit), tol)
        return within_tolerance(build, exact, measure, tol)

    def to_rank(self, rank: int, fit: bool) -> BlockStorage:
        entries = budget.plain_entries(self.share, self.partition, rank)
        exact = self._eliminate(entries / 2 if fit else entries, tol=0)
        return build_blocks(self._descent(exact), rank=rank, fit=fit)

    def sweep(self, max_rank: int) -> tuple[np.ndarray, np.ndarray]:
        return sweep_ranks(self._descent(self._eliminate(0, tol=0)), max_rank)

    def _eliminate(self, result_entries: float, tol: float, banded: bool = True) -> ExactInverse:
        """``tol`` is 0 where the blocks of G itself are wanted, to rounding."""
        share = self.share
        budget.check_memory(share, self.partition, result_entries, banded, self.max_memory)
        share.workers.begin_phase(0.2, share.system.cost[share.own].sum())
        exact = ExactInverse(share, tol)
        exact.normalize(keep_small_rows=tol > 0)
        return exact

    def _descent(self, exact: ExactInverse) -> Descent:
        descent, system = Descent(exact, self.partition), self.share.system
        work = 2 * system.sides * system.cost[self.share.own].sum() + descent.cost.sum()
        self.share.workers.begin_phase(0.95, work)
        return descent


def _share_of_bytes(tol: float, fit: bool) -> float:
    """Of the eight of a double, on average."""
    return min(-np.log10(tol) / 20, 1) if fit else 1
