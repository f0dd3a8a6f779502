"""Moves vectors between the caller's rows and the ranks that own them in the tree."""

import numpy as np

from hmatrix._trees.cluster import positions
from hmatrix.mpi._group import Group
from hmatrix.mpi._ownership import Ownership


class Layout:
    """A rank holds the caller's `rows`, and *owns* the unknowns at its tree positions.

    Owned vectors are in the order of the caller's numbering, as they arrive; `order` gives the
    entry for each of the rank's tree positions.
    """

    def __init__(self, group: Group, ownership: Ownership, row_counts: list[int]) -> None:
        self._group = group
        ends, tree = np.cumsum(row_counts), ownership.tree
        self.rows = range(int(ends[group.rank]) - row_counts[group.rank], int(ends[group.rank]))
        owned = tree.order[ownership.positions(group.rank)]
        self.order = positions(np.argsort(owned).astype(np.int32))
        self._from_holders = np.bincount(
            np.searchsorted(ends, owned, "right"), minlength=group.size
        )
        held = positions(tree.order)[self.rows.start : self.rows.stop]
        owners = np.searchsorted(ownership.first_position, held, "right") - 1
        self._by_owner = np.argsort(owners, kind="stable").astype(np.int32)
        self._to_owners = np.bincount(owners, minlength=group.size)

    @property
    def nbytes(self) -> int:
        return self.order.nbytes + self._by_owner.nbytes

    @property
    def entries_sent(self) -> int:
        """To other ranks, by one `to_owners` and one `to_holders` of a single vector."""
        counts = self._to_owners + self._from_holders
        return int(counts.sum() - counts[self._group.rank])

    def to_owners(self, held: np.ndarray) -> np.ndarray:
        rows = held.take(self._by_owner, axis=0)
        return self._group.trade_rows(rows, self._to_owners, self._from_holders)

    def to_holders(self, owned: np.ndarray) -> np.ndarray:
        rows = self._group.trade_rows(owned, self._from_holders, self._to_owners)
        held = np.empty_like(rows)
        held[self._by_owner] = rows
        return held

    def from_tree_order(self, values: np.ndarray) -> np.ndarray:
        """`to_holders` for one vector on the rank's tree positions."""
        owned = np.empty((len(values), 1), values.dtype)
        owned[self.order, 0] = values
        return self.to_holders(owned)[:, 0]
