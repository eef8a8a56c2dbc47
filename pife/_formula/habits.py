"""Answer terms that are written for another package with what pife calls them."""

import re

from pife.exceptions import FormulaError

_TEXT = re.compile("'[^']*'|\"[^\"]*\"")
_ALONG_ROWS = "shift|diff|pct_change|cumsum|cumprod|rolling|expanding|ewm|ffill|bfill|interpolate"
_HABITS = {
    r"^\[.*~": "pife has no instrumental variables. Remove the term.",
    r"^[\w. ]+\|[\w. ]+$": "Write effects as + EntityEffects + TimeEffects, and 'or' in I().",
    r"^i\.\w+$": "Write dummies as C(x), or use EntityEffects or TimeEffects.",
    r"^[LD]\d*\.\w+$": "Write a lag as lag(x), and a difference as diff(x).",
    rf"^(?!.*groupby).*\.({_ALONG_ROWS})\(": (
        "That would run on from one entity into the next. Use lag(x) or diff(x), or compute "
        "a column with groupby."
    ),
}


def refuse_foreign_syntax(code: str) -> None:
    """Refuse a factor that follows Stata, fixest or linearmodels' IV, or ignores the entities."""
    for pattern, mend in _HABITS.items():
        if re.search(pattern, _TEXT.sub("''", code)):
            raise FormulaError(f"{code!r} cannot be used. {mend}")
