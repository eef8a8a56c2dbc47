"""Rows that a shift necessarily loses are counted in the summary, and the others in a warning."""

import re

import numpy as np
import pytest

from pife.exceptions import DataError, MissingValueWarning
from tests.helpers.marks import EVERYWHERE
from tests.helpers.panels import build, flat_panel

# Firms enter and leave at different times, and the rows are in no order.
FLAT = flat_panel(30, 20).query("2001 + firm % 3 <= year <= 2020 - firm % 2")
FLAT = FLAT.sample(frac=1, random_state=0)
pytestmark = pytest.mark.filterwarnings("ignore:The periods' averages")


def lost_at_ends(model):
    summary = " ".join(model.fit("clustered").summary.as_text().split())
    found = re.search(r"lose (\d+) rows? at the ends", summary)
    return int(found[1]) if found else 0


@EVERYWHERE
@pytest.mark.slow_except(name="PanelIFE")
@pytest.mark.slow_except(name=["PCIFE", "CCE"], per_firm=4)
@pytest.mark.parametrize(
    ("terms", "per_firm"),
    [
        ("x1", 0),
        ("diff(x1)", 1),
        ("lag(x1, -2)", 2),
        ("x1:np.log(lag(w, 2))", 2),
        ("lag(diff(x1), 2) + lead(x2)", 4),
    ],
)
def test_the_ends_are_in_the_summary_and_give_no_warning(name, terms, per_firm):
    assert lost_at_ends(build(name, terms, FLAT)) == 30 * per_firm


@EVERYWHERE
@pytest.mark.slow_except(name=["PanelIFE", "CCE"])
def test_gaps_and_missing_values_share_one_warning(name):
    # The gap loses the next row, and the missing value its own row and the next.
    flat = FLAT[(FLAT.firm != 4) | (FLAT.year != 2010)]
    flat = flat.assign(x1=flat.x1.mask((flat.firm == 5) & (flat.year == 2010)))
    with pytest.warns(
        MissingValueWarning, match=r"^Dropped 3 of .*\(diff\(x1\): 3\).* 30 more"
    ) as w:
        model = build(name, "diff(x1)", flat)
    assert [warning.category for warning in w].count(MissingValueWarning) == 1
    assert lost_at_ends(model) == 30


def test_a_period_that_the_data_lack_gets_one_warning():
    with pytest.warns(MissingValueWarning, match="all of period 2011.*Dropped 30 of") as caught:
        build("PCIFE", "lag(x1)", FLAT[FLAT.year != 2010])
    assert len(caught) == 1


@pytest.mark.slow_except(name="PanelIFE")
@pytest.mark.parametrize("name", ["PanelIFE", "Dask"])
def test_an_entity_with_no_characteristic_is_counted_once(name):
    with pytest.warns(MissingValueWarning, match=r"Dropped 20 of .* 29 more"):
        model = build(name, "lag(x1)", FLAT.assign(z1=FLAT.z1.mask(FLAT.firm == 6)))
    assert lost_at_ends(model) == 29


def test_a_lag_that_leaves_no_row_is_named():
    with pytest.raises(DataError, match=r"beyond their entity's periods \(lag\(x1, 25\)"):
        build("PCIFE", "lag(x1, 25)", FLAT)


@pytest.mark.parametrize(("terms", "n_periods"), [("x1", 2), ("diff(x1)", 3)])
def test_lagged_averages_lose_the_first_periods_without_a_warning(terms, n_periods):
    assert lost_at_ends(build("CCE", terms, flat_panel(30, 20), lags=2)) == 30 * n_periods


def test_lagged_averages_that_are_lost_to_the_data_are_warned_of():
    flat = flat_panel(30, 20)
    with pytest.warns(MissingValueWarning, match=r"Dropped 60 of .*lagged averages: 60"):
        build("CCE", "x1", flat[flat.year != 2010], lags=2)
    with pytest.warns(MissingValueWarning, match=r"Dropped 60 of .*lagged averages: 60"):
        build("CCE", "x1", flat.assign(x1=np.where(flat.year == 2001, np.nan, flat.x1)), lags=1)


def test_a_lagged_observed_factor_loses_the_first_period_without_a_warning():
    flat = flat_panel().assign(oil=lambda d: np.sin(d.year))
    assert lost_at_ends(build("PCIFE", "x1 + factors(~ lag(oil))", flat)) == 30
