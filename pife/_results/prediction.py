"""Predictions of the projection estimator at new rows."""

import numpy as np

from pife._estimators.projected import ProjectedFit
from pife._panel.new_data import NewRows, new_characteristics
from pife._sieve.basis import Basis
from pife._sieve.blocks import Block
from pife._typing import Bools, Floats, Ints


def predict_projected(fit: ProjectedFit, new: NewRows) -> Floats:
    """Return x'b + phi(z)'c_t + a_i for each row; NaN where the fit does not determine it."""
    variables, has_characteristics = new_characteristics(fit.panel.recipe, new.table, new.entities)
    predicted = np.full(len(new.time), np.nan)
    rows = new.complete & has_characteristics[new.table.index.entity]
    if not rows.any():
        return predicted
    entities, position = np.unique(new.table.index.entity[rows], return_inverse=True)
    block = fit.sieve({factor: variable.take(entities) for factor, variable in variables.items()})
    basis, known = fit.projection.basis.like(block), new.entities[entities]
    cells = position, new.time[rows]
    common = _common_part(basis, fit.coefficients, fit.effects, known)[cells]
    common[~_determined(fit, block, known)[cells]] = np.nan
    predicted[rows] = fit.params @ new.regressors[:, rows] + common
    return predicted


def _common_part(basis: Basis, coefficients: Floats, effects: Floats, known: Ints) -> Floats:
    """Return phi(z)'c_t + a_i (entities, T); a new entity, marked -1, has no effect."""
    return np.asarray(basis.times(coefficients) + np.append(effects, 0)[known, None])


def _determined(fit: ProjectedFit, block: Block, known: Ints) -> Bools:
    """Find the cells (entities, T) whose common part the sample pins down.

    A thin period, or a combination of categories that the sample lacks, leaves some
    coefficients free. So a made-up common part is fitted, and must come back.
    """
    basis, sample = fit.projection.basis, fit.sieve(fit.panel.recipe.characteristics).to_sparse()
    # Any values would do but for a set of measure zero; a fixed seed keeps runs alike.
    rng = np.random.default_rng(0)
    sizes = np.sqrt(sample.power(2).mean(axis=0))
    coefficients = rng.standard_normal((block.width, fit.panel.shape[1]))
    coefficients /= np.where(sizes > 0, sizes, 1)[:, None]
    effects = rng.standard_normal((fit.n_entities, 1)) * fit.has_entity_effects
    effects -= basis.times(basis.fit(effects))
    found = fit.absorber.remove(sample @ coefficients + effects)
    truth = block.to_sparse() @ coefficients + np.append(effects, 0)[known, None]
    error = _common_part(basis.like(block), found.coefficients, found.effects, known) - truth
    return np.asarray(np.abs(error) < 1e-5 * (1 + np.abs(truth)))
