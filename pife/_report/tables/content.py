"""What a table says, apart from the format that it is written in."""

from collections.abc import Iterable
from dataclasses import dataclass


class Figure(str):
    """A cell that pife made from numbers. Any other cell may hold a user's text."""

    __slots__ = ()


class Own(str):
    """Text that the user wrote for the table, and so may be LaTeX: not a name from the data."""

    __slots__ = ()


class Joined(str):
    """Text that remembers its pieces, of which some may be the user's `Own`."""

    pieces: tuple[str, ...]


def join(separator: str, texts: Iterable[str]) -> Joined:
    """Join as `str.join` does, but keep track of what the user wrote."""
    pieces = [piece for text in texts for piece in (separator, *pieces_of(text))][1:]
    joined = Joined("".join(pieces))
    joined.pieces = tuple(pieces)
    return joined


def pieces_of(text: str) -> tuple[str, ...]:
    """Return what `text` was joined from, or itself alone."""
    return text.pieces if isinstance(text, Joined) else (text,)


def one_line(cell: str) -> str:
    """Turn each run of white space into one space."""
    return " ".join(cell.split())


Row = tuple[str, ...]


@dataclass(frozen=True)
class CellGrid:
    """Rows of cells, with a rule between `sections`.

    `align` has "l", "c" or "r" for each column. The `flexible` columns may wrap to fit a page.
    """

    header: tuple[Row, ...]
    sections: tuple[tuple[Row, ...], ...]
    align: str
    flexible: tuple[int, ...] = (0,)

    @property
    def parts(self) -> list[tuple[Row, ...]]:
        return [rows for rows in (self.header, *self.sections) if rows]


@dataclass(frozen=True)
class TableContent:
    """Grids above one another, between a title and notes."""

    title: str
    grids: tuple[CellGrid, ...]
    notes: tuple[str, ...]


def number(value: float, digits: int = 4, smallest: float = 1e-3) -> Figure:
    """Write `digits` decimals, or an exponent where they would hide or bloat the value."""
    size = abs(value)
    if size >= 1e6 or 0 < size < smallest:
        return Figure(f"{value:.{2 if 1e-99 < size < 1e99 else 1}e}")
    return Figure(f"{value:.{min(digits, 1) if size >= 1e3 else digits}f}")
