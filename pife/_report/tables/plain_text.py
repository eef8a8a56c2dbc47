"""Write a layout as plain text, within a page's width where it can wrap."""

import itertools
import textwrap

from pife._report.tables.content import CellGrid, Figure, Row, TableContent, one_line

_PAGE = 80
_NARROWEST = 9
_GAP = 2


def plain_text(layout: TableContent) -> str:
    """Write the title, the grids and the notes."""
    widths = [column_widths(grid) for grid in layout.grids]
    page = max(sum(w) + _GAP * (len(w) - 1) for w in widths)
    page = max(page, min(_PAGE, max(map(len, [layout.title, *layout.notes]))))
    lines = [layout.title.center(page)] if layout.title else []
    for grid, columns in zip(layout.grids, widths, strict=True):
        gap, extra = divmod(page - sum(columns), len(columns) - 1)
        columns[0] += extra
        for position, rows in enumerate(grid.parts):
            lines.append(("-" if position else "=") * page)
            lines += [line for row in rows for line in _text_row(row, columns, grid.align, gap)]
    lines.append("=" * page)
    lines += [line for note in layout.notes for line in textwrap.wrap(note, page)]
    return "\n".join(line.rstrip() for line in lines)


def column_widths(grid: CellGrid) -> list[int]:
    """Fit the page, where wrapping the flexible columns is enough for that."""
    columns = list(zip(*itertools.chain(*grid.parts), strict=True))
    widths = [max(1, *map(len, cells)) for cells in columns]
    least = [
        max(_NARROWEST, *(_unbroken(cell, side) for cell in cells))
        for cells, side in zip(columns, grid.align, strict=True)
    ]
    excess = sum(widths) + _GAP * (len(widths) - 1) - _PAGE
    if excess <= sum(max(widths[j] - least[j], 0) for j in grid.flexible):
        for _ in range(excess):
            widths[max(grid.flexible, key=lambda j: (widths[j] > least[j], widths[j]))] -= 1
    return widths


def _unbroken(cell: str, side: str) -> int:
    """Return the width that a cell needs: figures never wrap, nor words under a model's name."""
    if isinstance(cell, Figure):
        return len(cell)
    return max(map(len, cell.split()), default=0) if side == "c" else 0


def _text_row(row: Row, widths: list[int], align: str, gap: int) -> list[str]:
    pieces = row[0].split() if align[1] == "c" else [row[0]]
    if max(map(len, pieces), default=0) > widths[0] and isinstance(row[1], Figure):
        # A long name reads better on a line of its own than cut in pieces.
        return [*textwrap.wrap(row[0], _PAGE), *_text_row(("", *row[1:]), widths, align, gap)]
    wrapped = [
        [cell] if isinstance(cell, Figure) else textwrap.wrap(one_line(cell), width)
        for cell, width in zip(row, widths, strict=True)
    ]
    sides = [{"l": "<", "c": "^", "r": ">"}[side] for side in align]
    return [
        (" " * gap).join(f"{c:{s}{w}}" for c, s, w in zip(cells, sides, widths, strict=True))
        for cells in itertools.zip_longest(*wrapped, fillvalue="")
    ]
