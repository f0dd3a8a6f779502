"""What a `Factorization` needs from the triangular factors behind it."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from hmatrix._native.workers import Progress
from hmatrix._persistence import State

KINDS: dict[str, type["Factors"]] = {}


class Factors(ABC):
    """Immutable factors of a square matrix. ``class X(Factors, kind="x")`` names them in files.

    Vectors come and go in the user's numbering, as (N, k) arrays of the matrix's dtype with any
    strides and N, k > 0. They are not modified. BLAS is held at one thread during these calls.
    """

    kind: ClassVar[str]
    #: What was factored: a canonical CSR array, or an operator with ``@``, ``.T`` and ``nbytes``.
    matrix: Any
    tol: float
    #: Whether the factors are L Lᴴ.
    cholesky: bool

    def __init_subclass__(cls, kind: str) -> None:
        cls.kind = kind
        KINDS[kind] = cls

    @property
    def definite(self) -> bool:
        """Whether the factors are Hermitian with eigenvalues of one sign, as CG needs."""
        return self.cholesky

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory held, without the matrix."""

    @abstractmethod
    def solve(self, b: np.ndarray, transposed: bool, threads: int) -> np.ndarray:
        """A⁻¹ b, or A⁻ᵀ b without conjugation."""

    @abstractmethod
    def multiply_factor(self, x: np.ndarray, adjoint: bool, threads: int) -> np.ndarray:
        """L x or Lᴴ x. Only asked of a Cholesky factorization."""

    @abstractmethod
    def slogdet(self) -> tuple[complex, float]:
        """The determinant's sign and the logarithm of its size."""

    @abstractmethod
    def refactor(self, A: Any, threads: int | None, progress: Progress) -> Self:
        """Check the user's A and factor it with the same settings."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """All that `from_state` needs, the matrix included."""

    @classmethod
    @abstractmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild the factors, checking all that native code will rely on."""
