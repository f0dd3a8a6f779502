import numpy as np

from hmatrix._inverse.elimination import Elimination

class Substitution:
    def __init__(self, elimination: Elimination, clusters: np.ndarray, upward: bool) -> None: ...
    def __call__(self, b: np.ndarray, x: np.ndarray, starred: bool, threads: int) -> None: ...
