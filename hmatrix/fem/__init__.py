"""Simplex meshes and Lagrange elements for −div(a1 ∇u) + a2·∇u + a3 u = f with u = 0 outside."""

from hmatrix.fem._domains import cube, fichera, interval, lshape, square
from hmatrix.fem._files import read_mesh, write_solution
from hmatrix.fem._mesh import Mesh
from hmatrix.fem._piecewise import PiecewisePolynomial
from hmatrix.fem._space import LagrangeSpace

__all__ = [
    "LagrangeSpace",
    "Mesh",
    "PiecewisePolynomial",
    "cube",
    "fichera",
    "interval",
    "lshape",
    "read_mesh",
    "square",
    "write_solution",
]
