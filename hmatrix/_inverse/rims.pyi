import numpy as np

from hmatrix._inverse.system import System

def count_rims(system: System) -> np.ndarray: ...
