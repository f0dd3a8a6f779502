"""The public H²-matrix."""

from hmatrix._formats.nested import NestedStorage
from hmatrix._operators.base import CompressedMatrix


class H2Matrix(CompressedMatrix[NestedStorage], kind="H2Matrix"):
    """A matrix whose blocks share nested bases: smaller than an `HMatrix` and faster to apply.

    It is a SciPy `LinearOperator`, and all its indices are the user's. For arithmetic, convert
    it with `to_hmatrix`.
    """

    _form = NestedStorage
