"""PC-IFE on real panels: bias corrections with gaps and weights, ED, and sensitivity."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife import PCIFE
from pife.exceptions import BootstrapWarning, ConvergenceWarning, FactorCountWarning, OptionError
from tests.panels import drop_patterned_cells, make_panel, munnell_peers

pytestmark = pytest.mark.filterwarnings("ignore:Dropped", "ignore:Of what two-way")
MUNNELL_DATA, CASES = munnell_peers("pc_ife_gaps_munnell")


@pytest.mark.parametrize("case", [case for case in CASES if case.startswith("x=")])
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


@pytest.mark.filterwarnings("ignore::pife.exceptions.FactorCountWarning")
@pytest.mark.parametrize("cap", [4, 6, 8])
def test_onatskis_criterion_on_munnells_output(cap):
    # A regressor of noise leaves the outcome's eigenvalues nearly as they are.
    data = MUNNELL_DATA.assign(x=np.random.default_rng(0).standard_normal(len(MUNNELL_DATA)))
    model = PCIFE.from_formula(
        "y ~ x + EntityEffects + TimeEffects", data, n_factors="ED", max_factors=cap
    )
    assert model.fit().n_factors == CASES[f"two-way demeaned y; kmax={cap}"].value.item()


@pytest.mark.parametrize("missing_share", [0, 0.1])
def test_onatskis_criterion_finds_two_factors_or_none(missing_share):
    data = make_panel(80, 30, missing_share=missing_share)
    model = PCIFE.from_formula("y ~ x1 + x2 + TimeEffects", data, n_factors="ED")
    assert model.fit(n_starts=2).n_factors == model.factor_criteria(n_starts=2).n_factors.ED == 2
    assert (
        PCIFE.from_formula("w ~ x1 + TimeEffects", data, n_factors="ED").fit(n_starts=2).n_factors
        == 0
    )


def test_onatskis_criterion_needs_its_eigenvalues():
    with pytest.raises(OptionError, match="Use another criterion"):
        PCIFE.from_formula("y ~ x1", make_panel(30, 5), n_factors="ED")
    with pytest.raises(OptionError, match="max_factors=3 or less"):
        PCIFE.from_formula("y ~ x1", make_panel(30, 8), n_factors="ED", max_factors=4)
    assert "ED" not in PCIFE.from_formula("y ~ x1", make_panel(30, 5)).factor_criteria().index


def test_sensitivity_is_a_refit_with_each_number():
    data, formula = make_panel(30, 16), "y ~ x1 + x2 + TimeEffects"
    model, options = PCIFE.from_formula(formula, data), {"bias_correction": True, "n_starts": 3}
    table = model.sensitivity(level=0.9, cov_type="robust", **options)
    assert list(table.index.unique("n_factors")) == list(range(7))
    for k in (0, 3):
        results = PCIFE.from_formula(formula, data, n_factors=k).fit("robust", **options)
        expected = results.tidy(level=0.9).assign(resid_ss=results.resid_ss, converged=True)
        pd.testing.assert_frame_equal(table.loc[k], expected, check_names=False)
    assert model.fit().n_factors == 2
    given = PCIFE.from_formula(formula, data, n_factors=3)
    assert given.sensitivity(n_starts=1).index[-1] == (5, "x2")
    with pytest.raises(OptionError, match="limit"):
        model.sensitivity(n_factors=range(10**12))


def test_sensitivity_names_the_fits_that_did_not_converge(monkeypatch):
    from pife import PCIFEResults

    monkeypatch.setattr(PCIFEResults, "converged", property(lambda fit: fit.n_factors != 2))
    with pytest.warns(ConvergenceWarning, match="n_factors of 2 the search"):
        table = PCIFE.from_formula("y ~ x1", make_panel()).sensitivity(n_factors=[1, 2])
    assert table.converged.tolist() == [True, False]


@pytest.mark.parametrize("shape", [(30, 10), (30, 25)])
def test_the_warning_at_the_cap_points_to_sensitivity(shape):
    with pytest.warns(FactorCountWarning, match=r"sensitivity\(\)"):
        PCIFE.from_formula("y ~ x1 + x2", make_panel(*shape), max_factors=1).fit(n_starts=1)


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


@pytest.mark.filterwarnings("ignore:The coefficient of")
def test_a_draw_that_the_factors_fit_exactly_is_left_out():
    data = make_panel(16, 20)
    data["region"] = np.maximum(data.index.get_level_values(0) - 10, 0)
    model = PCIFE.from_formula("y ~ x1 + EntityEffects + TimeEffects", data, n_factors=4)
    with pytest.warns(BootstrapWarning, match="left out"):
        results = model.fit("bootstrap", clusters="region", reps=60, n_starts=1)
    n_with_region_0 = (np.random.default_rng(0).integers(6, size=(60, 6)) == 0).any(axis=1).sum()
    assert len(results._inference.deviations) == n_with_region_0
