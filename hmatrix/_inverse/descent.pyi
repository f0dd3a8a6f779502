from typing import Any

import numpy as np

from hmatrix._inverse.elimination import Elimination
from hmatrix._trees import BlockPartition

class Level:
    def __init__(
        self, elimination: Elimination, partition: BlockPartition, nodes: np.ndarray
    ) -> None: ...
    def fill(self, above: Level | None, parents: np.ndarray) -> None: ...
    def export(self, cluster: int) -> Any: ...
    def adopt(self, cluster: int, exported: Any) -> None: ...
