import numpy as np

class Source:
    def __init__(
        self, function: object, capsule: object, dtype: np.dtype, cancelled: np.ndarray
    ) -> None: ...
    def principal_submatrix(self, indices: np.ndarray) -> np.ndarray: ...
