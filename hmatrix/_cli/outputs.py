"""The files that the commands write."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

import hmatrix as hm
from hmatrix._cli.inputs import MESH_SUFFIXES
from hmatrix._persistence.atomic import check_writable, replacing

if TYPE_CHECKING:
    from hmatrix.fem import LagrangeSpace

FIELD_SUFFIXES = {".vtu", ".vtk"}
#: Names that promise a format which text would not be.
UNWRITTEN_SUFFIXES = {".gz", ".bz2", ".xz", ".zip", ".h5", ".hdf5", ".hmx", ".xls", ".xlsx", ".png"}
UNWRITTEN_SUFFIXES |= MESH_SUFFIXES - FIELD_SUFFIXES


def check_destination(out: str | None, *inputs: str | None) -> None:
    """Find out now, not after the computation, that ``out`` cannot or must not be written."""
    if out is None:
        return
    if not out:
        raise ValueError("--out is empty: give a file name")
    for source in inputs:
        if source and os.path.isfile(out) and os.path.samefile(out, source):
            raise ValueError(f"--out would overwrite the input {source}: choose another name")
    try:
        check_writable(out)
    except OSError as error:
        raise OSError(f"cannot write {out}: {error.strerror}") from None


def check_solution_format(out: str | None, from_mesh: bool) -> None:
    suffix = Path(out or "").suffix.lower()
    if suffix in FIELD_SUFFIXES and not from_mesh:
        raise ValueError(f"only a mesh's solution can be written as {suffix}: use .npy or .txt")
    if suffix in UNWRITTEN_SUFFIXES:
        raise ValueError(
            f"a solution cannot be written as {suffix}: "
            f"use .npy, .npz, .mat, .mtx, .csv{', .vtu' * from_mesh} or .txt"
        )


def write_solution(out: str, x: np.ndarray, space: "LagrangeSpace | None") -> None:
    suffix = Path(out).suffix.lower()
    if space is not None and suffix in FIELD_SUFFIXES:
        hm.fem.write_solution(out, space, x)
    else:
        with replacing(out) as file:
            _write_array(file, x, suffix)


def _write_array(file: BinaryIO, x: np.ndarray, suffix: str) -> None:
    import scipy.io

    columns = x[:, None] if x.ndim == 1 else x
    match suffix:
        case ".npy":
            np.save(file, x)
        case ".npz":
            np.savez(file, x=x)
        case ".mat":
            scipy.io.savemat(file, {"x": columns})
        case ".mtx" | ".mm":
            scipy.io.mmwrite(file, columns, precision=17, symmetry="general")
        case _:
            number = "%.16e%+.16ej" if x.dtype.kind == "c" else "%.16e"
            row = ("," if suffix == ".csv" else " ").join([number] * columns.shape[1])
            np.savetxt(file, np.ascontiguousarray(columns).view(float), row)
