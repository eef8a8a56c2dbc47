"""What is refused with instruments, and the warning that they are weak."""

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pife
from pife import PanelIFE
from pife.exceptions import (
    AbsorbedWarning,
    FormulaError,
    IdentificationError,
    LeverageWarning,
    OptionError,
    SpecificationWarning,
    WeakInstrumentWarning,
)
from tests.helpers.instruments import iv_panel, two_stage
from tests.helpers.marks import ignore_warnings
from tests.helpers.panels import MODELS

ONE = "y ~ x1 + [d1 ~ q1 + q2]"
DATA = iv_panel(n_periods=14)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ d1 + [d1 ~ q1]", "'d1' is both an exogenous regressor and endogenous"),
        ("y ~ q1 + [d1 ~ q1]", "'q1' is both an exogenous regressor and an instrument"),
        ("y ~ [d1 ~ d1 + q1]", "'d1' is both endogenous and an instrument"),
        ("y ~ x1:q1 + [d1 ~ q1:x1]", "is both"),
        ("y ~ [d1 ~ y]", "'y' is both the dependent variable and an instrument"),
        ("y ~ d1:x1 + [d1 ~ q1]", "'d1:x1' is made from the endogenous 'd1'"),
        ("y ~ I(d1**2) + [d1 ~ q1]", "made from the endogenous"),
        ("y ~ [d1 ~ q1 + diff(d1)]", "made from the endogenous"),
        ("y ~ [d1 ~ q1] + [d2 ~ q2]", "one bracket"),
        ("y ~ x1:[d1 ~ q1]", "one bracket"),
        ("y ~ x1 + [d1 ~ ]", "must have the endogenous regressors left"),
        ("y ~ x1 + [~ q1]", "must have the endogenous regressors left"),
        ("y ~ x1 + [d1 ~ 1]", "must have the endogenous regressors left"),
        ("y ~ [d1 ~ q1 + EntityEffects]", "go outside the bracket"),
        ("y ~ [d1 ~ L.q1]", r"lag\(x\)"),
        ("y ~ [d1 ~ Q('d1')]", "made from the endogenous"),
        ("y ~ [d1 ~ I(2 * y)]", "made from the dependent variable"),
        ("y ~ x1 + [d1 ~ q1, q2]", r"joined by '\+'"),
        ("y ~ x1 | firm + year | d1 ~ q1", "Instruments go in square brackets"),
        ("y ~ x1 + (d1 = q1 q2)", "Instruments go in square brackets"),
        ("y ~ x1 + (d1 ~ q1)", "Instruments go in square brackets"),
        ("y ~ x1 [d1 ~ q1]", "Instruments go in square brackets"),
    ],
)
def test_formulas(formula, message):
    with pytest.raises(FormulaError, match=message):
        two_stage("PanelIFE", formula, DATA)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ [d1 + d2 ~ q1]", r"2 endogenous regressors \('d1', 'd2'\) and only 1 instrument"),
        ("y ~ [d1:C(kind) ~ q1]", "3 endogenous regressors"),
        ("y ~ x1 + [d1 ~ z1]", "instrument cannot be used: 'z1' is absorbed .* must vary"),
        ("y ~ x1 + [d1 ~ q1 + v]", "'v' is absorbed .* drop_absorbed=True"),
        ("y ~ x1 + [d1 ~ I(2 * x1)]", "instrument cannot be used: .* collinear with 'x1'"),
        ("y ~ x1 + [v ~ q1]", "'v' is absorbed"),
    ],
)
def test_identification(name, formula, message):
    with pytest.raises(IdentificationError, match=message):
        two_stage(name, formula, DATA)


def test_a_shift_share_instrument_whose_share_is_in_the_basis():
    data = DATA.assign(bartik=DATA.z1 * np.sin(DATA.index.codes[1]))
    with pytest.raises(IdentificationError, match="absorbed if its share is in loadings"):
        two_stage("PanelIFE", "y ~ [d1 ~ bartik]", data)


def test_an_instrument_that_is_exactly_irrelevant():
    resid = two_stage("PCIFE", "q1 ~ d1", DATA).fit().resids
    with pytest.raises(IdentificationError, match="do not identify 'd1'"):
        two_stage("PCIFE", "y ~ [d1 ~ r]", DATA.assign(r=resid))


@pytest.mark.parametrize("name", MODELS)
def test_absorbed_columns_can_be_dropped(name):
    with pytest.warns(AbsorbedWarning) as caught:
        model = two_stage(name, "y ~ z2 + x1 + [d1 ~ q1 + v + q2]", DATA, drop_absorbed=True)
    assert [str(w.message)[:20] for w in caught] == ["Dropped 1 regressor:", "Dropped 1 instrument"]
    expected = two_stage(name, ONE, DATA)
    assert_allclose(model.fit("jackknife").tidy(), expected.fit("jackknife").tidy())
    assert_allclose(model.fit().first_stage_params(), expected.fit().first_stage_params())


@ignore_warnings
def test_estimators_and_options_that_take_no_instruments():
    ours, fixed, cce = (two_stage(name, ONE, DATA) for name in MODELS)
    frame, results = dd.from_pandas(DATA.reset_index(), 2), ours.fit()
    pair = two_stage("PCIFE", "y ~ [d1 + d2 ~ q1 + q2 + q3]", DATA).fit()
    for call, message in [
        (lambda: two_stage("PanelIFE", ONE, DATA, method="gls"), "'gls' takes no instruments"),
        (
            lambda: two_stage("PanelIFE", ONE, frame, entity="firm", time="year"),
            "instruments is not available on a Dask",
        ),
        (lambda: two_stage("PCIFE", ONE, DATA, n_factors=1), "only with n_factors=0"),
        (lambda: pife.PCIFE.from_formula(ONE, DATA), "only with n_factors=0, and not IC2"),
        (lambda: pife.PCIFE.from_formula(ONE, DATA, n_factors=0, center=True), "intercept=True"),
        (lambda: two_stage("CCE", ONE, DATA, method="mean-group"), "mean group takes no"),
        (lambda: ours.fit("plugin"), "'plugin' .* not valid with instruments"),
        (lambda: ours.fit("bootstrap", interval="studentized"), "not valid with instruments"),
        (lambda: fixed.fit(bias_correction=True), "not valid with instruments"),
        (lambda: fixed.factor_criteria(), "only with n_factors=0"),
        (lambda: fixed.sensitivity(n_factors=[0, 1]), "only with n_factors=0"),
        (lambda: cce.fit("nonparametric"), "not valid with instruments"),
        (lambda: cce.fit(bias_correction="jackknife"), "not valid with instruments"),
        (lambda: cce.fit().entity_params, "pooled slopes alone"),
        (lambda: pife.hausman(results, fixed.fit()), "none with instruments"),
        (lambda: pair.anderson_rubin_set(), "one endogenous regressor"),
        (lambda: pair.anderson_rubin_test([1, 2, 3]), "one for each of 'd1', 'd2'"),
        (lambda: pair.anderson_rubin_test({"d1": 1}), "one for each of 'd1', 'd2'"),
    ]:
        with pytest.raises(OptionError, match=message):
            call()
    assert pair.anderson_rubin_test({"d2": 2, "d1": 1}) == pair.anderson_rubin_test([1, 2])
    with pytest.raises(FormulaError, match="Counterfactual takes no instruments"):
        pife.Counterfactual.from_formula(ONE, DATA, DATA.index.codes[1] > 20 - DATA.group)
    with pytest.raises(FormulaError, match="this one has none"):
        PanelIFE.from_formula("y ~ x1 + loadings(~ z1)", DATA).fit().first_stage()
    with pytest.raises(IdentificationError, match="exactly identified"):
        two_stage("PCIFE", "y ~ [d1 ~ q1]", DATA).fit().overid_test()
    with pytest.raises(IdentificationError, match="more clusters than the 3"):
        ours.fit(clusters="kind").overid_test()


@pytest.mark.parametrize("name", MODELS)
def test_one_warning_for_a_weak_instrument(name):
    model = two_stage(name, "y ~ x1 + [d1 ~ q1]", iv_panel(strength=0.03))
    with pytest.warns(
        WeakInstrumentWarning, match=r"'d1' are weak: .* 23.1\. .*anderson_rubin_set"
    ) as caught:
        results = model.fit()
    assert len(caught) == 1
    assert "the instruments are weak" in " ".join(str(results).split())
    assert any(lower < 1 < upper for lower, upper in results.anderson_rubin_set())


def test_two_regressors_that_the_instruments_cannot_tell_apart():
    data = DATA.assign(d2=DATA.d1 + DATA.x2)
    with pytest.warns(WeakInstrumentWarning, match="'d1', 'd2' are weak: the conditional F"):
        table = two_stage("PanelIFE", "y ~ [d1 + d2 ~ q1 + q2]", data).fit().first_stage()
    assert (table.f_stat > 30).all()
    # The conditional F is the test of the instruments on what 2SLS on the other regressor leaves.
    resid = two_stage("PanelIFE", "d1 ~ [d2 ~ q1 + q2]", data).fit().resids
    fit = two_stage("PanelIFE", "e ~ q1 + q2", data.assign(e=resid)).fit()
    assert_allclose(table.conditional_f["d1"], fit.params @ np.linalg.solve(fit.cov, fit.params))


def test_an_instrument_that_varies_in_one_entity():
    data = DATA.assign(one=DATA.q3 * (DATA.index.codes[0] == 0))
    with pytest.warns(LeverageWarning, match="instrument 'one' varies mostly in one entity"):
        results = two_stage("PanelIFE", "y ~ [d1 ~ q1 + one]", data).fit()
    assert np.isnan(results.first_stage().f_stat.item())
    for test in (results.anderson_rubin_test, results.anderson_rubin_set, results.overid_test):
        with pytest.raises(IdentificationError, match="'one' varies mostly in one entity"):
            test()


def test_no_more_clusters_than_instruments():
    with pytest.warns(LeverageWarning, match="3 instruments and only 3 clusters"):
        results = two_stage("PCIFE", "y ~ [d1 ~ q1 + q2 + q3]", DATA).fit(clusters="kind")
    assert results.first_stage()[["f_stat", "p_value"]].isna().all(axis=None)


@pytest.mark.parametrize("name", MODELS)
def test_full_compliance_gives_least_squares(name):
    data = DATA.assign(treated=1.0 * (DATA.q1 > 0), assigned=2.0 * (DATA.q1 > 0))
    results = two_stage(name, "y ~ x1 + [treated ~ assigned]", data).fit(
        "clustered", correction="CR2"
    )
    expected = two_stage(name, "y ~ x1 + treated", data).fit("clustered", correction="CR2")
    assert_allclose(results.anderson_rubin_set(), expected.conf_int().loc[["treated"]], rtol=1e-6)
    assert results.anderson_rubin_set(alpha=0.1) == results.anderson_rubin_set(0.9)
    assert np.isinf(results.first_stage()[["f_stat", "effective_f"]]).all(axis=None)


def test_a_fuzzy_design_with_two_windows_is_not_weak():
    firm, time = DATA.index.codes
    treated, assigned, windows = (firm < 17) | (firm > 36), firm < 20, [time // 4 == 1, time > 7]
    columns = {f"w{j}": 1.0 * (treated & rows) for j, rows in enumerate(windows)}
    columns |= {f"a{j}": 1.0 * (assigned & rows) for j, rows in enumerate(windows)}
    results = two_stage("PCIFE", "y ~ [w0 + w1 ~ a0 + a1]", DATA.assign(**columns)).fit()
    assert (results.first_stage()[["f_stat", "conditional_f"]] > 10).all(axis=None)


@ignore_warnings
@pytest.mark.parametrize(
    "options", [{"cov_type": "two-way"}, {"cov_type": "conley", "cutoff": 900, "kernel": "uniform"}]
)
def test_an_indefinite_covariance_is_refused_and_never_inverted(options):
    n_refused = 0
    for seed in range(6):
        data = iv_panel(30, 8, seed, strength=0.1)
        results = two_stage("PanelIFE", "y ~ x1 + [d1 ~ q1 + q2 + q3]", data).fit(**options)
        try:
            pieces = results.anderson_rubin_set()
        except IdentificationError:
            n_refused += 1
            continue
        for b in (-3, 1, 3):
            assert any(low <= b <= high for low, high in pieces) == (
                results.anderson_rubin_test(b).pval > 0.05
            )
    assert n_refused


def test_several_instruments_under_two_way_clustering_are_warned_of():
    results = two_stage("PanelIFE", ONE, iv_panel(60, 40)).fit("two-way")
    with pytest.warns(SpecificationWarning, match="can reject far too often"):
        results.anderson_rubin_test()


@pytest.mark.parametrize("name", MODELS)
def test_an_instrument_that_is_a_regressor_but_for_single_precision(name):
    data = DATA.assign(rounded=(DATA.x1 + 1000).astype("float32"), copy=3 * DATA.x1)
    with pytest.raises(IdentificationError, match="'copy' is collinear with 'rounded'"):
        two_stage(name, "y ~ rounded + [d1 ~ copy]", data)


@ignore_warnings
@pytest.mark.parametrize(
    ("instruments", "options", "cause"),
    [
        ("one", {}, "'one' varies mostly in one entity"),
        ("q1 + q2 + q3", {"clusters": "kind"}, "3 instruments and only 3 clusters"),
        ("q1 + q2 + q3 + x2 + w + q1:q2 + q1:q3", {"cov_type": "two-way"}, "not positive definite"),
    ],
)
def test_no_effective_f_is_given_where_the_tests_are_refused(instruments, options, cause):
    data = iv_panel(30, 8)
    data["one"] = data.q1 * (data.index.codes[0] == 0)
    results = two_stage("PCIFE", f"y ~ [d1 ~ {instruments}]", data).fit(**options)
    assert results.first_stage().drop(columns="partial_rsquared").isna().all(axis=None)
    summary = " ".join(str(results).split())
    assert "strength cannot be measured" in summary
    assert cause in summary
    assert "critical value" not in summary
