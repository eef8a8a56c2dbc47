"""Read the rows of a CSV file, as it was downloaded or as a spreadsheet saved it again.

The encoding, the separator and the decimal mark are detected. The table may have titles above it
and notes below it, and a new header may start another table further down. A `TableFormat` says
which lines are headers and which are data.
"""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from pife.exceptions import DataError

_MISSING_VALUE_MARKS = {"", "..", "na", "n/a", "#n/a", "nan"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
# The header must be within this many lines of the top.
_MOST_TITLE_LINES = 50
# The first line of the footer, or of a block of notes, that the World Bank's DataBank appends.
_START_OF_NOTES = re.compile(r'\W*(data from database|last updated|code"?[,;\t|])', re.IGNORECASE)
# An unquoted name, such as "Korea, Rep.", pushes the rest of its row to the right. A row that is
# shifted by up to this many cells is still recognised, so that it is refused rather than skipped.
_MOST_SHIFT = 4


class NoHeaderError(DataError):
    """The file is not a table of the kind that was asked for."""


class TableFormat(Protocol):
    """The rules that distinguish one kind of table from the titles, notes and tables around it."""

    @property
    def header_requirement(self) -> str:
        """Text for an error message: what the header must have, and how to get such a file."""

    def is_header(self, names: Sequence[str]) -> bool:
        """Whether these column names, in lower case, are the header of such a table."""

    def is_data(self, cells: Mapping[str, str], strict: bool) -> bool:
        """Whether a line is a row to be read. A malformed row counts only if not `strict`."""


@dataclass(frozen=True)
class Row:
    """One row's `cells` by lower-case column name, and its `location` (file and line)."""

    location: str
    cells: dict[str, str]

    def is_blank(self, column: str) -> bool:
        return self.cells[column].lower() in _MISSING_VALUE_MARKS

    def number(self, column: str, low: float, high: float) -> float:
        """Return a cell as a number from `low` to `high`, or NaN if it is blank.

        The bounds must be below 1,000 in absolute value. A point or a comma then cannot separate
        thousands, so either is read as the decimal mark.
        """
        if self.is_blank(column):
            return float("nan")
        text = self.cells[column].replace("\u2212", "-")
        if _NUMBER.fullmatch(text) and low <= (value := float(text.replace(",", "."))) <= high:
            return value
        raise DataError(
            f"{self.location}, column {column!r}: {text!r} is not a number from {low:g} to "
            f"{high:g}. A spreadsheet may have misread a decimal mark; use the file as it was "
            "downloaded."
        )


def read_rows(content: bytes, name: str, table_format: TableFormat) -> list[Row]:
    """Return the data rows of a file, each labelled by the nearest header above it."""
    lines = list(io.StringIO(_decode(content, name), newline=None))
    position, separator = _find_header(lines, name, table_format)
    header: list[str] = []
    rows, widths, end_of_last_row, in_notes = [], [], 0, False
    while position < len(lines):
        line, location = lines[position], f"{name}, line {position + 1}"
        # Notes have stray quotes, so a line is parsed strictly only if it is a header or data.
        rough_cells, n_lines = _split_leniently(line, separator), 1
        if not header or (
            "code" in line.lower() and table_format.is_header(_normalised_names(rough_cells))
        ):
            cells, n_lines = _parse_strictly(lines, position, separator, location)
            header, in_notes = _checked_header(cells, name), False
        elif _START_OF_NOTES.match(line):
            in_notes = True
        elif _normalised_names(rough_cells) != header and _is_data_line(
            rough_cells, header, table_format, in_notes
        ):
            cells, n_lines = _parse_strictly(lines, position, separator, location)
            if "".join(cells[len(header) :]).strip():
                raise DataError(
                    f"{location} has more cells than the header. If both the decimal mark and the "
                    "separator are commas, save the file with semicolons."
                )
            rows.append(Row(location, _cells_by_column(header, cells)))
            widths.append(len(cells))
            end_of_last_row = position + n_lines
        position += n_lines
    # An interrupted download ends in a row with no newline and fewer cells than all the others.
    lacks_final_newline = end_of_last_row == len(lines) and not lines[-1].endswith("\n")
    if lacks_final_newline and len(set(widths[:-1])) == 1 and 2 < widths[-1] < widths[0]:
        raise DataError(f"{name} ends in the middle of a row. Download it again.")
    return rows


def _split_leniently(line: str, separator: str) -> list[str]:
    """Split one line into cells without ever failing, to find out what kind of line it is."""
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return line.replace('"', "").split(separator)


def _parse_strictly(
    lines: list[str], start: int, separator: str, location: str
) -> tuple[list[str], int]:
    """Return the cells of the row that begins at line `start`, and how many lines it spans."""
    remaining_lines: Iterator[str] = (lines[position] for position in range(start, len(lines)))
    reader = csv.reader(remaining_lines, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        return next(reader), reader.line_num
    except csv.Error as error:
        raise DataError(
            f"{location} cannot be read ({error}). The file may be cut short; download it again."
        ) from None


def _checked_header(cells: list[str], name: str) -> list[str]:
    """Return the column names without any empty ones at the end, and refuse a repeated name."""
    names = _normalised_names(cells)
    if repeated := sorted({column for column in names if column and names.count(column) > 1}):
        raise DataError(f"{name} has the column {repeated[0]!r} twice. Remove one.")
    return names[: max((j for j, column in enumerate(names, 1) if column), default=0)]


def _cells_by_column(header: list[str], cells: list[str]) -> dict[str, str]:
    padded = [cell.strip() for cell in cells] + [""] * len(header)
    return dict(zip(header, padded, strict=False))


def _is_data_line(
    cells: list[str], header: list[str], table_format: TableFormat, in_notes: bool
) -> bool:
    """Whether a line is a data row. Outside the notes, a malformed or shifted row counts too."""
    if not "".join(cells).strip():
        return False
    if table_format.is_data(_cells_by_column(header, cells), strict=in_notes):
        return True
    most_shift = 0 if in_notes else min(len(cells) - len(header), _MOST_SHIFT)
    shifted = (_cells_by_column(header, cells[shift:]) for shift in range(1, most_shift + 1))
    return any(table_format.is_data(row, strict=True) for row in shifted)


def _decode(content: bytes, name: str) -> str:
    """Decode UTF-8, UTF-16 or UTF-32 according to the first bytes, and refuse a workbook."""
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


def _find_header(lines: list[str], name: str, table_format: TableFormat) -> tuple[int, str]:
    """Return the position of the first header line, and the separator that it uses."""
    for position, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for separator in ",;\t|":
            if table_format.is_header(_normalised_names(_split_leniently(line, separator))):
                return position, separator
    raise NoHeaderError(f"{name} has no header line with {table_format.header_requirement}")


def _normalised_names(cells: list[str]) -> list[str]:
    """Put names in lower case, with single spaces in place of underscores and white space."""
    return [" ".join(cell.lower().replace("_", " ").split()) for cell in cells]
