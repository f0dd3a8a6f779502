"""Lines of numbers in any common spelling, and the reason if a line is not one."""

import re
from typing import NamedTuple

import numpy as np

from hmatrix.io._scanner import scan_rows
from hmatrix.io._source import Text, quoted

COMMENT = re.compile(r"(?<![^\s,;])(?:#(?!N/|NV\b|[A-Z/0]+[!?])|[%!]|//).*")
MOST_TITLE_LINES = 1000
MISSING_VALUES = {"na", "n/a", "null", "none", "-", "?"}
RULE = re.compile(r"[\s|+]*[-=_*]{3}[-=_*\s|+:]*")
NAMELESS_PANDAS_HEADER = re.compile(r"[,;]0([,;]\d+)*")
SCIENTIFIC = re.compile(r"(?<![\d.])(\d[.,]\d+)[eEdD][-+]\d\d$")


class Dialect(NamedTuple):
    """How a file spells its rows. A blank as the separator stands for any blanks and tabs."""

    separator: str
    mark: str
    is_complex: bool = False

    def fields(self, line: str) -> list[str]:
        line = COMMENT.sub("", line).rstrip(" \t,;")
        if self.separator == " ":
            return line.split()
        cell = rf'[{self.separator}]((?:"[^"]*"|[^{self.separator}])*+)'
        return [field.strip() for field in re.findall(cell, self.separator + line)]

    def scan(self, data: bytes, start: int, rows: int, columns: int) -> tuple[np.ndarray, int]:
        """Up to ``rows`` rows, and the offset of the first line left over."""
        out = np.empty((rows, columns, 1 + self.is_complex))
        count, stop = scan_rows(data, start, out, ord(self.separator), ord(self.mark))
        return out[:count].view(complex if self.is_complex else float)[..., 0], stop

    def reads(self, field: str) -> bool:
        return len(self.scan(field.encode(), 0, 1, 1)[0]) == 1


REAL_DIALECTS = [Dialect(separator, mark) for separator in " ;,|" for mark in ".,"]
DIALECTS = REAL_DIALECTS + [Dialect(separator, ".", is_complex=True) for separator in " ,;"]


class Rows(NamedTuple):
    """The numbers on a run of lines."""

    text: Text
    start: int
    stop: int
    dialect: Dialect
    values: np.ndarray

    def place(self, row: int) -> int:
        return self.dialect.scan(self.text.data, self.start, row, self.values.shape[1])[1]

    def error(self, row: int, cause: str) -> ValueError:
        return self.text.error(self.place(row), cause)

    def require_finite(self) -> None:
        if not (finite := np.isfinite(self.values)).all():
            row = int(np.argmin(finite.all(axis=1)))
            line = quoted(self.text.line(self.place(row)))
            raise self.error(row, f"{line} holds a value that is not finite")


def skip_titles(text: Text, start: int) -> tuple[int, int | None]:
    """The places of the first line of numbers, and of the last title or header above it."""
    title, place = None, text.content_from(start)
    for _ in range(MOST_TITLE_LINES):
        if place == len(text) or not _is_title(text.line(place)):
            return place, title
        title, place = place, text.content_from(text.line_after(place))
    return text.content_from(start), None


def read_rows(text: Text, start: int, dialects: list[Dialect], columns: int | None = None) -> Rows:
    """All lines from ``start`` on, in the first dialect that reads them all.

    Without ``columns``, the first line sets their number.
    """
    first_line = text.line(start)
    lines = text.data.count(b"\n", start) + 1
    failures = []
    for dialect in dialects:
        width = columns or max(len(dialect.fields(first_line)), 1)
        # A number and its separator take two bytes, which bounds the memory by the file's size.
        most = min(lines, (len(text) - start + 1) // (2 * width))
        values, stop = dialect.scan(text.data, start, most, width)
        if stop == len(text):
            _check_last_number(text)
            return Rows(text, start, stop, dialect, values)
        failures.append((stop, dialect, width))

    def understanding(failure: tuple[int, Dialect, int]) -> tuple[int, int]:
        stop, dialect, _ = failure
        return stop, sum(map(dialect.reads, dialect.fields(text.line(stop))[:100]))

    stop, dialect, width = max(failures, key=understanding)
    expected = f"{width} number{'s' * (width != 1)}"
    expected += "" if columns else f", as on line {text.line_number(start)}"
    raise text.error(stop, _fault(text, stop, dialect, width, expected))


def _is_title(line: str) -> bool:
    """Tell words from a damaged line of numbers, which must not be dropped in silence."""
    words = [word for word in re.split(r"[\s,;|\"'()]+", COMMENT.sub("", line[:1000])) if word]
    if RULE.fullmatch(line) or NAMELESS_PANDAS_HEADER.fullmatch(line):
        return True
    if re.search(r"=\s*\[\s*[-+]?\.?\d[^\]]*$", line[:1000]):
        return False  # the start of an array, as in b = [1.5
    numeric = [
        bool(re.match(r"[-+]?(\.?\d|(nan|inf|infinity)$)|#", word, re.IGNORECASE))
        or word.lower() in MISSING_VALUES
        for word in words
    ]
    if not words or numeric[0]:
        return 2 * sum(numeric) < len(words) or bool(re.match(r"\W*[123]-?[dD]\s+\D", line))
    fractions = all(re.match(r"[-+]?\d*\.\d", word) for word in words[1:])
    return len(words) == 1 or not fractions or bool(re.search(r"[:=]", line))


def _fault(text: Text, start: int, dialect: Dialect, columns: int, expected: str) -> str:
    line = text.line(start)
    fields = dialect.fields(line)
    is_last = text.content_from(text.line_after(start)) == len(text)
    hint = "; the file seems to be cut short" if is_last and text.data[-1:] != b"\n" else ""
    other_mark = Dialect(" ", "," if dialect.mark == "." else ".")
    for place, field in enumerate(fields, 1):
        if not field:
            return f"column {place} is empty"
        if not dialect.reads(field):
            if other_mark.reads(field) or re.fullmatch(r"[-+\"]*\d+([., ']\d+){2,}\"?", field):
                return (
                    f"{quoted(field)} is ambiguous: use one decimal mark and one separator "
                    "throughout, and no thousands separators"
                )
            column = f" in column {place}" if len(fields) > 1 else ""
            return f"{quoted(field)}{column} is not a number{hint}"
    hint = "; the file seems to be cut short" if is_last and len(fields) < columns else ""
    return f"expected {expected}, but found {quoted(line)}{hint}"


def _check_last_number(text: Text) -> None:
    """Catch a cut inside the last number, where all lines before it show how it should end."""
    *earlier, last = text.data[-4096:].decode(errors="replace").split("\n")[-5:]
    stump = re.search(r"(?<![^\s,;])[-+]?(\d(?:[.,]\d*)?)([eEdD][-+]?\d?)?$", last)
    endings = [SCIENTIFIC.search(line) for line in earlier if not COMMENT.search(line)]
    widths = {len(ending[1]) if ending else 0 for ending in endings}
    if not stump or COMMENT.search(last) or len(endings) < 2 or len(widths) > 1:
        return
    if len(stump[1]) == min(widths) or (len(stump[1]) < min(widths) and not stump[2]):
        raise text.error(
            len(text),
            f"the file seems to be cut short inside the number {stump[0]}; "
            "if that is whole, end the line with a line break",
        )
