"""Read a CSV file in whatever form a spreadsheet saved it."""

import codecs
import csv
import io
import re
from dataclasses import dataclass

from pife.exceptions import DataError

_BLANKS = {"", "..", "na", "n/a", "#n/a", "nan"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_MOST_TITLE_LINES = 50


class NoHeaderError(DataError):
    """The file is not a table of the kind that was asked for."""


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


def read_rows(content: bytes, name: str, required: list[str]) -> list[Row]:
    """Return the rows under the first line that has the `required` columns."""
    text = _decode(content, name)
    lines = list(io.StringIO(text, newline=None))
    start, separator = _find_header(lines, name, required)
    reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True, strict=True)
    rows, widths = [], []
    try:
        header = _names(next(reader))
        n_named = max(j for j, column in enumerate(header, 1) if column)
        for cells in reader:
            place = f"{name}, line {start + reader.line_num}"
            if not "".join(cells).strip() or _names(cells) == header:
                continue
            if "".join(cells[n_named:]).strip():
                raise DataError(
                    f"{place} has more cells than the header. If both the decimal mark and the "
                    "separator are commas, save the file with semicolons."
                )
            widths.append(len(cells))
            padded = [cell.strip() for cell in cells] + [""] * len(header)
            rows.append(Row(place, dict(zip(header, padded, strict=False))))
    except csv.Error as error:
        raise DataError(
            f"{name}, line {start + reader.line_num} cannot be read ({error}). The file may be "
            "cut short; download it again."
        ) from None
    if (
        len(set(widths[:-1])) == 1
        and 2 < widths[-1] < widths[0]
        and not text.endswith(("\n", "\r"))
    ):
        raise DataError(f"{name} ends in the middle of a row. Download it again.")
    repeated = sorted({column for column in header if column and header.count(column) > 1})
    if repeated:
        raise DataError(f"{name} has the column {repeated[0]!r} twice. Remove one.")
    return rows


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


def _find_header(lines: list[str], name: str, required: list[str]) -> tuple[int, str]:
    for position, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for separator in ",;\t|":
            if set(required) <= set(_names(line.replace('"', "").split(separator))):
                return position, separator
    raise NoHeaderError(
        f"{name} has no header line with {' and '.join(map(repr, required))}. Use the CSV file "
        "as its publisher gives it, in English."
    )


def _names(cells: list[str]) -> list[str]:
    return [" ".join(cell.lower().replace("_", " ").split()) for cell in cells]
