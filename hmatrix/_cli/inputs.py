"""From the files on the command line to a linear system."""

import os
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array

import hmatrix as hm
from hmatrix._persistence.container import MAGIC
from hmatrix.io._variables import KEYWORD

if TYPE_CHECKING:
    from hmatrix.fem import LagrangeSpace

Contents = TypeVar("Contents")

#: meshio goes by the extension too. Those that matrices also use, like .dat, are left out.
MESH_SUFFIXES = {".msh", ".mesh", ".meshb", ".vtk", ".vtu", ".xdmf", ".xmf", ".inp", ".med", ".exo"}
MESH_SUFFIXES |= {".e", ".bdf", ".nas", ".su2", ".vol", ".ugrid", ".node", ".ele", ".off", ".obj"}
MESH_SUFFIXES |= {".ply", ".stl", ".xml"}


class Problem(NamedTuple):
    matrix: csr_array
    coords: np.ndarray | None
    space: "LagrangeSpace | None" = None


def is_mesh(path: str, degree: int | None = None) -> bool:
    """Whether ``path`` stands for a mesh: by its extension, or as no matrix despite a degree."""
    if Path(path).suffix.lower() in MESH_SUFFIXES:
        return True
    if degree is None:
        return False
    try:
        hm.io.read_matrix(path)
    except ValueError as error:
        if KEYWORD not in str(error):
            return True
    raise ValueError(f"--degree is for meshes, and {path} holds a matrix")


def is_saved_object(path: str) -> bool:
    """By the signature, or by the extension so that a damaged one is reported as such."""
    if not os.path.isfile(path):  # a look into a pipe would use up its start
        return False
    with open(path, "rb") as file:
        start = file.read(len(MAGIC))
    return bool(start) and MAGIC.startswith(start) or path.lower().endswith(".hmx")


def read_problem(options: Namespace, from_mesh: bool) -> Problem:
    if from_mesh:
        for name in "coords", "coords_variable", "variable":
            if getattr(options, name) is not None:
                option = name.replace("_", "-")
                raise ValueError(f"--{option} is for matrices, and {options.file} is a mesh")
        space = hm.fem.LagrangeSpace(hm.fem.read_mesh(options.file), options.degree or 1)
        if not space.size:
            raise ValueError(
                f"all nodes of {options.file} lie on the boundary: refine it or raise --degree"
            )
        return Problem(space.stiffness(), space.coords, space)
    matrix = read_matrix(options)
    coords = _read_companion(hm.io.read_coords, options, "coords")
    return Problem(matrix, coords)


def read_matrix(options: Namespace) -> csr_array:
    return _read(hm.io.read_matrix, options.file, options.variable, "--variable")


def read_right_side(options: Namespace, problem: Problem) -> tuple[np.ndarray, str]:
    """The right-hand sides, and where they come from."""
    size = problem.matrix.shape[0]
    b = _read_companion(hm.io.read_vectors, options, "rhs")
    if b is None:
        if problem.space is None:
            return np.ones(size), "all ones (no --rhs)"
        return problem.space.load(1), "the load of f = 1 (no --rhs)"
    source = options.file if options.rhs is None else options.rhs
    if len(b) != size:
        raise ValueError(f"{source} has {len(b):,} rows, but the system has {size:,} unknowns")
    return b, f"{b.shape[1]} columns of {source}" if b.ndim == 2 else source


def _read_companion(
    reader: Callable[[str, str | None], np.ndarray], options: Namespace, name: str
) -> np.ndarray | None:
    """Read --NAME. On its own, --NAME-variable refers to the matrix's file."""
    path, variable = getattr(options, name), getattr(options, f"{name}_variable")
    if path is None and variable is None:
        return None
    return _read(reader, options.file if path is None else path, variable, f"--{name}-variable")


def _read(
    reader: Callable[[str, str | None], Contents], path: str, variable: str | None, option: str
) -> Contents:
    try:
        return reader(path, variable)
    except ValueError as error:
        raise ValueError(str(error).replace(KEYWORD, f"{option} NAME")) from None
