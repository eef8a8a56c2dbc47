"""Imputation by least squares (Borusyak, Jaravel and Spiess 2024), on which the other fits build.

By the Frisch-Waugh-Lovell theorem it has two steps. Each variable is regressed on the absorbed
effects in the untreated rows, and that fit is subtracted from all of its rows. What is left of y is
then regressed on what is left of x. The residuals in the treated rows are the effects.

This step also finds the coefficients that are free and the predictions that are determined.
Neither depends on how the periods are weighted, so both hold for GLS too.

Shapes: N entities, T periods, Q regressors, d observed factors, and a basis of rank L.
See "Imputation" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pife._absorb.absorber import is_recovered
from pife._counterfactual.design import Design
from pife._counterfactual.normal_equations import (
    SHARE_KEPT,
    Batch,
    apply_effect_operators,
    make_batches,
    solve,
    sum_products,
)
from pife._counterfactual.precision import LeastSquaresPrecision, Precision
from pife._regression.identification import sums_of_squares
from pife._sample.regression_data import CrossProducts, RegressionData
from pife._typing import Bools, Floats, Ints

# A column is dependent if the others leave less than this share of its sum of squares.
_LEFT_OF_DEPENDENT = 1e-11


@dataclass(frozen=True)
class Refit:
    """A fit without one entity, whose r_i is `resid` (T,). `observed_factors` (T, d) is its D."""

    resid: Floats
    precision: Precision
    observed_factors: Floats
    converged: bool = True


@dataclass(frozen=True)
class Imputation:
    """A fit on the untreated rows, and the effects that it implies in the others.

    Attributes
    ----------
    design
        Its outcome is the residual of least squares, and its regressors are net of the absorbed
        effects. That changes no effect, and keeps large offsets from costing digits.
    batches
        The entities, in the form in which sums over them are cheapest.
    is_free : (k,)
        The coefficients that are estimated. The others are redundant, and are set to zero.
    params : (k,)
        theta, for the design's outcome.
    beta : (Q,)
        The regressors' coefficients, for the original outcome.
    effects, is_determined : (N, T)
        The outcome less its prediction, and where the untreated rows determine that.
    """

    design: Design
    batches: list[Batch]
    precision: Precision
    is_free: Bools
    params: Floats
    beta: Floats
    effects: Floats
    is_determined: Bools

    @property
    def converged(self) -> bool:
        return True

    @cached_property
    def products(self) -> CrossProducts:
        """A and b, under this fit's precision."""
        return sum_products(self.batches, self.precision)

    @cached_property
    def inverse(self) -> Floats:
        """A^-1 (k, k), with zeros for the coefficients that are not free."""
        gram, free = self.products.xx, np.ix_(self.is_free, self.is_free)
        inverse = np.zeros(gram.shape)
        inverse[free] = np.linalg.inv(gram[free])
        return inverse

    @cached_property
    def treated_batches(self) -> list[Batch]:
        """The entities that have a treated row."""
        return make_batches(self.design, np.flatnonzero(self.design.treated.any(axis=1)))

    def params_without(self, entities: Ints) -> Floats:
        """Return theta without these entities, with the precision held fixed."""
        own = sum_products(make_batches(self.design, entities), self.precision).matrix
        return solve(CrossProducts(self.products.matrix - (1 - SHARE_KEPT) * own), self.is_free)

    def refit_without(self, entity: int) -> Refit:
        """Fit again without one entity."""
        entities = np.array([entity])
        resid = self.design.resid(self.params_without(entities), entities)[0]
        return Refit(resid, self.precision, self.design.observed_factors)


def impute_by_least_squares(design: Design) -> Imputation:
    """Fit the untreated rows by weighted least squares."""
    absorbed = UntreatedEffects.of(design)
    net = absorbed.remove(design.data.array)
    beta, has_slope = _regress(design, RegressionData(net))
    resid = RegressionData(net).resid(beta)
    net[-1] = resid
    design = replace(design, data=RegressionData(net))
    # A control that its own slopes fit exactly must not count as an entity in GLS.
    counted = np.flatnonzero(design.has_spare_rows | design.treated.any(axis=1))
    return Imputation(
        design=design,
        batches=[batch.compressed() for batch in make_batches(design, counted)],
        precision=absorbed.precision,
        is_free=np.append(absorbed.is_free, has_slope),
        params=np.zeros(design.n_period_params + len(beta)),
        beta=beta,
        effects=resid,
        is_determined=_find_determined(design, absorbed, has_slope),
    )


@dataclass(frozen=True)
class UntreatedEffects:
    """The regression on the entities' slopes and the periods' basis, in the untreated rows.

    `is_free` (L T,) marks a largest set of independent columns, and `gram` is their block of A.
    """

    design: Design
    batches: list[Batch]
    precision: LeastSquaresPrecision
    is_free: Bools
    gram: Floats

    @classmethod
    def of(cls, design: Design) -> UntreatedEffects:
        precision = LeastSquaresPrecision(design.observed_factors)
        batches = make_batches(replace(design, data=design.data.keep_regressors([])))
        gram = sum_products(batches, precision).xx
        # All of a period's columns are judged against their mean sum of squares.
        sizes = np.mean(design.basis**2, axis=1) @ design.fit_weights
        is_free = _independent_columns(gram, np.tile(sizes, design.basis.shape[1]))
        return cls(design, batches, precision, is_free, gram[is_free][:, is_free])

    def remove(self, variables: Floats) -> Floats:
        """Fit variables (r, N, T) in the untreated rows, and subtract that fit from all rows."""
        design = self.design
        variables = apply_effect_operators(self.batches, self.precision, variables)
        for _ in range(2):
            before = sums_of_squares(variables)
            cross = (design.basis.T @ (variables * design.fit_weights)).reshape(len(variables), -1)
            by_period = np.zeros(cross.shape)
            by_period[:, self.is_free] = np.linalg.solve(self.gram, cross[:, self.is_free].T).T
            variables -= design.basis @ by_period.reshape(len(variables), design.basis.shape[1], -1)
            variables = apply_effect_operators(self.batches, self.precision, variables)
            # Where the effects were most of a variable, a second pass undoes rounding.
            if (sums_of_squares(variables * design.untreated) > 1e-4 * before).all():
                break
        return variables

    @property
    def identifies_all(self) -> bool:
        """Whether the only redundant coefficients are the d L that slopes and basis share."""
        n_shared = self.design.observed_factors.shape[1] * self.design.basis.shape[1]
        has_slopes = all(batch.patterns.identifies_slopes.all() for batch in self.batches)
        return has_slopes and int((~self.is_free).sum()) == n_shared


def _regress(design: Design, net: RegressionData) -> tuple[Floats, Bools]:
    """Return beta (Q,) from variables `net` of the effects, and mark the independent regressors."""
    if not len(net.exog):
        return np.empty(0), np.empty(0, dtype=bool)
    products = RegressionData(net.array * np.sqrt(design.fit_weights)).cross_products()
    has_slope = _independent_columns(
        products.xx, np.sum(design.data.exog**2 * design.weights, (1, 2))
    )
    return solve(products, has_slope), has_slope


def _independent_columns(gram: Floats, sizes: Floats) -> Bools:
    """Mark a largest set of independent columns, by Cholesky's factorisation with pivoting.

    `sizes` are the sums of squares against which what is left of each column is judged.
    """
    from scipy.linalg.lapack import dpstrf

    scales = np.sqrt(np.where(sizes > 0, sizes, np.inf))
    scaled, is_free = gram / scales / scales[:, None], np.zeros(len(gram), dtype=bool)
    # LAPACK takes the first pivot however small it is.
    if np.diag(scaled).max() > _LEFT_OF_DEPENDENT:
        _, pivots, rank, _ = dpstrf(scaled, tol=_LEFT_OF_DEPENDENT)
        is_free[pivots[:rank] - 1] = True
    return is_free


def _find_determined(design: Design, absorbed: UntreatedEffects, has_slope: Bools) -> Bools:
    """Return where the untreated rows determine the prediction, (N, T).

    We simulate an outcome with random coefficients and no error, and see where the fit recovers it.
    The answer is right with probability one; the seed makes runs reproducible.
    """
    if absorbed.identifies_all and has_slope.all():
        return np.ones(design.weights.shape, dtype=bool)
    rng, observed = np.random.default_rng(0), design.observed_factors
    (n_entities, rank), exog = design.basis.shape, design.data.exog
    sizes = np.sqrt(np.mean(exog**2 * design.observed, axis=(1, 2)))
    by_period = rng.standard_normal(rank * len(observed)) * n_entities**0.5
    beta = rng.standard_normal(len(exog)) / np.where(sizes > 0, sizes, 1)
    simulated = design.fitted(np.append(by_period, beta))
    simulated += (
        rng.standard_normal((n_entities, observed.shape[1])) @ observed.T * len(observed) ** 0.5
    )
    net = RegressionData(np.concatenate([exog, absorbed.remove(simulated[None])]))
    products = RegressionData(net.array * np.sqrt(design.fit_weights)).cross_products()
    return is_recovered(simulated - net.resid(solve(products, has_slope)), simulated)
