"""From a system and a partition to the storage of the inverse."""

from collections.abc import Callable
from typing import TypeVar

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

Form = TypeVar("Form")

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

        def build(descent: Descent, target: float) -> NestedStorage:
            return build_nested(descent, threshold=target / total, fit=fit)

        return self._to_tolerance(build, entries, tol, fit, measure)

    def plain(self, tol: float, fit: bool, measure: Measure[BlockStorage]) -> BlockStorage:
        entries = budget.plain_entries(self.share, self.partition, rank=-1.5 * np.log10(tol))

        def build(descent: Descent, target: float) -> BlockStorage:
            return build_blocks(descent, threshold=target / PLAIN_SUM, fit=fit)

        return self._to_tolerance(build, entries, tol, fit, measure)

    def to_rank(self, rank: int, fit: bool) -> BlockStorage:
        entries = budget.plain_entries(self.share, self.partition, rank)
        exact = self._eliminate(entries / 2 if fit else entries, tol=0)
        return build_blocks(self._descent(exact), rank=rank, fit=fit)

    def sweep(self, max_rank: int) -> tuple[np.ndarray, np.ndarray]:
        return sweep_ranks(self._descent(self._eliminate(0, tol=0)), max_rank)

    def _to_tolerance(
        self,
        build: Callable[[Descent, float], Form],
        entries: float,
        tol: float,
        fit: bool,
        measure: Measure[Form],
    ) -> Form:
        share_of_bytes = min(-np.log10(tol) / 20, 1) if fit else 1
        exact = self._eliminate(entries * share_of_bytes, tol)
        return within_tolerance(
            lambda target: build(self._descent(exact), target), exact, measure, tol
        )

    def _eliminate(self, result_entries: float, tol: float) -> ExactInverse:
        """``tol`` is 0 where the blocks of G itself are wanted, to rounding."""
        share = self.share
        budget.check_memory(share, self.partition, result_entries, self.max_memory)
        share.workers.begin_phase(0.2, share.system.cost[share.own].sum())
        exact = ExactInverse(share, tol)
        exact.normalize(keep_small_rows=tol > 0)
        return exact

    def _descent(self, exact: ExactInverse) -> Descent:
        descent, system = Descent(exact, self.partition), self.share.system
        work = 2 * system.sides * system.cost[self.share.own].sum() + descent.cost.sum()
        self.share.workers.begin_phase(0.95, work)
        return descent
