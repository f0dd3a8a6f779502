"""The factors of an `HMatrix`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from hmatrix._arithmetic import elimination
from hmatrix._arithmetic.factors import CholeskyFactor, LuFactors
from hmatrix._native.workers import Progress, Workers
from hmatrix._operators.hmatrix import HMatrix
from hmatrix._persistence import State
from hmatrix._solvers.factors import Factors

VECTORS_PER_TASK = 32


@dataclass(eq=False)
class HierarchicalFactors(Factors, kind="hierarchical"):
    matrix: HMatrix
    tol: float
    cholesky: bool
    triangles: Any  # a CholeskyFactor or LuFactors

    @classmethod
    def compute(
        cls, H: HMatrix, tol: float, cholesky: bool, threads: int | None, progress: Progress
    ) -> Self:
        with Workers(H._threads_or(threads), progress) as workers:
            square = elimination.Square(H._storage, workers)
            if cholesky:
                return cls(
                    H, tol, True, elimination.cholesky(square, H.diagonal(), tol, H._accuracy)
                )
            return cls(H, tol, False, elimination.lu(square, tol))

    @property
    def nbytes(self) -> int:
        return self.triangles.nbytes

    def solve(self, b: np.ndarray, transposed: bool, threads: int) -> np.ndarray:
        if transposed:
            return self._map(lambda x: self.triangles.solve(x.conj(), True).conj(), b, threads)
        return self._map(self.triangles.solve, b, threads)

    def multiply_factor(self, x: np.ndarray, adjoint: bool, threads: int) -> np.ndarray:
        return self._map(lambda part: self.triangles.multiply(part, adjoint), x, threads)

    def slogdet(self) -> tuple[complex, float]:
        return self.triangles.slogdet()

    def refactor(self, A: Any, threads: int | None, progress: Progress) -> Self:
        if sp.issparse(A):
            A = HMatrix.from_sparse(A, self.matrix.partition, threads=threads)
        if not isinstance(A, HMatrix):
            raise TypeError(f"A must be an HMatrix or a sparse matrix, not {type(A).__name__}")
        if A.shape != self.matrix.shape:
            raise ValueError(f"A has shape {A.shape}, but these factors {self.matrix.shape}")
        return self.compute(A, self.tol, self.cholesky, threads, progress)

    def state(self) -> dict[str, Any]:
        return {
            "matrix": self.matrix._state(),
            "tol": self.tol,
            "cholesky": self.cholesky,
            "triangles": self.triangles.state(),
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        matrix, cholesky = (
            HMatrix._from_state(state.child("matrix")),
            state.scalar("cholesky", bool),
        )
        partition = elimination.partition_for_factors(matrix.partition)
        form = CholeskyFactor if cholesky else LuFactors
        triangles = form.from_state(state.child("triangles"), partition, matrix.dtype)
        return cls(matrix, state.scalar("tol", float), cholesky, triangles)

    def _map(
        self, operator: Callable[[np.ndarray], np.ndarray], vectors: np.ndarray, threads: int
    ) -> np.ndarray:
        """Apply an operator on tree order to groups of vectors that do not depend on `threads`."""
        order = self.matrix.partition.rows.order
        result = np.empty(vectors.shape, self.matrix.dtype)

        def apply(first: int) -> None:
            group = slice(first, first + VECTORS_PER_TASK)
            result[order, group] = operator(vectors[order, group])

        if vectors.shape[1] <= VECTORS_PER_TASK:
            apply(0)
        else:
            with Workers(threads) as workers:
                workers.map(apply, range(0, vectors.shape[1], VECTORS_PER_TASK))
        return result
