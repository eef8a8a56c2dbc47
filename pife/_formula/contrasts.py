"""Find the base level that a contrast such as ``Treatment(-1)`` names, or refuse it.

patsy reads a number that is not among the levels as a position. ``Treatment(-1)`` would thus
silently mean the last level whenever event time is stored as text, or the sample has no -1.

`record_base_level` notes the base when the atom is evaluated. `resolve_contrast` looks it up
later, once incomplete rows have been dropped and the sample's levels are known.
"""

import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import patsy

from pife._data.labels import spelling
from pife._messages import listing, show
from pife.exceptions import FormulaError

# The attribute in which each kind of contrast keeps its base level.
_BASE_ATTRIBUTES = {patsy.Treatment: "reference", patsy.Sum: "omit"}
# A number this far from every level cannot be one of them, as with Treatment(0) for years.
_FAR_FROM_LEVELS = 100


@dataclass(frozen=True)
class _NamedBase:
    """A contrast of class `kind` whose base `level` is kept as the formula wrote it.

    `all_levels` are the levels before any row is dropped. `ordered` says that they come from an
    ordered categorical, and so may be the value labels of numeric codes. A number is then never
    read as a position.
    """

    kind: type
    level: Any
    all_levels: tuple[Any, ...]
    ordered: bool = False


@dataclass(frozen=True)
class _PicklableContrast:
    """The class and the arguments of a patsy contrast, which cannot itself be pickled."""

    kind: type
    arguments: dict[str, Any]


def record_base_level(levels: Sequence[Any], contrast: Any, *, listed: bool, ordered: bool) -> Any:
    """Return the contrast in a form that can be pickled, with the base level that it names.

    If the formula `listed` the levels, the first is the default base of a treatment contrast.
    """
    kind = contrast if isinstance(contrast, type) else type(contrast)
    level = getattr(contrast, _BASE_ATTRIBUTES.get(kind, ""), None)
    if level is not None:
        return _NamedBase(kind, level, tuple(levels), ordered)
    if listed and levels and (contrast is None or kind is patsy.Treatment):
        return _NamedBase(patsy.Treatment, levels[0], tuple(levels))
    if kind is not contrast and kind.__module__.startswith("patsy"):
        return _PicklableContrast(kind, vars(contrast))
    return contrast


def among(contrast: Any, levels: Sequence[Any]) -> Any:
    """Give a contrast that was read from one partition of the data the `levels` of the whole."""
    return (
        replace(contrast, all_levels=tuple(levels))
        if isinstance(contrast, _NamedBase)
        else contrast
    )


def resolve_contrast(contrast: Any, levels: Sequence[Any], name: str) -> Any:
    """Return the contrast that patsy should apply to the sample's `levels`."""
    if isinstance(contrast, _NamedBase):
        return contrast.kind(levels[_find_base(contrast, levels, name)])
    if isinstance(contrast, _PicklableContrast):
        contrast = contrast.kind(**contrast.arguments)
    matrix = getattr(contrast, "matrix", contrast)
    if isinstance(matrix, list | np.ndarray) and len(matrix) != len(levels):
        raise FormulaError(
            f"The contrast of {name!r} has {len(matrix)} rows, and the sample has "
            f"{len(levels)} levels ({listing(levels)}). Give it a row for each."
        )
    return contrast


def base_position(contrast: Any, levels: Sequence[Any]) -> int | None:
    """Return the position of the base level that a resolved contrast names, or None."""
    level = getattr(contrast, _BASE_ATTRIBUTES.get(type(contrast), ""), None)
    return None if level is None else list(levels).index(level)


def _find_base(base: _NamedBase, levels: Sequence[Any], name: str) -> int:
    """Find the base level by its value, its spelling, its float32 value, or as a position."""
    if base.level in levels:
        return list(levels).index(base.level)
    spellings = [spelling(level) for level in levels]
    if spelling(base.level) in spellings:
        return spellings.index(spelling(base.level))
    if isinstance(base.level, float) and float(np.float32(base.level)) in levels:
        return list(levels).index(float(np.float32(base.level)))
    if not base.ordered and _is_position(base, levels):
        return int(base.level)
    dropped = spelling(base.level) in map(spelling, base.all_levels)
    problem = "has no row left in the sample" if dropped else "is not among its levels"
    raise FormulaError(
        f"The base level {show(base.level)} of {name!r} {problem}. Name one of "
        f"{listing(levels, most=12)}."
    )


def _is_position(base: _NamedBase, levels: Sequence[Any]) -> bool:
    """Whether the base is an integer that can only be a position, and not the value of a level.

    It must select the same level before and after rows are dropped, be far from every numeric
    level, and appear in no text label.
    """
    number = base.level
    if not isinstance(number, numbers.Integral) or not -len(levels) <= int(number) < len(levels):
        return False
    number = int(number)
    if (
        -len(base.all_levels) <= number < len(base.all_levels)
        and base.all_levels[number] != levels[number]
    ):
        return False
    numeric = [
        float(v) for v in map(spelling, base.all_levels) if re.fullmatch(r"-?\d+(\.\d+)?", v)
    ]
    if numeric and _could_be_among(number, numeric):
        return False
    for level in base.all_levels:
        numbers_in_label = re.findall(r"-?\d+", spelling(level)) if isinstance(level, str) else []
        if {number, abs(number)} & set(map(int, numbers_in_label)):
            return False
    return True


def _could_be_among(number: int, levels: Sequence[float]) -> bool:
    """Whether `number` is close enough to the numeric `levels` to have been meant as one."""
    reach = max(_FAR_FROM_LEVELS, 3 * float(np.ptp(levels)))
    if number > 0:
        # Zero and -1 are natural levels on any scale; 1 is not one among four-digit codes.
        reach = min(reach, 10 * _FAR_FROM_LEVELS)
    return min(abs(level - number) for level in levels) < reach
