"""Refuses early an inverse that cannot fit, from the sizes of the rims."""

import numpy as np

from hmatrix._inverse.share import Share
from hmatrix._inverse.system import System
from hmatrix._trees import BlockPartition


def check_memory(
    system: System, share: Share, partition: BlockPartition, result: float, limit: float
) -> None:
    """``result`` is the expected size of what is kept, in bytes."""
    needed = build_bytes(system, share, partition) + result
    if needed > limit:
        raise MemoryError(
            f"this inverse needs about {_size(needed)} to build (rims of up to "
            f"{share.rims.max():,} unknowns), but the limit is {_size(limit)}: use hmatrix.lu or "
            "hmatrix.cholesky, which need far less in 3D, or raise max_memory"
        )


def build_bytes(system: System, share: Share, partition: BlockPartition) -> float:
    """The elimination, the weights, two levels of rim blocks, and the scratch of the threads."""
    own, sides = np.concatenate(share.levels), 1 if system.symmetry else 2
    rims, fronts = share.rims[own].astype(float), share.fronts[own].astype(float)
    inner = fronts - rims
    entries = inner @ (inner + sides * rims) + sides * (rims @ rims) / 2
    blocks = share.rims[partition.row].astype(float) * share.rims[partition.col]
    blocks *= np.isin(partition.row, own) * ((partition.row <= partition.col) | (sides == 2))
    entries += 2 * np.add.reduceat(blocks, partition.level_start[:-1]).max()
    entries += 3 * (np.sort(fronts)[-share.workers.count :] ** 2).sum()
    return entries * system.matrix.dtype.itemsize


def nested_entries(system: System, share: Share) -> float:
    """The entries of an H² form on a weak partition, if no basis is truncated."""
    own, sides = np.concatenate(share.levels), 1 if system.symmetry else 2
    rims, fronts = share.rims[own].astype(float), share.fronts[own].astype(float)
    leaves = system.tree.children[own, 0] < 0
    return sides * (rims @ (fronts - rims / 2)) + fronts[leaves] @ fronts[leaves]


def plain_entries(system: System, share: Share, partition: BlockPartition, rank: float) -> float:
    """The entries of an H form whose admissible blocks have at most that rank."""
    leaves = np.flatnonzero(partition.first_child < 0)
    t, s = partition.row[leaves], partition.col[leaves]
    size = (system.tree.stop - system.tree.start).astype(float)
    ranks = np.minimum(share.rims[t], share.rims[s])
    ranks = np.where(partition.admissible[leaves], np.minimum(ranks, rank), ranks)
    entries = np.minimum(ranks * (size[t] + size[s]), size[t] * size[s]).sum()
    return entries / (2 if system.symmetry else 1)


def _size(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"
