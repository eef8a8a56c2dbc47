"""The plug-in covariance against a slow and obvious version, and what it must not depend on."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import orth

from pife import PanelIFE
from pife.exceptions import IdentificationError, OptionError
from pife.simulation import Design
from tests.helpers.covariances import prepare
from tests.helpers.dummy_regression import DummyRegression, basis_by_row
from tests.helpers.marks import ignore_warnings
from tests.helpers.panels import FLAT, FORMULA, fit, index_levels, make_panel, relabel

# Each model's terms, and its number of observed factors.
EFFECTS = {"none": ("", 0), "entity": (" + EntityEffects", 1), "trends": (" + EntityTrends", 2)}


def in_spells(data, first, length):
    """Keep `length` periods of each firm, from the position that `first` gives it."""
    firm, year = index_levels(data)
    return data[(year - 2001 >= first(firm)) & (year - 2001 < first(firm) + length)]


PANELS = {
    "balanced": lambda: make_panel(30, 12),
    "unbalanced": lambda: make_panel(30, 12, missing_share=0.2),
    "long": lambda: make_panel(8, 60),
    "long and unbalanced": lambda: make_panel(9, 60, missing_share=0.1),
    "rotating": lambda: in_spells(make_panel(60, 14), lambda firm: firm % 7, 8),
    # A factor of one cohort is zero, up to rounding, in the periods of the other.
    "disjoint cohorts": lambda: in_spells(make_panel(40, 16), lambda firm: firm % 2 * 8, 8),
}


def plugin(data, effects="none", **options):
    formula = f"y ~ x1 + x2{EFFECTS[effects][0]} + loadings(~ linear(z1) + linear(z2))"
    return PanelIFE.from_formula(formula, data, **options).fit("plugin")


def slow_plugin(data, effects, weights):
    """Return the default covariance and its number of factors, from the dummy regression."""
    entity, time = (pd.factorize(labels, sort=True)[0] for labels in index_levels(data))
    n_entities, n_periods, k, rank = entity.max() + 1, time.max() + 1, EFFECTS[effects][1], 3
    observed = np.vander(time, k).astype(float)
    oracle = DummyRegression(
        data,
        basis_by_row(data, "z1 + z2"),
        weights=weights,
        observed_factors=observed if k else None,
    )
    free_rows, free_periods = np.bincount(entity) - k, n_periods - k

    def df(n_factors):
        n_loadings = np.minimum(free_rows, n_factors).sum() - n_factors * rank
        return oracle.df_resid - n_loadings - n_factors * (free_periods - n_factors)

    stacked = np.zeros((3, n_entities, n_periods))
    stacked[:, entity, time] = [*orth(oracle.x).T, oracle.e / np.linalg.norm(oracle.e)]
    _, singular_values, directions = np.linalg.svd(stacked.reshape(-1, n_periods))
    most = max(j for j in range(int(free_rows.mean() / 2) + 1) if df(j) >= oracle.df_resid / 4)
    n, t = 3 * (n_entities - rank), free_periods
    ic2 = [
        np.log(np.sum(singular_values[j:] ** 2)) + j * (n + t) / (n * t) * np.log(min(n, t))
        for j in range(most + 1)
    ]
    n_factors = min(np.argmin(ic2) + 1, most)

    columns = np.hstack([observed, directions[:n_factors].T[time].round(13)])
    bandwidth, meat = int(4 * (n_periods / 100) ** (2 / 9)), 0
    for own in oracle.members.T.astype(bool):
        span = orth(columns[own] * oracle.scale[own, None], rcond=1e-9)
        common = span @ span.T @ oracle.e[own]
        g, scores = oracle.x[own].T @ common, oracle.x[own].T * (oracle.e[own] - common)
        kernel = np.maximum(1 - np.abs(time[own, None] - time[own]) / (bandwidth + 1), 0)
        meat += np.outer(g, g) + scores @ kernel @ scores.T * len(data) / df(n_factors)
    return oracle.bread @ meat @ oracle.bread, n_factors


@ignore_warnings
@pytest.mark.slow_except(effects="entity", weights="w")
@pytest.mark.slow_except(panel="balanced", effects=["none", "trends"], weights=None)
@pytest.mark.usefixtures("layout")
@pytest.mark.parametrize("weights", [None, "v", "w"])
@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("panel", PANELS)
def test_the_default_matches_the_slow_version(panel, effects, weights):
    data = PANELS[panel]()
    results = plugin(data, effects, weights=weights)
    expected, n_factors = slow_plugin(data, effects, weights)
    assert_allclose(results.cov, expected, rtol=1e-6)
    assert f"Plug-in covariance: {n_factors} factor" in str(results)


@ignore_warnings
@pytest.mark.slow_except(panel=["balanced", "unbalanced"], effects="trends", weights=None)
@pytest.mark.usefixtures("layout")
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("panel", PANELS)
def test_the_default_depends_on_nothing_that_is_absorbed(panel, effects, weights):
    data, rng = PANELS[panel](), np.random.default_rng(1)
    firm, year = (labels.to_numpy() for labels in index_levels(data))
    time, k = year - 2001, EFFECTS[effects][1]
    by_period, by_entity = 100 * rng.normal(size=(3, 60)), 100 * rng.normal(size=(2, 60))
    absorbed = {
        "a constant": 100,
        "period effects": by_period[0, time],
        "the basis": data.z1 * by_period[1, time] + data.z2 * by_period[2, time],
        **({"entity effects": by_entity[0, firm]} if k else {}),
        **({"entity trends": by_entity[1, firm] * time} if k > 1 else {}),
    }
    expected = plugin(data, effects, weights=weights).cov
    for name, values in absorbed.items():
        for column in ("y", "x1"):
            found = plugin(data.assign(**{column: data[column] + values}), effects, weights=weights)
            assert_allclose(found.cov, expected, rtol=1e-7, err_msg=f"{name} in {column}")


@ignore_warnings
@pytest.mark.slow_except(panel="unbalanced")
@pytest.mark.usefixtures("layout")
@pytest.mark.parametrize(("effects", "weights"), [("none", None), ("entity", "w")])
@pytest.mark.parametrize("panel", PANELS)
def test_the_default_depends_on_no_units_or_labels(panel, effects, weights):
    data = PANELS[panel]()

    def cov(data, **options):
        return plugin(data, effects, weights=weights, **options).cov.to_numpy()

    expected = cov(data)
    assert_allclose(cov(data.assign(y=data.y + 50 * data.x1)), expected)
    assert_allclose(cov(data.assign(y=1e6 * data.y, w=7 * data.w)), 1e12 * expected)
    for mix in np.diag([1e-5, -1e3]), np.array([[1, 3], [0, 1]]):
        x1, x2 = (data[["x1", "x2"]].to_numpy() @ mix).T
        assert_allclose(mix @ cov(data.assign(x1=x1, x2=x2)) @ mix.T, expected)
    labels = [f"firm {j}" for j in np.random.default_rng(0).permutation(60)]
    assert_allclose(cov(relabel(data, "firm", labels), **FLAT), expected)


def test_one_period_leaves_no_room_for_a_factor():
    model = fit(make_panel(60, 1)).model
    assert_allclose(model.fit("plugin").cov, model.fit("robust").cov)


@ignore_warnings
@pytest.mark.usefixtures("layout")
@pytest.mark.parametrize("shape", [(6, 2), (6, 3), (6, 40), (40, 2), (40, 3)], ids=str)
def test_the_default_always_leaves_degrees_of_freedom(shape):
    errors = plugin(make_panel(*shape), "entity").std_errors
    assert (errors > 0).all()
    assert np.isfinite(errors).all()


@ignore_warnings
def test_a_perfect_fit_has_no_variance(data):
    assert_allclose(plugin(data.assign(y=2 * data.x1)).cov, 0, atol=1e-20)


def test_a_given_number_of_factors_follows_the_theorem():
    _, model, oracle = prepare()
    results = model.fit("plugin", n_factors=2, bandwidth=1)
    parts = results.factors(2)
    common = (parts.idiosyncratic @ parts.factors.T).to_numpy().ravel()
    loading_scores = oracle.members.T @ (oracle.x * common[:, None])
    series = (oracle.x * (oracle.e - common)[:, None]).reshape(40, 6, 2)
    long_run = sum(
        weight * np.outer(own[t], own[s])
        for own in series
        for (t, s), weight in np.ndenumerate(np.eye(6) + (np.eye(6, k=1) + np.eye(6, k=-1)) / 2)
    )
    meat = loading_scores.T @ loading_scores + long_run * 240 / ((40 - 7) * (6 - 2) - 2)
    assert_allclose(results.cov, oracle.bread @ meat @ oracle.bread)
    assert_allclose(results.pvalues, 2 * stats.norm.sf(np.abs(results.tstats)))


def test_too_many_factors_are_refused(data):
    model = fit(data).model
    with pytest.raises(OptionError, match="at most 6"):
        model.fit("plugin", n_factors=30)
    with pytest.raises(IdentificationError, match="no degrees of freedom are left"):
        model.fit("plugin", n_factors=6)


@pytest.mark.slow
@ignore_warnings
@pytest.mark.parametrize("heterogeneity", ["strong", "weak", "none"])
def test_coverage_with_and_without_a_shift(heterogeneity):
    design, covered = Design(100, 20, 3, heterogeneity), {0: [], 100: []}
    for seed in range(200):
        draw = design.draw(seed)
        for shift, found in covered.items():
            model = PanelIFE.from_formula(FORMULA, draw.data.assign(y=draw.data.y + shift))
            lower, upper = model.fit("plugin").conf_int().to_numpy().T
            found.extend((lower <= draw.params) & (draw.params <= upper))
    assert covered[0] == covered[100]
    # The Monte Carlo standard error is about 0.011, and the plug-in is conservative by design.
    assert 0.915 < np.mean(covered[0]) < 0.995
