"""A covariance is refused for an estimator that has not declared what it assumes."""

from dataclasses import dataclass

import pytest
from numpy.testing import assert_allclose

from pife import CCE, PanelIFE
from pife._inference.covariance import CovarianceInputs
from pife._models import cce, panel_ife
from pife._panel_ife.fit import InMemoryFit
from pife._regression.regression import Assumption
from pife.exceptions import OptionError
from tests.helpers.panels import FORMULA, make_panel

KINDS = panel_ife._COVARIANCES


@dataclass(frozen=True)
class NewEstimator(InMemoryFit):
    pass


@dataclass(frozen=True)
class TwoStages(InMemoryFit):
    satisfies = Assumption.NORMAL_EQUATIONS | Assumption.HAT_MATRIX


def infer(kind, fit, sample):
    options = {"cutoff": 500} if "Conley" in kind.__name__ else {}
    return kind(**options).infer(fit, CovarianceInputs(sample))


@pytest.fixture
def model(data):
    return PanelIFE.from_formula(FORMULA, data, n_basis=4)


@pytest.mark.parametrize("cov_type", KINDS)
def test_a_subclass_of_a_fit_inherits_no_covariance(model, cov_type):
    with pytest.raises(OptionError, match="not valid for this estimator"):
        infer(KINDS[cov_type], NewEstimator(**model._fit.as_keywords()), model._sample)


def test_an_estimator_with_a_first_stage_gets_the_sandwich_but_no_closed_form(model):
    fit = TwoStages(**model._fit.as_keywords())
    assert_allclose(infer(KINDS["clustered"], fit, model._sample).cov, model.fit().cov)
    for cov_type in ["jackknife", "bootstrap", "plugin"]:
        with pytest.raises(OptionError, match="LEAST_SQUARES"):
            infer(KINDS[cov_type], fit, model._sample)


@pytest.mark.parametrize("cov_type", KINDS)
def test_gls_gets_no_covariance_of_least_squares(data, cov_type):
    model = PanelIFE.from_formula(FORMULA, data, n_basis=4, method="gls")
    with pytest.raises(OptionError, match="not valid for this estimator"):
        infer(KINDS[cov_type], model._fit, model._sample)


@pytest.mark.parametrize("cov_type", ["nonparametric", "clustered", "two-way", "conley"])
def test_the_mean_group_gets_no_pooled_sandwich(cov_type):
    model = CCE.from_formula("y ~ x1 + x2", make_panel(40, 12), method="mean-group")
    with pytest.raises(OptionError, match="NORMAL_EQUATIONS"):
        infer(cce._POOLED_COVARIANCES[cov_type], model._fit, model._sample)


def test_the_options_stay_as_the_user_gave_them(model):
    results = model.fit(clusters="group")
    assert results._covariance.clusters == "group"
    assert list(results._inputs.clusters) == [entity % 9 for entity in range(40)]
