"""The effective number of clusters, and the one warning that it gives."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pife import PCIFE, PanelIFE
from pife._inference.clusters import Clusters
from pife._inference.reliability import effective_clusters
from pife.exceptions import LeverageWarning, PifeWarning, SpecificationWarning
from tests.helpers.dummy_regression import DummyRegression, dummies
from tests.helpers.marks import EVERYWHERE, ignore_warnings
from tests.helpers.panels import FLAT, build, fit, flat_panel, make_panel

CR2 = {"cov_type": "clustered", "correction": "CR2"}


def with_policy(n_treated, n_entities=48, n_periods=14, **options):
    flat = flat_panel(n_entities, n_periods, **options)
    starts = 2004 + flat.firm % 5
    return flat.assign(policy=1.0 * ((flat.firm <= n_treated) & (flat.year >= starts)))


def messages(call):
    with warnings.catch_warnings(record=True, action="always", category=PifeWarning) as caught:
        call()
    return [str(warning.message) for warning in caught]


@ignore_warnings
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("clusters", ["firm", "group", "year", "cell"])
def test_it_is_the_inverse_of_the_sum_of_the_squared_shares(clusters, weights):
    data = make_panel(missing_share=0.1)
    flat = data.reset_index()
    data["cell"] = flat["cell"] = (flat.group * 10_000 + flat.year).to_numpy()
    results = fit(data, weights=weights).model.fit(clusters=clusters)
    oracle = DummyRegression(data, weights=weights)
    squares = dummies(flat[clusters]).T @ (oracle.x @ oracle.bread) ** 2
    found = effective_clusters(Clusters(results._fit, results._inputs.groupings[0]))
    assert_allclose(found, squares.sum(axis=0) ** 2 / np.sum(squares**2, axis=0))


@EVERYWHERE
def test_few_treated_entities_get_one_warning_whose_advice_works(name):
    model = build(name, "x1 + policy", with_policy(4))
    (message,) = messages(lambda: model.fit("clustered", correction="CR1"))
    assert "of the 48 entities identify the coefficient of 'policy'," in message
    assert message.endswith("Use fit('clustered', correction='CR2').")
    assert not messages(lambda: model.fit(**CR2))
    enough = build(name, "x1 + policy", with_policy(24))
    assert not messages(lambda: enough.fit("clustered", correction="CR1"))


# CCE's averages absorb a single treated entity's dummy.
@pytest.mark.parametrize("name", ["PanelIFE", "PCIFE", "Dask"])
@pytest.mark.parametrize("correction", ["CR1", "CR2"])
def test_one_treated_entity_is_beyond_every_covariance(name, correction):
    model = build(name, "x1 + policy", with_policy(1))
    (message,) = messages(lambda: model.fit("clustered", correction=correction))
    assert "'policy' rests mostly on entity 1. No covariance holds" in message
    assert "Use fit" not in message


@pytest.mark.parametrize("model_class", [PanelIFE, PCIFE])
def test_leverage_does_not_hide_a_single_treated_entity(model_class):
    # Four entities share a category, so the treated one passes a quarter of its share to three.
    flat = with_policy(1).assign(kind=lambda d: (d.firm - 1) // 4)
    options = {"n_factors": 0} if model_class is PCIFE else {}
    formula = "y ~ policy + EntityEffects + loadings(~ C(kind))"
    model = model_class.from_formula(formula, flat, **FLAT, **options)
    with pytest.warns(LeverageWarning, match="rests mostly on entity 1"):
        results = model.fit(**CR2)
    assert_allclose(effective_clusters(Clusters(results._fit, results._inputs.groupings[0])), 1)


@pytest.mark.parametrize("name", ["PanelIFE", "PCIFE", "CCE"])
def test_driscoll_kraay_counts_the_periods(name):
    flat = flat_panel(60, 40)
    flat["once"] = 1.0 * ((flat.firm % 2 == 0) & (flat.year == 2020 + flat.firm % 3))
    model = build(name, "x1 + once", flat)
    with pytest.warns(LeverageWarning, match="40 periods identify the coefficient of 'once'"):
        model.fit("driscoll-kraay")
    model.fit(**CR2)
    build(name, "x1", flat).fit("driscoll-kraay")


def test_a_few_clusters_of_equal_weight_are_left_to_the_t_reference():
    assert not messages(lambda: build("PCIFE", "x1", flat_panel(60, 10)).fit("two-way"))


def test_few_groups_and_few_treated_share_one_warning():
    model = build("PanelIFE", "x1 + policy", with_policy(3))
    with pytest.warns(SpecificationWarning) as caught:
        model.fit(clusters="group")
    (message,) = (str(warning.message) for warning in caught)
    assert "With only 9 clusters" in message
    assert "'policy'" in message
    assert not messages(lambda: model.fit(clusters="group", **CR2))


def test_conley_is_pointed_to_regions():
    flat = with_policy(12).assign(lat=lambda d: d.firm, lon=lambda d: 2 * d.group)
    model = build("PCIFE", "policy", flat)
    (message,) = messages(lambda: model.fit("conley", cutoff=500))
    assert "large regions as clusters" in message
    assert not messages(lambda: model.fit("jackknife", clusters=flat.lat % 8))


def test_each_of_two_groupings_names_its_own_coefficient():
    # The policy starts halfway, so that many periods identify it.
    flat = flat_panel(60, 30).assign(policy=lambda d: 1.0 * ((d.firm <= 3) & (d.year > 2015)))
    flat["once"] = 1.0 * ((flat.firm % 2 == 0) & (flat.year == 2020 + flat.firm % 3))
    (message,) = messages(lambda: build("PCIFE", "policy + once", flat).fit("two-way"))
    assert "of the 60 entities identify the coefficient of 'policy'" in message
    assert "of the 30 periods identify the coefficient of 'once'" in message
