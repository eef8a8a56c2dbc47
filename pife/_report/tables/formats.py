"""`Printable`, the base class of the tables, and the writers of HTML and CSV.

Every format escapes a user's names, so that they stay plain text. statsmodels' tables are not
used because they leave HTML and spreadsheet formulas unescaped, and cannot wrap.
"""

import csv
import html
import io
import re

from pife._report.tables.content import NumericText, Row, TableContent, one_line
from pife._report.tables.latex_table import latex_table
from pife._report.tables.plain_text import plain_text


class Printable:
    """A table that prints as text and shows as HTML in a notebook."""

    _content: TableContent

    def as_text(self) -> str:
        """Return the table as plain text."""
        return plain_text(self._content)

    def as_html(self) -> str:
        """Return the table as HTML."""
        return _html(self._content)

    def as_latex(self) -> str:
        """Return the table as LaTeX, which needs the package booktabs."""
        return latex_table(self._content)

    def as_csv(self) -> str:
        """Return the table as CSV."""
        content = self._content
        rows = [row for grid in content.grids for part in grid.parts for row in part]
        return _csv([(content.title,), *rows, *((note,) for note in content.notes)])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _csv(rows: list[Row]) -> str:
    """Write CSV, with an apostrophe before any text that a spreadsheet would run."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [
            cell if isinstance(cell, NumericText) else re.sub(r"^(?=[=+\-@])", "'", one_line(cell))
            for cell in row
        ]
        for row in rows
    )
    return text.getvalue()


def _html(content: TableContent) -> str:
    # The two classes keep MathJax from reading a name with dollar signs as mathematics.
    lines = ['<div class="pife tex2jax_ignore mathjax_ignore">']
    for position, grid in enumerate(content.grids):
        lines.append('<table style="border-collapse: collapse; margin: 0 0 0.5em 0">')
        if content.title and not position:
            lines.append(
                f'<caption style="caption-side: top">{html.escape(content.title)}</caption>'
            )
        for rows in grid.parts:
            part, tag = ("thead", "th") if rows is grid.header else ("tbody", "td")
            lines.append(f'<{part} style="border-top: 1px solid; border-bottom: 1px solid">')
            lines += [_html_row(row, grid.align, tag) for row in rows]
            lines.append(f"</{part}>")
        lines.append("</table>")
    if content.notes:
        lines.append(f"<p><small>{'<br>'.join(map(html.escape, content.notes))}</small></p>")
    return "\n".join([*lines, "</div>"])


def _html_row(row: Row, align: str, tag: str) -> str:
    sides = {"l": "left", "c": "center", "r": "right"}
    cells = (
        f'<{tag} style="text-align: {sides[side]}; padding: 0.1em 0.6em'
        f'{"; white-space: nowrap" if isinstance(cell, NumericText) else ""}">'
        f"{html.escape(cell.strip())}</{tag}>"
        for cell, side in zip(row, align, strict=True)
    )
    return f"<tr>{''.join(cells)}</tr>"
