"""A clamped beam under its own weight, assembled by scikit-fem."""

import numpy as np
import skfem
from skfem.models.elasticity import lame_parameters, linear_elasticity

import hmatrix as hm

mesh = skfem.MeshTet.init_tensor(np.linspace(0, 4, 17), np.linspace(0, 1, 5), np.linspace(0, 1, 5))
basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP1()))
A = linear_elasticity(*lame_parameters(1e3, 0.3)).assemble(basis)
b = skfem.LinearForm(lambda v, _: -v[2]).assemble(basis)
clamped = basis.get_dofs(lambda x: x[0] == 0)

u = skfem.solve(*skfem.condense(A, b, D=clamped), solver=hm.adapters.skfem_solver(basis))

free = basis.complement_dofs(clamped)
print(f"largest deflection {abs(u).max():.4f}")
print(f"residual {np.linalg.norm((b - A @ u)[free]) / np.linalg.norm(b):.1e}")
