"""What the sample does not identify is refused, or warned of, by name."""

import pandas as pd
import pytest

from pife.exceptions import (
    AbsorbedWarning,
    IdentificationError,
    LeverageWarning,
)
from tests.helpers.panels import FORMULA, assert_same, fit, make_panel


@pytest.mark.slow_except(missing_share=0.15)
@pytest.mark.parametrize(
    ("column", "effects", "message"),
    [
        (lambda _: 1.0, False, "'extra' is absorbed by the basis"),
        (lambda _: 0.0, False, "'extra' is absorbed"),
        (
            lambda d: d.index.get_level_values("year") * 1e9,
            False,
            "absorbed by the basis.*period effects",
        ),
        (lambda d: d.z1**2 * 1e-12, False, "'extra' is absorbed"),
        (lambda d: d.z1 + 1e6, False, "'extra' is absorbed"),
        (lambda d: d.v, True, "absorbed by the basis .* and the entity effects"),
        (lambda d: d.v + d.index.get_level_values("year"), True, "'extra' is absorbed"),
        (lambda d: 1e9 * (d.x1 - 3 * d.x2) + 5, False, "'extra' is collinear with 'x1', 'x2'"),
        (lambda d: d.x2 + d.z1, True, "'extra' is collinear with 'x2' and"),
    ],
)
@pytest.mark.parametrize("missing_share", [0, 0.15])
def test_absorbed_and_collinear_regressors(column, effects, message, missing_share):
    data = make_panel(missing_share=missing_share).assign(extra=column)
    formula, options = FORMULA + " + extra + w", {"entity_effects": effects}
    with pytest.raises(IdentificationError, match=message + ".*drop_absorbed=True"):
        fit(data, formula, **options)
    with pytest.warns(AbsorbedWarning, match=message):
        results = fit(data, formula, drop_absorbed=True, **options)
    assert_same(results, fit(data, FORMULA + " + w", **options))
    assert results.predict(data).sub(results.fitted_values).abs().max() < 1e-9


def test_nothing_left_to_estimate(data):
    with pytest.raises(IdentificationError, match="No regressor is left"):
        fit(data, "y ~ z1 + loadings(~ z1)", drop_absorbed=True)
    with pytest.raises(IdentificationError, match="dependent variable is absorbed"):
        fit(data, "z1 ~ x1 + loadings(~ z1)")


@pytest.mark.parametrize(
    ("term", "size"), [("z1", 40), ("z1 + z2", 30), ("z1", 10**9), ("C(firm)", 4)]
)
def test_a_basis_that_leaves_no_degrees_of_freedom(data, term, size):
    fix = "Merge rare categories" if term == "C(firm)" else "Lower n_basis"
    with pytest.raises(IdentificationError, match=rf"No degrees of freedom.*\. {fix}"):
        fit(data, f"y ~ x1 + loadings(~ {term})", n_basis=size)


def test_a_thin_period_is_named_and_changes_nothing(data):
    thin = data.drop([(firm, 2003) for firm in range(5, 40)])
    with pytest.warns(LeverageWarning, match="rank 7 in period 2003"):
        results = fit(thin)
    pd.testing.assert_frame_equal(results.tidy(), fit(data.drop(2003, level="year")).tidy())


def test_an_entity_with_leverage_near_one_is_named(data):
    data.loc[11, "kind"] = "alone"
    with pytest.warns(LeverageWarning, match="basis is near one for entity 11:"):
        results = fit(data, "y ~ x1 + x2 + loadings(~ kind)")
    pd.testing.assert_frame_equal(
        results.tidy(), fit(data.drop(11), "y ~ x1 + x2 + loadings(~ kind)").tidy()
    )
