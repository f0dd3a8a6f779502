"""Compressed inverses and factorizations of finite element matrices."""

from hmatrix._errors import (
    AccuracyWarning,
    ConvergenceError,
    NotPositiveDefiniteError,
    SingularMatrixError,
)
from hmatrix._persistence import load
from hmatrix._trees import BlockPartition, ClusterTree

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "BlockPartition",
    "ClusterTree",
    "ConvergenceError",
    "NotPositiveDefiniteError",
    "SingularMatrixError",
    "load",
]
