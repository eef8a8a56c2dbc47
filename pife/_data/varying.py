"""The refusal of a characteristic that varies over time, with the ways to model it instead."""

from collections.abc import Hashable

import pandas as pd

from pife.exceptions import DataError


class VaryingCharacteristicError(DataError):
    """A characteristic has more than one value in some entity.

    `column` names it, and `as_category` is the message to give if the formula makes it a category.
    """

    column: str
    as_category: str


def varying_characteristic(
    problem: str, name: str, values: pd.Series, entity: Hashable, time: Hashable
) -> VaryingCharacteristicError:
    """Follow the `problem` with advice on the column `name`; `entity` and `time` name the index."""
    z, unit = _in_formula(name), "entity" if entity is None else str(entity)
    as_category = (
        f"The characteristic {problem} For period effects within a category that changes, as when "
        f"firms change industry, make each pair of {unit} and {name} an entity, keep "
        f"loadings(~ C({z})), and cluster by {unit}. To keep each entity in its first category, "
        f"write C(initial({z}))."
    )
    as_number = (
        f"The characteristic {problem} Use its first value, with loadings(~ initial({z})). If it "
        f"does not respond to past outcomes, you can instead use entity_mean({z}), or move it to "
        f"the regressors as bs({z}, df=5):C({_in_formula(time or 'time')}) with drop_absorbed=True."
    )
    is_number = values.dtype.kind in "iuf"
    error = VaryingCharacteristicError(as_number if is_number else as_category)
    error.column, error.as_category = name, as_category
    return error


def _in_formula(name: Hashable) -> str:
    return str(name) if str(name).isidentifier() else f"Q({name!r})"
