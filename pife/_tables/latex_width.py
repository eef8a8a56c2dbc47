"""Choose how tightly to set a comparison, so that it fits the text of LaTeX's article class."""

import re
from dataclasses import dataclass

from pife._tables.layout import Figure

# In points, at a type size of ten.
TEXT_WIDTH = 345
_WIDTHS = {"iljI.,:;!'[] ": 3.0, "ftr()-": 3.9, "cesz": 4.5, "mwMW%@": 8.8}
_DIGIT, _LETTER, _CAPITAL, _MINUS = 5.0, 5.4, 7.4, 7.8


@dataclass(frozen=True)
class Setting:
    """A type size, with its `scale`; the points beside each column; and what may break."""

    size: str
    scale: float
    padding: int
    wraps_names: bool = True
    splits_intervals: bool = False
    splits_calls: bool = False


ROOMY = Setting("", 1, 6, wraps_names=False)
SETTINGS = (
    ROOMY,
    Setting("", 1, 4),
    Setting(r"\small", 0.925, 4),
    Setting(r"\footnotesize", 0.85, 4),
    Setting(r"\small", 0.925, 4, splits_intervals=True),
    Setting(r"\footnotesize", 0.85, 4, splits_intervals=True),
    Setting(r"\scriptsize", 0.8, 3, splits_intervals=True),
    Setting(r"\footnotesize", 0.85, 4, splits_intervals=True, splits_calls=True),
    Setting(r"\scriptsize", 0.8, 3, splits_intervals=True, splits_calls=True),
)


def points(line: str) -> float:
    """Estimate a line's width in Computer Modern. Stars hang into the margin, and take none."""
    if isinstance(line, Figure):
        text = line.strip().replace("*", "")
        extra = (_MINUS - _width("-")) * text.count("-") + 16 * text.count("e")
        return sum(map(_width, text)) + extra
    return sum(map(_width, re.sub(r"\\[a-zA-Z]+", "x", line).translate(dict.fromkeys(b"${}^"))))


def _width(character: str) -> float:
    for characters, width in _WIDTHS.items():
        if character in characters:
            return width
    if character.isdigit():
        return _DIGIT
    return _CAPITAL if character.isupper() else _LETTER
