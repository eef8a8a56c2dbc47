"""Fit one estimator to simulated panels, and record its estimation errors and coverage."""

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

# The outcome of one fit for one coefficient, or the reason why the fit failed.
Record = dict[str, Any]


# The repr of this class is part of a saved cell's file name. See `_study._cell_path`.
@dataclass(frozen=True)
class Estimator:
    """A model to estimate in a `study`, with one or more sets of options for its fit.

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


def design_key(design: Any) -> str:
    """Return the text that identifies a design, such as "n_entities=100,n_periods=10,...".

    Unlike the repr, it is the same for Python's numbers and NumPy's. It seeds the replications
    and enters the file names of saved cells, so it must not change.
    """
    return ",".join(f"{name}={value}" for name, value in asdict(design).items())


def replicate(
    design: Any, estimator: Estimator, seed: int, reps: range, levels: Sequence[float]
) -> list[Record]:
    """Return a record for each replication, fit and coefficient.

    `reps` holds the numbers of the replications to run. A panel depends only on the seed, the
    design and the replication's number, so every estimator sees the same panels, however the work
    is split. A fit that is not identified gives a single record, with the reason under "failure".
    """
    records = []
    for rep in reps:
        rng = np.random.default_rng([seed, zlib.crc32(design_key(design).encode()), rep])
        draw = design.draw(rng)
        fit_seed = int(rng.integers(2**63))
        # The fits share one model, so a warning raised in building it counts for each of them.
        model, n_model_warnings = None, 0
        for name, options in estimator.fits.items():
            needs_seed = estimator.model is PCIFE or options.get("cov_type") == "bootstrap"
            with collected_warnings() as caught:
                try:
                    if model is None:
                        model = estimator.model.from_formula(
                            estimator.formula, draw.data, **estimator.options
                        )
                        n_model_warnings = len(caught)
                    results = model.fit(
                        **({"seed": fit_seed} if needs_seed else {}) | dict(options)
                    )
                    rows = _compare_with_truth(results, draw.params, levels)
                except IdentificationError as error:
                    rows = [{"failure": str(error)}]
            warned = bool(n_model_warnings or caught)
            records += [{"fit": name, "warned": warned, **row} for row in rows]
    return records


def _compare_with_truth(results: Any, true_params: Any, levels: Sequence[float]) -> list[Record]:
    """Return a record for each coefficient that has a true value.

    It holds the estimate minus the true value, the standard error, the number of factors if the
    model has one, and whether the confidence interval at each of `levels` covers the true value.
    """
    params = results.params
    true_values = true_params.reindex(params.index).to_numpy()
    if np.isnan(true_values).all():
        raise OptionError(
            f"The design gives true values for {list(true_params.index)}, and the formula "
            f"estimates {list(params.index)}. Use the design's regressors."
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
