"""PanelIFE against R's stored values."""

import numpy as np
import pytest
from linearmodels.datasets import wage_panel
from numpy.testing import assert_allclose

import pife
from pife import PanelIFE
from tests.helpers.marks import drops_rows, ignore_leverage
from tests.helpers.references import GROWTH, reference

pytestmark = [
    drops_rows,
    ignore_leverage,
]
CASES = dict(list(reference("panel_ife").groupby("case")))


def build(case, request):
    if case == "wage_polynomial":
        formula = "lwage ~ union + married + loadings(~ educ + black + hisp)"
        wages = wage_panel.load().set_index(["nr", "year"])
        return PanelIFE.from_formula(formula, wages, basis="polynomial", n_basis=3)
    _, sample, basis, *effects = case.split("_")
    formula = f"{GROWTH} + loadings(~ lat + lon)" + " + EntityEffects" * bool(effects)
    return PanelIFE.from_formula(formula, request.getfixturevalue("growth")[sample], basis=basis)


@pytest.mark.parametrize("case", CASES)
def test_every_stored_figure(case, request):
    expected, model = CASES[case].set_index("variable").dropna(axis=1), build(case, request)
    default = model.fit()
    found = {
        "nobs": default.nobs,
        "df_resid": default.df_resid,
        "coef": default.params,
        "se_cr2": default.std_errors,
        "df_cr2": default.tidy()["df"],
        "se_unadjusted": model.fit("unadjusted").std_errors,
        "se_hc1": model.fit("robust").std_errors,
        "se_cr0": model.fit(correction="CR0").std_errors,
        "se_jackknife": model.fit("jackknife").std_errors,
    }
    assert list(default.params.index) == list(expected.index)
    for column in expected.columns.drop("case"):
        assert_allclose(found[column], expected[column], rtol=1e-8, err_msg=column)


@pytest.mark.parametrize(
    "row", list(reference("joint_tests").itertuples()), ids=lambda row: row.zero
)
def test_joint_tests_are_clubsandwichs_htz(row):
    europe = pife.datasets.gapminder().query("continent == 'Europe'")
    formula = (
        "life ~ np.log(gdp) + np.log(pop) + I(np.log(pop) * (year > 1980)) + loadings(~ lat + lon)"
    )
    results = PanelIFE.from_formula(formula, europe, n_basis=5).fit()
    test = results.wald_test(np.eye(3)[[int(j) - 1 for j in row.zero.split()]])
    assert_allclose(
        [test.stat, test.df_denom, test.pval], [row.stat, row.df_denom, row.pval], rtol=1e-7
    )
