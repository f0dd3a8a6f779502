import numpy as np

from hmatrix._inverse.elimination import Elimination
from hmatrix._trees import BlockPartition

class Level:
    nodes: np.ndarray
    def __init__(
        self, elimination: Elimination, partition: BlockPartition, nodes: np.ndarray, mirrored: bool
    ) -> None: ...
    def fill(self, above: Level, parents: np.ndarray) -> None: ...
