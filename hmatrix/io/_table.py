"""Plain text tables: coordinates, vectors, and matrices as triplets or in full."""

import re
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hmatrix.io._rows import DIALECTS, Dialect, Rows, read_rows, skip_titles
from hmatrix.io._source import Text, quoted
from hmatrix.io._sparse import assemble, first_bad_index

ROW_LABELS = {"", "id", "index", "idx", "i", "n", "no", "nr", "node", "nodeid", "dof", "row"}
AXES = ["x", "y", "z"]
TRIPLET_NAMES = [{"i", "r", "row", "rows"}, {"j", "c", "col", "cols", "column", "columns"}]
COMPLEX_PARTS = [["re", "im"], ["real", "imag"], ["real", "imaginary"]]
REAL_NAME, IMAGINARY_NAME = re.compile("^re|real|re$"), re.compile("^im|imag|im$")
#: In lines like 1,5: what nobody writes for two integers.
SURELY_DECIMAL = re.compile(rb"^[ \t]*(?:-0,|[-+]?\d{1,4},(?:0\d|\d{6}|\d+[eEdD]))", re.MULTILINE)
THOUSANDS = re.compile(rb'"[-+]?[1-9]\d{0,2},\d{3}"')
EMPTY_CELL = re.compile(rb'\n""(?=\n|$)')
OCTAVE_VARIABLE = re.compile(rb"# name: \S+\n# type: ")


class Table(NamedTuple):
    rows: Rows
    #: The header's names in lower case and without units, or none if they do not fit the columns.
    names: list[str]

    @classmethod
    def read(cls, text: Text, *, of_points: bool = False) -> "Table":
        if len(variables := list(OCTAVE_VARIABLE.finditer(text.data))) > 1:
            raise text.error(
                variables[1].start(),
                "a second variable starts here, in Octave's text format: save with -v7",
            )
        start, title = skip_titles(text, 0)
        if start == len(text):
            if title is None:
                raise ValueError("the file holds no numbers")
            raise text.error(title, f"{quoted(text.line(title))} is not a row of numbers")
        rows = read_rows(text, start, DIALECTS)
        header = text.line(text.line_before(start) if title is None else title) if start else ""
        if rows.dialect == Dialect(" ", ",") and rows.values.shape[1] == 1:
            rows = _settle_lone_commas(rows, "" if title is None else header, of_points)
        _refuse_spreadsheet_traps(rows)
        names = _names(header, rows.dialect)
        if len(names) + 1 == rows.values.shape[1] and _omits_labels(header, text.line(start)):
            names = ["", *names]
        return cls(rows, names if len(names) == rows.values.shape[1] else [])

    def data_columns(self) -> np.ndarray:
        """The columns, without a first one that the header marks as row numbers."""
        values = self.rows.values
        if len(self.names) < 2 or self.names[0] not in ROW_LABELS:
            return values
        labels = values[:, 0].real
        if (labels != np.round(labels)).any():
            return values
        if len(drops := np.flatnonzero(labels[1:] <= labels[:-1])):
            raise self.rows.error(
                drops[0] + 1, "the row numbers in the first column do not ascend: sort the rows"
            )
        return values[:, 1:]

    def points(self) -> np.ndarray:
        """The columns named x, y and z if there are such, else all data columns."""
        columns = self.data_columns()
        if self.names.count("x") == self.names.count("y") == 1:
            return self.rows.values[:, [self.names.index(x) for x in AXES if x in self.names]]
        return columns

    def vectors(self) -> np.ndarray:
        """The data columns, or one complex vector if the header names its two parts."""
        self.rows.require_finite()
        columns = self.data_columns()
        if columns.shape[1] == 2 and self.names[-2:] in COMPLEX_PARTS:
            return columns[:, 0] + 1j * columns[:, 1]
        return columns

    def matrix(self) -> csr_array:
        """Triplets (row, column, value, perhaps imaginary part), or a square matrix in full."""
        self.rows.require_finite()
        values = self.rows.values
        names = self.names
        if names[:1] == [""] or (len(_index_columns(names[1:])) == 2 and names[0] in ROW_LABELS):
            values = self.data_columns()
            names = names[-values.shape[1] :]
        count, width = values.shape
        if count == 1:
            raise self.rows.error(0, "one row of numbers is no matrix: is the file cut short?")
        if width in (3, 4) and len(named := _index_columns(names)) == 2:
            return self._from_triplets(values[:, named + self._value_columns(names, named)])
        if width in (3, 4) and count != width:
            return self._from_triplets(values)
        if count != width:
            raise self.rows.error(
                0,
                f"a table of {count} rows and {width} columns is no matrix: expected a square "
                "table, rows of (row, column, value), or a Matrix Market or Harwell-Boeing header",
            )
        if width in (3, 4) and _could_be_triplets(values[:, :2].real):
            raise self.rows.error(
                0,
                "the table is ambiguous, a full matrix or rows of (row, column, value): "
                "add the header 'row column value', or use the Matrix Market format",
            )
        return csr_array(values)

    def _value_columns(self, names: list[str], indices: list[int]) -> list[int]:
        """The one beside the indices, or the real and the imaginary part."""
        columns = [k for k in range(len(names)) if k not in indices]
        if len(columns) == 1:
            return columns
        for real, imaginary in columns, columns[::-1]:
            if REAL_NAME.search(names[real]) and IMAGINARY_NAME.search(names[imaginary]):
                return [real, imaginary]
        raise self.rows.error(
            0,
            f"the table is ambiguous, with values in the columns {names[columns[0]]!r} and "
            f"{names[columns[1]]!r}: keep one of them, or name them 'real' and 'imag'",
        )

    def _from_triplets(self, values: np.ndarray) -> csr_array:
        indices = values[:, :2].real
        if (bad := first_bad_index(indices, 0, 2**53)) is not None:
            raise self.rows.error(
                bad, "expected (row, column, value), but the first two numbers are not indices"
            )
        base, last = min(int(indices.min()), 1), int(indices.max())
        if (indices[0] >= indices[1:].max() + 1 - base).all() and values[0, 2] == len(values) - 1:
            raise self.rows.error(
                0, "this looks like a Matrix Market size line: add the %%MatrixMarket line above it"
            )
        entries = values[:, 2] if values.shape[1] == 3 else values[:, 2] + 1j * values[:, 3]
        size = last + 1 - base
        return assemble((size, size), indices[:, 0] - base, indices[:, 1] - base, entries)


def _index_columns(names: list[str]) -> list[int]:
    return [k for choices in TRIPLET_NAMES for k, name in enumerate(names) if name in choices]


def _omits_labels(header: str, first_row: str) -> bool:
    """Whether the header skips a column of row labels, as pandas does with tabs, and R."""
    if header.startswith("\t"):
        return not first_row.startswith("\t")
    return bool(re.fullmatch(r'("[^"]*"[\s,;]*)+', header) and re.match(r'"\d+"[^"]*$', first_row))


def _refuse_spreadsheet_traps(rows: Rows) -> None:
    """What scans as numbers and blank lines, but may mean something else."""
    text, start = rows.text, rows.start
    if rows.values.shape[1] == 1 and (empty := EMPTY_CELL.search(text.data, start)):
        raise text.error(empty.start() + 1, "column 1 is empty")
    grouped = rows.dialect.mark == "," and THOUSANDS.search(text.data, start)
    if grouped and not re.search(rb"\d,\d", THOUSANDS.sub(b"", text.data[start:])):
        raise text.error(
            grouped.start(),
            f"{grouped[0].decode()} is ambiguous, with a decimal comma or a thousands separator: "
            "write decimal points and no separators",
        )


def _could_be_triplets(indices: np.ndarray) -> bool:
    """Whether the indices would leave no row and no column of a matrix empty."""
    rows, columns = (np.unique(column).tolist() for column in indices.T)
    return rows == columns and rows in (list(range(len(rows))), list(range(1, len(rows) + 1)))


def _names(header: str, dialect: Dialect) -> list[str]:
    header = re.sub(r"[(\[][^()\[\]]*[)\]]", "", header.lstrip("#%! ").lower())
    return [re.sub(r"[\W_]", "", name) for name in dialect.fields(header)]


def _settle_lone_commas(decimals: Rows, header: str, of_points: bool) -> Rows:
    """Decide whether lines like 1,5 hold one number or two."""
    text, start = decimals.text, decimals.start
    commas = Dialect(",", ".")
    integers, stop = commas.scan(text.data, start, len(decimals.values), 2)
    if stop < len(text) or SURELY_DECIMAL.search(text.data, start):
        return decimals
    names = commas.fields(header)
    if len(names) == 1 and len(header.split()) == 1:
        return decimals
    # Points seldom have one coordinate, and a fraction seldom ends in zero.
    is_grid = of_points and (integers[:, 1] % 10 == 0).any()
    if is_grid or (len(names) == 2 and all(len(name.split()) <= 2 for name in names)):
        return Rows(text, start, stop, commas, integers)
    raise text.error(
        start,
        f"{quoted(text.line(start))} is ambiguous, one number with a decimal comma or two "
        "integers: add a header row such as 'x' or 'x,y', or write decimal points",
    )
