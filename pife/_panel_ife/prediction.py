"""PanelIFE's predictions, for the entities of the fit and for new ones.

In any period t of the fit, the prediction for an entity with characteristics z_i is

    x_it'b + phi(z_i)'c_t + a_i'd_t,

where c_t holds the period's coefficients on the basis phi, and a_i the entity's slopes on the
observed factors d_t, its entity effect among them. The fit moves the part of the a_i that the basis
explains into the c_t, so a new entity is given a_i = 0.

The sample need not identify the last two terms. It does not, for example, if no entity of the same
category is observed in period t. The prediction is then NaN.

Shapes: n entities and r rows to predict; N entities in the fit; k observed factors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pife._absorb.absorber import FittedEffects, is_recovered
from pife._layout.base import product_at
from pife._panel_ife.fit import InMemoryFit
from pife._sample.new_data import NewRows, new_characteristics
from pife._sieve.basis import BasisColumns, sparse_basis
from pife._typing import Bools, Floats, Ints


def predict_panel_ife(fit: InMemoryFit, new: NewRows) -> Floats:
    """Return the prediction for each row; NaN if a value is missing or it is not identified."""
    variables, has_characteristics = new_characteristics(fit.sample.spec, new.table, new.entities)
    predicted = np.full(len(new.time), np.nan)
    is_complete = new.has_regressors & has_characteristics[new.table.index.entity]
    if not is_complete.any():
        return predicted
    entities, entity = np.unique(new.table.index.entity[is_complete], return_inverse=True)
    cells = _Cells(
        columns=fit.sieve({atom: variable.take(entities) for atom, variable in variables.items()}),
        position_in_fit=new.entities[entities],
        entity=entity,
        time=new.time[is_complete],
    )
    effects = _effects_at(fit, fit.fitted_effects, cells)
    effects[~_is_identified(fit, cells)] = np.nan
    predicted[is_complete] = fit.params @ new.regressors[:, is_complete] + effects
    return predicted


@dataclass(frozen=True)
class _Cells:
    """The entities and periods to predict.

    Attributes
    ----------
    columns
        The sieve's columns phi(z_i) at the n entities.
    position_in_fit : (n,)
        Each entity's position among those of the fit, or -1 if it is new.
    entity, time : (r,)
        Each row's position among the n entities, and among the periods of the fit.
    """

    columns: BasisColumns
    position_in_fit: Ints
    entity: Ints
    time: Ints

    def take_slopes(self, slopes: Floats) -> Floats:
        """Return the a_i (n, k) of these entities from those of the fit (N, k); zero if new."""
        return np.vstack([slopes, np.zeros(slopes.shape[1])])[self.position_in_fit]


def _effects_at(fit: InMemoryFit, fitted: FittedEffects, cells: _Cells) -> Floats:
    """Return phi(z_i)'c_t + a_i'd_t in each cell, for the c_t and a_i in `fitted`; (r,)."""
    effects = fit.absorber.effects
    basis = effects.basis.at_other_entities(cells.columns)
    fitted = replace(fitted, slopes=cells.take_slopes(fitted.slopes))
    return fitted.at(basis, effects.observed_factors, cells.entity, cells.time)


def _is_identified(fit: InMemoryFit, cells: _Cells) -> Bools:
    """Return whether the sample identifies phi(z_i)'c_t + a_i'd_t in each cell, (r,).

    As in `Absorber.identifies`, we draw effects at random, fit them on the sample's rows, and see
    in which cells the fit recovers them. Here the c_t are drawn for every column of the sieve,
    because columns that are collinear in the sample need not be so at new characteristics.
    """
    effects, layout, rng = fit.absorber.effects, fit.absorber.layout, np.random.default_rng(0)

    # Draw c_t that give each column a similar size, and a_i that the basis does not explain.
    sample_columns = fit.sieve(fit.sample.spec.characteristics)
    scales = np.sqrt(sample_columns.to_sparse().power(2).mean(axis=0))
    coefficients = rng.standard_normal((cells.columns.width, layout.n_periods))
    coefficients /= np.where(scales > 0, scales, 1)[:, None]
    slopes = (
        rng.standard_normal((layout.n_entities, effects.n_observed_factors)) * layout.n_periods**0.5
    )
    slopes -= effects.basis.times(fit.absorber.regress_slopes_on_basis(slopes))

    # Evaluate those effects in the sample's rows, and in the cells to predict.
    simulated = layout.product(slopes, effects.observed_factors)
    positions, *sample_cells = layout.cells(np.arange(layout.n_entities))
    simulated.reshape(-1)[positions] += sparse_basis(sample_columns).at(coefficients, *sample_cells)
    truth = sparse_basis(cells.columns).at(coefficients, cells.entity, cells.time)
    truth += product_at(
        cells.take_slopes(slopes), effects.observed_factors, cells.entity, cells.time
    )
    return is_recovered(_effects_at(fit, fit.absorber.remove(simulated), cells), truth)
