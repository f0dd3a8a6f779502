"""hmatrix as NGSolve's direct solver, and as the preconditioner of its CG."""

import ngsolve as ng

import hmatrix as hm

hm.adapters.register_ngsolve()

space = ng.H1(ng.Mesh(ng.unit_square.GenerateMesh(maxh=0.05)), order=3, dirichlet="left|bottom")
u, v = space.TnT()
a = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True)
preconditioner = ng.Preconditioner(a, "hmatrix", method="cholesky", tol=1e-3)
a.Assemble()
f = ng.LinearForm(v * ng.dx).Assemble()

solvers = {
    "direct": a.mat.Inverse(space.FreeDofs(), inverse="hmatrix"),
    "cg": ng.solvers.CGSolver(a.mat, preconditioner, tol=1e-12, maxiter=10),
}
solution = ng.GridFunction(space)
for name, solver in solvers.items():
    solution.vec.data = solver * f.vec
    residual = ng.Projector(space.FreeDofs(), True) * (f.vec - a.mat * solution.vec)
    print(f"{name}: residual {ng.Norm(residual.Evaluate()) / ng.Norm(f.vec):.1e}")
