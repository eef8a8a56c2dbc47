"""Turn the containers of other libraries into pandas frames."""

import pandas as pd

from pife._typing import FrameLike
from pife.exceptions import DataError

# From pandas 3, a shallow copy is safe from later edits to the original.
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_WITHOUT_ROW_LABELS = {"polars", "pyarrow"}


def is_dask(data: FrameLike) -> bool:
    """Whether `data` is a Dask collection. Dask itself is not imported."""
    # xarray's containers have Dask's methods too, whether or not they hold Dask arrays.
    return hasattr(type(data), "__dask_graph__") and _library(data) != "xarray"


def has_row_labels(data: FrameLike) -> bool:
    """Whether the container's rows have labels; those of polars and pyarrow have only an order."""
    return _library(data) not in _WITHOUT_ROW_LABELS


def private_copy(data: FrameLike, role: str) -> pd.DataFrame:
    """Convert to a DataFrame that later changes to `data` do not affect."""
    return to_pandas(data, role).copy(deep=not _COPY_ON_WRITE)


def floats_copied(frame: pd.DataFrame) -> float:
    """Return the memory that `private_copy` allocated for a frame, in units of 8-byte floats."""
    return 0.0 if _COPY_ON_WRITE else float(frame.memory_usage(index=False).sum()) / 8


def to_pandas(data: FrameLike, role: str) -> pd.DataFrame:
    """Convert any supported container to a DataFrame."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame(role if data.name is None else data.name)
    library = _library(data)
    if library == "linearmodels" and hasattr(data, "dataframe"):
        # PanelData pads an unbalanced panel with empty rows, which are not the user's.
        return pd.DataFrame(data.dataframe.dropna(how="all"))
    if library == "polars" and hasattr(data, "collect"):
        data = data.collect()
    if library in _WITHOUT_ROW_LABELS and hasattr(data, "to_pandas"):
        frame = to_pandas(data.to_pandas(), role)
        from_pandas = getattr(getattr(data, "schema", None), "pandas_metadata", None)
        return frame if from_pandas else _with_sorted_categories(frame, _enums(data))
    if library == "xarray":
        raise DataError(f"{role} is an xarray {type(data).__name__}. Call .to_dataframe() on it.")
    if is_dask(data):
        raise DataError(
            f"{role} is a Dask collection, which only PanelIFE.from_formula takes, as its data. "
            "Call .compute() on it."
        )
    raise DataError(
        f"{role} is a {library} {type(data).__name__}. Pass a pandas, polars or pyarrow "
        "frame, or a linearmodels PanelData."
    )


def _library(data: FrameLike) -> str:
    return type(data).__module__.partition(".")[0]


def _enums(data: FrameLike) -> list[str]:
    """Return the names of polars' Enum columns, whose categories have a declared order.

    Early versions of polars do not mark them as ordered when they convert to pandas.
    """
    if _library(data) != "polars":
        return []
    types = data.schema if hasattr(data, "schema") else {data.name: data.dtype}
    return [name for name, kind in types.items() if type(kind).__name__ == "Enum"]


def _with_sorted_categories(frame: pd.DataFrame, declared: list[str]) -> pd.DataFrame:
    """Sort the categories of each column, except those that are ordered or named in `declared`.

    polars and Arrow list categories in order of first appearance, which would make the base
    level depend on the order of the rows.
    """
    for position, (name, dtype) in enumerate(frame.dtypes.items()):
        if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered and name not in declared:
            column = frame.iloc[:, position]
            frame.isetitem(
                position, column.cat.reorder_categories(dtype.categories.sort_values()).array
            )
    return frame
