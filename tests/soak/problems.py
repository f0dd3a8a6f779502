"""Random finite element problems, assembled by scikit-fem. A seed fixes all of one."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.helpers import dot, grad

ELEMENTS = {
    1: (skfem.ElementLineP1, skfem.ElementLineP2),
    2: (skfem.ElementTriP1, skfem.ElementTriP2),
    3: (skfem.ElementTetP1, skfem.ElementTetP2),
}
MESHES = {1: skfem.MeshLine1, 2: skfem.MeshTri, 3: skfem.MeshTet}
EQUATIONS = {"diffusion": 0.4, "convection": 0.3, "waves": 0.1, "damped": 0.1, "magnetic": 0.1}


@dataclass
class Problem:
    A: sp.csr_array
    coords: np.ndarray | None
    definite: bool
    traits: list[str]

    def __str__(self):
        return f"N = {self.A.shape[0]}, " + ", ".join(self.traits)


def random_problem(seed):
    rng, traits = np.random.default_rng(seed), []
    basis = _basis(rng, traits)
    A, definite = _assemble(basis, rng, traits)
    problem = Problem(A, basis.doflocs.T, definite, traits)
    _fix_boundary(problem, basis.get_dofs().all(), rng)
    _rescale(problem, rng)
    _renumber(problem, rng)
    if rng.random() < 0.3:
        problem.coords = None
        traits.append("no coordinates")
    return problem


def _basis(rng, traits):
    dim, degree = rng.choice([1, 2, 3], p=[0.05, 0.6, 0.35]), rng.choice([1, 2], p=[0.75, 0.25])
    size = 2500 if dim == 3 and rng.random() < 0.08 else 10 ** rng.uniform(1.9, 3)
    cells = max(round((size ** (1 / dim) - 1) / degree), 2)
    grading = rng.choice([1, rng.uniform(1, 4)])
    mesh = MESHES[dim].init_tensor(*[np.linspace(0, 1, cells + 1)] * dim)
    points = mesh.p * abs(mesh.p).max(axis=0) ** (grading - 1) if dim == 2 else mesh.p**grading
    traits.append(f"P{degree} in {dim}D, grading {grading:.1f}")
    return skfem.Basis(MESHES[dim](points, mesh.t), ELEMENTS[dim][degree - 1]())


def _assemble(basis, rng, traits):
    """The matrix, and whether it is Hermitian positive definite once the boundary is fixed."""
    centres = np.asarray(basis.global_coordinates()).mean(axis=2)
    dim, jump = len(centres), rng.choice([0, rng.uniform(0, 8)])
    sites = rng.random((rng.integers(2, 12), dim, 1))
    material = np.linalg.norm(centres - sites, axis=1).argmin(axis=0)
    a = 10 ** (jump * rng.integers(0, 2, len(sites)))[material, None]
    wind, swirl = rng.standard_normal((dim, 1, 1)), rng.standard_normal((dim, dim))

    def assemble(form):
        return sp.csr_array(skfem.BilinearForm(form).assemble(basis))

    def transport():
        return assemble(lambda u, v, w: dot(wind + np.tensordot(swirl, w.x, 1), grad(u)) * v)

    A = assemble(lambda u, v, _: a * dot(grad(u), grad(v)))
    equation = rng.choice(list(EQUATIONS), p=list(EQUATIONS.values()))
    strength = 10 ** rng.uniform(0, 3.5)
    traits.append(f"jump {10**jump:.0e}, {equation} {strength:.0e}")
    if equation == "convection":
        A = A + strength * transport()
    elif equation in ("waves", "damped"):
        damping = 1 + 0.1j if equation == "damped" else 1
        A = A - strength * damping * assemble(lambda u, v, _: u * v)
    elif equation == "magnetic":  # a phase on each edge keeps the matrix Hermitian
        upper = sp.triu(A, 1, format="csr")
        upper.data = upper.data * np.exp(1j * strength / 1e4 * rng.standard_normal(upper.nnz))
        A = upper + upper.conj().T + sp.diags_array(A.diagonal())
    return sp.csr_array(A), equation == "diffusion"


def _fix_boundary(problem, boundary, rng):
    fixed = np.isin(np.arange(problem.A.shape[0]), boundary)
    method = rng.choice(["eliminated", "unit rows", "penalty"], p=[0.6, 0.2, 0.2])
    problem.traits.append(f"boundary by {method}")
    ones = sp.diags_array(fixed.astype(float))
    if method == "eliminated":
        problem.A, problem.coords = problem.A[~fixed][:, ~fixed], problem.coords[~fixed]
    elif method == "penalty":
        problem.A = sp.csr_array(problem.A + 1e30 * ones)
    else:
        problem.A = sp.csr_array(sp.diags_array((~fixed).astype(float)) @ problem.A + ones)
        problem.definite = False


def _rescale(problem, rng):
    kind = rng.choice(
        ["none", "uniform", "symmetric", "rows", "both"], p=[0.4, 0.1, 0.2, 0.15, 0.15]
    )
    if kind == "none":
        return
    decades = rng.uniform(1, 6)
    rows, cols = 10 ** rng.uniform(-decades, decades, (2, problem.A.shape[0]))
    if kind == "uniform":
        rows = cols = np.full_like(rows, rows[0] ** 6)
    cols = {"symmetric": rows, "rows": np.ones_like(rows)}.get(kind, cols)
    problem.A = sp.csr_array(sp.diags_array(rows) @ problem.A @ sp.diags_array(cols))
    problem.definite &= kind in ("uniform", "symmetric")
    problem.traits.append(f"{kind} scaling {10**decades:.0e}")


def _renumber(problem, rng):
    kind = rng.choice(["none", "unknowns", "equations"], p=[0.45, 0.45, 0.1])
    if kind == "none":
        return
    order = rng.permutation(problem.A.shape[0])
    problem.A = problem.A[order]
    if kind == "unknowns":
        problem.A, problem.coords = problem.A[:, order], problem.coords[order]
    problem.definite &= kind == "unknowns"
    problem.traits.append(f"{kind} shuffled")
