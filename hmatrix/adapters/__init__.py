"""hmatrix as a solver or preconditioner of SciPy, scikit-fem, NGSolve and PETSc.

Importing this module loads none of the last three.
"""

from hmatrix.adapters._ngsolve import register_ngsolve
from hmatrix.adapters._petsc import PetscPC
from hmatrix.adapters._scipy import shift_invert
from hmatrix.adapters._skfem import skfem_solver

__all__ = ["PetscPC", "register_ngsolve", "shift_invert", "skfem_solver"]
