"""Each estimator's predictions at new rows.

Gaps or a thin period can leave a cell's common part free. To find such cells, a made-up
common part is fitted on the sample's cells, and must come back. Any values would do but
for a set of measure zero; a fixed seed keeps runs alike.
"""

import numpy as np

from pife._estimators.correlated.fit import CorrelatedFit
from pife._estimators.principal.fit import PrincipalFit, PrincipalProblem
from pife._estimators.projected.fit import ProjectedFit
from pife._known.small_regressions import orthonormal, with_ones
from pife._memory import require_memory
from pife._messages import listing
from pife._panel.new_data import NewRows, new_characteristics
from pife._sieve.basis import Basis
from pife._sieve.blocks import Block
from pife._typing import Bools, Floats, Ints
from pife.exceptions import DataError


def predict_projected(fit: ProjectedFit, new: NewRows) -> Floats:
    """Return x'b + phi(z)'c_t + a_i for each row; NaN where the fit does not determine it."""
    variables, has_characteristics = new_characteristics(fit.panel.recipe, new.table, new.entities)
    predicted = np.full(len(new.time), np.nan)
    rows = new.complete & has_characteristics[new.table.index.entity]
    if not rows.any():
        return predicted
    entities, position = np.unique(new.table.index.entity[rows], return_inverse=True)
    require_memory(
        6 * len(entities) * fit.panel.shape[1],
        f"Predicting {len(entities):,} entities",
        "Predict fewer at a time.",
    )
    block = fit.sieve({factor: variable.take(entities) for factor, variable in variables.items()})
    basis, known = fit.projection.basis.like(block), new.entities[entities]
    cells = position, new.time[rows]
    common = _common_part(basis, fit.coefficients, fit.effects, known)[cells]
    common[~_determined(fit, block, known)[cells]] = np.nan
    predicted[rows] = fit.params @ new.regressors[:, rows] + common
    return predicted


def predict_principal(problem: PrincipalProblem, fit: PrincipalFit, new: NewRows) -> Floats:
    """Return x'b + lambda_i'f_t with the effects, for entities of the fit."""
    rng, effects = np.random.default_rng(0), problem.effects
    by_period = orthonormal(with_ones(fit.factors, effects.entity))
    by_entity = orthonormal(with_ones(fit.loadings, effects.time))
    probe = rng.standard_normal((len(by_entity), by_period.shape[1])) @ by_period.T
    probe += by_entity @ rng.standard_normal((by_entity.shape[1], len(by_period)))
    tangent = effects.tangent(problem.root_weights, fit.factors, fit.loadings)
    determined = _agree(tangent.fit(probe * problem.root_weights), probe)
    slopes = np.broadcast_to(fit.params, (fit.n_entities, len(fit.params)))
    return _at_known_entities(new, slopes, np.where(determined, problem.common_part(fit), np.nan))


def predict_correlated(fit: CorrelatedFit, slopes: Floats, new: NewRows) -> Floats:
    """Return x'b_i plus the entity's fit on the sample's averages, for slopes (N, Q)."""
    weights = np.random.default_rng(0).standard_normal((fit.n_entities, fit.averages.shape[1]))
    probe = weights @ fit.averages.T
    determined = _agree(fit.on_averages(probe), probe)
    common = np.where(determined, fit.on_averages(fit.outcome(slopes)), np.nan)
    return _at_known_entities(new, slopes, common)


def _at_known_entities(new: NewRows, slopes: Floats, common: Floats) -> Floats:
    entity = new.entities[new.table.index.entity]
    unknown = new.table.index.entities[
        np.unique(new.table.index.entity[new.complete & (entity < 0)])
    ]
    if len(unknown):
        raise DataError(
            f"Cannot predict the new entity {listing(unknown)}: its loadings are unknown. Leave "
            "those rows out, or use PanelIFE, which predicts them from characteristics."
        )
    return np.asarray(
        np.einsum("nq,qn->n", slopes[entity], new.regressors) + common[entity, new.time]
    )


def _agree(found: Floats, truth: Floats) -> Bools:
    return np.asarray(np.abs(found - truth) < 1e-5 * (1 + np.abs(truth)))


def _common_part(basis: Basis, coefficients: Floats, effects: Floats, known: Ints) -> Floats:
    """Return phi(z)'c_t + a_i (entities, T); a new entity, marked -1, has no effect."""
    return np.asarray(basis.times(coefficients) + np.append(effects, 0)[known, None])


def _determined(fit: ProjectedFit, block: Block, known: Ints) -> Bools:
    """Find the cells (entities, T) whose common part the sample pins down."""
    basis, sample = fit.projection.basis, fit.sieve(fit.panel.recipe.characteristics).to_sparse()
    rng = np.random.default_rng(0)
    sizes = np.sqrt(sample.power(2).mean(axis=0))
    coefficients = rng.standard_normal((block.width, fit.panel.shape[1]))
    coefficients /= np.where(sizes > 0, sizes, 1)[:, None]
    effects = rng.standard_normal((fit.n_entities, 1)) * fit.has_entity_effects
    effects -= basis.times(basis.fit(effects))
    found = fit.absorber.remove(sample @ coefficients + effects)
    truth = block.to_sparse() @ coefficients + np.append(effects, 0)[known, None]
    return _agree(_common_part(basis.like(block), found.coefficients, found.effects, known), truth)
