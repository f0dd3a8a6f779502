import numpy as np

from hmatrix._construct.blocks import Leaves
from hmatrix._native.packed import Packer

class Source:
    def __init__(
        self, function: object, capsule: object, dtype: np.dtype, cancelled: np.ndarray
    ) -> None: ...

def pack_entries(
    source: Source, leaves: Leaves, tol: float, largest_scan: float, nodes: np.ndarray
) -> Packer: ...
