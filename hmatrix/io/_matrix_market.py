"""Matrix Market files, in coordinate and array form."""

import re
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hmatrix.io import _sparse
from hmatrix.io._rows import COMMENT, REAL_DIALECTS, Rows, read_rows, skip_titles
from hmatrix.io._source import Text, quoted

BANNER = re.compile(
    rb"%%[ \t]*matrix[ \t]?market|matrixmarket(?=\W+matrix\W+(?:coordinate|array))", re.IGNORECASE
)
HEADER_REACH = 1 << 16
#: How many numbers make one value.
FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
SYMMETRIES = ["general", "symmetric", "skew-symmetric", "hermitian"]


class Header(NamedTuple):
    is_sparse: bool
    parts: int
    symmetry: str
    shape: tuple[int, int]
    entries: int
    size_line: int


def matches(text: Text) -> bool:
    return bool(BANNER.search(text.data, 0, HEADER_REACH))


def read(text: Text) -> csr_array | np.ndarray:
    header = _read_header(text)
    start, _ = skip_titles(text, text.line_after(header.size_line))
    rows = read_rows(text, start, REAL_DIALECTS, 2 * header.is_sparse + header.parts)
    declared = f"the {header.entries:,} that line {text.line_number(header.size_line)} declares"
    if len(rows.values) < header.entries:
        raise text.error(
            len(text), f"the file is cut short: it holds {len(rows.values):,} entries of {declared}"
        )
    if len(rows.values) > header.entries:
        raise rows.error(header.entries, f"the file holds more entries than {declared}")

    if header.parts == 0:
        values = _sparse.pattern_values(header.entries)
    elif header.parts == 1:
        values = rows.values[:, -1]
    else:
        values = _sparse.join_complex(rows.values[:, -2], rows.values[:, -1])
    return _from_coordinates(header, rows, values) if header.is_sparse else _dense(header, values)


def _read_header(text: Text) -> Header:
    banner = BANNER.search(text.data)
    assert banner
    words = re.findall(r"[^\s,;\"]+", text.line(banner.end()).lower().replace("_", "-"))
    expected = [["matrix"], ["coordinate", "array"], list(FIELDS), SYMMETRIES]
    for word, choices in zip([*words, "", "", ""], expected, strict=False):
        if word not in choices:
            found = quoted(word) if word else "nothing"
            raise text.error(
                banner.end(), f"the banner has {found} in place of one of {', '.join(choices)}"
            )
    _, layout, field, symmetry = words[:4]
    is_sparse = layout == "coordinate"
    if field == "pattern" and not is_sparse:
        raise text.error(banner.end(), "an array cannot be a pattern")

    place, _ = skip_titles(text, text.line_after(banner.end()))
    if place == len(text):
        raise text.error(place, "the file is cut short: it has no size line")
    names = ["rows", "columns", "entries"][: 2 + is_sparse]
    words = re.findall(r"[^\s,;|\"]+", COMMENT.sub("", text.line(place)))
    if len(words) != len(names) or not all(re.fullmatch(r"\+?[0-9]{1,30}", w) for w in words):
        raise text.error(
            place,
            f"expected the numbers of {', '.join(names)}, but found {quoted(text.line(place))}",
        )
    m, n = int(words[0]), int(words[1])
    if symmetry != "general" and m != n:
        raise text.error(place, f"a {symmetry} matrix must be square, not {m} x {n}")
    full = {"general": m * n, "skew-symmetric": n * (n - 1) // 2}.get(symmetry, n * (n + 1) // 2)
    entries = int(words[2]) if is_sparse else full
    try:
        _sparse.check_shape((m, n), 2 * entries)
    except ValueError as error:
        raise text.error(place, str(error)) from None
    return Header(is_sparse, FIELDS[field], symmetry, (m, n), entries, place)


def _from_coordinates(header: Header, rows: Rows, values: np.ndarray) -> csr_array:
    rows.require_finite()
    indices = []
    for position, axis in enumerate(["row", "column"]):
        column, size = rows.values[:, position].copy(), header.shape[position]
        if (bad := _sparse.first_bad_index(column, 1, size)) is not None:
            raise rows.error(
                bad, f"the {axis} index {column[bad]:.15g} is not an integer from 1 to {size}"
            )
        indices.append(column.astype(np.int32) - 1)
    triplets = indices[0], indices[1], values
    if fault := _sparse.find_mirror_fault(header.symmetry, *triplets):
        raise rows.error(*fault)
    return _sparse.assemble(header.shape, *_sparse.mirrored(header.symmetry, *triplets))


def _dense(header: Header, values: np.ndarray) -> np.ndarray:
    if header.symmetry == "general":
        return values.reshape(header.shape, order="F")
    columns, rows = np.triu_indices(header.shape[0], header.symmetry == "skew-symmetric")
    rows, columns, values = _sparse.mirrored(header.symmetry, rows, columns, values)
    matrix = np.zeros(header.shape, values.dtype)
    matrix[rows, columns] = values
    return matrix
