"""Conley's covariance, for errors that are correlated between entities that are near each other.

    V = (X'X)^-1 [sum_ij k(d_ij) s_i s_j'] (X'X)^-1

Here s_i = X_i'e_i is entity i's score, d_ij the great-circle distance, and the kernel k is zero
beyond a cutoff. With `lags`, different entities are correlated only within a period, and an entity
with itself up to that many periods apart. Only the pairs within the cutoff are ever visited.

Shapes: N entities, of which n are in a block; T periods; Q regressors.
See "Dependence between entities" in docs/formulas.md.
"""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pife._inference.clusters import count_clusters
from pife._inference.conventional import long_run_variance
from pife._inference.covariance import Covariance, CovarianceInputs, Fit_contra
from pife._inference.flooring import IndefiniteMeat
from pife._inference.inference import Inference
from pife._inference.reliability import FOR_CONLEY, ClustersNeeded
from pife._layout.base import Layout
from pife._memory import require_memory
from pife._messages import count, warn
from pife._options import one_of, whole_number
from pife._regression.regression import Assumption, Regression
from pife._typing import Bools, Floats, FrameLike, Ints
from pife.exceptions import OptionError, SpecificationWarning

EARTH_RADIUS_KM = 6371.01
# A block's pairs, and its scores, stay within some tens of megabytes.
_LARGEST_BLOCK, _SMALLEST_BLOCK, _FLOATS_PER_BLOCK = 1280, 64, 2**20
_MOST_NESTED = 0.1

# Gives some entities' scores, (n, T, Q); T is one where they are summed over the periods.
Scores = Callable[[Ints], Floats]


@dataclass(frozen=True)
class ConleyBase(Covariance[Fit_contra]):
    """Conley's options, and the sum over neighbours. A subclass says what the scores are."""

    needs_rows = True

    coordinates: FrameLike = ("lat", "lon")
    cutoff: float | None = None
    kernel: str = "bartlett"
    lags: int | None = None

    def __post_init__(self) -> None:
        cutoff = self.cutoff
        is_number = isinstance(cutoff, numbers.Real) and not isinstance(cutoff, bool)
        if not (is_number and 0 < self._kilometres < math.inf):
            raise OptionError(
                "cov_type='conley' needs a cutoff: the kilometres beyond which entities are "
                f"independent, as a positive number such as cutoff=500; got {cutoff!r}."
            )
        one_of("kernel", self.kernel, ["bartlett", "uniform"])
        if self.lags is not None:
            whole_number("lags", self.lags, 0, " or None")
            if Assumption.NORMAL_EQUATIONS not in self.assumes:
                raise OptionError(
                    "lags is not available for GLS or the mean group, which take each entity's "
                    "periods together. Leave it out, which allows for dependence at all lags."
                )

    def needs(self, _inputs: CovarianceInputs, /) -> ClustersNeeded:
        return FOR_CONLEY

    @property
    def _kilometres(self) -> float:
        return float(self.cutoff or 0)

    def _from_entity_scores(
        self, fit: Regression, inputs: CovarianceInputs, scores: Floats, among: Bools
    ) -> Inference:
        """Return the covariance from one score (N, Q) for each of the entities `among`."""
        within = scores[among].T @ scores[among]
        return self._inference(fit, inputs, within, lambda entities: scores[entities, None], among)

    def _inference(
        self,
        fit: Regression,
        inputs: CovarianceInputs,
        within: Floats,
        scores: Scores,
        among: Bools,
    ) -> Inference:
        """Add the terms between neighbours to the meat `within` entities."""
        assert inputs.coordinates is not None
        n_entities = count_clusters(None, among)
        between, n_pairs = self._between(scores, np.flatnonzero(among), inputs.coordinates)
        n_neighbours = 2 * n_pairs / n_entities
        self._check_neighbours(n_neighbours, n_entities - 1)
        meat = IndefiniteMeat(
            meat=within + between + between.T,
            one_way=[within],
            title="Conley's covariance",
            fix="Use kernel='bartlett', a smaller cutoff, or regions as clusters.",
        )
        lags = "all lags" if self.lags is None else f"{count(self.lags, 'lag')} within entity"
        note = (
            f"Conley: {self.kernel} kernel, cutoff {self._kilometres:,.10g} km, {lags}; "
            f"{n_neighbours:,.1f} neighbours on average."
        )
        return meat.inference(fit, inputs.sample.names, "Conley", n_entities - 1, note)

    def _between(self, scores: Scores, entities: Ints, degrees: Floats) -> tuple[Floats, int]:
        """Sum k_ij s_it s_jt' over the periods and over each pair once; also count the pairs."""
        _, n_periods, size = scores(entities[:1]).shape
        block_size = np.clip(
            _FLOATS_PER_BLOCK // (n_periods * size), _SMALLEST_BLOCK, _LARGEST_BLOCK
        )
        in_block = min(block_size, len(entities))
        require_memory(
            in_block * (6 * n_periods * size + 8 * in_block),
            f"Conley's covariance of {size:,} coefficients",
            "Leave out lags, or use fewer regressors.",
        )
        total, n_pairs = np.zeros((size, size)), 0
        for pairs in _neighbours(degrees[entities], self._kilometres, int(block_size)):
            weights = np.ones(len(pairs.distances))
            if self.kernel == "bartlett":
                weights -= pairs.distances / self._kilometres
            left, right = scores(entities[pairs.left]), scores(entities[pairs.right])
            kernel = sparse.coo_array((weights, pairs.positions), shape=(len(left), len(right)))
            near = kernel @ right.reshape(len(right), -1)
            total += left.reshape(-1, size).T @ near.reshape(-1, size)
            n_pairs += len(weights)
        return total, n_pairs

    def _check_neighbours(self, n_neighbours: float, n_others: int) -> None:
        within = f"within cutoff={self._kilometres:.10g} kilometres"
        if not n_neighbours:
            warn(
                f"No two entities are {within}, so Conley's covariance allows for no dependence "
                "between them. Raise the cutoff.",
                SpecificationWarning,
            )
        elif n_neighbours > n_others / 2:
            warn(
                f"{n_neighbours / n_others:.0%} of all pairs of entities are {within}. The scores "
                "sum to zero, so Conley's standard errors are then far too small. Lower the "
                "cutoff, and check that the coordinates are in degrees.",
                SpecificationWarning,
            )


@dataclass(frozen=True)
class Conley(ConleyBase[Regression]):
    """Conley's covariance of the scores x_it e_it."""

    assumes = Assumption.NORMAL_EQUATIONS

    def estimate(self, fit: Regression, inputs: CovarianceInputs) -> Inference:
        if self.lags is None:
            return self._from_entity_scores(fit, inputs, fit.moments.scores(), fit.has_residuals)
        layout, scores = fit.rows.layout, fit.rows.scores
        _check_lags(fit, self.lags, layout.n_periods)
        within = long_run_variance(layout, scores, fit.calendar, "bartlett", self.lags)
        return self._inference(fit, inputs, within, _by_period(layout, scores), fit.has_residuals)


def _check_lags(fit: Regression, lags: int, n_periods: int) -> None:
    """Warn where an entity's own parameters correlate its residuals beyond the lags."""
    share = fit.n_nested / fit.nobs_with_residuals
    if share > _MOST_NESTED and lags < n_periods:
        warn(
            f"The entities' own effects, trends or loadings use up {share:.0%} of their rows, and "
            "with lags, Conley's variance can be too small by as much. Leave lags out, which "
            "allows for that.",
            SpecificationWarning,
        )


def _by_period(layout: Layout, scores: Floats) -> Scores:
    matrices = [layout.matrix(score) for score in scores]

    def take(entities: Ints) -> Floats:
        parts = (matrix[entities] for matrix in matrices)
        return np.stack([p if isinstance(p, np.ndarray) else p.toarray() for p in parts], axis=2)

    return take


@dataclass(frozen=True)
class _Pairs:
    """Neighbours between two blocks of places: their `positions` in each, and the kilometres."""

    left: Ints
    right: Ints
    positions: tuple[Ints, Ints]
    distances: Floats


def _neighbours(degrees: Floats, cutoff: float, block_size: int) -> Iterator[_Pairs]:
    """Yield, once each, the pairs of different places (N, 2) that are at most `cutoff` apart.

    On the unit sphere the chord rises with the distance, so a tree in three dimensions finds
    them, across the date line and the poles too.
    """
    from scipy.spatial import KDTree

    latitude, longitude = np.radians(degrees).T
    radius = np.cos(latitude)
    points = np.column_stack(
        [radius * np.cos(longitude), radius * np.sin(longitude), np.sin(latitude)]
    )
    angle = cutoff / EARTH_RADIUS_KM
    chord = 2 * np.sin(angle / 2) if angle < np.pi else np.inf
    blocks = [(members, KDTree(points[members])) for members in _split(points, block_size)]
    for (left, one), (right, other) in itertools.combinations_with_replacement(blocks, 2):
        if one is other:
            first, second = one.query_pairs(chord, output_type="ndarray").T
            chords = np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in one.data.T.copy()))
        else:
            found = one.sparse_distance_matrix(other, chord, output_type="ndarray")
            first, second, chords = found["i"], found["j"], found["v"]
        if len(first):
            distances = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / 2, 1))
            yield _Pairs(left=left, right=right, positions=(first, second), distances=distances)


def _split(points: Floats, size: int) -> list[Ints]:
    """Halve the points along their widest axis, until no block has more than `size`."""
    blocks: list[Ints] = [np.arange(len(points))]
    while max(map(len, blocks)) > size:
        widest = (points[block, np.ptp(points[block], axis=0).argmax()] for block in blocks)
        in_order = (block[axis.argsort()] for block, axis in zip(blocks, widest, strict=True))
        blocks = [half for block in in_order for half in np.array_split(block, 2)]
    return blocks
