"""Conley's spatial covariance. See "Dependence between entities" in docs/formulas.md.

Shapes: N entities, of which n are in a block; T periods; Q regressors.

Find the pairs of places that lie within a distance of each other, a block at a time.

See "Dependence between entities" in docs/formulas.md.
"""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from pife._inference.clustered import floored_sandwich
from pife._inference.clusters import number_units
from pife._inference.conventional import long_run_variance, row_scores
from pife._inference.inference import Inference, Student
from pife._layout.base import Layout
from pife._memory import require_memory
from pife._messages import count, warn
from pife._options import one_of, whole_number
from pife._regression.least_squares import Regression
from pife._typing import Bools, Floats, Ints
from pife.exceptions import OptionError, SpecificationWarning

EARTH_RADIUS_KM = 6371.01


@dataclass(frozen=True)
class Pairs:
    """The `distances` in kilometres between some of the places `left` and some of those `right`."""

    left: Ints
    right: Ints
    positions: tuple[Ints, Ints]
    distances: Floats

    def matrix(self, weights: Floats) -> Any:
        """Return a weight for each pair as a sparse matrix, `left` by `right`."""
        return sparse.coo_array((weights, self.positions), shape=(len(self.left), len(self.right)))


def neighbours(degrees: Floats, cutoff: float, block_size: int) -> Iterator[Pairs]:
    """Yield, once each, the pairs of different places (N, 2) that are at most `cutoff` apart.

    On the unit sphere the chord rises with the distance, so a tree in three dimensions finds
    them, across the date line and the poles too.
    """
    from scipy.spatial import KDTree

    latitude, longitude = np.radians(degrees).T
    across = np.cos(latitude)
    points = np.column_stack(
        [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    )
    angle = cutoff / EARTH_RADIUS_KM
    chord = 2 * np.sin(angle / 2) if angle < np.pi else np.inf
    blocks = [(members, KDTree(points[members])) for members in _compact(points, block_size)]
    for (left, one), (right, other) in itertools.combinations_with_replacement(blocks, 2):
        if one is other:
            first, second = one.query_pairs(chord, output_type="ndarray").T
            chords = np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in one.data.T.copy()))
        else:
            found = one.sparse_distance_matrix(other, chord, output_type="ndarray")
            first, second, chords = found["i"], found["j"], found["v"]
        if len(first):
            distances = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / 2, 1))
            yield Pairs(left=left, right=right, positions=(first, second), distances=distances)


def _compact(points: Floats, size: int) -> list[Ints]:
    """Halve the points along their widest axis, until no block has more than `size`."""
    blocks: list[Ints] = [np.arange(len(points))]
    while max(map(len, blocks)) > size:
        widest = (points[block, np.ptp(points[block], axis=0).argmax()] for block in blocks)
        in_order = (block[axis.argsort()] for block, axis in zip(blocks, widest, strict=True))
        blocks = [half for block in in_order for half in np.array_split(block, 2)]
    return blocks


# A block's pairs, and its scores, stay within some tens of megabytes.
_LARGEST_BLOCK, _SMALLEST_BLOCK, _FLOATS_PER_BLOCK = 1280, 64, 2**20
_MOST_NESTED = 0.1

# Gives some entities' scores, (n, T, Q); T is one where they are summed over the periods.
Scores = Callable[[Ints], Floats]


@dataclass(frozen=True)
class Conley:
    """Dependence between entities that are less than `cutoff` kilometres apart.

    The model replaces the `coordinates` that the user gave by their degrees, (N, 2).
    """

    needs_rows: ClassVar[bool] = True
    coordinates: Any = ("lat", "lon")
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

    def estimate(self, fit: Regression) -> Inference:
        if self.lags is None:
            return self._from_influences(fit, fit.moments.scores(0), fit.has_residuals)
        layout, scores = fit.in_memory[1], row_scores(fit)
        _check_lags(fit, self.lags, layout.n_periods)
        within = long_run_variance(layout, scores, fit.calendar, "bartlett", self.lags)
        return self._inference(fit, within, _by_period(layout, scores), fit.has_residuals)

    @property
    def _kilometres(self) -> float:
        return float(self.cutoff or 0)

    def _from_influences(self, fit: Regression, influences: Floats, among: Bools) -> Inference:
        """Take each entity's score (N, Q) as a whole."""
        within = influences[among].T @ influences[among]
        return self._inference(fit, within, lambda entities: influences[entities, None], among)

    def _inference(
        self, fit: Regression, within: Floats, scores: Scores, among: Bools
    ) -> Inference:
        dof = int(number_units(None, among).max())
        between, n_pairs = self._between(scores, np.flatnonzero(among))
        n_neighbours = 2 * n_pairs / (dof + 1)
        self._check_neighbours(n_neighbours, dof)
        cov, notes = floored_sandwich(
            fit,
            within + between + between.T,
            [within],
            "Conley's covariance",
            "Use kernel='bartlett', a smaller cutoff, or regions as clusters.",
        )
        lags = "all lags" if self.lags is None else f"{count(self.lags, 'lag')} within entity"
        note = (
            f"Conley: {self.kernel} kernel, cutoff {self._kilometres:,.10g} km, {lags}; "
            f"{n_neighbours:,.1f} neighbours on average."
        )
        return Student.of(cov, "Conley", dof, note, *notes)

    def _between(self, scores: Scores, entities: Ints) -> tuple[Floats, int]:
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
        for pairs in neighbours(self.coordinates[entities], self._kilometres, int(block_size)):
            weights = np.ones(len(pairs.distances))
            if self.kernel == "bartlett":
                weights -= pairs.distances / self._kilometres
            left, right = scores(entities[pairs.left]), scores(entities[pairs.right])
            near = pairs.matrix(weights) @ right.reshape(len(right), -1)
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
class ConleyOfPaths(Conley):
    """For estimators that weigh each entity's periods together, and so have no score by row."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lags is not None:
            raise OptionError(
                "lags is not available for GLS or the mean group, which take each entity's "
                "periods together. Leave it out, which allows for dependence at all lags."
            )


def _check_lags(fit: Regression, lags: int, n_periods: int) -> None:
    """Warn where an entity's own parameters tie together residuals that are beyond the lags."""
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
