"""Find the pairs of places that lie within a distance of each other, a block at a time.

See "Dependence between entities" in docs/formulas.md.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pife._typing import Floats, Ints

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
