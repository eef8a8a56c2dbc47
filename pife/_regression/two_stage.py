"""Two-stage least squares, once the absorbed effects are removed from every variable.

Let X = (x, w) hold the exogenous and the endogenous regressors, Z = (x, z) the exogenous ones and
the excluded instruments, and Xhat the fit of X on Z. Then

    b = (Xhat'Xhat)^-1 Xhat'y;    e = y - X b.

In plain NumPy::

    def two_stage(y, x, z, dummies):
        # y is (n,), x is (n, Q), z is (n, m), and dummies (n, any) holds all that is absorbed.
        annihilator = np.eye(len(y)) - dummies @ np.linalg.pinv(dummies, rcond=1e-10)
        y, x, z = annihilator @ y, annihilator @ x, annihilator @ z
        x_hat = z @ np.linalg.lstsq(z, x, rcond=None)[0]
        return np.linalg.solve(x_hat.T @ x_hat, x_hat.T @ y)

Since Xhat'e = 0, least squares of Xhat b + e on Xhat has the same coefficients and residuals. The
fit is therefore stored as that regression, and the sandwich covariances and CR2 apply to it as they
are. The jackknife and the bootstrap do not, as they must repeat the first stage.

Shapes: Q regressors, of which p are endogenous; k instruments; m = Q - p + k columns in Z.
See "Instruments" in docs/formulas.md.
"""

from __future__ import annotations

import numpy as np

from pife._absorb.absorber import Absorber
from pife._messages import collected_warnings, count, listing, warn
from pife._regression.first_stage import FirstStage
from pife._regression.identification import SumsOfSquares, independent_regressors
from pife._regression.least_squares import (
    NEARLY_COLLINEAR,
    LeastSquares,
    inverse_cholesky,
    transform_in_place,
)
from pife._sample.panel import Panel
from pife._sample.regression_data import RegressionData, gram_matrix
from pife._typing import Floats
from pife.exceptions import AbsorbedWarning, IdentificationError

# Below this canonical correlation between w and z, the first stage is rounding error.
_LEAST_CORRELATION = 1e-7


def two_stage_least_squares(
    panel: Panel,
    data: RegressionData,
    before: SumsOfSquares,
    absorber: Absorber,
    removed: str,
    *,
    drop_absorbed: bool,
) -> tuple[Panel, LeastSquares, FirstStage]:
    """Regress y on X with the panel's instruments. The panel is returned with those that are kept.

    `data` holds X and y net of what the `absorber` removes, which `removed` names for messages, and
    `before` their sums of squares before that. As in `least_squares`, `data` is overwritten: X by
    the orthonormal Xhat R, and y by the residuals e.
    """
    is_endogenous = np.array([column.is_endogenous for column in panel.spec.columns])
    exogenous, endogenous = np.flatnonzero(~is_endogenous), np.flatnonzero(is_endogenous)

    # 1. Remove the effects from the instruments, and check that enough of them are left.
    instruments, parts = absorber.residuals(panel.instruments)
    rows = np.concatenate([data.exog[exogenous], instruments, data.array[[*endogenous, -1]]])
    gram, centred = gram_matrix(rows), np.array([part.centred_ss for part in parts])
    own = SumsOfSquares.of(panel.layout, panel.instruments, centred, panel.instrument_rounding)
    kept = _independent_instruments(panel, gram, before, own, removed, drop=drop_absorbed)
    if len(kept) < len(instruments):
        used = [*range(len(exogenous)), *(len(exogenous) + j for j in kept)]
        used += range(len(exogenous) + len(instruments), len(rows))
        panel, rows, gram = panel.keep_instruments(kept), rows[used], gram[np.ix_(used, used)]
    _require_enough(panel, len(endogenous), absorber.rank + len(exogenous))

    # 2. The first stage and the reduced form. This overwrites `rows` with (Z, v, u).
    m = len(exogenous) + len(kept)
    transformation = _regress_on_instruments(rows, gram, m)
    # Each of the original variables is a combination of those rows, with the weights in `back`.
    back = np.linalg.inv(transformation)
    positions = np.empty(len(is_endogenous), dtype=int)
    positions[exogenous], positions[endogenous] = range(len(exogenous)), range(m, len(rows) - 1)
    of_x, of_y = back[:, positions], back[:, -1]
    _require_relevance(panel, back[len(exogenous) :, m:-1], len(kept), gram_matrix(rows[m:-1]))

    # 3. The second stage. Xhat is Z times the first m rows of `of_x`.
    orthonormal, upper = np.linalg.qr(of_x[:m])
    inv_chol = np.linalg.inv(upper)
    params = inv_chol @ (orthonormal.T @ of_y[:m])
    to_second_stage = np.column_stack([of_x @ inv_chol, of_y - of_x @ params])
    flat = rows.reshape(len(rows), -1)
    np.matmul(orthonormal.T, flat[:m], out=data.array.reshape(len(data.array), -1)[:-1])
    data.endog[...] = (to_second_stage[:, -1] @ flat).reshape(data.endog.shape)

    first_stage = FirstStage(
        rows=rows,
        coefficients=back[:m, m:],
        inv_chol=transformation[:m, :m],
        is_endogenous=is_endogenous,
        to_rows=transformation[[*positions, *range(len(exogenous), m), -1]],
        to_second_stage=to_second_stage,
        leverage=absorber.leverage if absorber.projection.rank else None,
    )
    return panel, LeastSquares(params, inv_chol), first_stage


def _regress_on_instruments(rows: Floats, gram: Floats, m: int) -> Floats:
    """Make the first `m` rows orthonormal, and the others their residuals; return that map."""
    total = np.eye(len(rows))
    for _ in range(2):
        inv_chol, step = inverse_cholesky(gram[:m, :m]), np.eye(len(rows))
        step[:m] = np.hstack([inv_chol, -inv_chol @ (inv_chol.T @ gram[:m, m:])])
        transform_in_place(rows, step)
        total = total @ step
        # As in `least_squares`, a second pass undoes the rounding of nearly collinear columns.
        if (np.diag(inv_chol) ** 2 * np.diag(gram)[:m]).max() <= NEARLY_COLLINEAR:
            break
        gram = gram_matrix(rows)
    return total


def _independent_instruments(
    panel: Panel,
    gram: Floats,
    before: SumsOfSquares,
    own: SumsOfSquares,
    removed: str,
    *,
    drop: bool,
) -> list[int]:
    """Return the instruments that add to the exogenous regressors; refuse or drop the others."""
    spec = panel.spec
    exogenous = [j for j, column in enumerate(spec.columns) if not column.is_endogenous]
    columns = [*(spec.columns[j] for j in exogenous), *spec.instruments]
    sums = SumsOfSquares(
        *(np.concatenate([a[exogenous], b, [0]]) for a, b in zip(before, own, strict=True))
    )
    with collected_warnings() as caught:
        kept = independent_regressors(
            gram[: len(columns), : len(columns)], sums, columns, removed, drop=True, needs_one=False
        )
    kept = [j - len(exogenous) for j in kept if j >= len(exogenous)]
    for warning in caught:
        if not isinstance(warning, AbsorbedWarning):
            warn(str(warning), type(warning))
            continue
        n_lost, faults = len(spec.instruments) - len(kept), str(warning).partition(": ")[2]
        if drop and kept:
            warn(f"Dropped {count(n_lost, 'instrument')}: {faults}", AbsorbedWarning)
            continue
        fix = "Remove that, or pass drop_absorbed=True." if kept else _NEEDS_VARIATION
        raise IdentificationError(f"An instrument cannot be used: {faults} {fix}")
    return kept


_NEEDS_VARIATION = (
    "An instrument must vary in a way that the effects, the basis and the exogenous regressors do "
    "not. A shift-share instrument is absorbed if its share is in loadings(~ ...), and by CCE."
)


def _require_enough(panel: Panel, n_endogenous: int, n_other_params: int) -> None:
    """Refuse a model with fewer instruments than endogenous columns, or more than it has rows."""
    spec = panel.spec
    names = [column.name for column in spec.instruments]
    if not n_endogenous:
        raise IdentificationError(
            "Every endogenous regressor was dropped as absorbed. Remove the bracket, or use one "
            "that varies over both entities and periods."
        )
    if len(names) < n_endogenous:
        raise IdentificationError(
            f"There are {count(n_endogenous, 'endogenous regressor')} "
            f"({listing(c.name for c in spec.columns if c.is_endogenous)}) and only "
            f"{count(len(names), 'instrument')} ({listing(names)}). Give at least as many "
            "instruments; an interaction w:x needs one of its own, such as z:x."
        )
    if panel.nobs <= n_other_params + len(names):
        raise IdentificationError(
            f"With {count(len(names), 'instrument')}, the first stage has no degrees of freedom "
            "left. Use fewer instruments or effects."
        )


def _require_relevance(panel: Panel, of_w: Floats, n_instruments: int, resid_gram: Floats) -> None:
    """Refuse a first stage without full rank. `of_w` begins with the instruments' rows of Pi."""
    explained = of_w[:n_instruments].T @ of_w[:n_instruments]
    whitener = inverse_cholesky(explained + resid_gram)
    if np.linalg.eigvalsh(whitener.T @ explained @ whitener)[0] < _LEAST_CORRELATION**2:
        names = listing(column.name for column in panel.spec.columns if column.is_endogenous)
        raise IdentificationError(
            f"The instruments do not identify {names}: once the effects are removed, they are "
            "uncorrelated with it, or with a combination of them. Use other instruments."
        )
