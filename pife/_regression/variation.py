"""How much of each regressor's variation is left to identify its coefficient.

    share left = SS(x net of two-way effects and of all that the model removes)
                 / SS(x net of two-way effects)

All arrays have one entry for each regressor.
See "Variation left" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pife._absorb.absorber import AbsorbedEffects, Absorber
from pife._messages import show, warn
from pife._regression.identification import SumsOfSquares, sums_of_squares
from pife._regression.regression import Regression
from pife._sample.panel import Panel
from pife._typing import Floats
from pife.exceptions import SpecificationWarning

# Trends and factors are meant to take most of a persistent regressor, and a basis is not.
_LITTLE, _LITTLE_BESIDE_SLOPES = 0.1, 0.01
_MOST_NAMED = 5


@dataclass(frozen=True)
class Variation:
    """The denominator `two_way` and the numerator `with_model` of the share that is left.

    A sum of squares up to `noise` could be rounding error.
    """

    two_way: Floats
    with_model: Floats
    noise: Floats

    @classmethod
    def of(cls, panel: Panel, controls: AbsorbedEffects) -> Variation:
        """Measure a model whose `controls` include any factors or averages."""
        layout, x = panel.layout, panel.data.exog
        with panel.memory.reserve("The variation left", copies=len(x) + 6):
            rows, absorbed = Absorber.build(
                AbsorbedEffects.two_way(*panel.shape), layout
            ).residuals(x)
            two_way = sums_of_squares(rows)
            Absorber.build(controls.with_two_way_effects(), layout).remove_scaled(rows)
        centred = np.array([part.centred_ss for part in absorbed])
        noise = SumsOfSquares.of(layout, x, centred, panel.rounding.exog).noise
        return cls(two_way=two_way, with_model=sums_of_squares(rows), noise=noise)

    @property
    def shares(self) -> Floats:
        """The share that is left; NaN where two-way effects leave nothing."""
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

    `centred` holds their sums of squares about any entity and period means. Those are an upper
    bound on what two-way effects leave, so most fits can skip the cost of calling `measure`.
    """
    least = _LITTLE_BESIDE_SLOPES if has_slopes else _LITTLE
    # The diagonal of X'X. Without entity effects, it includes the variation between entities.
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
    """Call `warn_of_little_left` for a fit that has not computed the centred sums of squares."""
    layout = panel.layout
    within_periods = (x - layout.of_periods(layout.period_means(x)) for x in panel.data.exog)
    warn_of_little_left(
        panel.names,
        fit,
        np.array([layout.ss_within_entities(x) for x in within_periods]),
        lambda: Variation.of(panel, controls),
        has_slopes=controls.n_observed_factors > int(controls.has_entity_effects),
    )
