from enum import IntEnum

import numpy as np

from hmatrix._solvers.penalties import Penalties
from hmatrix._solvers.pivoting import Method
from hmatrix._solvers.problem import Layout

class Operation(IntEnum):
    SOLVE = 0
    SOLVE_TRANSPOSED = 1
    TIMES_FACTOR = 2
    TIMES_ADJOINT_FACTOR = 3

class Sweeps:
    shelves: list[np.ndarray]
    nbytes: int
    def __init__(
        self,
        shelves: list[np.ndarray],
        layout: Layout,
        row_scale: np.ndarray,
        col_scale: np.ndarray,
        method: Method,
        dtype: np.dtype,
        penalties: Penalties | None,
    ) -> None: ...
    def __call__(self, operation: Operation, source: np.ndarray, threads: int) -> np.ndarray: ...
