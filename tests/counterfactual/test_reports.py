"""Counterfactual's summary, its place in a comparison, and its plots."""

import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pife
from tests.helpers.dense_imputation import counterfactual, policy_panel
from tests.helpers.marks import ignore_warnings

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    matplotlib.pyplot.close("all")


@pytest.fixture(scope="module")
def panel():
    import matplotlib.pyplot  # noqa: F401

    return policy_panel(n_periods=12)


def test_the_summary_shows_least_squares_beside_gls(panel):
    results = counterfactual(panel, "y ~ x1", weights="w").fit(clusters="group")
    other = counterfactual(panel, "y ~ x1", weights="w", method="ols").fit(clusters="group")
    text, row = results.summary.as_text(), other.tidy().iloc[0]
    (line,) = (line for line in text.splitlines() if line.startswith("By least squares"))
    assert line.split()[3:5] == [f"{row.estimate:.4f}", f"{row.std_error:.4f}"]
    assert f"x1 ({results.exog_params['x1']:.4f})" in text
    assert "mean weight" in text
    assert "By least squares" not in str(other)
    assert list(results.tidy().index) == ["ATT"]
    assert "ATT" in results.summary.as_latex()
    assert str(pickle.loads(pickle.dumps(results))) == text


def test_the_means_agree_with_the_rows(panel):
    results = counterfactual(panel.sample(frac=1, random_state=0)).fit()
    rows = results.augment()
    since = rows.index.get_level_values(1) - rows["first"]
    assert_allclose(results.params["ATT"], rows.effect.mean())
    assert_allclose(
        results.event_study().estimate.loc[0:], rows.effect.groupby(since).mean().dropna()
    )
    assert_allclose(
        results.cohort_effects().estimate, rows.effect.groupby(rows["first"]).mean().dropna()
    )
    assert_allclose(rows.counterfactual, rows.y - rows.effect.fillna(0))


@ignore_warnings
def test_compare_overlays_the_event_study_on_a_regressions(panel):
    ours = counterfactual(panel).fit()
    panel = panel.replace(np.inf, np.nan)
    formula = "y ~ event(first, window=(-3, 3)) + EntityEffects + TimeEffects"
    theirs = pife.PCIFE.from_formula(formula, panel, n_factors=0).fit()
    table = pife.compare({"Imputation": ours, "Two-way": theirs}, labels={"ATT": "Policy"})
    assert "Counterfactual GLS" in table.as_text()
    assert table.to_frame().loc[("Imputation", "Policy"), "estimate"] == ours.params["ATT"]
    ax = table.plot_event_study()
    drawn = [line.get_ydata() for line in ax.lines if len(line.get_ydata()) == 7]
    assert_allclose(drawn[0], ours.event_study().estimate)
    assert len(ax.get_legend().texts) == 3
    assert len(ours.plot_event_study().get_legend().texts) == 1


def test_the_plot_of_one_cohort_is_on_the_calendar(panel):
    results = counterfactual(panel).fit()
    ax = results.plot_counterfactual(entities=[2, 5, 8])
    means = results.augment().loc[[2, 5, 8]].groupby("year")[["y", "counterfactual"]].mean()
    _, actual, predicted, held_out = ax.lines
    assert_allclose(actual.get_xydata(), np.column_stack([means.index, means.y]))
    assert_allclose(predicted.get_ydata(), means.counterfactual.where(means.index >= 2008))
    assert list(means.index[np.isfinite(held_out.get_ydata())]) == [2005, 2006, 2007, 2008]
    assert ax.get_xlabel() == "year"


def test_with_staggered_adoption_the_gap_is_the_event_study(panel):
    results = counterfactual(panel, weights="w").fit()
    ax, table = results.plot_counterfactual(), results.event_study()
    _, actual, predicted, held_out = (pd.Series(*line.get_data()[::-1]) for line in ax.lines)
    assert_allclose((actual - predicted).loc[0:], table.estimate.loc[0:])
    assert_allclose((actual - held_out).loc[-3:-1], table.estimate.loc[:-1])
    assert ax.get_xlabel() == "Periods since adoption"


def test_a_staggered_path_does_not_move_with_the_levels_of_the_entities_that_remain(panel):
    def path(data):
        ax = counterfactual(data).fit().plot_counterfactual()
        assert ax.get_legend().texts[0].get_text() == "Actual: mean of up to 9 treated"
        return pd.Series(*ax.lines[1].get_data()[::-1])

    before = panel.index.get_level_values("year") == panel["first"] - 1
    assert path(panel)[-1] == pytest.approx(panel.y[before].mean())
    # The earliest of three equal cohorts is alone at the last event time.
    raised = panel.assign(y=panel.y + 30 * (panel["first"] == panel["first"].min()))
    assert_allclose(path(raised) - path(panel), 10)


def test_the_event_study_can_be_drawn_for_some_event_times(panel):
    results = counterfactual(panel).fit()
    ax = results.plot_event_study(event_times=range(-2, 3))
    drawn = [line.get_ydata() for line in ax.lines if len(line.get_ydata()) == 5]
    assert_allclose(drawn[0], results.event_study().estimate.loc[-2:2])
    assert "pre-trend p" in ax.get_legend().texts[0].get_text()
    with pytest.raises(pife.exceptions.OptionError, match="from -3 to 3"):
        results.plot_event_study(event_times=[9])


def test_a_comparison_counts_the_controls(panel):
    fits = [counterfactual(panel, formula).fit() for formula in ("y ~ 1", "y ~ x1 + x2")]
    assert ["Controls", "2"] in map(str.split, pife.compare(fits).as_text().splitlines())
    assert "Controls" not in pife.compare(fits[:1]).as_text()


def test_the_summary_explains_an_interval_that_is_wider_than_its_standard_error(panel):
    def notes(data, **options):
        return " ".join(str(counterfactual(data, **options).fit().summary).split())

    heavy = panel.assign(w=np.where(panel.index.codes[0] < 2, 1e4, 1))
    assert "in effect 1.9 of the 9 treated" in notes(heavy, weights="w", method="ols")
    assert "ranks of the placebos" in notes(policy_panel(n_treated=1))
    assert not {"ranks", "unweighted"} & set(notes(panel, weights="w").split())


def test_a_covariance_of_the_regressions_is_refused(panel):
    with pytest.raises(pife.exceptions.OptionError, match=r"no cov_type.*fit\(clusters"):
        counterfactual(panel).fit("jackknife", clusters="group")
