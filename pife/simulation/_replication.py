"""Fit one estimator to simulated panels, and record how far off it was."""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from pife._messages import collected_warnings
from pife._models.base import Model
from pife._models.pcife import PCIFE
from pife.exceptions import IdentificationError, OptionError

Record = dict[str, Any]


@dataclass(frozen=True)
class Estimator:
    """A model, and the ways to fit it.

    Parameters
    ----------
    model : type
        `~pife.PanelIFE`, `~pife.PCIFE` or `~pife.CCE`.
    formula : str
    options : dict
        Keywords for ``from_formula``.
    fits : dict
        Keywords for ``fit``, under a name for each set, such as
        ``{"CR2": {}, "bootstrap": {"cov_type": "bootstrap"}}``. The study supplies the seeds.

    Examples
    --------
    >>> import pife
    >>> fits = {"CR1": {}, "jackknife": {"cov_type": "jackknife"}}
    >>> bai = pife.simulation.Estimator(pife.PCIFE, "y ~ x1 + x2", {"n_factors": 3}, fits)
    >>> list(bai.fits)
    ['CR1', 'jackknife']
    """

    model: Any
    formula: str
    options: Mapping[str, Any] = field(default_factory=dict)
    fits: Mapping[str, Mapping[str, Any]] = field(default_factory=lambda: {"default": {}})

    def __post_init__(self) -> None:
        if not (isinstance(self.model, type) and issubclass(self.model, Model)):
            raise OptionError(
                f"model must be the class PanelIFE, PCIFE or CCE; got {self.model!r}."
            )
        if not isinstance(self.options, Mapping):
            raise OptionError("options must be a dict of keywords, as in {'n_basis': 4}.")
        fits = self.fits if isinstance(self.fits, Mapping) else {}
        if not fits or not all(isinstance(fit, Mapping) for fit in fits.values()):
            raise OptionError(
                "fits must name sets of keywords, as in {'CR1': {'correction': 'CR1'}}."
            )


def describe(design: Any) -> str:
    """Write a design's fields, alike for Python's numbers and NumPy's."""
    return ",".join(f"{name}={value}" for name, value in asdict(design).items())


def replicate(
    design: Any, estimator: Estimator, seed: int, reps: range, levels: Sequence[float]
) -> list[Record]:
    """Return a record for each replication, fit and coefficient.

    A panel depends on the seed, the design and the replication's number alone, so every
    estimator sees the same panels, however the work is split.
    """
    records = []
    for rep in reps:
        rng = np.random.default_rng([seed, zlib.crc32(describe(design).encode()), rep])
        draw, fit_seed, model = design.draw(rng), int(rng.integers(2**63)), None
        at_model = 0
        for name, options in estimator.fits.items():
            seeded = estimator.model is PCIFE or options.get("cov_type") == "bootstrap"
            with collected_warnings() as caught:
                try:
                    if model is None:
                        model = estimator.model.from_formula(
                            estimator.formula, draw.data, **estimator.options
                        )
                        at_model = len(caught)
                    results = model.fit(**({"seed": fit_seed} if seeded else {}) | dict(options))
                    found = _measure(results, draw.params, levels)
                except IdentificationError as error:
                    found = [{"failure": str(error)}]
            records += [{"fit": name, "warned": bool(at_model or caught), **row} for row in found]
    return records


def _measure(results: Any, truth: Any, levels: Sequence[float]) -> list[Record]:
    params = results.params
    true_values = truth.reindex(params.index).to_numpy()
    if np.isnan(true_values).all():
        raise OptionError(
            f"The design gives true values for {list(truth.index)}, and the formula estimates "
            f"{list(params.index)}. Use the design's regressors."
        )
    columns = {
        "variable": params.index,
        "error": params.to_numpy() - true_values,
        "std_error": results.std_errors.to_numpy(),
        "chosen_factors": np.full(len(params), getattr(results, "n_factors", np.nan)),
    }
    for level in levels:
        lower, upper = results.conf_int(level=level).to_numpy().T
        columns[f"coverage_{100 * level:g}"] = (lower <= true_values) & (true_values <= upper)
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return [row for row in rows if not np.isnan(row["error"])]
