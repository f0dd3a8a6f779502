"""The package's exceptions and its warning."""

import numpy as np


class SingularMatrixError(np.linalg.LinAlgError):
    """The matrix has no inverse, to working precision."""


class NotPositiveDefiniteError(np.linalg.LinAlgError):
    """A Cholesky factorization met a matrix that is not positive definite."""


class ConvergenceError(np.linalg.LinAlgError):
    """An iteration stopped short of ``rtol``.

    Attributes
    ----------
    x
        The best iterate.
    residual
        Its relative residual ‖b − Ax‖ / ‖b‖, the largest over the right-hand sides.
    """

    def __init__(self, message: str, x: np.ndarray | None = None, residual: float = np.inf) -> None:
        super().__init__(message)
        self.x = x
        self.residual = residual
        if x is not None:
            self.add_note("The best iterate is this error's attribute x.")


class AccuracyWarning(UserWarning):
    """A result is less accurate than ``tol`` asked for."""
