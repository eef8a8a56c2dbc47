"""Read each entity's latitude and longitude, for Conley's covariance."""

import numpy as np
import pandas as pd

from pife._data.columns import require_numbers
from pife._data.table import representative_rows, varies_within_entity
from pife._messages import listing, show
from pife._sample.panel import Panel
from pife._typing import Floats, FrameLike
from pife.exceptions import DataError, OptionError

_RANGES = {"latitude": (-90, 90), "longitude": (-180, 360)}


def read_coordinates(panel: Panel, coordinates: FrameLike) -> Floats:
    """Return each entity's latitude and longitude in degrees (N, 2), from two names or columns."""
    if isinstance(coordinates, pd.DataFrame):
        coordinates = [column for _, column in coordinates.items()]
    if not isinstance(coordinates, tuple | list) or len(coordinates) != 2:
        raise OptionError(
            "coordinates must be the latitude and the longitude, in degrees: two names such as "
            "('lat', 'lon'), two Series, or a frame with two columns."
        )
    first, second = (str(c if isinstance(c, str) else getattr(c, "name", "")) for c in coordinates)
    if _role_by_name(first) == "longitude" and _role_by_name(second) == "latitude":
        raise OptionError(
            f"coordinates takes the latitude first, and has {first!r} before {second!r}. "
            "Exchange them."
        )
    pairs = zip(coordinates, _RANGES, strict=True)
    return np.column_stack([_read_coordinate(panel, given, role) for given, role in pairs])


def _role_by_name(name: str) -> str | None:
    """Guess from a column's name which coordinate it is, to catch the two being exchanged."""
    is_latitude = "lat" in name.lower()
    is_longitude = "lon" in name.lower() or "lng" in name.lower()
    if is_latitude == is_longitude:
        return None
    return "latitude" if is_latitude else "longitude"


def _read_coordinate(panel: Panel, given: FrameLike, role: str) -> Floats:
    """Return one coordinate (N,), which must be present, in range, and constant within entity."""
    table = panel.source.table
    name = given if isinstance(given, str) else role
    column = panel.source.by_row(given, f"The {role} in coordinates")
    values, entities = require_numbers(column, name), table.index.entities
    rows, clash = representative_rows(pd.Series(values), table.index.entity, len(entities))
    if clash is not None:
        raise DataError(
            f"The coordinate {varies_within_entity(name, entities[table.index.entity[clash]])} "
            "Give each entity one place, such as its first or its mean."
        )
    degrees = np.where(rows < 0, np.nan, values[rows])
    if len(entities) > panel.shape[0]:
        degrees = degrees[np.unique(table.index.entity[panel.is_in_sample])]
    labels, (low, high) = panel.spec.entities, _RANGES[role]
    if np.isnan(degrees).any():
        raise DataError(
            f"The coordinate {name!r} is missing for entity {listing(labels[np.isnan(degrees)])}. "
            "Fill it in, or drop those entities from the data."
        )
    outside = np.flatnonzero((degrees < low) | (degrees > high))
    if len(outside):
        raise DataError(
            f"The coordinate {name!r} is {degrees[outside[0]]:g} for entity "
            f"{show(labels[outside[0]])}, and a {role} lies from {low} to {high}. Give degrees, "
            "with the latitude first; convert projected coordinates, and codes for missing values."
        )
    return degrees
