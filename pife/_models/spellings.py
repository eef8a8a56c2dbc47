"""Translate linearmodels' and statsmodels' spellings of a model's options into pife's.

Only the spelling changes. The small-sample corrections stay pife's, so an option that would turn
one off is refused, and is never ignored. docs/reference/coming-from.md lists the differences.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pife._data.columns import as_numbers
from pife._messages import listing
from pife._options import flag
from pife._sample.clusters import split_groupings
from pife._sample.sample import Sample
from pife._sample.source import Source
from pife.exceptions import OptionError

_COV_TYPES = {
    **dict.fromkeys(["homoskedastic", "conventional", "nonrobust"], "unadjusted"),
    **dict.fromkeys(["heteroskedastic", "HC1", "hc1"], "robust"),
    "cluster": "clustered",
    "kernel": "driscoll-kraay",
}
_KERNELS = {
    "newey-west": "bartlett",
    "gallant": "parzen",
    "andrews": "qs",
    "quadratic-spectral": "qs",
}
# Setting one of these to True asks for a correction that pife makes anyway.
_CORRECTIONS = (
    *("debiased", "group_debias", "auto_df", "count_effects"),
    *("use_t", "use_correction", "df_correction"),
)
# These choose how linearmodels computes the same estimates.
_ALGORITHMS = ("use_lsdv", "use_lsmr", "low_memory")


def translate_covariance(
    cov_type: str, given: Mapping[str, Any], sample: Sample
) -> tuple[str, dict[str, Any]]:
    """Return the kind of covariance and its options, as pife spells them."""
    if not isinstance(cov_type, str):
        return cov_type, dict(given)  # The model refuses it, and lists its choices.
    cov_type = _COV_TYPES.get(cov_type, cov_type)
    options = {name: value for name, value in given.items() if name not in _ALGORITHMS}
    options |= _read_cov_kwds(options.pop("cov_kwds", None), options)
    for name in _CORRECTIONS:
        if name in options and not flag(name, options.pop(name)):
            raise OptionError(
                f"{name}=False cannot be honoured: pife makes its own small-sample corrections, "
                "and uses the t distribution. Leave it out. For a clustered covariance with no "
                "correction, pass correction='CR0'."
            )
    if cov_type == "driscoll-kraay" and isinstance(kernel := options.get("kernel"), str):
        options["kernel"] = _KERNELS.get(kernel, kernel)
    if "cluster_entity" in options or "cluster_time" in options:
        return _read_cluster_flags(cov_type, options, sample)
    return cov_type, options


def without_constant(source: Source) -> Source:
    """Read a column of ones as a formula's ``1``, in a model whose effects absorb the constant."""
    formula, table = source.formula, source.table

    def is_ones(name: str) -> bool:
        values = as_numbers(table.by_row(name))
        return values is not None and bool(np.all(values == 1))

    regressors = tuple(term for term in formula.regressors if not is_ones(term[0].name))
    if regressors == formula.regressors:
        return source
    return replace(source, formula=replace(formula, regressors=regressors, asks_for_intercept=True))


def _read_cov_kwds(cov_kwds: Any, others: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options in statsmodels' ``cov_kwds``."""
    if cov_kwds is None:
        return {}
    if not isinstance(cov_kwds, Mapping):
        raise OptionError(f"cov_kwds must be a dict such as {{'groups': g}}; got {cov_kwds!r}.")
    options = {"clusters" if name == "groups" else name: value for name, value in cov_kwds.items()}
    if twice := [name for name in options if name in others]:
        raise OptionError(
            f"{listing(twice)} is given both on its own and in cov_kwds. Give it once."
        )
    return options


def _read_cluster_flags(
    cov_type: str, options: dict[str, Any], sample: Sample
) -> tuple[str, dict[str, Any]]:
    """Turn linearmodels' ``cluster_entity`` and ``cluster_time`` into pife's clusters."""
    by_entity = flag("cluster_entity", options.pop("cluster_entity", False))
    by_time = flag("cluster_time", options.pop("cluster_time", False))
    if cov_type != "clustered":
        raise OptionError(
            f"cluster_entity and cluster_time belong to cov_type='clustered', and not to "
            f"{str(cov_type)!r}. Pass that, or leave them out."
        )
    clusters = options.get("clusters")
    if clusters is None and by_entity:
        return "two-way" if by_time else "clustered", options
    if not (by_entity or by_time):
        if clusters is None:
            raise OptionError(
                "cluster_entity=False leaves nothing to cluster by. Leave it out to cluster by "
                "entity, or use cov_type='robust' for errors that are independent."
            )
        return cov_type, options
    table = sample.in_memory("Clustering by period, or by two groupings,").source.table
    groupings = [] if clusters is None else split_groupings(clusters, table.names)
    labels = table.index.labels()
    groupings += [
        labels.get_level_values(j) for j, is_on in enumerate([by_entity, by_time]) if is_on
    ]
    return cov_type, options | {"clusters": groupings}
