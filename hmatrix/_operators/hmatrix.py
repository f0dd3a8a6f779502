"""The public H-matrix."""

from hmatrix._formats.blocks import BlockStorage
from hmatrix._operators.base import CompressedMatrix


class HMatrix(CompressedMatrix[BlockStorage], kind="HMatrix"):
    """A matrix whose admissible blocks each have low-rank factors of their own.

    It is a SciPy `LinearOperator`, and all its indices are the user's.
    """

    _form = BlockStorage
