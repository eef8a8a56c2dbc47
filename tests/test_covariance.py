"""Each covariance against a slow and obvious version."""

import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels import PanelOLS
from numpy.testing import assert_allclose
from scipy import stats

from pife import PanelIFE
from pife.exceptions import BootstrapWarning, IdentificationError, LeverageWarning, OptionError
from tests.oracle import DummyRegression, basis_by_row, dummies, matrix_power
from tests.panels import fit, make_panel

pytestmark = pytest.mark.filterwarnings("ignore:Driscoll-Kraay learns the variance")

DESIGNS = [
    (missing_share, weights, effects)
    for missing_share in (0, 0.15)
    for weights in (None, "v", "w")
    for effects in (False, True)
]
EXACT = [d for d in DESIGNS if not (d[2] and (d[0] or d[1] == "w"))]
EVERY_KIND = [
    {},
    {"correction": "CR1"},
    {"clusters": "group"},
    *(
        {"cov_type": kind}
        for kind in ("jackknife", "plugin", "unadjusted", "robust", "driscoll-kraay")
    ),
    *(
        {"cov_type": "bootstrap", "seed": 1, "reps": 199, "interval": interval}
        for interval in ("symmetric", "percentile", "studentized")
    ),
]


def prepare(missing_share=0, weights=None, effects=False):
    data, options = (
        make_panel(missing_share=missing_share),
        {"weights": weights, "entity_effects": effects},
    )
    return data, fit(data, **options).model, DummyRegression(data, **options)


@pytest.mark.parametrize("design", DESIGNS)
def test_sandwiches(design):
    data, model, oracle = prepare(*design)
    n, dof = len(data), oracle.df_resid
    assert_allclose(model.fit("unadjusted").cov, oracle.bread * (oracle.e @ oracle.e) / dof)
    assert_allclose(model.fit("robust").cov, oracle.sandwich(range(n)) * n / dof)
    assert_allclose(model.fit(correction="CR0").cov, oracle.sandwich(oracle.entity))
    grouped = model.fit(clusters="group")
    assert_allclose(
        grouped.cov, oracle.sandwich(data.group) * 9 / 8 * (n - 1) / (dof + 40 * design[2])
    )
    assert_allclose(grouped.pvalues, 2 * stats.t.sf(np.abs(grouped.tstats), 8))


def test_cr1_is_statsmodels_on_the_dummy_regression():
    data, model, oracle = prepare(0.15)
    ols = sm.OLS(data.y.to_numpy(), np.hstack([data[["x1", "x2"]], oracle.span]))
    theirs = ols.fit(cov_type="cluster", cov_kwds={"groups": oracle.entity}, use_t=True)
    ours = model.fit(correction="CR1")
    assert_allclose(ours.conf_int(), theirs.conf_int()[:2])
    test = theirs.f_test(np.eye(len(theirs.params))[:2])
    assert_allclose(ours.wald_test("x1 = x2 = 0").pval, test.pvalue)


@pytest.mark.parametrize("design", EXACT)
def test_cr2_and_its_degrees_of_freedom(design):
    _, model, oracle = prepare(*design)
    results, influences = model.fit(), oracle.cr2_influences()
    assert_allclose(results.cov, influences.T @ influences)
    row = results.contrast("x1 + 3 * x2").iloc[0]
    assert_allclose(row["df"], oracle.satterthwaite(np.array([1, 3])))
    assert_allclose(
        row["upper"] - row["estimate"], stats.t.ppf(0.975, row["df"]) * row["std_error"]
    )


def test_cr2_is_unbiased_under_its_working_model():
    _, _, oracle = prepare(0.3)
    rows, maker = oracle.cr2_rows(), oracle.residual_maker()
    same_entity = oracle.members @ oracle.members.T
    assert_allclose(rows.T @ (maker * same_entity) @ rows, oracle.bread)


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


@pytest.mark.parametrize("design", [d for d in DESIGNS if d not in EXACT])
def test_approximate_leverage_is_announced(design):
    _, model, _ = prepare(*design)
    assert "approximate" in str(model.fit().summary)
    assert "approximate" in str(model.fit("jackknife").summary)
    assert "approximate" not in str(model.fit("robust").summary)


@pytest.mark.parametrize("weights", [None, "w"])
def test_approximate_leverage_is_near_the_exact_cr2(weights):
    ratios = []
    for seed in range(10):
        data = make_panel(50, 5, seed, missing_share=0.3)
        oracle = DummyRegression(data, weights=weights, entity_effects=True)
        maker = oracle.residual_maker()
        influences = [
            oracle.bread @ oracle.x[own].T @ matrix_power(maker[own][:, own], -0.5) @ oracle.e[own]
            for own in oracle.members.T.astype(bool)
        ]
        results = fit(data, weights=weights, entity_effects=True)
        ratios.append(results.std_errors / np.linalg.norm(influences, axis=0))
    # The projection's own leverage falls short by more than this.
    assert abs(np.mean(ratios) - 1) < 0.01


@pytest.mark.parametrize("clusters", [None, "group"])
@pytest.mark.parametrize("design", [(0, None, False), (0.15, "w", False), (0.15, "w", True)])
def test_bootstrap_really_resamples_rows(design, clusters):
    data, model, oracle = prepare(*design)
    units = oracle.entity if clusters is None else data[clusters].to_numpy()
    draws = []
    for drawn in np.random.default_rng(7).integers(units.max() + 1, size=(199, units.max() + 1)):
        rows = np.concatenate([np.flatnonzero(units == unit) for unit in drawn])
        draws.append(np.linalg.lstsq(oracle.x[rows], oracle.y[rows], rcond=None)[0])
    options = {"reps": 199, "seed": 7, "clusters": clusters}
    symmetric = model.fit("bootstrap", **options)
    assert_allclose(symmetric.cov, np.cov(draws, rowvar=False))
    # With 199 draws, an interval that excludes exactly the p-values below 0.05 ends at the
    # 191st of the sizes, or at the 4th and 196th of the draws.
    margin = np.sort(np.abs(draws - oracle.params), axis=0)[190]
    assert_allclose(symmetric.conf_int(), np.c_[oracle.params - margin, oracle.params + margin])
    percentile = model.fit("bootstrap", interval="percentile", **options)
    assert_allclose(percentile.conf_int(), np.sort(draws, axis=0)[[3, 195]].T)
    sizes = np.sort(np.abs((draws - oracle.params) @ [1, 1]))
    assert_allclose(symmetric.contrast("x1 + x2")["upper"], oracle.params.sum() + sizes[190])


def test_studentized_bootstrap_resamples_cr2_influences():
    _, model, oracle = prepare(0.15)
    influences = oracle.cr2_influences()
    drawn = (influences - influences.mean(axis=0))[
        np.random.default_rng(3).integers(40, size=(199, 40))
    ]
    statistics = np.abs(drawn.sum(axis=1)) / np.sqrt(40 * drawn.var(axis=1))
    results = model.fit("bootstrap", reps=199, seed=3, interval="studentized")
    margin = np.sort(statistics, axis=0)[190] * np.linalg.norm(influences, axis=0)
    assert_allclose(results.conf_int()["upper"] - results.params, margin)


@pytest.mark.parametrize("options", EVERY_KIND, ids=str)
@pytest.mark.parametrize("design", [(0, None, False), (0.15, "w", True)])
def test_pvalues_invert_the_interval(design, options):
    results = prepare(*design)[1].fit(**options)
    for alpha in (0.05, 0.2):
        lower, upper = results.conf_int(alpha).loc["x1"]
        for value, inside in [
            (lower - 1e-9, 0),
            (lower + 1e-9, 1),
            (upper - 1e-9, 1),
            (upper + 1e-9, 0),
        ]:
            pval = results.contrast(f"x1 = {value!r}", alpha)["p_value"].item()
            assert (pval >= alpha) == inside
            assert_allclose(results.wald_test(f"x1 = {value!r}").pval, pval)
    b1, b2 = results.params
    assert results.wald_test(np.eye(2), [b1 + 1e-3, b2]).pval > 0.9
    assert results.wald_test(np.eye(2), [b1 + 2, b2]).pval < 0.01


@pytest.mark.parametrize(
    ("kernel", "bandwidth"), [("bartlett", None), ("bartlett", 4), ("parzen", 3), ("qs", 3)]
)
def test_driscoll_kraay_is_linearmodels(kernel, bandwidth):
    data = make_panel(20, 25, missing_share=0.1)
    options = {"kernel": kernel, "bandwidth": bandwidth}
    ours = fit(data, n_basis=1).model.fit("driscoll-kraay", **options)
    theirs = PanelOLS.from_formula("y ~ x1 + x2 + TimeEffects", data).fit(
        cov_type="kernel", **options
    )
    assert_allclose(ours.cov, theirs.cov)


def test_plugin_follows_the_theorem():
    _, model, oracle = prepare()
    results = model.fit("plugin", n_factors=2, bandwidth=1)
    parts = results.factors(2)
    common = (parts.idiosyncratic @ parts.factors.T).to_numpy().ravel()
    loading_scores = oracle.members.T @ (oracle.x * common[:, None])
    series = (oracle.x * (oracle.e - common)[:, None]).reshape(40, 6, 2)
    long_run = sum(
        weight * np.outer(own[t], own[s])
        for own in series
        for (t, s), weight in np.ndenumerate(np.eye(6) + (np.eye(6, k=1) + np.eye(6, k=-1)) / 2)
    )
    meat = loading_scores.T @ loading_scores + long_run * 240 / ((40 - 7) * (6 - 2) - 2)
    assert_allclose(results.cov, oracle.bread @ meat @ oracle.bread)
    assert_allclose(results.pvalues, 2 * stats.norm.sf(np.abs(results.tstats)))


def test_clusters_in_every_form_agree(data):
    model = fit(data).model
    expected = model.fit(clusters="group").cov
    by_entity = data.group.groupby("firm").first()
    for clusters in [
        data.group,
        data[["group"]],
        data.group.to_numpy(),
        by_entity[::-1],
        "g" + data.group.astype(str),
    ]:
        assert_allclose(model.fit(clusters=clusters).cov, expected)
    assert_allclose(model.fit(clusters="firm").cov, model.fit(correction="CR1").cov)


def test_singular_draws_are_counted(data):
    # The basis fits these three firms apart, so the new regressor stays zero for all others.
    data["trio"] = data.index.get_level_values("firm") < 3
    model = PanelIFE.from_formula("y ~ x1 + x2:trio + loadings(~ trio)", data)
    absent = ~np.isin(np.random.default_rng(0).integers(40, size=(500, 40)), [0, 1, 2]).any(axis=1)
    with pytest.warns(
        BootstrapWarning, match=f"{absent.sum()} of 500 bootstrap draws were singular"
    ):
        results = model.fit("bootstrap", reps=500, seed=0)
    assert np.isfinite(results.tidy().drop(columns="df")).all().all()
    assert f"{absent.sum()} were singular" in str(results.summary)


def test_too_few_draws_give_an_unbounded_interval(data):
    results = fit(data).model.fit("bootstrap", reps=10, seed=0)
    with pytest.warns(BootstrapWarning, match="reps=200"):
        assert np.isinf(results.conf_int()).all().all()


def test_seeds(data):
    model = fit(data).model
    same, generator, other = (
        model.fit("bootstrap", seed=s).cov for s in (5, np.random.default_rng(5), 6)
    )
    assert same.equals(generator)
    assert not same.equals(other)


def test_a_coefficient_that_rests_on_one_entity(data):
    data["lone"] = data.x2 * dummies(data.index.get_level_values("firm"))[:, 7]
    with pytest.warns(LeverageWarning, match="regressors is near one for entity 7"):
        model = PanelIFE.from_formula("y ~ x1 + lone + loadings(~ z1)", data)
    with pytest.raises(IdentificationError, match="jackknife is undefined"):
        model.fit("jackknife")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "cluster"}, "Did you mean 'clustered'"),
        ({"reps": 10}, "cov_type='clustered' has no option 'reps'.*'correction', 'clusters'"),
        ({"cov_type": "robust", "clusters": "group"}, "It takes none"),
        ({"correction": "CR3"}, "'CR0', 'CR1', 'CR2'"),
        ({"correction": "CR3", "clusters": "group"}, "'CR0', 'CR1', 'CR2'"),
        ({"cov_type": "bootstrap", "interval": "bca"}, "'symmetric', 'percentile', 'studentized'"),
        ({"cov_type": "bootstrap", "reps": 99.5}, "reps must be a whole number"),
        ({"cov_type": "bootstrap", "seed": "a"}, "seed must be"),
        ({"cov_type": "plugin", "n_factors": 30}, "at most 6"),
        ({"cov_type": "driscoll-kraay", "bandwidth": 6}, "below the 6 periods"),
        ({"cov_type": "driscoll-kraay", "kernel": "box"}, "'bartlett', 'parzen', 'qs'"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(OptionError, match=message):
        fit(data).model.fit(**options)


def test_one_cluster_or_period_that_carries_a_coefficient_is_named():
    data = make_panel(90, 10)
    year = data.index.get_level_values("year")
    data["treated"], data["once"] = (data.group == 4) * (year > 2005), data.x2 * (year == 2003)
    model = fit(data, "y ~ x1 + treated + once + loadings(~ z1)").model
    for options in ({}, {"cov_type": "bootstrap", "interval": "studentized"}):
        with pytest.warns(LeverageWarning, match=r"'treated' rests mostly .* cluster of entity 4"):
            model.fit(clusters="group", **options)
    with pytest.warns(LeverageWarning, match=r"'once' rests mostly .* period 2003"):
        model.fit("driscoll-kraay")


def test_a_standard_error_of_zero_is_refused():
    with pytest.raises(IdentificationError, match="standard error of zero"):
        fit(make_panel(100, 2), entity_effects=True).model.fit("driscoll-kraay")
