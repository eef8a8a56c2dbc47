"""From a grid of data to a PC-IFE fit. The bootstrap's draws take this same route."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pife._data.periods import Calendar
from pife._estimators.identification import Sizes, identified_regressors, sums_of_squares
from pife._estimators.principal.balanced import BalancedMinimiser
from pife._estimators.principal.bias import feedback_term, heteroskedasticity_terms
from pife._estimators.principal.criteria import choose
from pife._estimators.principal.problem import Effects, Minimiser, combine, grand_means, informative
from pife._estimators.principal.search import Search, draw_starts, search
from pife._estimators.principal.tangent import residuals
from pife._estimators.principal.weighted import WeightedMinimiser
from pife._estimators.regression import (
    Moments,
    Regression,
    cross_products,
    inverse_root,
    least_squares,
    transform_rows,
)
from pife._formula.coding import Column
from pife._known.small_regressions import orthonormal, pseudo_roots, weighted_grams, with_ones
from pife._messages import count
from pife._typing import Bools, Floats, Ints
from pife.exceptions import IdentificationError

# Cross-products resolve no residual below this share of what the factors explain.
_LEAST_RESOLVED = 1e-8


@dataclass(frozen=True)
class Correction:
    """Which bias terms to add: Bai's two, and Moon and Weidner's at the `earlier` lags."""

    earlier: list[Ints]


@dataclass(frozen=True)
class PrincipalFit(Regression):
    """A PC-IFE fit, whose orthonormal regressors are Bai's Z.

    `params` are those of least squares, and `shift` is the bias correction to add.
    `level` is the grand mean that ``center`` removes, and `minima` has the coefficients at
    each of the search's.
    """

    rows: Floats
    factors: Floats
    loadings: Floats
    level: float
    search: Search
    minima: Floats
    shift: Floats


class PrincipalProblem:
    """Data (Q + 1, N, T) with the effects removed, ready to fit any number of factors."""

    def __init__(
        self, data: Floats, root_weights: Floats, effects: Effects, calendar: Calendar
    ) -> None:
        self.data, self.root_weights = data, root_weights
        self.effects, self.calendar = effects, calendar
        self.shape = data.shape[1], data.shape[2]
        self._n_periods = np.count_nonzero(root_weights, axis=1) * (
            self.shape[1] // root_weights.shape[1]
        )
        self.nobs = int(self._n_periods.sum())
        self._rows = effects.remove(data, root_weights)
        self._pooled, self._root = least_squares(self._rows, cross_products(self._rows))
        self._size = float(np.linalg.norm(self._rows[-1]))
        self._minimiser: Minimiser = (
            BalancedMinimiser(self._rows, root_weights)
            if root_weights.shape[1] == 1
            else WeightedMinimiser(self._rows, root_weights, effects)
        )

    def starts(self, n_starts: int | None, rng: np.random.Generator) -> Floats:
        """Return coefficients to start from, pooled least squares first."""
        n_starts = n_starts or self._minimiser.affordable_starts
        return self.params(draw_starts(rng, n_starts, len(self._pooled), self._size))

    @property
    def observed(self) -> Bools:
        return np.broadcast_to(self.root_weights > 0, self.shape)

    @cached_property
    def most_factors(self) -> int:
        """The largest K that is sure to leave a degree of freedom."""
        per_entity = np.arange(min(self.shape)) + self.effects.entity
        per_period = np.arange(min(self.shape)) + self.effects.time
        # An entity or a period takes no more degrees of freedom than it has rows.
        spent = _sums_up_to(self._n_periods, per_entity) - per_entity * per_period
        spent += _sums_up_to(self.observed.sum(axis=0), per_period)
        possible = np.logical_and.accumulate(self.nobs - spent > len(self._pooled))
        return int(np.flatnonzero(possible).max(initial=0))

    def params(self, slopes: Floats) -> Floats:
        """Turn a minimiser's slopes (..., Q) into coefficients."""
        return self._pooled + slopes @ self._root.T

    def choose_factors(self, criteria: list[str], cap: int, starts: Floats) -> list[int]:
        """For each criterion, fit at the cap, choose K, and repeat with K as the cap."""
        known: dict[int, Floats] = {}

        def settle(criterion: str, k: int) -> int:
            if k not in known:
                minimiser, found = self._search(k, starts, rough=True)
                known[k] = minimiser.unexplained(found.best.slopes, k + 1)
            chosen = choose(criterion, known[k], self.shape, self.nobs)
            return chosen if chosen in {0, k} else settle(criterion, chosen)

        return [settle(criterion, cap) for criterion in criteria]

    def fit(
        self, n_factors: int, starts: Floats, names: list[str], correction: Correction | None = None
    ) -> PrincipalFit:
        """Minimise from `starts` (n, Q), and linearise at the best end."""
        effects, scale = self.effects, self.root_weights
        minimiser, found = self._search(n_factors, starts)
        factors, loadings = minimiser.components(found.best)
        tangent = effects.tangent(scale, factors, loadings)
        x, rows = self._rows[:-1], np.empty(self._rows.shape)
        z, errors = rows[:-1], rows[-1]
        np.matmul(-loadings, factors.T, out=errors)
        errors *= scale
        errors += combine(self._rows, found.best.slopes)
        if effects.additive and isinstance(minimiser, WeightedMinimiser):
            errors -= scale * effects.alone(scale, self.shape[1]).fit(errors)
        residuals(tangent, scale, x, out=z)
        df_resid = self.nobs - tangent.rank - len(x)
        if effects.center and not effects.additive:
            # The means were estimated too, so the constant stays among the regressors.
            constant = np.broadcast_to(scale, self.shape)
            (left,) = residuals(tangent, scale, constant[None])
            if np.vdot(left, left) > 1e-12 * self.nobs:
                shares = (np.tensordot(z, left, 2) / np.vdot(left, left))[:, None, None]
                x, df_resid = x - shares * constant, df_resid - 1
                z -= shares * left
        if df_resid < 1:
            raise IdentificationError(
                f"No degrees of freedom are left with n_factors={n_factors}. Lower it."
            )
        gram = cross_products(z)
        _require_identified(gram, names, n_factors)
        root = inverse_root(gram)
        transform_rows(z, root)

        bias: Floats = np.zeros(len(x))
        if correction is not None:
            bias = heteroskedasticity_terms(x, errors, factors, loadings)
            bias += feedback_term(x, errors, with_ones(factors, effects.entity), correction.earlier)
        root, shift = self._root @ root, self._root @ root @ (root.T @ bias)
        params, counted = (
            self.params(found.best.slopes),
            informative(self.observed, n_factors, effects)[0],
        )
        level = 0.0
        if effects.center and not effects.additive:
            level = float(combine(grand_means(self.data, scale), params))
        ends = np.reshape([end.slopes for end, _ in found.minima], (-1, len(params)))
        return PrincipalFit(
            params=params,
            root=root,
            moments=Moments.from_rows(rows, _leverage(scale, with_ones(loadings, effects.time))),
            rows=rows,
            calendar=self.calendar,
            nobs=self.nobs,
            df_resid=df_resid,
            n_nested=int(counted.sum()) * (n_factors + effects.entity),
            exact_rows=np.where(counted, 0, self._n_periods),
            factors=factors,
            loadings=loadings,
            level=level,
            search=found,
            minima=self.params(ends),
            shift=shift,
        )

    def part(
        self, entities: Ints, names: list[str], periods: Bools | None = None
    ) -> PrincipalProblem:
        """Return the problem for some entities, with repeats; refuse it if it is singular."""
        data, scale, calendar = self.data[:, entities], self.root_weights[entities], self.calendar
        seen = self.observed[entities].any(axis=0)
        seen = seen if periods is None else seen & periods
        if len(entities) < 2 or not seen.any():
            raise IdentificationError("Too few entities have residuals. Lower n_factors.")
        if not seen.all():
            data, calendar = data[:, :, seen], calendar.subset(np.flatnonzero(seen))
            scale = scale[:, seen] if scale.shape[1] > 1 else scale
        if (scale == scale[:, :1]).all():
            scale = scale[:, :1]
        estimable_regressors(data, scale, self.effects, [Column(name, ()) for name in names])
        return PrincipalProblem(data, scale, self.effects, calendar)

    def common_part(self, fit: PrincipalFit) -> Floats:
        """Return the factors' part with the effects or the level, in every cell; (N, T)."""
        common = fit.loadings @ fit.factors.T
        if self.effects.additive:
            rest = combine(self.data, fit.params)
            effects = self.effects.alone(self.root_weights, self.shape[1])
            return common + effects.fit((rest - common) * self.root_weights)
        return common + fit.level

    def _search(
        self, n_factors: int, starts: Floats, *, rough: bool = False
    ) -> tuple[Minimiser, Search]:
        slopes = np.linalg.solve(self._root, (starts - self._pooled).T).T
        minimiser = self._minimiser
        found = search(minimiser, n_factors, slopes, rough=rough)
        total = self._size**2 + found.best.slopes @ found.best.slopes
        if isinstance(minimiser, BalancedMinimiser) and found.best.ssr < _LEAST_RESOLVED * total:
            minimiser = WeightedMinimiser(self._rows, self.root_weights, self.effects)
            slopes = np.vstack([found.best.slopes, slopes])[
                : min(len(slopes), minimiser.affordable_starts)
            ]
            found = search(minimiser, n_factors, slopes, rough=rough)
        return minimiser, found


def estimable_regressors(
    data: Floats,
    root_weights: Floats,
    effects: Effects,
    columns: Sequence[Column],
    *,
    rounding: Floats | None = None,
    drop: bool = False,
) -> list[int]:
    """Refuse or drop the regressors that the effects absorb, and any that is constant."""
    weights = np.broadcast_to(root_weights**2, data.shape[1:])
    raw = np.einsum("knt,knt,nt->k", data, data, weights)
    centred = np.subtract(data, grand_means(data, root_weights)[:, None, None], order="C")
    # Removing the means first keeps a large level from passing for the column's variation.
    if effects.time:
        centred -= (np.einsum("knt,nt->kt", centred, weights) / weights.sum(axis=0))[:, None]
    if effects.entity:
        centred -= (np.einsum("knt,nt->kn", centred, weights) / weights.sum(axis=1))[:, :, None]
    centred *= root_weights
    sizes = Sizes(raw, sums_of_squares(centred), 0 * raw if rounding is None else rounding)
    if effects.additive:
        centred = residuals(effects.alone(root_weights, data.shape[2]), root_weights, centred)
    absorber = "the effects" if effects.additive else "the level (PCIFE has no intercept)"
    return identified_regressors(cross_products(centred), sizes, columns, absorber, drop=drop)


def _sums_up_to(counts: Ints, caps: Ints) -> Ints:
    """Return the sum of min(count, cap) over the counts, for each cap."""
    ordered = np.sort(counts)
    n_below = np.searchsorted(ordered, caps)
    return np.asarray(np.append(0, ordered.cumsum())[n_below] + caps * (len(counts) - n_below))


def _require_identified(gram: Floats, names: list[str], n_factors: int) -> None:
    """Refuse Z'Z (Q, Q) if it is singular. Z is triangular in the regressors, in their order."""
    for j, name in enumerate(names):
        if np.linalg.eigvalsh(gram[: j + 1, : j + 1])[0] < 1e-15:
            raise IdentificationError(
                f"{name!r} is absorbed by the {count(n_factors, 'factor')}, alone or with other "
                "regressors. Remove it, or lower n_factors."
            )


def _leverage(root_weights: Floats, loadings: Floats) -> Floats:
    """Return each row's leverage in its period's regression on the loadings, (N, T or 1)."""
    weights, loadings = root_weights**2, orthonormal(loadings)
    roots = pseudo_roots(weighted_grams(weights.T, loadings))
    return np.asarray(
        weights * np.column_stack([((loadings @ root) ** 2).sum(axis=1) for root in roots])
    )
