"""Turn regressor terms into named columns, with patsy's rules for categories."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import patsy

from pife._formula.contrasts import base_position, in_sample
from pife._formula.event_time import EventCoding, EventDummy
from pife._formula.parse import Atom, Term
from pife._formula.variables import Categorical, Variable
from pife._typing import Floats
from pife.exceptions import FormulaError


@dataclass(frozen=True)
class Column:
    """One regressor: a product of pieces, each read from one factor.

    A piece is a column number of a numeric factor, or a value for each level of a
    categorical one. A column `has_base` if the formula names a base level for one of its
    factors. It `is_base` if it is that level's own, which patsy adds in some interactions.
    """

    name: str
    pieces: tuple[tuple[Atom, int | Floats], ...]
    is_base: bool = False
    has_base: bool = False
    event: EventDummy | None = None

    @property
    def atoms(self) -> tuple[Atom, ...]:
        return tuple(atom for atom, _ in self.pieces)

    def values(self, variables: Mapping[Atom, Variable]) -> Floats:
        """Compute the column; a plain numeric one is not copied."""
        if not self.pieces:
            return np.ones(len(next(iter(variables.values())).values))
        first, *rest = (
            variables[atom].values[:, piece]
            if isinstance(piece, int)
            else piece[variables[atom].values.astype(np.intp, copy=False)]
            for atom, piece in self.pieces
        )
        return np.asarray(math.prod(rest, start=first), dtype=float)


INTERCEPT = Column("Intercept", ())


def term_width(term: Term, variables: Mapping[Atom, Variable]) -> int:
    """Bound a term's number of columns, without building anything."""
    return math.prod(variables[atom].width for atom in term)


def code_terms(terms: Sequence[Term], variables: Mapping[Atom, Variable]) -> list[Column]:
    """List the columns of `terms` in the formula's order, as if beside an intercept."""
    if not any(isinstance(variables[f], Categorical) for term in terms for f in term):
        return [column for term in terms for column in _columns(term, {}, variables)]
    atoms = {atom.code: atom for term in terms for atom in term}
    variables = {atom: _with_base_found(variables[atom]) for atom in atoms.values()}
    # patsy chooses the contrasts from one-row stand-ins, and never sees the data.
    stand_ins = {code: _stand_in(variables[atom]) for code, atom in atoms.items()}
    patsy_terms = [patsy.Term([patsy.LookupFactor(f.code) for f in term]) for term in terms]
    try:
        (design,) = patsy.design_matrix_builders(
            [[patsy.INTERCEPT, *patsy_terms]],
            lambda: iter([stand_ins]),
            patsy.EvalEnvironment([]),
        )
    except (patsy.PatsyError, TypeError, ValueError, AttributeError) as error:
        raise FormulaError(
            f"A categorical term cannot be coded: {error}. Check its contrast against the "
            "levels that are in the sample."
        ) from None
    columns: list[Column] = []
    for term, patsy_term in zip(terms, patsy_terms, strict=True):
        coded = [
            column
            for part in design.term_codings[patsy_term]
            for column in _columns(
                tuple(atoms[atom.name()] for atom in part.factors),
                {atoms[f.name()]: contrast for f, contrast in part.contrast_matrices.items()},
                variables,
            )
        ]
        # A category with one level has no column; keep a trace that is reported as absorbed.
        columns += coded or _columns(term, {}, variables)
    return columns


def _with_base_found(variable: Variable) -> Variable:
    if not isinstance(variable, Categorical):
        return variable
    return replace(variable, contrast=in_sample(variable.contrast, variable.levels, variable.name))


def _stand_in(variable: Variable) -> Any:
    # An event's dummies are coded already, and gain none in an interaction.
    if isinstance(variable, Categorical) and not _is_event(variable):
        return patsy.builtins.C([variable.levels[0]], variable.contrast, variable.levels)
    return np.zeros((1, variable.width))


def _columns(
    term: Term, contrasts: Mapping[Atom, Any], variables: Mapping[Atom, Variable]
) -> Iterator[Column]:
    choices = [_pieces(variables[atom], contrasts.get(atom)) for atom in term]
    bases = [_base(variables[atom]) for atom in term]
    # As in patsy and R, the leftmost factor varies fastest.
    for backwards in itertools.product(*reversed(choices)):
        names, pieces = zip(*reversed(backwards), strict=True)
        at_base = [
            np.count_nonzero(piece) == 1 and np.asarray(piece)[base] == 1
            for piece, base in zip(pieces, bases, strict=True)
            if base is not None
        ]
        yield Column(
            ":".join(names),
            tuple(zip(term, pieces, strict=True)),
            is_base=any(at_base),
            has_base=bool(at_base),
            event=_event([variables[atom] for atom in term], names, pieces),
        )


def _is_event(variable: Variable) -> bool:
    return isinstance(getattr(variable, "contrast", None), EventCoding)


def _event(
    variables: Sequence[Variable], names: Sequence[str], pieces: Sequence[int | Floats]
) -> EventDummy | None:
    """Say which event study a column belongs to. Each interaction makes one of its own."""
    for j, variable in enumerate(variables):
        if isinstance(variable, Categorical) and _is_event(variable):
            study = ":".join([*names[:j], variable.name, *names[j + 1 :]])
            cells, coding = variable.levels, variable.contrast
            size = len(coding.with_dummies(cells, variable.name))
            return EventDummy(study, cells[np.argmax(pieces[j])], coding, size)
    return None


def _base(variable: Variable) -> int | None:
    if isinstance(variable, Categorical):
        return base_position(variable.contrast, variable.levels)
    return None


def _pieces(variable: Variable, contrast: Any) -> list[tuple[str, int | Floats]]:
    if contrast is not None:
        return [
            (variable.name + suffix, contrast.matrix[:, j].copy())
            for j, suffix in enumerate(contrast.column_suffixes)
        ]
    if isinstance(variable, Categorical) and _is_event(variable):
        cells = variable.levels
        return [
            (f"{variable.name}[{cells[j]}]", 1.0 * (np.arange(len(cells)) == j))
            for j in variable.contrast.with_dummies(cells, variable.name)
        ]
    if isinstance(variable, Categorical):
        return [(variable.name, np.zeros(variable.width))]
    if variable.width == 1:
        return [(variable.name, 0)]
    return [(f"{variable.name}[{j}]", j) for j in range(variable.width)]
