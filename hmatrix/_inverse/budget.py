"""Refuses early an inverse that cannot fit, from the sizes of the rims."""

import numpy as np

from hmatrix._inverse.levels import BANDS
from hmatrix._inverse.share import Share
from hmatrix._trees import BlockPartition


def check_memory(
    share: Share, partition: BlockPartition, result: float, banded: bool, limit: float
) -> None:
    """``result`` is the expected size of what is kept, in entries of full width."""
    entries = _build_entries(share, partition, 5 / BANDS if banded else 2) + result
    needed = entries * share.system.matrix.dtype.itemsize
    if needed > limit:
        raise MemoryError(
            f"this inverse needs about {_size(needed)} to build (rims of up to "
            f"{share.system.rims.max():,} unknowns), but the limit is {_size(limit)}: use "
            "hmatrix.lu or hmatrix.cholesky, which need far less in 3D, or raise max_memory"
        )


def nested_entries(share: Share) -> float:
    """The entries of an H² form on a weak partition, if no basis is truncated."""
    rims, fronts = _own_sizes(share)
    leaves = share.system.tree.children[share.own, 0] < 0
    return share.system.sides * (rims @ (fronts - rims / 2)) + fronts[leaves] @ fronts[leaves]


def plain_entries(share: Share, partition: BlockPartition, rank: float) -> float:
    """The entries of an H form whose admissible blocks have at most that rank."""
    system, leaves = share.system, np.flatnonzero(partition.first_child < 0)
    t, s = partition.row[leaves], partition.col[leaves]
    size = (system.tree.stop - system.tree.start).astype(float)
    ranks = np.minimum(system.rims[t], system.rims[s])
    ranks = np.where(partition.admissible[leaves], np.minimum(ranks, float(rank)), ranks)
    return np.minimum(ranks * (size[t] + size[s]), size[t] * size[s]).sum() * system.sides / 2


def _build_entries(share: Share, partition: BlockPartition, levels: float) -> float:
    """The elimination, the weights, some levels of rim blocks, and the scratch of the threads."""
    system, (rims, fronts) = share.system, _own_sizes(share)
    inner = fronts - rims
    entries = inner @ (inner + system.sides * rims) + system.sides * (rims @ rims) / 2
    blocks = system.rims[partition.row].astype(float) * system.rims[partition.col]
    blocks *= share.tended[partition.row] & ((partition.row <= partition.col) | (system.sides == 2))
    entries += levels * np.add.reduceat(blocks, partition.level_start[:-1]).max()
    return entries + 3 * (np.sort(fronts)[-share.workers.count :] ** 2).sum()


def _own_sizes(share: Share) -> tuple[np.ndarray, np.ndarray]:
    return share.system.rims[share.own].astype(float), share.system.fronts[share.own].astype(float)


def _size(size: float) -> str:
    if size < 1e6:
        return f"{size:,.0f} bytes"
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"
