"""The compressed inverse across MPI ranks. All functions and methods here are collective."""

from hmatrix.mpi._inversion import inverse
from hmatrix.mpi._matrix import DistributedMatrix, load

__all__ = ["DistributedMatrix", "inverse", "load"]
