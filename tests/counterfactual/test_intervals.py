"""The jackknife, the placebos and the pre-trend test, against refits and by simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pife.exceptions import (
    ConvergenceWarning,
    IdentificationError,
    LeverageWarning,
    MissingValueWarning,
)
from tests.helpers.dense_imputation import Dense, counterfactual, padded_inverse, policy_panel
from tests.helpers.marks import ignore_warnings

FULL = "y ~ x1 + x2 + loadings(~ linear(z1))"
TERMS = {"regressors": ["x1", "x2"], "characteristics": ["z1"]}


def spread(means):
    return np.sqrt((len(means) - 1) * np.var(means, axis=0))


@pytest.mark.parametrize("method", ["gls", "ols"])
@pytest.mark.parametrize("clusters", [None, "group"])
@pytest.mark.parametrize(
    ("missing_share", "weights", "trend"), [(0, None, False), (0.1, "w", True)]
)
def test_the_jackknife_equals_refits(method, clusters, missing_share, weights, trend):
    data = policy_panel(24, 9, 12, missing_share=missing_share)
    model = counterfactual(data, FULL + " + EntityTrends" * trend, method=method, weights=weights)
    results = model.fit(clusters=clusters)
    dense = Dense.of(data, weights=weights, trend=trend, **TERMS)
    precision = dense.precision(results.rho) if method == "gls" else None
    codes = np.arange(24) % (9 if clusters else 24)
    means = []
    for code in np.unique(codes):
        rest = dense.take(codes != code)
        effects = rest.least_squares() if precision is None else rest.effects(precision)
        at_adoption = rest.treated & (rest.treated.cumsum(axis=1) == 1)
        cohort = rest.treated & rest.treated[:, [-4]]
        means.append([rest.mean(effects, rows) for rows in (None, at_adoption, cohort)])
    found = [results.std_errors["ATT"], results.event_study().std_error[0]]
    assert_allclose([*found, results.cohort_effects().std_error[2006]], spread(means), rtol=1e-6)


@pytest.mark.slow
@ignore_warnings
def test_the_jackknife_with_free_factors_equals_refits():
    data, cheap = policy_panel(18, 14, 5), np.arange(17).repeat(14) % 2
    means = [
        counterfactual(data.drop(firm), "y ~ x1", n_factors=1).fit(clusters=cheap).params["ATT"]
        for firm in range(18)
    ]
    results = counterfactual(data, "y ~ x1", n_factors=1).fit()
    assert_allclose(results.std_errors["ATT"], spread(means), rtol=1e-5)


@pytest.mark.parametrize(("n_treated", "df"), [(9, 8), (15, 14), (27, None)])
def test_the_degrees_of_freedom_count_the_smaller_side(n_treated, df):
    data = policy_panel(n_treated=n_treated)
    row = counterfactual(data).fit().tidy().iloc[0]
    if df is None:
        untreated = (1 - data.policy).groupby("year").transform("sum")
        df = stats.hmean(untreated[data.policy == 1]) - 1
    assert_allclose(row.df, df, rtol=1e-6)
    assert_allclose(row.upper - row.estimate, stats.t.ppf(0.975, df) * row.std_error, rtol=1e-6)


def dense_placebos(dense, rho, treated):
    """Return the scaled mean effect of each never-treated entity, in the place of `treated`."""
    found, n_entities = {}, len(dense.y)
    for j in [treated, *np.flatnonzero(~dense.treated.any(axis=1))]:
        rest = dense.take(np.arange(n_entities) != j)
        k = rest.identity() if rho is None else rest.precision(rho)
        resid = dense.y[j] - dense.z[j] @ rest.solve(k)[0]
        fitted, averaged = dense.untreated[j] & dense.untreated[treated], dense.treated[treated]
        c = padded_inverse(k, ~fitted)
        scale = np.sqrt(resid @ (k - k @ c @ k) @ resid / (fitted.sum() - dense.d.shape[1]))
        rows = averaged & (dense.weights[j] > 0)
        if 2 * rows.sum() >= averaged.sum() and rows[np.flatnonzero(averaged)[-1]]:
            found[j] = (c @ k @ resid)[rows].mean(), scale
    _, own_scale = found.pop(treated)
    return np.array([effect * own_scale / scale for effect, scale in found.values()])


def dense_error_in_theta(dense, rho):
    """Return the standard error that theta adds to the ATT, and its degrees of freedom."""
    k, n_entities = dense.identity() if rho is None else dense.precision(rho), len(dense.y)
    _, a, c, p = dense.solve(k)
    gradient = np.einsum("it,itk->k", dense.weights * dense.treated, c @ k @ dense.z)
    gradient /= dense.weights[dense.treated].sum()
    thetas = [dense.take(np.arange(n_entities) != j).solve(k)[0] for j in range(n_entities)]
    fitted, weights = dense.z @ np.linalg.solve(a, gradient), dense.entity_weights
    sizes = weights * np.sqrt(np.einsum("it,its,is->i", fitted, p, fitted))
    in_period = np.array([kish(weights[rows]) for rows in dense.untreated.T])
    n_untreated = 1 / dense.mean(np.tile(1 / in_period, (n_entities, 1)))
    return spread(np.array(thetas) @ gradient), min(n_untreated, kish(sizes)) - 1


def kish(weights):
    return weights.sum() ** 2 / np.sum(weights**2)


@pytest.mark.parametrize("method", ["gls", "ols"])
@pytest.mark.parametrize(("missing_share", "trend"), [(0, False), (0.1, True)])
@pytest.mark.parametrize("regressors", [[], ["x1", "x2"]])
def test_the_placebos_of_one_treated_entity_equal_refits(method, missing_share, trend, regressors):
    data = policy_panel(25, 9, 1, missing_share=missing_share)
    formula = " + ".join(["y ~ loadings(~ linear(z1))", *regressors, *["EntityTrends"] * trend])
    results = counterfactual(data, formula, method=method).fit()
    dense = Dense.of(data, regressors, ["z1"], trend)
    draws = np.sort(np.abs(dense_placebos(dense, results.rho, 0)))[::-1]
    row, n_draws = results.tidy(0.1).iloc[0], len(draws)
    added, df = dense_error_in_theta(dense, results.rho) if regressors else (0, 1)
    assert results.cov_type == "placebo"
    assert_allclose(row.std_error, np.sqrt(np.mean(draws**2) + added**2), rtol=1e-6)
    levels = np.arange(1, n_draws + 1) / (n_draws + 1)
    half_widths = np.hypot(draws, stats.t.isf(levels / 2, df) * added)
    expected = half_widths[levels <= 0.1][-1]
    assert_allclose([row.estimate - row.lower, row.upper - row.estimate], expected, rtol=1e-6)
    assert row.p_value == (1 + np.sum(half_widths >= abs(row.estimate))) / (n_draws + 1)
    assert results.wald_test("ATT = 0").pval == row.p_value


@pytest.mark.parametrize(("method", "weights"), [("ols", None), ("gls", "w")])
def test_the_interval_of_three_treated_entities_equals_its_formula(method, weights):
    data = policy_panel(23, 9, 3)
    results = counterfactual(data, FULL, method=method, weights=weights).fit()
    dense, draws = Dense.of(data, weights=weights, **TERMS), results._inference.draws
    added, df = dense_error_in_theta(dense, results.rho)
    correction = 19 / (20 - kish((dense.weights * dense.treated).sum(axis=1)))
    variance = correction * np.mean(draws**2) + added**2
    assert_allclose(results.cov.to_numpy(), variance, rtol=1e-6)
    own = np.sort(np.abs(draws))[474] * stats.t.ppf(0.975, 19) / stats.norm.ppf(0.975)
    half_width = np.hypot(own * np.sqrt(correction), stats.t.ppf(0.975, df) * added)
    row = results.tidy().iloc[0]
    assert_allclose([row.estimate - row.lower, row.upper - row.estimate], half_width, rtol=1e-6)


@pytest.mark.parametrize("n_treated", [1, 2, 3])
def test_a_placebo_test_rejects_exactly_outside_the_interval(n_treated):
    results = counterfactual(policy_panel(24, 9, n_treated), "y ~ x1", method="ols").fit()
    for alpha in (0.05, 0.123, 0.4):
        for end, outward in zip(results.conf_int(alpha).iloc[0], (-1e-8, 1e-8), strict=True):
            assert results.wald_test([[1]], [end + outward]).pval <= alpha
            assert results.wald_test([[1]], [end - outward]).pval > alpha


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_treated", "shift", "reps"), [(3, None, 1000), (1, 30, 150), (2, 30, 150)]
)
def test_coverage_with_the_fewest_placebos(n_treated, shift, reps):
    """The errors are normal. With a `shift`, the treated entities' regressor jumps at adoption."""
    rng, shape, covers = np.random.default_rng(0), (19 + n_treated, 12), []
    data = pd.DataFrame(index=pd.MultiIndex.from_product(map(range, shape)))
    data["policy"] = (data.index.codes[0] < n_treated) & (data.index.codes[1] >= 9)
    for _ in range(reps):
        y, x = rng.standard_normal((2, *shape))
        if shift is None:
            model = counterfactual(data.assign(y=y.ravel()), method="ols")
        else:
            x = x.cumsum(axis=1).ravel() + shift * data.policy
            y = x + y.cumsum(axis=1).ravel()
            model = counterfactual(data.assign(y=y, x=x), "y ~ x", method="ols")
        covers.append(model.fit().pvalues["ATT"] > 0.05)
    assert abs(np.mean(covers) - 0.95) < 3 * np.sqrt(0.05 * 0.95 / reps)


@pytest.mark.parametrize("method", ["gls", "ols"])
@pytest.mark.parametrize("n_treated", [1, 2, 9])
@pytest.mark.parametrize("column", ["everywhere", "policy"])
def test_a_huge_level_or_effect_leaves_the_width_unchanged(method, n_treated, column):
    data = policy_panel(24, 8, n_treated, missing_share=0.05).assign(everywhere=1)
    plain, shifted = (
        np.diff(counterfactual(data.assign(y=y), method=method).fit().conf_int())
        for y in (data.y, data.y + 1e9 * data[column])
    )
    assert_allclose(shifted, plain, rtol=1e-5)


@pytest.mark.slow
def test_placebo_refits_that_do_not_converge():
    # The treated firm and the first control have a factor that is all but zero before 2008, and
    # that other controls show only from then on. Without that control, nothing ties the two parts.
    data, rng = policy_panel(22, 10, 1), np.random.default_rng(0)
    firm, time = data.index.codes
    data["policy"] = (firm == 0) & (time >= 7)
    loadings = np.where(firm == 1, 5, rng.standard_normal(22)[firm])
    late = (time >= 7) * loadings * (time - 6)
    early = (firm < 2) * (time < 7) * np.cos(3 * time)
    data["y"] = 10 * late + early + 0.01 * rng.standard_normal(220)
    model = counterfactual(data, n_factors=1)
    with pytest.warns(ConvergenceWarning, match="1 refit for the placebos did not converge"):
        model.fit()


def test_two_treated_entities_are_paired_with_different_placebos():
    data = policy_panel(22, 9, 2)
    model = counterfactual(data)
    results, dense = model.fit(), Dense.of(data)
    first, second = (dense_placebos(dense, results.rho, i) for i in (0, 1))
    # The two have two and three treated rows.
    pairs = ((2 * first[:, None] + 3 * second) / 5)[~np.eye(20, dtype=bool)]
    draws = results._inference.draws
    assert len(draws) == 499
    assert np.abs(draws[:, None] - pairs).min(axis=1).max() < 1e-6
    assert len(np.unique(draws)) > 250
    assert model.fit().tidy().equals(results.tidy())
    assert not model.fit(seed=1).tidy().equals(results.tidy())


def test_each_mean_gets_the_interval_for_its_own_number_of_treated():
    results = counterfactual(policy_panel()).fit()
    table = results.event_study()
    assert list(table.n_treated) == [9, 9, 9, 9, 9, 6, 3]
    assert list(table.df.fillna(0)) == [8, 8, 8, 8, 8, 5, 0]
    assert_allclose(results.average_effect(3).iloc[0], table.loc[3])
    assert_allclose(
        results.average_effect(entities=[0, 3, 6]), results.cohort_effects().loc[[2009]]
    )


def test_too_few_placebos_or_one_treated_cluster():
    with pytest.warns(LeverageWarning, match="needs 19 never-treated ones .* there are 14"):
        results = counterfactual(policy_panel(15, n_treated=1)).fit()
    assert np.isinf(results.conf_int()).all(axis=None)
    assert np.isfinite(results.conf_int(0.1)).all(axis=None)
    assert counterfactual(policy_panel(15, n_treated=3)).fit().tidy().df.item() == 2

    data = policy_panel(60, n_treated=3).assign(policy=lambda d: 1.0 * (d["first"] < 9999))
    data["policy"] *= data.index.get_level_values(1) > 2007
    data["state"] = data.index.codes[0] // 3
    with pytest.warns(LeverageWarning, match="Average the data by cluster and period"):
        results = counterfactual(data).fit(clusters="state")
    assert results.tidy().iloc[0, 1:].isna().all()
    with pytest.raises(IdentificationError, match="single cluster is treated"):
        results.pretrend_test()
    with pytest.raises(IdentificationError, match=r"has none\. A single cluster .* Average the"):
        results.delta_method(np.exp)
    means = data.groupby(["state", "year"])[["y", "policy"]].mean()
    assert np.isfinite(counterfactual(means).fit().conf_int()).all(axis=None)


@pytest.mark.parametrize("n_treated", [1, 9])
@pytest.mark.parametrize("pre_periods", [2, 3])
def test_the_pretrend_test_is_the_effect_of_an_earlier_adoption(n_treated, pre_periods):
    data = policy_panel(22 + n_treated, 12, n_treated)
    year = data.index.get_level_values(1)
    earlier = data.assign(policy=(year >= data["first"] - pre_periods) & (year < data["first"]))
    results, placebo = (
        counterfactual(data, FULL).fit(pre_periods=pre_periods),
        counterfactual(earlier, FULL).fit(),
    )
    test, row = results.pretrend_test(), placebo.tidy().iloc[0]
    assert_allclose([test.stat, test.pval], [row.statistic, row.p_value], rtol=1e-6)
    table = results.event_study()
    assert_allclose(table.loc[:-1], placebo.event_study().loc[0:], rtol=1e-6)
    assert table.attrs["pretrend_test"]["pval"] == test.pval


def test_an_entity_needs_a_period_before_those_held_out():
    data = policy_panel(n_periods=6, n_treated=12)
    assert list(counterfactual(data).fit().event_study().n_treated.loc[:0]) == [4, 4, 4, 12]
    results = counterfactual(policy_panel(n_periods=5, n_treated=12)).fit()
    with pytest.raises(IdentificationError, match="Pass pre_periods=2 to"):
        results.pretrend_test()
    with pytest.warns(MissingValueWarning, match="no periods before adoption.*pre_periods=2 to"):
        assert results.event_study().index.min() == 0
    assert results.model.fit(pre_periods=2).pretrend_test().dist_name == "t(3)"


def test_one_untreated_period_allows_no_test():
    data = policy_panel(n_periods=4, n_treated=0)
    entity, time = data.index.codes
    results = counterfactual(data.assign(policy=(entity < 6) & (time > 0))).fit()
    with pytest.raises(IdentificationError, match="There is no test without them"):
        results.pretrend_test()
    assert list(results.event_study().index) == [0, 1, 2]


def test_the_held_out_effects_show_a_planted_trend_in_full():
    data = policy_panel(n_periods=14)
    since = data.index.get_level_values(1) - data["first"]
    planted = data.assign(y=data.y + np.clip(since + 4, 0, None))
    before, after = (counterfactual(d).fit().event_study().estimate for d in (data, planted))
    assert_allclose((after - before).loc[:-1], [1, 2, 3])


@pytest.mark.slow
@pytest.mark.parametrize(("n_treated", "reps"), [(1, 150), (3, 150), (5, 400), (26, 400)])
def test_coverage_and_size_with_unequal_volatility(n_treated, reps):
    rng, covers, rejects = np.random.default_rng(n_treated), [], []
    data = policy_panel(30, 10, n_treated)[["policy"]]
    for _ in range(reps):
        errors = rng.standard_t(5, (30, 10)).cumsum(axis=1) * rng.lognormal(0, 0.5, (30, 1))
        results = counterfactual(data.assign(y=errors.ravel())).fit()
        covers.append(results.pvalues["ATT"] > 0.05)
        if n_treated > 3:
            rejects.append(results.pretrend_test().pval <= 0.05)
    margin = 3 * np.sqrt(0.05 * 0.95 / reps)
    assert np.mean(covers) > 0.95 - margin
    assert np.mean(rejects or 0) < 0.05 + margin


def test_few_controls_in_the_treated_entities_category_limit_the_degrees_of_freedom():
    data = policy_panel(50, n_treated=15)
    firm, time = data.index.codes
    data = data.assign(kind=firm < 18, policy=(firm < 15) & (time > 5))
    assert_allclose(counterfactual(data, "y ~ loadings(~ C(kind))").fit().tidy().df, 2, rtol=1e-5)


def test_a_dominant_weight_leaves_one_degree_of_freedom():
    data = policy_panel()
    data["w"] = np.where(data.index.codes[0] == 0, 100, 1)
    assert counterfactual(data, weights="w").fit().tidy().df.item() == 1


def test_the_delta_method_with_and_without_placebos():
    data = policy_panel(n_treated=2, n_periods=12)
    results = counterfactual(data, method="ols").fit()
    doubled = results.delta_method(lambda b: 2 * b, level=0.9)
    assert_allclose(doubled[["lower", "upper"]], 2 * results.conf_int(0.1), rtol=1e-6)
    # Each control is seen in one of the three treated periods, too few to be a placebo.
    firm, time = data.index.codes
    data = data.assign(policy=(firm == 0) & (time > 8))
    data = data[(firm == 0) | (time < 9) | (time == 9 + firm % 3)]
    with pytest.warns(LeverageWarning, match="there are 0"):
        results = counterfactual(data, method="ols").fit()
    with pytest.raises(IdentificationError, match=r"has none\. One treated entity needs 19"):
        results.delta_method(np.exp)


def test_an_entity_that_has_left_the_panel_is_no_placebo():
    data = policy_panel(n_treated=1, n_periods=12)
    data = data.drop([(firm, 2012) for firm in range(25, 30)])
    assert "24 placebos" in str(counterfactual(data).fit())
