"""The warning about a factor that lies largely in the missing cells."""

import numpy as np
import pytest

from pife import CCE, PCIFE
from pife.exceptions import ExtrapolationWarning
from tests.helpers.marks import drops_rows, ignore_leverage
from tests.helpers.panels import fit, index_levels, make_panel

pytestmark = drops_rows


def share_in_missing_cells(results, parts, name="f1"):
    squares = np.outer(parts.loadings[name], parts.factors[name]) ** 2
    return squares[results.resids.unstack().isna()].sum() / squares.sum()


@ignore_leverage
@pytest.mark.parametrize("seed", range(4))
def test_a_factor_that_a_thin_period_makes_of_noise_is_named(seed, layout):
    data = make_panel(140, 9, seed)
    data["y"] = data.x1 + np.random.default_rng(seed).standard_normal(len(data))
    _, year = index_levels(data)
    thin = data[(year < 2009) | (data.z1 < -0.5)]
    results = fit(thin, n_basis=6)
    with pytest.warns(ExtrapolationWarning, match="f1 is largely.*in period 2009") as caught:
        parts = results.factors(1)
    assert parts.factors.f1.abs().idxmax() == 2009
    assert f": {share_in_missing_cells(results, parts):.0%} of its sum" in str(caught[0].message)
    assert caught[0].filename == __file__
    # These results have given the warning, and new ones have not.
    results.factors(1)
    results.unexplained_test(1)
    with pytest.warns(ExtrapolationWarning, match="period 2009"):
        results.model.fit().unexplained_test(1)
    # The fix that it names leaves nothing to warn of.
    assert fit(thin.query("year < 2009"), n_basis=6).factors(1).n_factors == 1


@pytest.mark.filterwarnings("ignore::pife.exceptions.SpecificationWarning")
@pytest.mark.parametrize(("model", "options"), [(PCIFE, {"n_factors": 1}), (CCE, {})])
def test_a_factor_that_is_large_where_its_entities_are_absent_is_named(model, options):
    data = make_panel(60, 16)
    firm, year = index_levels(data)
    loadings = np.where(firm < 4, 40, 1)
    factor = np.where(year > 2012, 8, 1) * (-1.0) ** year
    data["y"] = data.x1 + loadings * factor + 0.1 * data.w
    results = model.from_formula("y ~ x1", data[(firm >= 4) | (year <= 2012)], **options).fit()
    with pytest.warns(ExtrapolationWarning, match=r"Most is in entity [0-3], [0-3]") as caught:
        parts = results.factors(1)
    assert f": {share_in_missing_cells(results, parts):.0%} of its sum" in str(caught[0].message)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("weights", [None, "w"])
def test_cells_missing_at_random_raise_no_warning_about_the_factors(seed, weights):
    results = fit(make_panel(120, 16, seed, missing_share=0.3), weights=weights)
    assert share_in_missing_cells(results, results.factors(2)) == pytest.approx(0.3, abs=0.1)
