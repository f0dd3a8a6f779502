"""Factorizations, and the solvers built on them."""

from hmatrix._solvers.drivers import cholesky, lu, solve
from hmatrix._solvers.factorization import Factorization

__all__ = ["Factorization", "cholesky", "lu", "solve"]
