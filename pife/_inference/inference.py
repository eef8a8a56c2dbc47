"""Intervals and tests for linear combinations of the coefficients.

Every covariance ends in an `Inference`, which pairs the matrix with a reference distribution:
`Student` here, or the draws of a bootstrap. The results ask it for everything that they report.

Shapes: Q coefficients and q combinations, given as the rows of `contrasts` (q, Q).
`distance` (q,) is each combination's estimate less its value under the null.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
from scipy import special

from pife._progress import progress_bar
from pife._typing import Floats
from pife.exceptions import IdentificationError


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    name : str
    null : str
        The null hypothesis in words.
    stat : float
    pval : float
    dist_name : str
        The distribution that `stat` is compared with.
    df : int or None
        The number of restrictions tested.
    df_denom : float or None
        The denominator degrees of freedom of an F test.
    note : str or None
        A caveat to read with the result.

    Examples
    --------
    >>> import pife
    >>> data = pife.datasets.gapminder()
    >>> formula = "life ~ np.log(gdp) + EntityEffects + loadings(~ lat + lon)"
    >>> results = pife.PanelIFE.from_formula(formula, data).fit()
    >>> test = results.wald_test("np.log(gdp) = 0")
    >>> round(test.pval, 3), test.dist_name
    (0.104, 'F(1,35.6)')
    """

    name: str
    null: str
    stat: float
    pval: float
    dist_name: str
    df: int | None = None
    df_denom: float | None = None
    note: str | None = None

    def __repr__(self) -> str:
        return (
            f"{self.name}\nH0: {self.null}\nStatistic: {self.stat:.4f}\n"
            f"P-value: {self.pval:.4f}\nDistributed: {self.dist_name}"
            + (f"\nNote: {self.note}" if self.note else "")
        )


def separate_restrictions(matrix: Floats, values: Floats, scales: Floats) -> tuple[Floats, Floats]:
    """Restate R b = r by Gaussian elimination, so that each row has a pivot of its own.

    The pivot is the coefficient that adds most to the row's variance, judged by the standard errors
    in `scales`. Otherwise "a = b = 0" looks singular where b's standard error dwarfs a's.
    """
    used = matrix[:, matrix.any(axis=0)]
    if np.linalg.matrix_rank(used / np.abs(used).max(axis=0)) < len(matrix):
        raise IdentificationError(
            "One of the restrictions follows from the others, or contradicts them. Leave it out."
        )
    rows = np.column_stack([matrix, values])
    for position, row in enumerate(rows):
        pivot = np.argmax(np.abs(row[:-1]) * scales)
        others = np.arange(len(rows)) != position
        rows[others] -= np.outer(rows[others, pivot] / row[pivot], row)
        rows[others, pivot] = 0
    return rows[:, :-1], rows[:, -1]


def wald_statistic(distance: Floats, cov: Floats) -> float:
    """Return d' V^-1 d, refusing a singular V."""
    scale = np.sqrt(np.diag(cov))
    if not scale.all() or np.linalg.eigvalsh(cov / scale / scale[:, None])[0] < 1e-12:
        raise IdentificationError(
            f"The covariance of these {len(cov)} restrictions is singular: there are too few "
            "entities, clusters or draws. Test fewer at once."
        )
    standardised = distance / scale
    return float(standardised @ np.linalg.solve(cov / scale / scale[:, None], standardised))


def chi2_or_f_test(name: str, null: str, wald: float, df: int, df_denom: float) -> HypothesisTest:
    """Compare wald / df with F; with an infinite denominator, wald with chi-square."""
    if np.isinf(df_denom):
        return HypothesisTest(
            name=name,
            null=null,
            stat=wald,
            pval=float(special.chdtrc(df, wald)),
            dist_name=f"chi2({df})",
            df=df,
        )
    pval = float(special.fdtrc(df, df_denom, wald / df))
    return HypothesisTest(
        name=name,
        null=null,
        stat=wald / df,
        pval=pval,
        dist_name=f"F({df},{round(df_denom, 1):.10g})",
        df=df,
        df_denom=df_denom,
    )


@dataclass(frozen=True)
class Inference(ABC):
    """A covariance (Q, Q) with its reference distribution, both named for the summary.

    `on_one_cluster` names the coefficients that rest on a single entity or cluster, for which no
    covariance is valid.
    """

    cov: Floats
    name: str
    reference: str
    notes: tuple[str, ...]
    on_one_cluster: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def df_varies(self) -> bool:
        """Whether each combination has degrees of freedom of its own."""
        return False

    def std_errors(self, contrasts: Floats) -> Floats:
        return np.asarray(
            np.sqrt(np.maximum(np.einsum("aq,qr,ar->a", contrasts, self.cov, contrasts), 0))
        )

    def df(self, contrasts: Floats) -> Floats:
        """Return each combination's degrees of freedom; NaN where there are none."""
        return np.full(len(contrasts), np.nan)

    @abstractmethod
    def margins(self, contrasts: Floats, alpha: float) -> tuple[Floats, Floats]:
        """Return how far each interval reaches below and above the estimate."""

    @abstractmethod
    def pvalues(self, contrasts: Floats, distance: Floats) -> Floats:
        """Test each combination on its own, two-sided."""

    @abstractmethod
    def joint_test(self, contrasts: Floats, distance: Floats, null: str) -> HypothesisTest:
        """Test all combinations at once."""


@runtime_checkable
class DegreesOfFreedom(Protocol):
    """Degrees of freedom that depend on what is tested."""

    def each(self, contrasts: Floats) -> Floats:
        """Return the degrees of freedom of each combination on its own."""

    def joint(self, contrasts: Floats) -> float:
        """Return the degrees of freedom of a joint test of all the combinations."""


@dataclass(frozen=True)
class Student(Inference):
    """A t reference with `dof` degrees of freedom, or the normal if they are infinite.

    A joint test compares W / q with F(q, dof), for the Wald statistic W of q restrictions. Under
    CR2 the degrees of freedom depend on the contrasts, and the test is Pustejovsky and Tipton's
    HTZ, which compares W (dof - q + 1) / (dof q) with F(q, dof - q + 1).
    """

    dof: float | DegreesOfFreedom

    @classmethod
    def of(cls, cov: Floats, name: str, dof: float | DegreesOfFreedom, *notes: str) -> Student:
        """Build the inference, and name its reference distribution for the summary."""
        if isinstance(dof, DegreesOfFreedom):
            reference = "t, Satterthwaite"
        else:
            reference = "normal" if np.isinf(dof) else f"t({dof})"
        return cls(cov=cov, name=name, reference=reference, notes=notes, dof=dof)

    @property
    def df_varies(self) -> bool:
        return isinstance(self.dof, DegreesOfFreedom)

    def df(self, contrasts: Floats) -> Floats:
        if not isinstance(self.dof, DegreesOfFreedom):
            return np.full(len(contrasts), float(self.dof))
        cached, keys = self._cached_df, [row.tobytes() for row in contrasts]
        if new := [j for j, key in enumerate(keys) if key not in cached]:
            with progress_bar("Degrees of freedom"):
                cached.update(
                    zip([keys[j] for j in new], self.dof.each(contrasts[new]), strict=True)
                )
        return np.array([cached[key] for key in keys])

    @cached_property
    def _cached_df(self) -> dict[bytes, float]:
        return {}

    def margins(self, contrasts: Floats, alpha: float) -> tuple[Floats, Floats]:
        df = self.df(contrasts)
        # SciPy's t functions are accurate for any finite df; older ones reject infinity.
        critical = np.where(np.isinf(df), special.ndtri(alpha / 2), special.stdtrit(df, alpha / 2))
        margin = -critical * self.std_errors(contrasts)
        return margin, margin

    def pvalues(self, contrasts: Floats, distance: Floats) -> Floats:
        df, tail = self.df(contrasts), -np.abs(distance) / self.std_errors(contrasts)
        return 2 * np.where(np.isinf(df), special.ndtr(tail), special.stdtr(df, tail))

    def joint_test(self, contrasts: Floats, distance: Floats, null: str) -> HypothesisTest:
        wald, size = wald_statistic(distance, contrasts @ self.cov @ contrasts.T), len(contrasts)
        if not isinstance(self.dof, DegreesOfFreedom):
            return chi2_or_f_test("Wald test", null, wald, size, self.dof)
        with progress_bar("Degrees of freedom"):
            dof = self.dof.joint(contrasts)
        if dof - size + 1 <= 0:
            raise IdentificationError(
                f"The entities carry about {dof:.1f} degrees of freedom, too few to test "
                f"{size} restrictions jointly. Test fewer at once."
            )
        scaled = wald * (dof - size + 1) / dof
        return chi2_or_f_test("Wald test (HTZ)", null, scaled, size, dof - size + 1)
