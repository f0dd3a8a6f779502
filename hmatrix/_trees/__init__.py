"""Cluster trees, admissibility and block partitions."""

from hmatrix._trees.cluster import ClusterTree
from hmatrix._trees.partition import BlockPartition

__all__ = ["BlockPartition", "ClusterTree"]
