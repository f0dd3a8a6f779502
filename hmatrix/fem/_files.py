"""Meshes from files and solutions to files, through meshio."""

import io
import logging
import os
import re
import shutil
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmatrix._checks import as_vectors
from hmatrix._optional import require
from hmatrix._persistence.atomic import FilePath, replacing
from hmatrix.fem._mesh import Mesh
from hmatrix.fem._space import LagrangeSpace

_SIMPLEX_TYPES = {1: "line", 2: "triangle", 3: "tetra"}
_SOLUTION_SUFFIXES = (".vtu", ".vtk")
_redirecting = threading.Lock()


def read_mesh(path: FilePath) -> Mesh:
    """Read a simplex mesh in any format that meshio knows by the file's extension.

    The cells of the highest dimension make the mesh. Boundary cells, tags and fields are ignored,
    a constant z is dropped, and points keep the file's order. Of curved, higher-order simplices
    only the corners are used, with a warning.

    Raises
    ------
    ValueError
        If the file is damaged, holds other cells such as hexahedra, or is no conforming mesh.
    """
    meshio = require("meshio", "Reading a mesh")
    file = Path(os.fsdecode(path))
    try:
        content = _read(meshio, file)
        return Mesh(content.points, _simplices(content.cells))
    except (TypeError, ValueError) as error:
        raise ValueError(f"cannot read a mesh from {file}: {error}") from error


def write_solution(path: FilePath, space: LagrangeSpace, u: ArrayLike) -> None:
    """Write a solution as a .vtu or .vtk file, for ParaView and the like.

    Elements of higher degree are cut into linear ones, so that every nodal value is kept.

    Parameters
    ----------
    path
        The file. It is replaced whole or not at all.
    space
        The space that ``u`` belongs to.
    u
        Shape (N,), written as the point field ``u``, or (N, k), written as ``u0``, ``u1``, ...
        A complex field becomes two, such as ``u_real`` and ``u_imag``.
    """
    meshio = require("meshio", "Writing a solution")
    if not isinstance(space, LagrangeSpace):
        raise TypeError(f"space must be a fem.LagrangeSpace, not {type(space).__name__}")
    suffix = Path(os.fsdecode(path)).suffix.lower()
    if suffix not in _SOLUTION_SUFFIXES:
        raise ValueError(f"the name {os.fsdecode(path)} must end in .vtu or .vtk")
    points = np.pad(space._nodes, ((0, 0), (0, 3 - space.mesh.dim)))
    cells = {_SIMPLEX_TYPES[space.mesh.dim]: space._linear_cells()}
    content = meshio.Mesh(points, cells, point_data=dict(_point_fields(space, u)))
    with replacing(path) as file, tempfile.TemporaryDirectory() as folder, _silenced():
        draft = Path(folder, f"solution{suffix}")
        content.write(draft)
        with draft.open("rb") as written:
            shutil.copyfileobj(written, file)


def _point_fields(space: LagrangeSpace, u: ArrayLike) -> Iterator[tuple[str, np.ndarray]]:
    vectors = as_vectors(u, space.size, "u")
    for number, vector in enumerate(np.atleast_2d(vectors.T)):
        name, values = "u" if vectors.ndim == 1 else f"u{number}", space._node_values(vector)
        if np.iscomplexobj(values):
            yield from ((f"{name}_real", values.real.copy()), (f"{name}_imag", values.imag.copy()))
        else:
            yield name, values


def _read(meshio: ModuleType, file: Path) -> Any:
    """Call the format's own reader, since `meshio.read` prints and ends the process on failure."""
    with file.open("rb") as stream:
        head = stream.read(64)
    name = _format(meshio, file, head)
    try:
        with _silenced():
            return getattr(meshio, name.partition("-")[0]).read(str(file))
    except ImportError:
        raise
    except (Exception, SystemExit) as error:  # the readers fail in every way on a damaged file
        detail = f" ({type(error).__name__}: {error})" if str(error) else ""
        raise ValueError(f"it is damaged, or not in the {name} format{detail}") from error


def _format(meshio: ModuleType, file: Path, head: bytes) -> str:
    if not head:
        raise ValueError("it is empty")
    if file.suffix.lower() == ".msh":
        return "ansys" if head.lstrip().startswith(b"(") else "gmsh"
    for extension, names in meshio.extension_to_filetypes.items():
        if file.name.lower().endswith(extension):
            return names[0]
    raise ValueError("its extension names no mesh format, as .msh, .mesh, .vtu or .vtk would")


def _simplices(blocks: list[Any]) -> np.ndarray:
    blocks = [block for block in blocks if len(block) and block.dim]
    if not blocks:
        raise ValueError("it holds no elements")
    dim = max(block.dim for block in blocks)
    blocks = [block for block in blocks if block.dim == dim]
    others = {b.type for b in blocks if not re.fullmatch(rf"{_SIMPLEX_TYPES[dim]}\d*", b.type)}
    if others:
        raise ValueError(
            f"it has {' and '.join(sorted(others))} cells, but only simplices "
            "(lines, triangles, tetrahedra) are supported"
        )
    if any(block.type != _SIMPLEX_TYPES[dim] for block in blocks):
        warnings.warn("only the corners of the mesh's higher-order cells are used", stacklevel=3)
    cells = np.concatenate([block.data[:, : dim + 1] for block in blocks])
    # Gmsh repeats an element for each physical group that it is in.
    return cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]


@contextmanager
def _silenced() -> Iterator[None]:
    """meshio prints its remarks; they go to the log instead."""
    with _redirecting, redirect_stdout(io.StringIO()) as remarks, redirect_stderr(remarks):
        yield
    if remarks.getvalue():
        logging.getLogger("hmatrix").info("meshio: %s", remarks.getvalue().strip())
