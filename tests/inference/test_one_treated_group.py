"""A coefficient that rests on one group of entities, whose leverage would hide that."""

import itertools

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pife import PCIFE, PanelIFE
from pife._inference.clusters import Clusters
from pife._inference.group_shares import shares_with_leverage
from pife.exceptions import IdentificationError, LeverageWarning
from tests.helpers.dummy_regression import DummyRegression, basis_by_row
from tests.helpers.marks import ignore_warnings
from tests.helpers.panels import FLAT, flat_panel

CR2 = {"cov_type": "clustered", "correction": "CR2"}
EFFECTS = " + EntityEffects + loadings(~ linear(z1) + linear(z2))"
ONE_GROUP = "rests? mostly on cluster 7. No covariance holds"
slow = pytest.mark.slow


def regions(*, is_balanced=True):
    """Eight regions are bands of z1, and the last is treated. Firms can enter late."""
    flat = flat_panel(96, 8)
    flat["region"] = (flat.z1.rank(method="dense").astype(int) - 1) // 12
    flat["first"] = np.where(flat.region == 7, 2006, np.nan)
    flat["policy"] = 1.0 * (flat.year >= flat["first"])
    return flat if is_balanced else flat[flat.year >= 2001 + flat.firm % 4]


def model_of(name, formula, flat, **options):
    if name.startswith("PCIFE"):
        return PCIFE.from_formula(formula, flat, **FLAT, n_factors=int(name[-1]), **options)
    if name == "Dask":
        flat = dd.from_pandas(flat.reset_index(drop=True), npartitions=3, sort=False)
    method = "gls" if name == "GLS" else "ols"
    return PanelIFE.from_formula(formula, flat, **FLAT, method=method, **options)


@ignore_warnings
@pytest.mark.parametrize(
    ("name", "layout"),
    [
        *itertools.product(["PanelIFE", "PCIFE0"], ["grid", "list"]),
        pytest.param("Dask", "grid", marks=slow),
    ],
    indirect=["layout"],
)
@pytest.mark.parametrize(
    ("is_balanced", "weights", "entity_effects"),
    [(True, None, True), (True, "v", True), (False, "w", False), (False, "w", True)],
)
def test_the_largest_share_is_that_of_the_dense_formula(
    name, is_balanced, weights, entity_effects, layout
):
    flat = regions(is_balanced=is_balanced)
    flat["mixed"] = flat.policy + flat.x2 / 10
    effects = EFFECTS if entity_effects else EFFECTS.replace(" + EntityEffects", "")
    model = model_of(name, "y ~ mixed + x1" + effects, flat, weights=weights)
    results = model.fit("clustered", clusters="region")
    found = shares_with_leverage(Clusters(results._fit, results._inputs.groupings[0]), None)

    data = flat.set_index(["firm", "year"])
    basis = basis_by_row(data, "z1 + z2")
    oracle = DummyRegression(data, basis, ["mixed", "x1"], weights, entity_effects)
    a, rows = (oracle.x @ oracle.bread)[:, 0], (flat.region == 7).to_numpy()
    block = np.eye(rows.sum()) - oracle.span[rows] @ oracle.span[rows].T
    expected = a[rows] @ np.linalg.pinv(block, 1e-9, hermitian=True) @ a[rows] / (a @ a)
    assert a[rows] @ a[rows] / (a @ a) + 0.1 < expected < 0.95
    assert_allclose(found[:, 0].max(), expected, rtol=1e-7)


@pytest.mark.parametrize("is_balanced", [True, False])
@pytest.mark.parametrize(
    "name",
    ["PanelIFE", "PCIFE0", pytest.param("PCIFE1", marks=slow), pytest.param("Dask", marks=slow)],
)
def test_one_treated_group_is_named_and_cr2_is_not_advised(name, is_balanced):
    model = model_of(name, "y ~ x1 + policy" + EFFECTS, regions(is_balanced=is_balanced))
    for correction in ["CR1"] if name == "Dask" else ["CR1", "CR2"]:
        with pytest.warns(LeverageWarning, match=f"'policy' {ONE_GROUP}") as caught:
            model.fit("clustered", clusters="region", correction=correction)
        assert "identify the coefficient of 'policy'" not in str(caught[0].message)


def test_two_treated_groups_are_left_to_cr2():
    flat = regions().assign(policy=lambda d: 1.0 * (d.region.isin([3, 4]) & (d.year > 2005)))
    results = model_of("PanelIFE", "y ~ policy" + EFFECTS, flat).fit(clusters="region", **CR2)
    assert results.tidy().df.item() > 1


@pytest.mark.parametrize("name", ["PanelIFE", pytest.param("Dask", marks=slow)])
def test_the_pretrend_test_is_refused(name):
    model = model_of(name, "y ~ event(first, window=(-2, 2))" + EFFECTS, regions())
    with pytest.warns(LeverageWarning, match=ONE_GROUP):
        results = model.fit(clusters="region")
    with pytest.raises(IdentificationError, match="rests on a single entity or cluster"):
        results.pretrend_test()


@slow
def test_gls_names_the_group_where_it_has_no_jackknife_to_fail():
    flat = flat_panel(630, 6)
    flat["region"] = np.where(flat.z1 > 0.7, 7, 10 + flat.firm // 2)
    flat["policy"] = 1.0 * ((flat.region == 7) & (flat.year > 2003))
    with pytest.warns(LeverageWarning, match=ONE_GROUP):
        model_of("GLS", "y ~ policy" + EFFECTS, flat).fit(clusters="region")


@pytest.mark.parametrize("name", ["PanelIFE", "PCIFE0"])
def test_an_instrument_that_varies_in_one_group_is_not_tested(name):
    flat = regions().assign(dose=lambda d: 3 * d.policy + d.x2)
    with pytest.warns(LeverageWarning, match=ONE_GROUP):
        results = model_of(name, "y ~ [dose ~ policy]" + EFFECTS, flat).fit(
            clusters="region", **CR2
        )
    assert results.first_stage().drop(columns="partial_rsquared").isna().all(axis=None)
    with pytest.raises(IdentificationError, match="'policy' varies mostly in one entity or"):
        results.anderson_rubin_set()
