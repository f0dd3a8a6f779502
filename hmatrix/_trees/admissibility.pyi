import numpy as np

from hmatrix._trees.cluster import ClusterTree

CONDITIONS: dict[str, int]

class Admissibility:
    def __init__(
        self, rows: ClusterTree, cols: ClusterTree, condition: str, eta: float
    ) -> None: ...
    def __call__(self, row: np.ndarray, col: np.ndarray) -> np.ndarray: ...
