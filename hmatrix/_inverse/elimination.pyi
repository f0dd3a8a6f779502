import numpy as np

from hmatrix._inverse.system import System

SINGULAR: str

class Elimination:
    system: System
    rims: np.ndarray
    sides: int
    def __init__(self, system: System) -> None: ...
    def eliminate(self, jobs: np.ndarray) -> None: ...
    def rescale(self, factors: np.ndarray, clusters: np.ndarray) -> None: ...
