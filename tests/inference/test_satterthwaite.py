"""CR2 and its degrees of freedom where shortcuts are taken, against the sums written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife import PanelIFE
from pife._inference import satterthwaite
from pife._layout import choose
from pife._regression import moments
from tests.helpers.dummy_regression import DummyRegression
from tests.helpers.marks import ignore_leverage
from tests.helpers.panels import fit, make_panel

pytestmark = ignore_leverage
MANY = [f"x{j}" for j in range(1, 11)]


def with_many(data):
    noise = np.random.default_rng(1).standard_normal((8, len(data)))
    return data.assign(**dict(zip(MANY[2:], noise, strict=True)))


def uneven(n_entities, n_periods, missing_share):
    """Regressors that are spread evenly, persistent, on a few entities, and on few neighbours."""
    data = make_panel(n_entities, n_periods, missing_share=missing_share)
    firm, year = (data.index.get_level_values(level).to_numpy() for level in range(2))
    late = year > 2000 + n_periods / 2
    slopes = np.random.default_rng(2).standard_normal(n_entities)
    return data.assign(
        x2=slopes[firm] * (year - 2000),
        x3=1.0 * late * (firm < 15),
        x4=1.0 * late * (data.z1 < -1 + 50 / n_entities),
    )


def all_df(model):
    results = model.fit()
    return [*results.tidy()["df"], results.wald_test("x1 = x2 = x4 = 0").df_denom]


@pytest.mark.parametrize("least_filled", [0.3, 2], ids=["grid", "list"])
@pytest.mark.parametrize(("missing_share", "effects"), [(0, False), (0, True), (0.2, False)])
def test_many_regressors_against_the_dummy_regression(
    missing_share, effects, least_filled, monkeypatch
):
    monkeypatch.setattr(choose, "_LEAST_FILLED", least_filled)
    data = with_many(make_panel(70, 6, missing_share=missing_share))
    # One entity alone carries the last coefficient.
    data["x10"] *= data.index.get_level_values("firm") == 3
    results = fit(data, f"y ~ {' + '.join(MANY)} + loadings(~ z1 + z2)", entity_effects=effects)
    assert isinstance(results._fit.moments, moments.MomentsFromRows)
    oracle = DummyRegression(data, regressors=MANY, entity_effects=effects)
    influences = oracle.cr2_influences()
    assert_allclose(results.cov, influences.T @ influences, rtol=1e-6, atol=1e-12)
    assert_allclose(results.tidy()["df"], [oracle.satterthwaite(c) for c in np.eye(10)], rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{}, {"cov_type": "jackknife"}, {"clusters": "group"}, {"cov_type": "bootstrap", "seed": 0}],
)
def test_moments_from_the_rows_equal_stored_ones(options, monkeypatch):
    data, tables = with_many(make_panel(90, 7, missing_share=0.2)), []
    for stores in (True, False):
        monkeypatch.setattr(moments, "stores_moments", lambda *_, stores=stores: stores)
        model = fit(data, f"y ~ {' + '.join(MANY)} + loadings(~ z1)", weights="w").model
        tables.append(model.fit(**options).tidy())
    pd.testing.assert_frame_equal(*tables, rtol=1e-9)


@pytest.mark.slow_except(missing_share=0.2)
@pytest.mark.parametrize("missing_share", [0, 0.2])
def test_the_estimate_is_near_the_dummy_regression(missing_share, monkeypatch):
    monkeypatch.setattr(satterthwaite.Satterthwaite, "_can_sum_exactly", lambda *_: False)
    data, names = uneven(400, 4, missing_share), MANY[:4]
    results = fit(data, f"y ~ {' + '.join(names)} + loadings(~ z1 + z2)")
    oracle = DummyRegression(data, regressors=names)
    exact = [oracle.satterthwaite(c) for c in np.eye(4)]
    assert_allclose(results.tidy()["df"], exact, rtol=0.01)
    assert not np.allclose(results.tidy()["df"], exact, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_entities", "n_periods", "missing_share", "effects"),
    [(1500, 12, 0.1, True), (2001, 3, 0.1, False), (2300, 4, 0, True), (1200, 30, 0.8, False)],
)
def test_within_one_percent_of_the_exact_sums(
    n_entities, n_periods, missing_share, effects, monkeypatch
):
    formula = "y ~ x1 + x2 + x3 + x4 + loadings(~ z1 + z2)"
    data = uneven(n_entities, n_periods, missing_share)
    model = PanelIFE.from_formula(formula, data, entity_effects=effects)
    found = all_df(model)
    monkeypatch.setattr(satterthwaite.Satterthwaite, "_can_sum_exactly", lambda *_: True)
    assert_allclose(found, all_df(model), rtol=0.01)


def test_the_bound_that_spares_the_sums_between_entities(monkeypatch):
    data = with_many(uneven(1500, 4, 0.1))
    model = fit(data, f"y ~ {' + '.join(MANY)} + loadings(~ z1 + z2)").model
    with monkeypatch.context() as patch:
        patch.setattr(satterthwaite.Satterthwaite, "_can_sum_exactly", lambda *_: True)
        exact = model.fit().tidy()["df"].to_numpy()
    dof = satterthwaite.Satterthwaite(model._fit)
    own, bounds = dof._diagonal_and_bounds(dof._normalised(np.eye(10)))
    highest = own.sum(axis=0) ** 2 / (own**2).sum(axis=0)
    lowest = own.sum(axis=0) ** 2 / (own**2 + bounds).sum(axis=0)
    assert (lowest < exact).all()
    assert (exact < highest).all()


@pytest.mark.slow
def test_the_estimate_depends_on_neither_labels_nor_order_nor_other_contrasts():
    formula = "y ~ x1 + x2 + x3 + x4 + loadings(~ z1 + z2)"
    data = uneven(1500, 12, 0.1)
    other = data.rename(lambda firm: f"f{-firm}", level="firm").sample(frac=1, random_state=0)
    first, second = (PanelIFE.from_formula(formula, d) for d in (data, other))
    expected = all_df(first)
    assert_allclose(expected, all_df(second), rtol=1e-9)
    assert_allclose(first.fit().contrast("x4")["df"], expected[3], rtol=1e-6)
