"""Read a CSV file in whatever form a spreadsheet saved it."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from pife.exceptions import DataError

_BLANKS = {"", "..", "na", "n/a", "#n/a", "nan"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_MOST_TITLE_LINES = 50
# How DataBank's footer begins, and each block of the notes that it appends.
_NOTES = re.compile(r'\W*(data from database|last updated|code"?[,;\t|])', re.IGNORECASE)
# An unquoted name, such as "Korea, Rep.", pushes the rest of its row to the right.
_MOST_SHIFT = 4


class NoHeaderError(DataError):
    """The file is not a table of the kind that was asked for."""


class Form(Protocol):
    """How to tell a kind of table from the titles, notes and other tables around it."""

    @property
    def needs(self) -> str:
        """What the header must have, and how to get such a file."""

    def is_header(self, names: Sequence[str]) -> bool:
        """Whether these names, in lower case, head such a table."""

    def is_data(self, cells: Mapping[str, str], strictly: bool) -> bool:
        """Whether a line is a wanted row; unless `strictly`, a damaged one counts."""


@dataclass(frozen=True)
class Row:
    """One line's cells under the header's names, which are in lower case."""

    place: str
    cells: dict[str, str]

    def is_blank(self, column: str) -> bool:
        return self.cells[column].lower() in _BLANKS

    def number(self, column: str, low: float, high: float) -> float:
        """Read a number below 1,000, in which a point or a comma can only mark the decimals."""
        if self.is_blank(column):
            return float("nan")
        text = self.cells[column].replace("\u2212", "-")
        if _NUMBER.fullmatch(text) and low <= (value := float(text.replace(",", "."))) <= high:
            return value
        raise DataError(
            f"{self.place}, column {column!r}: {text!r} is not a number from {low:g} to {high:g}. "
            "A spreadsheet may have misread a decimal mark; use the file as it was downloaded."
        )


def read_rows(content: bytes, name: str, form: Form) -> list[Row]:
    """Return the wanted rows, each under the nearest header above it."""
    lines = list(io.StringIO(_decode(content, name), newline=None))
    position, separator = _find_header(lines, name, form)
    header: list[str] = []
    rows, widths, last, in_notes = [], [], 0, False
    while position < len(lines):
        line, place = lines[position], f"{name}, line {position + 1}"
        # Notes have stray quotes, so a line is read strictly only once it is known to matter.
        loose, taken = _split(line, separator), 1
        if not header or ("code" in line.lower() and form.is_header(_names(loose))):
            cells, taken = _record(lines, position, separator, place)
            header, in_notes = _header(cells, name), False
        elif _NOTES.match(line):
            in_notes = True
        elif _names(loose) != header and _is_data(loose, header, form, in_notes):
            cells, taken = _record(lines, position, separator, place)
            if "".join(cells[len(header) :]).strip():
                raise DataError(
                    f"{place} has more cells than the header. If both the decimal mark and the "
                    "separator are commas, save the file with semicolons."
                )
            rows.append(Row(place, _under(header, cells)))
            widths.append(len(cells))
            last = position + taken
        position += taken
    unfinished = last == len(lines) and not lines[-1].endswith("\n")
    if unfinished and len(set(widths[:-1])) == 1 and 2 < widths[-1] < widths[0]:
        raise DataError(f"{name} ends in the middle of a row. Download it again.")
    return rows


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return line.replace('"', "").split(separator)


def _record(lines: list[str], start: int, separator: str, place: str) -> tuple[list[str], int]:
    """Return the cells of the row that begins at `start`, and how many lines it takes."""
    rest: Iterator[str] = (lines[position] for position in range(start, len(lines)))
    reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        return next(reader), reader.line_num
    except csv.Error as error:
        raise DataError(
            f"{place} cannot be read ({error}). The file may be cut short; download it again."
        ) from None


def _header(cells: list[str], name: str) -> list[str]:
    names = _names(cells)
    if repeated := sorted({column for column in names if column and names.count(column) > 1}):
        raise DataError(f"{name} has the column {repeated[0]!r} twice. Remove one.")
    return names[: max((j for j, column in enumerate(names, 1) if column), default=0)]


def _under(header: list[str], cells: list[str]) -> dict[str, str]:
    padded = [cell.strip() for cell in cells] + [""] * len(header)
    return dict(zip(header, padded, strict=False))


def _is_data(cells: list[str], header: list[str], form: Form, in_notes: bool) -> bool:
    if not "".join(cells).strip():
        return False
    if form.is_data(_under(header, cells), strictly=in_notes):
        return True
    extra = 0 if in_notes else min(len(cells) - len(header), _MOST_SHIFT)
    shifted = (_under(header, cells[shift:]) for shift in range(1, extra + 1))
    return any(form.is_data(row, strictly=True) for row in shifted)


def _decode(content: bytes, name: str) -> str:
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise NoHeaderError(f"{name} is a workbook, not a CSV file. Save its data sheet as CSV.")
    elif b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    # Only codes and numbers are used, and every code page writes those as UTF-8 does.
    return content.decode(encoding, errors="replace")


def _find_header(lines: list[str], name: str, form: Form) -> tuple[int, str]:
    for position, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for separator in ",;\t|":
            if form.is_header(_names(_split(line, separator))):
                return position, separator
    raise NoHeaderError(f"{name} has no header line with {form.needs}")


def _names(cells: list[str]) -> list[str]:
    return [" ".join(cell.lower().replace("_", " ").split()) for cell in cells]
