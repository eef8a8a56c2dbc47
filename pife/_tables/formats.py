"""Write a layout in each format, so that a user's names stay plain text.

statsmodels' tables leave HTML and spreadsheet formulas unescaped, and cannot wrap.
"""

import csv
import html
import io
import itertools
import re
import textwrap

from pife._tables.latex_text import escape_text, warn_unsettable
from pife._tables.layout import Figure, Grid, Layout, Own, Row, pieces_of

_PAGE = 80
_NARROWEST = 9
_GAP = 2
_LATEX_COLUMN = 11


class Printable:
    """A table that prints as text and shows as HTML in a notebook."""

    _layout: Layout

    def as_text(self) -> str:
        """Return the table as plain text."""
        return _text(self._layout)

    def as_html(self) -> str:
        """Return the table as HTML."""
        return _html(self._layout)

    def as_latex(self) -> str:
        """Return the table as LaTeX, which needs the package booktabs."""
        return latex_table(self._layout)

    def as_csv(self) -> str:
        """Return the table as CSV."""
        layout = self._layout
        rows = [row for grid in layout.grids for part in grid.parts for row in part]
        return csv_text([(layout.title,), *rows, *((note,) for note in layout.notes)])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def csv_text(rows: list[Row]) -> str:
    """Write CSV, with an apostrophe before any text that a spreadsheet would run."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [
            cell if isinstance(cell, Figure) else re.sub(r"^(?=[=+\-@])", "'", _one_line(cell))
            for cell in row
        ]
        for row in rows
    )
    return text.getvalue()


def _one_line(cell: str) -> str:
    return " ".join(cell.split())


def _text(layout: Layout) -> str:
    widths = [_column_widths(grid) for grid in layout.grids]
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


def _column_widths(grid: Grid) -> list[int]:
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
        [cell] if isinstance(cell, Figure) else textwrap.wrap(_one_line(cell), width)
        for cell, width in zip(row, widths, strict=True)
    ]
    sides = [{"l": "<", "c": "^", "r": ">"}[side] for side in align]
    return [
        (" " * gap).join(f"{c:{s}{w}}" for c, s, w in zip(cells, sides, widths, strict=True))
        for cells in itertools.zip_longest(*wrapped, fillvalue="")
    ]


def _html(layout: Layout) -> str:
    # The two classes keep MathJax from reading a name with dollar signs as mathematics.
    lines = ['<div class="pife tex2jax_ignore mathjax_ignore">']
    for position, grid in enumerate(layout.grids):
        lines.append('<table style="border-collapse: collapse; margin: 0 0 0.5em 0">')
        if layout.title and not position:
            lines.append(
                f'<caption style="caption-side: top">{html.escape(layout.title)}</caption>'
            )
        for rows in grid.parts:
            part, tag = ("thead", "th") if rows is grid.header else ("tbody", "td")
            lines.append(f'<{part} style="border-top: 1px solid; border-bottom: 1px solid">')
            lines += [_html_row(row, grid.align, tag) for row in rows]
            lines.append(f"</{part}>")
        lines.append("</table>")
    if layout.notes:
        lines.append(f"<p><small>{'<br>'.join(map(html.escape, layout.notes))}</small></p>")
    return "\n".join([*lines, "</div>"])


def _html_row(row: Row, align: str, tag: str) -> str:
    sides = {"l": "left", "c": "center", "r": "right"}
    cells = (
        f'<{tag} style="text-align: {sides[side]}; padding: 0.1em 0.6em'
        f'{"; white-space: nowrap" * isinstance(cell, Figure)}">'
        f"{html.escape(cell.strip())}</{tag}>"
        for cell, side in zip(row, align, strict=True)
    )
    return f"<tr>{''.join(cells)}</tr>"


def latex_table(layout: Layout, escape: bool = True) -> str:
    """Write LaTeX. Without `escape`, the user's own text stays as it is."""
    cells = [cell for grid in layout.grids for part in grid.parts for row in part for cell in row]
    warn_unsettable(
        piece
        for text in (layout.title, *cells, *layout.notes)
        for piece in pieces_of(text)
        if escape or not isinstance(piece, Own)
    )
    blocks = []
    for position, grid in enumerate(layout.grids):
        across = rf"\multicolumn{{{len(grid.align)}}}"
        lines = [rf"\begin{{tabular}}{{{grid.align}}}"]
        if layout.title and not position:
            lines.append(rf"{across}{{c}}{{{_latex_cell(layout.title)}}} \\")
        for part, rows in enumerate(grid.parts):
            lines.append(r"\midrule" if part else r"\toprule")
            lines += [_latex_row(row, grid.align, escape) for row in rows]
        lines.append(r"\bottomrule")
        if grid is layout.grids[-1]:
            # A note wider than the table would stretch its last column.
            width = min(max(sum(_column_widths(grid)), 40), 70)
            lines += [
                rf"{across}{{l}}{{\footnotesize {line}}} \\"
                for note in layout.notes
                for line in _latex_note(note, width, escape)
            ]
        blocks.append("\n".join([*lines, r"\end{tabular}"]))
    return "\n\n\\medskip\n".join(blocks) + "\n"


def _latex_row(row: Row, align: str, escape: bool) -> str:
    line = " & ".join(
        _latex_stack(cell, side) if escape or not _has_own(cell) else _latex_own(cell)
        for cell, side in zip(row, align, strict=True)
    )
    # The line break or rule above would read a leading bracket or star as its option.
    return "{}" * line.lstrip().startswith(("[", "*")) + line + r" \\"


def _latex_note(note: str, width: int, escape: bool) -> list[str]:
    if escape or not _has_own(note):
        return [_latex_cell(line) for line in textwrap.wrap(note, width)]
    return [_latex_own(note)]


def _has_own(text: str) -> bool:
    return any(isinstance(piece, Own) for piece in pieces_of(text))


def _latex_own(text: str) -> str:
    return "".join(p if isinstance(p, Own) else escape_text(p) for p in pieces_of(text))


def _latex_stack(cell: str, side: str) -> str:
    """Put a centred column's long text on several lines, so that it does not widen the table."""
    lines = textwrap.wrap(
        _one_line(cell), _LATEX_COLUMN, break_long_words=False, break_on_hyphens=False
    )
    if side != "c" or isinstance(cell, Figure) or len(lines) < 2:
        return _latex_cell(cell)
    return r"\begin{tabular}[t]{@{}c@{}}" + r" \\ ".join(map(_latex_cell, lines)) + r"\end{tabular}"


def _latex_cell(cell: str) -> str:
    if not isinstance(cell, Figure):
        return escape_text(_one_line(cell))
    maths = re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", cell.strip())
    maths = re.sub(r"\*+", r"\\rlap{$^{\g<0>}$}", maths).replace("inf", r"\infty")
    return f"${maths}$" if maths else ""
