"""Factorizations, and the solvers built on them."""

from hmatrix._solvers.factorization import Factorization

__all__ = ["Factorization"]
