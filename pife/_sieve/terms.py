"""From the terms inside ``loadings(~ ...)`` to basis columns."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pife._formula.environment import warn_outside_range
from pife._formula.parse import Factor, Term, term_name
from pife._formula.variables import Categorical, Numeric, Variable
from pife._memory import require_memory
from pife._options import MOST_COLUMNS, MOST_FUNCTIONS
from pife._panel.recipe import Recipe
from pife._sieve.basis import Basis, build_basis
from pife._sieve.blocks import Block
from pife._sieve.families import Family, build_family
from pife._typing import Floats
from pife.exceptions import DataError, OptionError

Characteristics = Mapping[Factor, Variable]


def default_size(n_entities: int) -> int:
    """Return the paper's J, the ceiling of 1.5 N^(1/3)."""
    # Rounded first, as the cube root of a perfect cube can come out a hair too large.
    return math.ceil(round(1.5 * math.cbrt(n_entities), 9))


def is_smooth(variable: Variable) -> bool:
    """Whether a characteristic is expanded in the basis, rather than used as it is."""
    return isinstance(variable, Numeric) and variable.width == 1 and not variable.linear


@dataclass(frozen=True)
class _Smooth:
    """A characteristic expanded in a family, and held constant outside its range."""

    factor: Factor
    low: float
    high: float
    family: Family

    @classmethod
    def build(cls, factor: Factor, z: Floats, basis: str, size: int) -> _Smooth:
        low, high = float(z.min()), float(z.max())
        return cls(factor, low, high, build_family(basis, (z - low) / (high - low), size))

    def block(self, variable: Variable) -> Block:
        u = (variable.values[:, 0] - self.low) / (self.high - self.low)
        if ((u < -1e-12) | (u > 1 + 1e-12)).any():
            warn_outside_range(self.factor.name, self.low, self.high)
        return self.family(np.clip(u, 0, 1))


@dataclass(frozen=True)
class _AsItIs:
    """Dummies for a category, or columns of numbers less `centre`."""

    factor: Factor
    centre: Floats | float

    def block(self, variable: Variable) -> Block:
        if isinstance(variable, Categorical):
            codes = variable.values.astype(np.int32)[:, None]
            return Block(np.ones(codes.shape), codes, variable.width)
        return Block.dense(variable.values - self.centre)


@dataclass(frozen=True)
class Sieve:
    """The basis functions phi(z), which can be evaluated at any characteristics."""

    basis: str
    size: int
    terms: tuple[tuple[_Smooth | _AsItIs, ...], ...]
    needs_constant: bool

    @classmethod
    def build(
        cls, terms: Sequence[Term], characteristics: Characteristics, basis: str, size: int
    ) -> Sieve:
        """Place knots and ranges on the sample's entities."""
        smooth = {f for f, variable in characteristics.items() if is_smooth(variable)}
        numbers = {f for f, v in characteristics.items() if isinstance(v, Numeric)} - smooth
        # A tensor product spans its own margins, so lat * lon is lat:lon.
        kept = [
            term
            for term in terms
            if not any(
                set(term) < set(other) and set(other) - set(term) <= smooth for other in terms
            )
        ]
        _require_room(kept, characteristics, basis, size)
        built = []
        for term in kept:
            margin = _margin_size(size, len(smooth.intersection(term)))
            parts: list[_Smooth | _AsItIs] = []
            for factor in term:
                values = np.asarray(characteristics[factor].values, dtype=float)
                if factor in smooth:
                    parts.append(_Smooth.build(factor, values[:, 0], basis, margin))
                else:
                    # Centring a large offset away is harmless only where the rest of
                    # the term is in the basis too.
                    rest = set(term) - {factor}
                    harmless = factor in numbers and (not rest or rest in map(set, terms))
                    parts.append(_AsItIs(factor, values.mean(axis=0) if harmless else 0.0))
            built.append(tuple(parts))
        return cls(basis, size, tuple(built), all(numbers.intersection(term) for term in kept))

    @classmethod
    def on_sample(cls, recipe: Recipe, family: str, size: int) -> tuple[Sieve, Basis]:
        """Build a formula's sieve, and evaluate it at the sample's entities."""
        sieve = cls.build(recipe.formula.loadings, recipe.characteristics, family, size)
        return sieve, build_basis(sieve(recipe.characteristics))

    @property
    def has_curves(self) -> bool:
        """Whether the family and the size matter. Categories and `linear` ignore them."""
        return any(isinstance(part, _Smooth) for term in self.terms for part in term)

    def constant(self) -> Sieve:
        """Return the sieve of period effects alone."""
        return Sieve(self.basis, size=1, terms=(), needs_constant=True)

    def __call__(self, characteristics: Characteristics) -> Block:
        """Evaluate the basis, one row per entity. Its columns may be collinear."""
        blocks = [
            functools.reduce(Block.times, (p.block(characteristics[p.factor]) for p in parts))
            for parts in self.terms
        ]
        if self.needs_constant:
            n_entities = len(next(iter(characteristics.values())).values)
            blocks.append(Block.dense(np.ones((n_entities, 1))))
        return Block.stack(blocks)


def _margin_size(size: int, n_smooth: int) -> int:
    """Size each margin so that a tensor product is about as large as the additive basis."""
    if n_smooth < 2 or size == 1:
        return size
    return max(2, round(math.pow(1 + n_smooth * (size - 1), 1 / n_smooth)))


def _require_room(
    terms: Sequence[Term], characteristics: Characteristics, basis: str, size: int
) -> None:
    """Refuse a basis that is past a limit, before any of it is built."""
    widths, n_stored = {}, 0
    for term in terms:
        variables = [characteristics[factor] for factor in term]
        margin = _margin_size(size, sum(map(is_smooth, variables)))
        sizes = [_n_functions(v, margin) if is_smooth(v) else v.width for v in variables]
        widths[term_name(term)] = math.prod(sizes)
        n_stored += math.prod(
            _stored_per_row(variable, n, basis)
            for variable, n in zip(variables, sizes, strict=True)
        )
    width, widest = sum(widths.values()), max(widths, key=widths.__getitem__)
    n_entities = len(next(iter(characteristics.values())).values)
    what = f"A basis with {widths[widest]:,} columns for {widest!r}, and {width:,} in all,"
    mend = "Lower n_basis, use basis='bspline', or merge categories."
    by_entity = 4 * width if 3 * n_stored >= width else 5 * n_stored
    require_memory(6 * width**2 + n_entities * by_entity, what, mend)
    if width > MOST_COLUMNS:
        raise DataError(f"{what} is past the limit of {MOST_COLUMNS:,} columns. {mend}")


def _n_functions(variable: Variable, size: int) -> int:
    """Count a characteristic's functions, which its distinct values may hold below `size`."""
    if size <= MOST_FUNCTIONS:
        return min(size, len(variable.values))
    n_functions = min(size, len(np.unique(variable.values)))
    if n_functions > MOST_FUNCTIONS:
        raise OptionError(f"n_basis is {size:,}, and the limit is {MOST_FUNCTIONS:,}. Lower it.")
    return n_functions


def _stored_per_row(variable: Variable, n_columns: int, basis: str) -> int:
    if isinstance(variable, Categorical) or (is_smooth(variable) and basis == "wavelet"):
        return 1
    return min(n_columns, 4) if is_smooth(variable) and basis == "bspline" else n_columns
