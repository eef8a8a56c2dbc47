"""Write a table as plain text, wrapping cells where that makes it fit the page."""

import itertools
import textwrap

from pife._report.tables.content import CellGrid, NumericText, Row, TableContent, one_line

_PAGE_WIDTH = 80
_NARROWEST_COLUMN = 9
_COLUMN_GAP = 2


def plain_text(content: TableContent) -> str:
    """Write the title, the grids and the notes."""
    widths = [column_widths(grid) for grid in content.grids]
    page = max(sum(w) + _COLUMN_GAP * (len(w) - 1) for w in widths)
    page = max(page, min(_PAGE_WIDTH, max(map(len, [content.title, *content.notes]))))
    lines = [content.title.center(page)] if content.title else []
    for grid, columns in zip(content.grids, widths, strict=True):
        gap, extra = divmod(page - sum(columns), len(columns) - 1)
        columns[0] += extra
        for position, rows in enumerate(grid.parts):
            lines.append(("-" if position else "=") * page)
            lines += [line for row in rows for line in _text_row(row, columns, grid.align, gap)]
    lines.append("=" * page)
    lines += [line for note in content.notes for line in textwrap.wrap(note, page)]
    return "\n".join(line.rstrip() for line in lines)


def column_widths(grid: CellGrid) -> list[int]:
    """Return each column's width. Flexible ones shrink only if the table then fits the page."""
    columns = list(zip(*itertools.chain(*grid.parts), strict=True))
    widths = [max(1, *map(len, cells)) for cells in columns]
    least = [
        max(_NARROWEST_COLUMN, *(_least_width(cell, side) for cell in cells))
        for cells, side in zip(columns, grid.align, strict=True)
    ]
    excess = sum(widths) + _COLUMN_GAP * (len(widths) - 1) - _PAGE_WIDTH
    if excess <= sum(max(widths[j] - least[j], 0) for j in grid.flexible):
        for _ in range(excess):
            widths[max(grid.flexible, key=lambda j: (widths[j] > least[j], widths[j]))] -= 1
    return widths


def _least_width(cell: str, side: str) -> int:
    """Return the width that a cell needs. Numbers never wrap, nor do words in a centred column."""
    if isinstance(cell, NumericText):
        return len(cell)
    return max(map(len, cell.split()), default=0) if side == "c" else 0


def _text_row(row: Row, widths: list[int], align: str, gap: int) -> list[str]:
    """Return the lines of one row, of which there are several if a cell wraps."""
    pieces = row[0].split() if align[1] == "c" else [row[0]]
    if max(map(len, pieces), default=0) > widths[0] and isinstance(row[1], NumericText):
        # A long name reads better on a line of its own than cut into pieces.
        return [*textwrap.wrap(row[0], _PAGE_WIDTH), *_text_row(("", *row[1:]), widths, align, gap)]
    wrapped = [
        [cell] if isinstance(cell, NumericText) else textwrap.wrap(one_line(cell), width)
        for cell, width in zip(row, widths, strict=True)
    ]
    sides = [{"l": "<", "c": "^", "r": ">"}[side] for side in align]
    return [
        (" " * gap).join(f"{c:{s}{w}}" for c, s, w in zip(cells, sides, widths, strict=True))
        for cells in itertools.zip_longest(*wrapped, fillvalue="")
    ]
