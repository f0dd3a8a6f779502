import numpy as np

from hmatrix._inverse.descent import Level
from hmatrix._inverse.weights import Weights

class Skeletons:
    sides: int
    def __init__(self, weights: Weights, sides: int, threshold: float) -> None: ...
    def choose(
        self, level: Level, uses: np.ndarray, use_jobs: np.ndarray, jobs: np.ndarray
    ) -> None: ...
    def release(self, clusters: np.ndarray) -> None: ...
