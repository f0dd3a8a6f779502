"""NumPy's .npy and .npz files, those of scipy.sparse.save_npz among them.

numpy.load allocates what a header declares, and scipy.sparse.load_npz checks no index.
"""

import math
import re
from functools import partial
from io import BytesIO

import numpy as np
from scipy.sparse import csr_array

from hmatrix.io import _sparse
from hmatrix.io._source import read_bounded
from hmatrix.io._variables import Variable, Variables

NPY_MAGIC = b"\x93NUMPY"
ZIP_MAGIC = (b"PK\3\4", b"PK\5\6")
DESCR = re.compile(rb"'descr': *'([<>|=]?(?:b1|[iu][1248]|f[248]|c8|c16|[SU][1-9]))'")
OTHER_DESCR = re.compile(rb"'descr': *(\[|'[<>|=]?[OVMmSUfc])")
ORDER = re.compile(rb"'fortran_order': *(True|False)")
SHAPE = re.compile(rb"'shape': *\(((?:\d{1,18}+L?,? *){0,32})\)")
SPARSE_FORMATS = ["csr", "csc", "coo", "bsr", "dia"]


def read_npy(data: bytes) -> np.ndarray:
    array = _parse_npy(data)
    if array is None or array.dtype.kind in "SU":
        raise ValueError(
            "the .npy file holds no plain array of numbers, and pickled objects are never loaded: "
            "write a sparse matrix with scipy.sparse.save_npz"
        )
    return array


def read_npz(data: bytes) -> csr_array | Variables:
    """The sparse matrix, if that is all the file holds, or else its numeric arrays."""
    members = _unzip(data)
    arrays = {name: a for name, npy in members.items() if (a := _parse_npy(npy)) is not None}
    if "format" in arrays and "shape" in arrays:
        return _sparse_matrix(arrays)
    return {
        name: Variable(array.shape, False, partial(np.asarray, array))
        for name, array in arrays.items()
        if array.dtype.kind not in "SU"
    }


def _parse_npy(data: bytes) -> np.ndarray | None:
    """The array, or None if it holds objects, records, dates or long strings."""
    start = 10 if data[6:7] == b"\1" else 12
    stop = start + int.from_bytes(data[8:start], "little")
    if len(data) < stop:
        raise ValueError("the array is cut short inside its header")
    header = data[start:stop]
    descr, order, sizes = DESCR.search(header), ORDER.search(header), SHAPE.search(header)
    if not descr and OTHER_DESCR.search(header):
        return None
    if not (data.startswith(NPY_MAGIC) and descr and order and sizes):
        raise ValueError("the array's header is damaged")
    dtype, shape = np.dtype(descr[1].decode()), tuple(map(int, re.findall(rb"\d+", sizes[1])))
    size = math.prod(shape) * dtype.itemsize
    if size != len(data) - stop:
        raise ValueError(
            f"the array is {'cut short' if size > len(data) - stop else 'followed by other data'}: "
            f"its header declares {size:,} bytes, and the file holds {len(data) - stop:,}"
        )
    if not _sparse.is_possible_shape(shape):
        raise ValueError(f"the array's header is damaged: the shape {shape} is impossible")
    array = np.frombuffer(data, dtype, math.prod(shape), stop)
    return array.reshape(shape, order="F" if order[1] == b"True" else "C")


def _unzip(data: bytes) -> dict[str, bytes]:
    import zipfile

    members = {}
    try:
        with zipfile.ZipFile(BytesIO(data)) as archive:
            for name in archive.namelist():
                if name.endswith(".npy"):
                    with archive.open(name) as member:
                        members[name.removesuffix(".npy")] = read_bounded(member.read)
    except MemoryError:
        raise
    except Exception as error:  # zipfile and its codecs raise a dozen unrelated types
        raise ValueError(f"the archive is cut short or damaged ({error})") from None
    if not members:
        raise ValueError(
            "the zip archive holds no .npy array: unpack it, or if it is a spreadsheet, "
            "export it as CSV"
        )
    return members


def _sparse_matrix(arrays: dict[str, np.ndarray]) -> csr_array:
    def member(name: str, ndim: int, kinds: str = "iu") -> np.ndarray:
        if name not in arrays or arrays[name].ndim != ndim or arrays[name].dtype.kind not in kinds:
            raise ValueError(f"the sparse matrix is damaged: {name!r} is missing or malformed")
        return arrays[name].astype(np.int64) if kinds == "iu" else arrays[name]

    letters = member("format", 0, "SU").tobytes().replace(b"\0", b"").decode(errors="replace")
    sizes = member("shape", 1).tolist()
    if letters not in SPARSE_FORMATS or len(sizes) != 2:
        raise ValueError(f"a sparse array of format {letters!r} and shape {sizes} is no matrix")
    m, n = sizes
    values = member("data", {"bsr": 3, "dia": 2}.get(letters, 1), "biufc")
    _sparse.check_shape((m, n), values.size)

    if letters == "coo":
        rows, columns = member("row", 1), member("col", 1)
    elif letters == "dia":
        offsets = member("offsets", 1)
        if len(offsets) != len(values):
            raise ValueError("the sparse matrix is damaged: it lacks an offset for each diagonal")
        diagonals, columns = np.nonzero(values[:, :n])
        rows = columns - offsets[diagonals]
        inside = (rows >= 0) & (rows < m)
        rows, columns, values = rows[inside], columns[inside], values[diagonals, columns][inside]
    else:
        height, width = values.shape[1:] or (1, 1)
        if not (0 < height <= max(m, 1) and 0 < width <= max(n, 1)):
            raise ValueError("the sparse matrix is damaged: its blocks do not fit its shape")
        minor = member("indices", 1)
        count = n if letters == "csc" else m // height
        major = _sparse.expand_pointers(member("indptr", 1), count, min(len(minor), len(values)))
        minor, values = minor[: len(major)].clip(-1, _sparse.MOST_ROWS), values[: len(major)]
        rows, columns = (minor, major) if letters == "csc" else (major, minor)
        if letters == "bsr" and len(values):
            down, across = np.indices((height, width))
            rows = height * rows[:, None, None] + down
            columns = width * columns[:, None, None] + across
    return _sparse.assemble((m, n), rows.ravel(), columns.ravel(), values.ravel())
