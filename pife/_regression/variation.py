"""How much of each regressor a model leaves, of what plain two-way effects would.

See "Variation left" in docs/formulas.md. All arrays have one entry for each regressor.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pife._absorb.absorber import AbsorbedEffects, Absorber
from pife._messages import show, warn
from pife._regression.identification import Sizes, sums_of_squares
from pife._regression.least_squares import Regression
from pife._sample.sample import Panel
from pife._typing import Floats
from pife.exceptions import SpecificationWarning

# Trends and factors are meant to take most of a persistent regressor, and a basis is not.
_LITTLE, _LITTLE_BESIDE_SLOPES = 0.1, 0.01
_MOST_NAMED = 5


@dataclass(frozen=True)
class Variation:
    """The sums of squares that `two_way` effects leave, and that they leave `with_model`.

    Up to `noise` could be rounding.
    """

    two_way: Floats
    with_model: Floats
    noise: Floats

    @classmethod
    def of(cls, panel: Panel, controls: AbsorbedEffects) -> Variation:
        """Measure a model whose `controls` include any factors or averages."""
        layout, x = panel.layout, panel.data[:-1]
        with panel.memory.reserve("The variation left", copies=len(x) + 6):
            rows, absorbed = Absorber.build(
                AbsorbedEffects.two_way(*panel.shape), layout
            ).residuals(x)
            two_way = sums_of_squares(rows)
            Absorber.build(controls.with_two_way_effects(), layout).remove_scaled(rows)
        centred = np.array([part.centred_ss for part in absorbed])
        noise = Sizes.of(layout, x, centred, panel.rounding[:-1]).noise
        return cls(two_way=two_way, with_model=sums_of_squares(rows), noise=noise)

    @property
    def shares(self) -> Floats:
        """What the model leaves; NaN where two-way effects leave nothing."""
        whole = np.where(self.two_way > self.noise, self.two_way, np.nan)
        return np.asarray(np.minimum(self.with_model / whole, 1))


def warn_of_little_left(
    names: list[str],
    fit: Regression,
    centred: Floats,
    measure: Callable[[], Variation],
    *,
    has_slopes: bool,
) -> None:
    """Name the regressors of which little is left.

    `centred` are their sums of squares about any entity and period means. Those bound what
    two-way effects leave, so most fits need not `measure` that.
    """
    least = _LITTLE_BESIDE_SLOPES if has_slopes else _LITTLE
    # Without entity effects, this also holds what differences between entities contribute.
    used = np.sum(np.linalg.inv(fit.inv_chol) ** 2, axis=0)
    if (used >= least * centred).all():
        return
    variation = measure()
    shares = variation.shares
    little = np.flatnonzero((shares < least) & (used < least * variation.two_way))
    if not len(little):
        return
    named = [f"{100 * shares[j]:.2g}% of {show(names[j])}" for j in little[:_MOST_NAMED]]
    more = f", and little of {len(little) - len(named)} more" if len(little) > len(named) else ""
    warn(
        f"Of what two-way effects would leave, this model leaves only {', '.join(named)}{more}. "
        "Such a coefficient rests on little, and can swing with the basis, the trends or the "
        "factors. See variation_left on the results, and whether a smaller model agrees.",
        SpecificationWarning,
    )


def check_variation(panel: Panel, fit: Regression, controls: AbsorbedEffects) -> None:
    """Do the same for a fit that has no `centred` sums at hand."""
    layout = panel.layout
    within_periods = (x - layout.of_periods(layout.period_means(x)) for x in panel.data[:-1])
    warn_of_little_left(
        panel.names,
        fit,
        np.array([layout.ss_within_entities(x) for x in within_periods]),
        lambda: Variation.of(panel, controls),
        has_slopes=controls.n_observed_factors > int(controls.entity_level),
    )
