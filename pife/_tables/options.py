"""Checks on the options of a comparison."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pife._options import probability, whole_number
from pife._tables.layout import Figure, Own, Row
from pife.exceptions import OptionError

_STARS = (0.1, 0.05, 0.01)
_MOST_DIGITS = 100


def decimals(digits: object) -> int:
    """Return the number of decimals."""
    number = whole_number("digits", digits, 0)
    if number > _MOST_DIGITS:
        raise OptionError(
            f"digits must be at most {_MOST_DIGITS}. For unrounded numbers, use to_frame()."
        )
    return number


def star_levels(stars: Any) -> list[float]:
    """Return the levels that earn a star, the largest first."""
    if isinstance(stars, bool | np.bool_):
        return list(_STARS) if stars else []
    if isinstance(stars, np.ndarray):
        stars = stars.tolist()
    if stars is None or isinstance(stars, str | Mapping):
        raise OptionError(
            f"stars must be True, False or a list of levels, as in [0.05, 0.01]; got {stars!r}."
        )
    levels = stars if _is_list(stars) else [stars]
    return sorted({probability("Each of stars", level) for level in levels}, reverse=True)


def name_list(option: str, names: Any) -> list[str] | None:
    """Return one name or several as a list, and None as it is."""
    if names is None:
        return None
    if isinstance(names, str):
        return [names] if names else []
    if not _is_list(names):
        raise OptionError(f"{option} must be a list of names, or None; got {names!r}.")
    return list(names)


def by_text(option: str, pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    """Key by text, where one of the keys 1 and "1" would silently replace the other."""
    found: dict[str, Any] = {}
    for key, value in pairs:
        if str(key) in found:
            raise OptionError(f"{option} has two keys that read {str(key)!r}. Make them differ.")
        found[str(key)] = value
    return found


def own_labels(labels: Any) -> dict[str, str]:
    """Return each name's label, from a dict, a Series or a list of pairs."""
    if labels is None:
        return {}
    given: Any = labels.items() if isinstance(labels, Mapping | pd.Series) else labels
    pairs = list(given) if _is_list(given) else [given]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise OptionError(
            "labels must be a dict from names to labels, as in {'gdp': 'GDP per head'}; got a "
            f"{type(labels).__name__}."
        )
    found = by_text("labels", pairs)
    return {name: _label(name, label) for name, label in found.items()}


def _label(name: str, label: object) -> str:
    if label is None or _is_list(label):
        raise OptionError(
            f"labels gives {name!r} the label {label!r}. Give text, or leave the name out."
        )
    return Own(label)


def own_rows(rows: Any, heads: Sequence[str], digits: int) -> list[Row]:
    """Return the user's rows, each with a cell under every one of `heads`."""
    if rows is None or (isinstance(rows, list | tuple) and not rows):
        return []
    if not isinstance(rows, Mapping):
        raise OptionError(
            "rows must be a dict with a list for each row, as in {'Controls': ['No', 'Yes']}; "
            f"got a {type(rows).__name__}."
        )
    return [
        (Own(label), *(_cell(value, digits) for value in _in_order(label, values, heads)))
        for label, values in by_text("rows", rows.items()).items()
    ]


def _in_order(label: str, values: Any, heads: Sequence[str]) -> list[object]:
    # A set has no order, and looping over a dict or a frame gives its keys.
    ordered = _is_list(values) and not isinstance(values, Mapping | set | frozenset | pd.DataFrame)
    if not ordered or not isinstance(values, Collection) or len(values) != len(heads):
        raise OptionError(
            f"The row {label!r} needs a list of {len(heads)}: a value or None for each fit."
        )
    keys = list(map(str, values.index)) if isinstance(values, pd.Series) else list(heads)
    if set(keys) == set(heads) and keys != list(heads):
        raise OptionError(f"The row {label!r} has the fits in another order. Put it in theirs.")
    return list(values)


def _cell(value: object, digits: int) -> str:
    if isinstance(value, float):
        return Figure(f"{value:.{digits}f}")
    return "" if value is None else Own(value)


def _is_list(value: object) -> bool:
    """Whether `value` holds several things. An array with no axes only claims to."""
    several = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    return several and getattr(value, "ndim", 1) != 0
