"""The jackknife of every model, against real refits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pife import CCE, PCIFE, PanelIFE
from pife.exceptions import (
    ConvergenceWarning,
    IdentificationError,
)
from tests.helpers.covariances import EXACT, prepare
from tests.helpers.dummy_regression import DummyRegression, basis_by_row
from tests.helpers.marks import ignore_leverage
from tests.helpers.panels import FORMULA, MODELS, build, make_panel
from tests.helpers.references import munnell

MAKERS = {
    "PanelIFE": lambda data: PanelIFE.from_formula(
        FORMULA + " + EntityTrends", data, basis="polynomial", n_basis=3, weights="w"
    ),
    "categories": lambda data: PanelIFE.from_formula(
        "y ~ x1 + x2 + EntityEffects + loadings(~ C(group // 2) + linear(z1))", data
    ),
    "PCIFE": lambda data: PCIFE.from_formula("y ~ x1 + x2 + EntityEffects", data, n_factors=1),
    "intercept": lambda data: PCIFE.from_formula("y ~ x1 + x2", data, n_factors=2, intercept=True),
    "CCE": lambda data: CCE.from_formula("y ~ x1 + x2 + EntityTrends", data),
    "mean group": lambda data: CCE.from_formula("y ~ x1 + x2", data, method="mean-group"),
}


@pytest.mark.slow_except(design=[(0, "v", True), (0.15, "w", False)])
@pytest.mark.parametrize("design", EXACT)
def test_jackknife_really_refits(design):
    data, model, oracle = prepare(*design)
    basis, options = basis_by_row(data), {"weights": design[1], "entity_effects": design[2]}
    others = (oracle.entity != i for i in range(40))
    shifts = (
        np.array([DummyRegression(data[o], basis[o], **options).params for o in others])
        - oracle.params
    )
    results = model.fit("jackknife")
    assert_allclose(results.cov, shifts.T @ shifts * 39 / 40)
    assert (results.tidy()["df"] == 39).all()


@ignore_leverage
def test_the_mean_groups_jackknife_counts_the_entities_in_the_mean():
    data = make_panel(45, 14)
    model = MAKERS["mean group"](data.assign(x1=data.x1 * (data.group < 3)))
    assert model.fit("jackknife").tidy().df.x1 == 14
    assert model.fit("jackknife", clusters="group").tidy().df.x1 == 2


def from_refits(fit_on, data, units):
    full = fit_on(data).params
    shifts = np.array([fit_on(data[units != unit]).params - full for unit in np.unique(units)])
    return shifts.T @ shifts * (len(shifts) - 1) / len(shifts)


@pytest.mark.slow_except(layout="grid", missing_share=0.1)
@ignore_leverage
@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("missing_share", [0, 0.1])
def test_the_jackknife_for_groups_equals_real_refits(name, missing_share, layout):
    data = make_panel(36, 14, missing_share=missing_share)
    if missing_share and name != "PCIFE" and name != "intercept":
        # Without group 0, the first period is gone.
        data = data[(data.index.get_level_values(1) > 2001) | (data.group == 0)]
    search = {"n_starts": 2} if name in {"PCIFE", "intercept"} else {}
    results = MAKERS[name](data).fit("jackknife", clusters="group", **search)
    expected = from_refits(lambda part: MAKERS[name](part).fit(**search), data, data.group)
    assert_allclose(results.cov, expected, rtol=1e-5)
    assert (results.tidy().df == 8).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["PCIFE", "CCE", "mean group"])
def test_the_jackknife_by_entity_equals_real_refits_in_parallel(name):
    data = make_panel(15, 14)
    search = {"n_starts": 2, "bias_correction": True} if name == "PCIFE" else {}
    results = MAKERS[name](data).fit("jackknife", n_jobs=2, **search)
    firms = data.index.get_level_values(0)
    expected = from_refits(lambda part: MAKERS[name](part).fit(**search), data, firms)
    assert_allclose(results.cov, expected, rtol=1e-5)


@pytest.mark.slow
def test_the_jackknife_finds_each_refits_least_minimum():
    data = munnell()
    data["division"] = np.arange(48).repeat(17) // 6

    def model(part):
        return PCIFE.from_formula("gsp ~ pcap + pc + emp + unemp + TimeEffects", part, n_factors=2)

    results = model(data).fit("jackknife", clusters="division")
    assert len(results.minima) > 1
    expected = from_refits(lambda part: model(part).fit(), data, data.division)
    assert_allclose(results.cov, expected, rtol=1e-5)


@ignore_leverage
@pytest.mark.parametrize("name", MODELS)
def test_the_jackknife_names_the_group_that_it_cannot_spare(name):
    data = make_panel(36, 14)
    data["policy"] = 1.0 * ((data.group == 4) & (data.index.get_level_values(1) > 2006))
    data.loc[(4, 2007), "policy"] = 0
    with pytest.raises(IdentificationError, match="without the cluster of entity 4, a coeff"):
        build(name, "x1 + policy", data).fit("jackknife", clusters="group")


def test_a_refit_that_does_not_converge_is_reported(data, monkeypatch):
    from pife._pcife.refit import Refit

    without = Refit.without
    monkeypatch.setattr(Refit, "without", lambda fit, out: (without(fit, out)[0], not out[3]))
    with pytest.warns(ConvergenceWarning, match="without entity 3 did not converge"):
        results = build("PCIFE", "x1", data).fit("jackknife")
    assert "without entity 3 did not converge" in str(results.summary)
