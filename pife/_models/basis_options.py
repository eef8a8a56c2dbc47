"""The options `basis` and `n_basis`, which PanelIFE and PCIFE share."""

from __future__ import annotations

from dataclasses import dataclass

from pife._estimators.projected.cross_validation import cross_validate
from pife._options import one_of, whole_number
from pife._panel.panel import Sample
from pife._sieve.families import FAMILIES
from pife._sieve.terms import default_size


@dataclass(frozen=True)
class BasisOptions:
    """A `family`, and its size: a number, "cv", or None for the default."""

    family: str
    n_basis: int | str | None

    @classmethod
    def read(cls, basis: str, n_basis: int | str | None) -> BasisOptions:
        """Check the options as a user gave them."""
        if n_basis is not None and not (isinstance(n_basis, str) and n_basis == "cv"):
            n_basis = whole_number("n_basis", n_basis, 1, ", 'cv' or None")
        return cls(one_of("basis", basis, FAMILIES), n_basis)

    def size(self, sample: Sample, *, drop_absorbed: bool) -> tuple[int, dict[int, float] | None]:
        """Return the number of functions, and each size's error if it was cross-validated."""
        if not isinstance(self.n_basis, str):
            return self.n_basis or default_size(sample.shape[0]), None
        panel = sample.in_memory("n_basis='cv'", "Give n_basis as a number.")
        errors = cross_validate(panel, self.family, drop_absorbed=drop_absorbed)
        return min(errors, key=errors.__getitem__), errors
