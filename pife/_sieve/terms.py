"""`Sieve`, which turns the terms inside ``loadings(~ ...)`` into the basis functions phi(z).

A numeric characteristic is *smooth*: it is expanded in J functions of a family, unless it is marked
`linear` or has several columns. A category gives its dummies. An interaction gives the tensor
product of its atoms' columns, and phi(z) puts the columns of all terms side by side. So
``loadings(~ z1 + z2)`` is the paper's additive basis.

See "PanelIFE" in docs/formulas.md.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pife._formula.environment import warn_outside_range
from pife._formula.parse import Atom, Term, term_name
from pife._formula.variables import Categorical, Numeric, Variable
from pife._memory import require_memory
from pife._options import MOST_COLUMNS, MOST_FUNCTIONS
from pife._sample.specification import ModelSpec
from pife._sieve.basis import Basis, BasisColumns, build_basis
from pife._sieve.families import Family, build_family
from pife._typing import Floats
from pife.exceptions import DataError, OptionError

# Each characteristic's values, with one row for each entity.
CharacteristicValues = Mapping[Atom, Variable]

_FEWER_CHARACTERISTICS = "use fewer characteristics"


@dataclass(frozen=True)
class Sieve:
    """The basis functions phi(z), which can be evaluated at any characteristics.

    `basis` names the family, and `size` is J. `terms` holds the parts of each term, one for each
    atom. `needs_constant` says that no term spans a constant, so that a column of ones is added.
    `how_to_shrink` is the advice, for a message, on making the basis smaller.
    """

    basis: str
    size: int
    terms: tuple[tuple[_Smooth | _Unexpanded, ...], ...]
    needs_constant: bool
    how_to_shrink: str = _FEWER_CHARACTERISTICS

    @classmethod
    def build(
        cls, terms: Sequence[Term], characteristics: CharacteristicValues, basis: str, size: int
    ) -> Sieve:
        """Build the functions, with knots, ranges and means from the sample's `characteristics`."""
        smooth = {atom for atom, variable in characteristics.items() if is_smooth(variable)}
        linear = {atom for atom, v in characteristics.items() if isinstance(v, Numeric)} - smooth
        # Each family spans a constant, so a tensor product spans its lower-order terms, and
        # they are dropped: lat * lon is the same as lat:lon.
        kept_terms = [
            term
            for term in terms
            if not any(
                set(term) < set(other) and set(other) - set(term) <= smooth for other in terms
            )
        ]
        _require_room(kept_terms, characteristics, basis, size)
        built = []
        for term in kept_terms:
            margin_size = functions_per_margin(size, len(smooth.intersection(term)))
            parts: list[_Smooth | _Unexpanded] = []
            for atom in term:
                values = np.asarray(characteristics[atom].values, dtype=float)
                if atom in smooth:
                    parts.append(_Smooth.build(atom, values[:, 0], basis, margin_size))
                else:
                    # Centring keeps a large offset from costing digits. It leaves the span
                    # unchanged only if the rest of the term is in the basis too.
                    rest = set(term) - {atom}
                    can_centre = atom in linear and (not rest or rest in map(set, terms))
                    parts.append(_Unexpanded(atom, values.mean(axis=0) if can_centre else 0.0))
            built.append(tuple(parts))
        needs_constant = all(linear.intersection(term) for term in kept_terms)
        return cls(basis, size, tuple(built), needs_constant, _how_to_shrink(characteristics, size))

    @classmethod
    def on_sample(cls, spec: ModelSpec, family: str, size: int) -> tuple[Sieve, Basis]:
        """Build a formula's sieve, and evaluate it at the sample's entities."""
        sieve = cls.build(spec.formula.loadings, spec.characteristics, family, size)
        return sieve, build_basis(sieve(spec.characteristics))

    @property
    def has_smooth_terms(self) -> bool:
        """Whether any characteristic is smooth, so that the family and the size matter."""
        return any(isinstance(part, _Smooth) for term in self.terms for part in term)

    def constant(self) -> Sieve:
        """Return the sieve of period effects alone."""
        return Sieve(self.basis, size=1, terms=(), needs_constant=True)

    def __call__(self, characteristics: CharacteristicValues) -> BasisColumns:
        """Evaluate the basis, one row per entity. Its columns may be collinear."""
        blocks = [
            functools.reduce(BasisColumns.times, (p.block(characteristics[p.atom]) for p in parts))
            for parts in self.terms
        ]
        if self.needs_constant:
            n_entities = len(next(iter(characteristics.values())).values)
            blocks.append(BasisColumns.dense(np.ones((n_entities, 1))))
        return BasisColumns.stack(blocks)


def default_size(n_entities: int) -> int:
    """Return the paper's number of basis functions, J = ceiling(1.5 N^(1/3))."""
    # Rounded first, as the cube root of a perfect cube can come out slightly too large.
    return math.ceil(round(1.5 * math.cbrt(n_entities), 9))


def is_smooth(variable: Variable) -> bool:
    """Return whether a characteristic is expanded in a family, rather than used as it is."""
    return isinstance(variable, Numeric) and variable.width == 1 and not variable.linear


@dataclass(frozen=True)
class _Smooth:
    """A characteristic that is rescaled from [low, high] to [0, 1], and expanded in a family.

    Outside that range, the functions keep their values at the nearer end.
    """

    atom: Atom
    low: float
    high: float
    family: Family

    @classmethod
    def build(cls, atom: Atom, z: Floats, basis: str, size: int) -> _Smooth:
        low, high = float(z.min()), float(z.max())
        return cls(atom, low, high, build_family(basis, (z - low) / (high - low), size))

    def block(self, variable: Variable) -> BasisColumns:
        u = (variable.values[:, 0] - self.low) / (self.high - self.low)
        if ((u < -1e-12) | (u > 1 + 1e-12)).any():
            warn_outside_range(self.atom.name, self.low, self.high)
        return self.family(np.clip(u, 0, 1))


@dataclass(frozen=True)
class _Unexpanded:
    """A characteristic used as it is: a category's dummies, or numeric columns minus `centre`."""

    atom: Atom
    centre: Floats | float

    def block(self, variable: Variable) -> BasisColumns:
        if isinstance(variable, Categorical):
            codes = variable.values.astype(np.int32)[:, None]
            return BasisColumns(np.ones(codes.shape), codes, variable.width)
        return BasisColumns.dense(variable.values - self.centre)


def functions_per_margin(size: int, n_smooth: int) -> int:
    """Return the number of functions for each of the D = `n_smooth` margins of a tensor product.

    It is about (1 + D (J - 1))^(1/D), so that the product is about as large as the additive basis.
    """
    if n_smooth < 2 or size == 1:
        return size
    return max(2, round(math.pow(1 + n_smooth * (size - 1), 1 / n_smooth)))


def _how_to_shrink(characteristics: CharacteristicValues, size: int) -> str:
    """List the ways to a smaller basis that work for these characteristics."""
    variables, ways = characteristics.values(), []
    # Two functions already span a characteristic with two values, and one would remove it.
    smooth = (variable.values for variable in variables if is_smooth(variable))
    if size > 2 and any(((z > z.min()) & (z < z.max())).any() for z in smooth):
        ways.append("lower n_basis")
    if any(isinstance(variable, Categorical) for variable in variables):
        ways.append("merge rare categories")
    return (
        " or ".join([", ".join(ways), _FEWER_CHARACTERISTICS]) if ways else _FEWER_CHARACTERISTICS
    )


def _require_room(
    terms: Sequence[Term], characteristics: CharacteristicValues, basis: str, size: int
) -> None:
    """Refuse a basis that exceeds the limit on memory or on columns, before building any of it."""
    widths, n_stored = {}, 0
    for term in terms:
        variables = [characteristics[atom] for atom in term]
        margin_size = functions_per_margin(size, sum(map(is_smooth, variables)))
        sizes = [_n_functions(v, margin_size) if is_smooth(v) else v.width for v in variables]
        widths[term_name(term)] = math.prod(sizes)
        n_stored += math.prod(
            _stored_per_row(variable, n, basis)
            for variable, n in zip(variables, sizes, strict=True)
        )
    width, widest = sum(widths.values()), max(widths, key=widths.__getitem__)
    n_entities = len(next(iter(characteristics.values())).values)
    what = f"A basis with {widths[widest]:,} columns for {widest!r}, and {width:,} in all,"
    fix = f"{_how_to_shrink(characteristics, size).capitalize()}."
    if basis != "bspline" and any(map(is_smooth, characteristics.values())):
        fix += " With basis='bspline' it takes less memory."
    floats_per_entity = 4 * width if 3 * n_stored >= width else 5 * n_stored
    require_memory(6 * width**2 + n_entities * floats_per_entity, what, fix)
    if width > MOST_COLUMNS:
        raise DataError(f"{what} is past the limit of {MOST_COLUMNS:,} columns. {fix}")


def _n_functions(variable: Variable, size: int) -> int:
    """Bound a smooth characteristic's number of functions, and refuse one above the limit.

    The number is less than `size` if the characteristic has fewer distinct values.
    """
    if size <= MOST_FUNCTIONS:
        return min(size, len(variable.values))
    n_functions = min(size, len(np.unique(variable.values)))
    if n_functions > MOST_FUNCTIONS:
        raise OptionError(f"n_basis is {size:,}, and the limit is {MOST_FUNCTIONS:,}. Lower it.")
    return n_functions


def _stored_per_row(variable: Variable, n_columns: int, basis: str) -> int:
    """Count the entries that one entity's row stores of a characteristic's `n_columns` columns."""
    if isinstance(variable, Categorical) or (is_smooth(variable) and basis == "wavelet"):
        return 1
    return min(n_columns, 4) if is_smooth(variable) and basis == "bspline" else n_columns
