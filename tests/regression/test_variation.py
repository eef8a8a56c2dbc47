"""The variation left to identify a coefficient, and the entities that dominate it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife import CCE, PCIFE, PanelIFE
from pife.exceptions import LeverageWarning, SpecificationWarning
from tests.helpers.dummy_regression import DummyRegression
from tests.helpers.panels import FORMULA, MODELS, build, fit, make_panel
from tests.helpers.references import SHARED_DATA, require_data


def net_of_two_way(data, weights=None):
    oracle = DummyRegression(data, np.ones((len(data), 1)), weights=weights, entity_effects=True)
    return oracle.x


def share(two_way, oracle):
    left = two_way - oracle.span @ (oracle.span.T @ two_way)
    return (left**2).sum(axis=0) / (two_way**2).sum(axis=0)


@pytest.mark.parametrize("effects", [False, True])
@pytest.mark.parametrize(("missing_share", "weights"), [(0, None), (0.2, "w")])
def test_the_share_is_that_of_the_dummy_regressions(effects, missing_share, weights, layout):
    data = make_panel(missing_share=missing_share)
    oracle = DummyRegression(data, weights=weights, entity_effects=True)
    found = fit(data, entity_effects=effects, weights=weights).variation_left
    assert list(found.index) == ["x1", "x2"]
    assert_allclose(found, share(net_of_two_way(data, weights), oracle))


def test_factors_and_averages_count_too():
    data = make_panel(30, 12, missing_share=0.1)
    firm, year = (data.index.get_level_values(level) for level in (0, 1))
    pcife = PCIFE.from_formula("y ~ x1 + x2", data, n_factors=2).fit(n_starts=1)
    found, one = pcife.factors(), np.ones((len(data), 1))
    loadings, factors = found.loadings.loc[firm].to_numpy(), found.factors.loc[year].to_numpy()
    averages = data[["y", "x1", "x2"]].groupby("year").transform("mean").assign(one=1).to_numpy()
    for results, oracle in [
        (pcife, DummyRegression(data, np.c_[loadings, one], observed_factors=np.c_[factors, one])),
        (
            CCE.from_formula("y ~ x1 + x2", data).fit("clustered"),
            DummyRegression(data, one, observed_factors=averages),
        ),
    ]:
        assert_allclose(results.variation_left, share(net_of_two_way(data), oracle), rtol=1e-6)


def test_two_way_effects_leave_all_or_nothing(data):
    assert_allclose(build("PCIFE", "x1 + x2", data).fit().variation_left, 1)
    found = fit(data, "y ~ x1 + v + loadings(~ z1)").variation_left
    assert found.isna().tolist() == [False, True]
    assert_allclose(fit(data, method="gls").variation_left, fit(data).variation_left)


@pytest.mark.slow_except(terms="x1 + v", missing_share=0.2)
@pytest.mark.parametrize("terms", ["x1 + v", "x1 + x2 + EntityTrends"])
@pytest.mark.parametrize("missing_share", [0, 0.2])
def test_dask_gives_the_same_shares(terms, missing_share):
    flat = make_panel(40, 10, missing_share=missing_share).reset_index().sort_values("x1")
    found, expected = (
        build(name, terms, flat).fit().variation_left for name in ("Dask", "PanelIFE")
    )
    assert_allclose(found, expected)


@pytest.mark.parametrize("missing_share", [0, 0.2])
@pytest.mark.parametrize("effects", ["", " + EntityEffects"])
def test_a_regressor_that_the_basis_nearly_absorbs_is_named(missing_share, effects):
    data = make_panel(60, 8, missing_share=missing_share)
    smooth = data.z1 * (data.index.get_level_values(1) - 2004)
    with pytest.warns(SpecificationWarning, match=r"leaves only 0\.\d+% of 'x2'\. "):
        fit(data.assign(x2=smooth + 0.1 * data.x2), FORMULA + effects)
    fit(data.assign(x2=smooth + data.x2), FORMULA + effects)


def test_differences_between_entities_spare_the_warning():
    data = make_panel(60, 8)
    smooth = data.z1 * (data.index.get_level_values(1) - 2004)
    assert fit(data.assign(x2=smooth + 0.1 * data.x2 + 5 * data.v)).variation_left.x2 < 0.01


@pytest.mark.parametrize("name", ["PCIFE", "CCE"])
def test_a_regressor_that_the_factors_nearly_absorb_is_named(name):
    data = make_panel(60, 20)
    common = 30 * data.v * np.sin(data.index.get_level_values(1))
    data = data.assign(x1=data.x1 + common, y=data.y + 5 * common)
    options = {"n_factors": 3} if name == "PCIFE" else {}
    with pytest.warns(SpecificationWarning, match="leaves only .* of 'x1'"):
        build(name, "x1 + x2", data, **options).fit()


@pytest.mark.parametrize("name", [*MODELS, "Dask"])
def test_an_outlying_entity_is_named(name):
    flat = make_panel(200, 10).reset_index()
    wild = flat.assign(y=flat.y + 40 * flat.x1 * (flat.firm == 7))
    with pytest.warns(LeverageWarning, match=r"Entity 7 is an outlier .* of 'x1'"):
        build(name, "x1 + x2", wild).fit("clustered")


def test_one_county_turns_the_minimum_wage_estimates_sign():
    """The first cohort is Illinois, and St. Bernard Parish shares its longitude."""
    data = pd.read_csv(require_data(SHARED_DATA / "studies" / "mpdta.csv"))
    data["since"] = (data.year - data.first_treat).where(data.first_treat > 0, -1).clip(lower=-1)
    data = data.set_index(["fips", "year"])
    formula = "lemp ~ C(since) + EntityEffects + loadings(~ lat + lon)"
    with pytest.warns(LeverageWarning, match="Entity 22087 is an outlier that gives 74%"):
        results = PanelIFE.from_formula(formula, data).fit()
    assert results.variation_left.iloc[2] == pytest.approx(0.58, abs=0.005)
    without = PanelIFE.from_formula(formula, data.drop(22087)).fit()
    two_way = PanelIFE.from_formula(formula, data, n_basis=1).fit()
    found = [fit.params.iloc[2] for fit in (two_way, results, without)]
    # The figures of docs/evidence/diagnostics.md.
    assert_allclose(found, [-0.135, 0.042, -0.045], atol=5e-4)
