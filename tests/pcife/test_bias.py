"""PCIFE's bias corrections, in unbalanced panels and with weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife import PCIFE
from tests.helpers.marks import ignore_few_clusters
from tests.helpers.panels import make_panel
from tests.helpers.references import drop_patterned_cells, munnell_peers

pytestmark = pytest.mark.filterwarnings("ignore:Dropped", "ignore:Of what two-way")
MUNNELL_DATA, CASES = munnell_peers("pc_ife_gaps_munnell")
QUICK_CASES = [
    "x=Ly+lpcap+lpc+lemp+unemp; K=1; entity=1; time=1; gaps=1; weights=1; dynamic=flat M=2",
    "x=lpcap+lpc+lemp+unemp; K=1; effects=none; gaps=1; dynamic=no",
]


@pytest.mark.slow_except(layout="grid", case=QUICK_CASES)
@pytest.mark.parametrize("case", [case for case in CASES if case.startswith("x=")])
@ignore_few_clusters
def test_the_stored_corrections(case, layout):
    given = dict(part.split("=", 1) for part in case.split("; "))
    i, t = (pd.factorize(MUNNELL_DATA.index.get_level_values(level))[0] for level in (0, 1))
    model = PCIFE.from_formula(
        "y ~ " + given["x"].replace("Ly", "lag(y)"),
        drop_patterned_cells(MUNNELL_DATA.assign(w=1 + i % 3 + t % 2 / 2), 29, 2),
        n_factors=int(given["K"]),
        weights="w" if given.get("weights") == "1" else None,
        **{f"{side}_effects": given.get(side) == "1" for side in ("entity", "time")},
    )
    dynamic = {"bias_correction": "dynamic", "bandwidth": 2}
    plain = model.fit()
    corrected = model.fit(**({"bias_correction": True} if given["dynamic"] == "no" else dynamic))
    found = {"ls_coef": plain.params, "coef": corrected.params, "ssr": plain.resid_ss}
    for stat, expected in CASES[case].groupby("stat"):
        assert_allclose(found[stat], expected.value, rtol=0, atol=1e-6, err_msg=stat)


def test_the_correction_with_trends_and_loadings_is_its_formula(layout):
    data = make_panel(24, 14, missing_share=0.1).query("year != 2007")
    formula = "y ~ x1 + x2 + EntityTrends + loadings(~ linear(z1))"
    model = PCIFE.from_formula(formula, data, n_factors=1, weights="w")
    plain = model.fit(n_starts=3)
    firm, year = (data.index.get_level_values(level).to_numpy() for level in (0, 1))
    w, e, parts = data.w.to_numpy(), plain.resids.to_numpy(), plain.factors()
    f = np.c_[parts.factors.loc[year], np.ones(len(data)), year - 2007]
    loads = np.c_[parts.loadings.loc[firm], np.ones(len(data)), data.z1]
    of_firm, of_year = (pd.get_dummies(labels).to_numpy(float) for labels in (firm, year))
    a_side = (of_firm[:, :, None] * f[:, None]).reshape(len(data), -1)
    c_side = (of_year[:, :, None] * loads[:, None]).reshape(len(data), -1)

    def inverse(design):
        return np.linalg.pinv(design * w[:, None] ** 0.5, 1e-10) * w**0.5

    x, both = data[["x1", "x2"]].to_numpy(), np.hstack([a_side, c_side])
    coefficients = inverse(both) @ x
    a, c = (
        of_firm @ coefficients[: a_side.shape[1] : 3],
        of_year @ coefficients[a_side.shape[1] :: 3],
    )
    a, c = a - c_side @ inverse(c_side) @ a, c - a_side @ inverse(a_side) @ c
    squares = (w * e**2)[:, None]
    bias = (inverse(c_side) @ (squares * a))[::3].sum(0) + (inverse(a_side) @ (squares * c))[
        ::3
    ].sum(0)
    absorbed = np.delete(both, np.s_[::3], axis=1)
    follows = (firm[:, None] == firm) & np.isin(year[:, None] - year, [1, 2])
    bias += (x - absorbed @ inverse(absorbed) @ x).T * w @ (a_side @ inverse(a_side) * follows) @ e
    z = x - both @ coefficients
    corrected = model.fit(n_starts=3, bias_correction="dynamic", bandwidth=2)
    assert_allclose(corrected.params - plain.params, np.linalg.solve(z.T * w @ z, bias), rtol=1e-6)


def test_a_refit_that_loses_a_period_corrects_by_its_own_calendar():
    data = make_panel(27, 12).query("year != 2005 or group == 0")

    def fit(part, **options):
        model = PCIFE.from_formula("y ~ x1 + EntityEffects", part, n_factors=1)
        return model.fit(bias_correction="dynamic", bandwidth=2, n_starts=2, **options)

    results = fit(data, cov_type="jackknife", clusters="group")
    shifts = np.array([fit(data[data.group != g]).params - results.params for g in range(9)])
    assert_allclose(results.cov, shifts.T @ shifts * 8 / 9, rtol=1e-5)


@pytest.mark.parametrize(
    "formula",
    ["I(one == 'yes') ~ lag(I(other == 'yes'))", "y.astype(float) ~ lag(x1.astype(float))"],
)
def test_a_shared_word_is_no_lagged_outcome(formula, data):
    data = data.assign(
        one=np.where(data.y > 0, "yes", "no"), other=np.where(data.x1 > 0, "yes", "no")
    )
    results = PCIFE.from_formula(formula + " + TimeEffects", data, n_factors=1).fit(
        bias_correction=True
    )
    assert "Bai" in str(results)
