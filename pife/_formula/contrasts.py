"""Find the base level that a formula names, or refuse.

patsy takes a number that is not among the levels as a position, so ``Treatment(-1)`` would
silently mean the last level wherever event time is text, or has no -1 in the sample.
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

_ATTRIBUTES = {patsy.Treatment: "reference", patsy.Sum: "omit"}
# A number this far from every level cannot be one of them, as with Treatment(0) for years.
_FAR = 100


@dataclass(frozen=True)
class _Base:
    """A contrast's class, its base `level` as named, and the levels `given` before any drop out.

    `coded` levels are ordered categories, which may be the value labels of numbers.
    """

    kind: type
    level: Any
    given: tuple[Any, ...]
    coded: bool = False


@dataclass(frozen=True)
class _Stored:
    """One of patsy's contrasts, which refuse to be pickled, as its class and arguments."""

    kind: type
    arguments: dict[str, Any]


def named_base(levels: Sequence[Any], contrast: Any, *, listed: bool, ordered: bool) -> Any:
    """Note the base that a contrast names; `listed` levels name their first one."""
    kind = contrast if isinstance(contrast, type) else type(contrast)
    level = getattr(contrast, _ATTRIBUTES.get(kind, ""), None)
    if level is not None:
        return _Base(kind, level, tuple(levels), ordered)
    if listed and levels and (contrast is None or kind is patsy.Treatment):
        return _Base(patsy.Treatment, levels[0], tuple(levels))
    if kind is not contrast and kind.__module__.startswith("patsy"):
        return _Stored(kind, vars(contrast))
    return contrast


def among(contrast: Any, levels: Sequence[Any]) -> Any:
    """Tell a contrast that was read from part of the data of all the `levels` given."""
    return replace(contrast, given=tuple(levels)) if isinstance(contrast, _Base) else contrast


def in_sample(contrast: Any, levels: Sequence[Any], name: str) -> Any:
    """Return the contrast that patsy should apply to the sample's `levels`."""
    if isinstance(contrast, _Base):
        return contrast.kind(levels[_position(contrast, levels, name)])
    if isinstance(contrast, _Stored):
        contrast = contrast.kind(**contrast.arguments)
    matrix = getattr(contrast, "matrix", contrast)
    if isinstance(matrix, list | np.ndarray) and len(matrix) != len(levels):
        raise FormulaError(
            f"The contrast of {name!r} has {len(matrix)} rows, and the sample has "
            f"{len(levels)} levels ({listing(levels)}). Give it a row for each."
        )
    return contrast


def base_position(contrast: Any, levels: Sequence[Any]) -> int | None:
    """Return the position of the base that a contrast from `in_sample` names, if any."""
    level = getattr(contrast, _ATTRIBUTES.get(type(contrast), ""), None)
    return None if level is None else list(levels).index(level)


def _position(base: _Base, levels: Sequence[Any], name: str) -> int:
    if base.level in levels:
        return list(levels).index(base.level)
    spellings = [spelling(level) for level in levels]
    if spelling(base.level) in spellings:
        return spellings.index(spelling(base.level))
    if isinstance(base.level, float) and float(np.float32(base.level)) in levels:
        return list(levels).index(float(np.float32(base.level)))
    if not base.coded and _is_position(base, levels):
        return int(base.level)
    dropped = spelling(base.level) in map(spelling, base.given)
    fault = "has no row left in the sample" if dropped else "is not among its levels"
    raise FormulaError(
        f"The base level {show(base.level)} of {name!r} {fault}. Name one of "
        f"{listing(levels, most=12)}."
    )


def _is_position(base: _Base, levels: Sequence[Any]) -> bool:
    """Whether the base is a number that counts the levels, and could not be one of them."""
    number = base.level
    if not isinstance(number, numbers.Integral) or not -len(levels) <= int(number) < len(levels):
        return False
    number = int(number)
    if -len(base.given) <= number < len(base.given) and base.given[number] != levels[number]:
        return False
    numeric = [float(v) for v in map(spelling, base.given) if re.fullmatch(r"-?\d+(\.\d+)?", v)]
    if numeric and _could_be_among(number, numeric):
        return False
    for level in base.given:
        held = re.findall(r"-?\d+", spelling(level)) if isinstance(level, str) else []
        if {number, abs(number)} & set(map(int, held)):
            return False
    return True


def _could_be_among(number: int, levels: Sequence[float]) -> bool:
    reach = max(_FAR, 3 * float(np.ptp(levels)))
    if number > 0:
        # Zero and -1 are natural levels on any scale; 1 is not one among four-digit codes.
        reach = min(reach, 10 * _FAR)
    return min(abs(level - number) for level in levels) < reach
