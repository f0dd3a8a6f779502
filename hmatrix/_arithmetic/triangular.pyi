import numpy as np

from hmatrix._arithmetic.tree import BlockTree

def solve_factored(
    factors: BlockTree, swaps: np.ndarray | None, adjoint: bool, vectors: np.ndarray
) -> None: ...
def multiply_vectors(
    tree: BlockTree, adjoint: bool, vectors: np.ndarray, result: np.ndarray
) -> None: ...
