"""The public readers: find the format, pick the array, and give it the promised form."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from scipy.sparse import csr_array

from hmatrix._persistence import container
from hmatrix._persistence.atomic import FilePath
from hmatrix.io import _harwell_boeing, _matlab, _matrix_market, _numpy, _sparse, _variables
from hmatrix.io._source import Text, read_bounded, unpacked
from hmatrix.io._table import Table
from hmatrix.io._variables import Variables

#: Formats that users try, and what to do instead.
REFUSED = {
    re.escape(container.MAGIC): "this is an object saved by hmatrix: open it with hmatrix.load",
    rb"MATLAB 7\.3|MATLAB.{118}(\x00\x02IM|\x02\x00MI)": (
        "MAT-files of version 7.3 (HDF5) are not supported: save it with save(..., '-v7')"
    ),
    rb"\x89HDF": "HDF5 files are not supported: read it with h5py, or save it as .npz",
    rb"\0\x12\x7b[\x50\x4e]": "PETSc's binary format is not supported: write Matrix Market",
    rb".{257}ustar[\0 ]": "this is a tar archive: unpack it first",
    rb"\xd0\xcf\x11\xe0": "this is a spreadsheet: export it as CSV",
    rb"\x80[\x02-\x05]": "this is a pickle, and pickles are never loaded: save it as .npz or .npy",
    rb"\$MeshFormat|# vtk |\s*MeshVersionFormatted|.{0,99}<VTKFile": (
        "this is a mesh: open it with hmatrix.fem.read_mesh"
    ),
}
#: Zeros take no room in a sparse file, but they do in a dense result.
MOST_IMPLIED_ZEROS = 100_000_000


def read_matrix(path: FilePath, variable: str | None = None) -> csr_array:
    """Read a matrix, in whichever format the file's content shows.

    Parameters
    ----------
    path
        Matrix Market, Harwell-Boeing, Rutherford-Boeing, a MAT-file up to version 7, .npz, .npy,
        or a text table that is square or has rows of (row, column, value). The file may be
        compressed with gzip, bzip2 or xz.
    variable
        The matrix's name, if a MAT-file or an .npz file holds several.

    Returns
    -------
    scipy.sparse.csr_array
        Of float64 or complex128, with both triangles, sorted indices and duplicates summed.

    Raises
    ------
    ValueError
        If the file is damaged, cut short or ambiguous. The message names the line and the cause.
    """
    with _errors_naming(path):
        found = _read(path, variable, _variables.likely_matrices)
        if isinstance(found, Text):
            is_cards = _harwell_boeing.matches(found)
            found = _harwell_boeing.read(found)[0] if is_cards else Table.read(found).matrix()
        if isinstance(found, np.ndarray):
            if found.ndim != 2:
                raise ValueError(f"an array of shape {found.shape} is not a matrix")
            _sparse.check_shape(found.shape, found.size)
            found = csr_array(_sparse.as_double(found))
        if not (finite := np.isfinite(found.data)).all():
            entry = finite.argmin()
            row = np.searchsorted(found.indptr, entry, side="right") - 1
            raise ValueError(f"the entry [{row}, {found.indices[entry]}] is {found.data[entry]}")
        return found


def read_coords(path: FilePath, variable: str | None = None) -> np.ndarray:
    """Read a table of points.

    Parameters
    ----------
    path
        A text table, a Matrix Market array, .npy, .npz or a MAT-file, perhaps compressed. Of a text
        table whose header names the columns x, y and z, only these are read.
    variable
        The table's name in a MAT-file or an .npz file. It is not needed if there is only one
        table, or one with a name like ``coords``, ``points`` or ``vertices``.

    Returns
    -------
    numpy.ndarray
        Of float64 and shape (N, d). A table of at most three rows and more than three columns is
        transposed. NaN is kept: it marks an unknown that has no position.

    Raises
    ------
    ValueError
        If the file is damaged, cut short or ambiguous. The message names the line and the cause.
    """
    with _errors_naming(path):
        found = _read(path, variable, _variables.likely_coords)
        if isinstance(found, Text):
            if _harwell_boeing.matches(found):
                raise ValueError("a Harwell-Boeing file holds a matrix, not coordinates")
            found = Table.read(found, of_points=True).points()
        if isinstance(found, csr_array) and min(found.shape) > 3:
            raise ValueError(f"it holds a sparse matrix of shape {found.shape}, not coordinates")
        points = _as_table(found)
        if points.dtype.kind == "c":
            raise ValueError("coordinates must be real, and these are complex")
        return np.ascontiguousarray(points.T) if 0 < len(points) <= 3 < points.shape[1] else points


def read_vectors(path: FilePath, variable: str | None = None) -> np.ndarray:
    """Read one right-hand side, or several as the columns of a table.

    Parameters
    ----------
    path
        A text table, Matrix Market, .npy, .npz, a MAT-file, or a Harwell-Boeing file that carries
        right-hand sides, perhaps compressed. Text spells complex numbers like ``1+2j``.
    variable
        The array's name in a MAT-file or an .npz file. It is not needed if there is only one
        beside the matrix, or one named ``b``, ``f`` or ``rhs``.

    Returns
    -------
    numpy.ndarray
        Of float64 or complex128. The shape is (N,) for a single column or row, else (N, k).

    Raises
    ------
    ValueError
        If the file is damaged, cut short or ambiguous. The message names the line and the cause.
    """
    with _errors_naming(path):
        found = _read(path, variable, _variables.likely_vectors)
        if isinstance(found, Text):
            found = _vectors_in(found)
        vectors = _as_table(found)
        if not (finite := np.isfinite(vectors)).all():
            row, column = np.argwhere(~finite)[0]
            raise ValueError(f"the entry [{row}, {column}] is {vectors[row, column]}")
        return vectors.ravel() if 1 in vectors.shape else vectors


def _read(
    path: FilePath, variable: str | None, likely: Callable[[Variables], list[str]]
) -> np.ndarray | csr_array | Text:
    """The array that a file holds, or its text if the meaning depends on what is wanted."""
    if not isinstance(variable, str | None):
        raise TypeError(f"variable must be a name or None, not {variable!r}")
    with open(path, "rb") as file:
        found = _parse(unpacked(read_bounded(file.read)))
    if isinstance(found, dict):
        return _variables.choose(found, variable, likely)
    if variable is not None:
        raise ValueError(f"this format has no named variables, so {variable!r} cannot be picked")
    return found


def _parse(data: bytes) -> np.ndarray | csr_array | Variables | Text:
    if not data:
        raise ValueError("the file is empty")
    if data.startswith(_numpy.NPY_MAGIC):
        return _numpy.read_npy(data)
    if data.startswith(_numpy.ZIP_MAGIC):
        return _numpy.read_npz(data)
    for signature, advice in REFUSED.items():
        if re.match(signature, data, re.DOTALL):
            raise ValueError(advice)
    if _matlab.matches(data):
        return _matlab.read(data)
    text = Text.decode(data)
    return _matrix_market.read(text) if _matrix_market.matches(text) else text


def _vectors_in(text: Text) -> np.ndarray:
    if not _harwell_boeing.matches(text):
        return Table.read(text).vectors()
    vectors = _harwell_boeing.read(text)[1]
    if vectors is None:
        raise ValueError("this Harwell-Boeing file carries no right-hand side in full storage")
    return vectors


def _as_table(array: np.ndarray | csr_array) -> np.ndarray:
    if not isinstance(array, np.ndarray):
        if array.shape[0] * array.shape[1] > array.nnz + MOST_IMPLIED_ZEROS:
            raise ValueError(f"a sparse matrix of shape {array.shape} is too large for a table")
        return array.toarray()
    if array.ndim > 2:
        raise ValueError(f"an array of shape {array.shape} is not a table")
    return _sparse.as_double(array if array.ndim == 2 else array.reshape(-1, 1))


@contextmanager
def _errors_naming(path: FilePath) -> Iterator[None]:
    name = os.fsdecode(path)
    try:
        # Damaged files hold any bit pattern, and the results are checked for finiteness.
        with np.errstate(all="ignore"):
            yield
    except ValueError as error:
        joint = ", " if str(error).startswith("line ") else ": "
        raise ValueError(f"{name}{joint}{error}") from None
