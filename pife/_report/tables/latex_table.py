"""Write a table as LaTeX, with booktabs' rules.

A comparison can be wider than the text of LaTeX's article class. Its width is therefore estimated
from the widths of its characters, and it is set in the roomiest of `_SETTINGS` in which it fits.
"""

from __future__ import annotations

import itertools
import re
import textwrap
from dataclasses import dataclass

from pife._report.tables.content import (
    CellGrid,
    NumericText,
    Row,
    TableContent,
    UserText,
    one_line,
    pieces_of,
)
from pife._report.tables.latex_text import escape_text, warn_of_unsupported_characters
from pife._report.tables.plain_text import column_widths

# The most characters in a line of a centred column, and in a line of a name that has to wrap.
_CENTRED_CHARACTERS, _NAME_CHARACTERS = 11, 16
# The widths of an article's text and of characters, in points, for ten-point type.
_TEXT_WIDTH = 345
_WIDTHS = {"iljI.,:;!'[] ": 3.0, "ftr()-": 3.9, "cesz": 4.5, "mwMW%@": 8.8}
_DIGIT, _LETTER, _CAPITAL, _MINUS = 5.0, 5.4, 7.4, 7.8


@dataclass(frozen=True)
class _Setting:
    """How tightly a table is set.

    `size` is the command for the type size, and `scale` is that type's width relative to normal.
    `padding` is the space on each side of a column, in points. The flags say whether lines may
    break within names, between the limits of an interval, and after a function's name.
    """

    size: str
    scale: float
    padding: int
    wraps_names: bool = True
    splits_intervals: bool = False
    splits_calls: bool = False


# From the roomiest to the tightest.
_ROOMY = _Setting("", 1, 6, wraps_names=False)
_SETTINGS = (
    _ROOMY,
    _Setting("", 1, 4),
    _Setting(r"\small", 0.925, 4),
    _Setting(r"\footnotesize", 0.85, 4),
    _Setting(r"\small", 0.925, 4, splits_intervals=True),
    _Setting(r"\footnotesize", 0.85, 4, splits_intervals=True),
    _Setting(r"\scriptsize", 0.8, 3, splits_intervals=True),
    _Setting(r"\footnotesize", 0.85, 4, splits_intervals=True, splits_calls=True),
    _Setting(r"\scriptsize", 0.8, 3, splits_intervals=True, splits_calls=True),
)


def latex_table(content: TableContent, escape: bool = True) -> str:
    """Write LaTeX. Without `escape`, the user's own text stays as it is."""
    cells = [cell for grid in content.grids for part in grid.parts for row in part for cell in row]
    warn_of_unsupported_characters(
        piece
        for text in (content.title, *cells, *content.notes)
        for piece in pieces_of(text)
        if escape or not isinstance(piece, UserText)
    )
    blocks = []
    for position, grid in enumerate(content.grids):
        setting = _choose_setting(grid)
        across = rf"\multicolumn{{{len(grid.align)}}}"
        lines = [rf"\begin{{tabular}}{{{grid.align}}}"]
        if content.title and not position:
            lines.append(rf"{across}{{c}}{{{_latex_cell(content.title)}}} \\")
        for part, rows in enumerate(grid.parts):
            lines.append(r"\midrule" if part else r"\toprule")
            lines += [_latex_row(row, grid.align, setting, escape) for row in rows]
        lines.append(r"\bottomrule")
        if grid is content.grids[-1]:
            # A note wider than the table would stretch its last column.
            width = min(max(sum(column_widths(grid)), 40), 70)
            # Notes in larger type than the table's would touch its rule.
            size = setting.size if setting.size == r"\scriptsize" else r"\footnotesize"
            lines += [
                rf"{across}{{l}}{{{size} {line}}} \\"
                for note in content.notes
                for line in _latex_note(note, width, escape)
            ]
        lines.append(r"\end{tabular}")
        if setting is not _ROOMY:
            start = rf"\begingroup{setting.size}\setlength{{\tabcolsep}}{{{setting.padding}pt}}%"
            lines = [start, *lines[:-1], lines[-1] + r"\endgroup"]
        blocks.append("\n".join(lines))
    return "\n\n\\medskip\n".join(blocks) + "\n"


def _choose_setting(grid: CellGrid) -> _Setting:
    """Return the roomiest setting in which a comparison fits, or else the tightest."""
    if "c" not in grid.align:
        return _ROOMY
    columns = list(zip(zip(*itertools.chain(*grid.parts), strict=True), grid.align, strict=True))

    def width(setting: _Setting) -> float:
        widest = (
            max(_line_width(line) for cell in cells for line in _lines(cell, side, setting))
            for cells, side in columns
        )
        return setting.scale * sum(widest) + 2 * setting.padding * len(columns)

    return next((setting for setting in _SETTINGS if width(setting) <= _TEXT_WIDTH), _SETTINGS[-1])


def _lines(cell: str, side: str, setting: _Setting) -> list[str]:
    """Break long text, so that it does not widen the table."""
    if isinstance(cell, NumericText):
        lower, comma, upper = cell.partition(", ")
        return (
            [NumericText(f"{lower},"), NumericText(upper)]
            if comma and setting.splits_intervals
            else [cell]
        )
    if side != "c" and not setting.wraps_names:
        return [cell]
    width = _CENTRED_CHARACTERS if side == "c" else _NAME_CHARACTERS
    lines = textwrap.wrap(one_line(cell), width, break_long_words=False, break_on_hyphens=False)
    if setting.splits_calls:
        lines = [piece for line in lines for piece in _split_calls(line, width)]
    return lines if len(lines) > 1 else [cell]


def _split_calls(line: str, width: int) -> list[str]:
    """Break a long term, such as initial(np.log(size)), after each function's name."""
    return re.split(r"(?<=\w\()(?=.)", line) if len(line) > width else [line]


def _latex_row(row: Row, align: str, setting: _Setting, escape: bool) -> str:
    line = " & ".join(
        _latex_stack(_lines(cell, side, setting), side)
        if escape or not _has_user_text(cell)
        else _latex_unescaped(cell)
        for cell, side in zip(row, align, strict=True)
    )
    # The line break or rule above would read a leading bracket or star as its option.
    guard = "{}" if line.lstrip().startswith(("[", "*")) else ""
    return guard + line + r" \\"


def _latex_note(note: str, width: int, escape: bool) -> list[str]:
    if escape or not _has_user_text(note):
        return [_latex_cell(line) for line in textwrap.wrap(note, width)]
    return [_latex_unescaped(note)]


def _has_user_text(text: str) -> bool:
    return any(isinstance(piece, UserText) for piece in pieces_of(text))


def _latex_unescaped(text: str) -> str:
    """Write what the user wrote as it is, and escape the rest."""
    return "".join(p if isinstance(p, UserText) else escape_text(p) for p in pieces_of(text))


def _latex_stack(lines: list[str], side: str) -> str:
    """Write the lines of one cell above one another."""
    if len(lines) == 1:
        return _latex_cell(lines[0])
    stacked = r" \\ ".join(map(_latex_cell, lines))
    return rf"\begin{{tabular}}[t]{{@{{}}{side}@{{}}}}{stacked}\end{{tabular}}"


def _latex_cell(cell: str) -> str:
    """Escape text, or set a number as mathematics with its stars as superscripts."""
    if not isinstance(cell, NumericText):
        return escape_text(one_line(cell))
    maths = re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", cell.strip())
    maths = re.sub(r"\*+", r"\\rlap{$^{\g<0>}$}", maths).replace("inf", r"\infty")
    return f"${maths}$" if maths else ""


def _line_width(line: str) -> float:
    """Estimate a line's width in Computer Modern. Stars hang into the margin, and take none."""
    if isinstance(line, NumericText):
        text = line.strip().replace("*", "")
        extra = (_MINUS - _character_width("-")) * text.count("-") + 16 * text.count("e")
        return sum(map(_character_width, text)) + extra
    return sum(
        map(_character_width, re.sub(r"\\[a-zA-Z]+", "x", line).translate(dict.fromkeys(b"${}^")))
    )


def _character_width(character: str) -> float:
    for characters, width in _WIDTHS.items():
        if character in characters:
            return width
    if character.isdigit():
        return _DIGIT
    return _CAPITAL if character.isupper() else _LETTER
