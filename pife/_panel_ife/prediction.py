"""P-IFE's predictions, for fitted and for new entities."""

from dataclasses import replace

import numpy as np

from pife._absorb.absorber import FittedEffects, is_recovered
from pife._layout.base import product_at
from pife._panel_ife.fit import InMemoryFit
from pife._sample.new_data import NewRows, new_characteristics
from pife._sieve.basis import BasisColumns, sparse_basis
from pife._typing import Bools, Floats, Ints


def predict_panel_ife(fit: InMemoryFit, new: NewRows) -> Floats:
    """Return x'b + phi(z)'c_t + a_i'd_t for each row; NaN where the fit does not determine it."""
    variables, has_characteristics = new_characteristics(fit.sample.spec, new.table, new.entities)
    predicted = np.full(len(new.time), np.nan)
    rows = new.complete & has_characteristics[new.table.index.entity]
    if not rows.any():
        return predicted
    entities, entity = np.unique(new.table.index.entity[rows], return_inverse=True)
    block = fit.sieve({atom: variable.take(entities) for atom, variable in variables.items()})
    fitted, time = new.entities[entities], new.time[rows]
    common = _common_part(fit, fit.fitted_effects, block, fitted, entity, time)
    common[~_determined(fit, block, fitted, entity, time)] = np.nan
    predicted[rows] = fit.params @ new.regressors[:, rows] + common
    return predicted


def _slopes_of(slopes: Floats, fitted: Ints) -> Floats:
    """Pick entities' slopes; a new entity, marked -1, has none."""
    return np.vstack([slopes, np.zeros(slopes.shape[1])])[fitted]


def _common_part(
    fit: InMemoryFit,
    common: FittedEffects,
    block: BasisColumns,
    fitted: Ints,
    entity: Ints,
    time: Ints,
) -> Floats:
    effects = fit.absorber.effects
    common = replace(common, slopes=_slopes_of(common.slopes, fitted))
    return common.at(effects.basis.at_other_entities(block), effects.observed_factors, entity, time)


def _determined(
    fit: InMemoryFit, block: BasisColumns, fitted: Ints, entity: Ints, time: Ints
) -> Bools:
    """Do as `Absorber.determines`, for characteristics that the sample may not span."""
    effects, layout, rng = fit.absorber.effects, fit.absorber.layout, np.random.default_rng(0)
    sample = fit.sieve(fit.sample.spec.characteristics)
    sizes = np.sqrt(sample.to_sparse().power(2).mean(axis=0))
    coefficients = rng.standard_normal((block.width, layout.n_periods))
    coefficients /= np.where(sizes > 0, sizes, 1)[:, None]
    slopes = (
        rng.standard_normal((layout.n_entities, effects.n_observed_factors)) * layout.n_periods**0.5
    )
    slopes -= effects.basis.times(fit.absorber.regress_slopes_on_basis(slopes))
    made_up = layout.product(slopes, effects.observed_factors)
    positions, *cells = layout.cells(np.arange(layout.n_entities))
    made_up.reshape(-1)[positions] += sparse_basis(sample).at(coefficients, *cells)
    truth = sparse_basis(block).at(coefficients, entity, time)
    truth += product_at(_slopes_of(slopes, fitted), effects.observed_factors, entity, time)
    return is_recovered(
        _common_part(fit, fit.absorber.remove(made_up), block, fitted, entity, time), truth
    )
