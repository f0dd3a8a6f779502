"""Compressed inverses and factorizations of finite element matrices."""

from hmatrix._errors import (
    AccuracyWarning,
    ConvergenceError,
    NotPositiveDefiniteError,
    SingularMatrixError,
)
from hmatrix._persistence import load

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "NotPositiveDefiniteError",
    "SingularMatrixError",
    "load",
]
