"""Lags, leads, differences, entity means and initial values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pife import PanelIFE
from pife.exceptions import (
    MissingValueWarning,
)
from tests.helpers.marks import drops_rows
from tests.helpers.panels import FLAT, assert_same, build, estimate, fit, flat_panel, make_panel

LOADINGS = " + loadings(~ z1 + z2)"


@drops_rows
@pytest.mark.parametrize("step", [1, 5])
def test_lag_and_diff_respect_missing_cells_and_gaps_in_the_calendar(step):
    data = make_panel(60, 9, missing_share=0.1).query("year != 2005").sample(frac=1, random_state=0)
    wide = data.x1.unstack().reindex(columns=range(2001, 2010))
    by_hand = data.assign(
        one=wide.shift(axis=1).stack(), two=wide.shift(2, axis=1).stack(), change=data.x1
    )
    by_hand["change"] -= by_hand.one
    data = data.rename(lambda year: year * step, level="year")
    options = {"n_basis": 2}
    assert_same(
        fit(data, "y ~ lag(x1) + lag(x1, k=2)" + LOADINGS, **options),
        fit(by_hand, "y ~ one + two" + LOADINGS, **options),
    )
    assert_same(
        fit(data, "y ~ diff(x1) + lag(lag(x1))" + LOADINGS, **options),
        fit(by_hand, "y ~ change + two" + LOADINGS, **options),
    )


def test_a_lag_is_taken_before_rows_are_dropped(data):
    data.loc[(slice(None), 2001), "y"] = np.nan
    with pytest.warns(MissingValueWarning, match="Dropped 40 of 240"):
        assert fit(data, "y ~ lag(x1)" + LOADINGS).n_periods == 5


@drops_rows
def test_entity_mean_and_initial_use_the_values_given():
    data = make_panel(missing_share=0.1).sample(frac=1, random_state=0)
    data["s"] = data.w.mask(data.x2 > 1)
    groups = data.sort_index().s.groupby("firm")
    by_hand = data.assign(a=groups.transform("mean"), b=np.log(groups.transform("first")))
    results = fit(data, "y ~ x1 + loadings(~ entity_mean(s) + np.log(initial(s)))", n_basis=3)
    assert_same(results, fit(by_hand, "y ~ x1 + loadings(~ a + b)", n_basis=3))


@drops_rows
@pytest.mark.parametrize(("term", "k"), [("lead(x2)", 1), ("lead(x2, 2)", 2), ("lag(x2, -1)", 1)])
def test_a_lead_is_the_entitys_later_value(term, k):
    flat = flat_panel(missing_share=0.1).sample(frac=1, random_state=0)
    later = flat[["firm", "year"]].assign(year=flat.year - k, later=flat.x2)
    flat = flat.merge(later, how="left")
    found, expected = (estimate("PanelIFE", f"x1 + {t}", flat) for t in (term, "later"))
    assert_same(found, expected)
    assert_allclose(found.predict(flat), expected.predict(flat))


def test_a_period_that_a_lead_loses_is_named():
    with pytest.warns(MissingValueWarning) as caught:
        build("PanelIFE", "lead(x1)", flat_panel().query("year != 2005"))
    assert "lead() is missing in all of period 2004" in str(caught[0].message)


def test_a_callers_own_lead_keeps_its_meaning():
    def lead(x):
        return x**2

    flat = flat_panel()
    found = PanelIFE.from_formula("y ~ lead(x1) + loadings(~ linear(z1))", flat, **FLAT).fit()
    assert_same(found, estimate("PanelIFE", "I(x1**2)", flat))
    assert_same(*(estimate("CCE", name, flat.assign(lead=flat.x1)) for name in ("lead", "x1")))
