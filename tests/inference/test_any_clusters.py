"""Clusters that cut across entities, two groupings, and the effects that clusters nest."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pife
from pife import CCE, PCIFE, PanelIFE
from pife.exceptions import IdentificationError, MissingValueWarning, OptionError
from tests.helpers.dummy_regression import DummyRegression, dummies
from tests.helpers.panels import FLAT, FORMULA, build, flat_panel, make_panel
from tests.helpers.references import SHARED_DATA, require_data

# The small panels here have few clusters, and some have negative eigenvalues with two groupings.
pytestmark = pytest.mark.filterwarnings("ignore:In effect, only")
TWO_WAY = "y ~ x1 + x2 + EntityEffects + TimeEffects"


def panel(n_entities=120, n_periods=8, **options):
    """Firms lie in 40 states. A fifth of them change industry, and each state-year is a cell."""
    data = make_panel(n_entities, n_periods, **options)
    firm, year = (data.index.get_level_values(level) for level in (0, 1))
    moves = (firm % 5 == 0) & (year > 2004)
    return data.assign(
        state=firm % 40,
        industry=(firm + moves) % 35,
        cell=[f"{s}-{t}" for s, t in zip(firm % 40, year, strict=True)],
        period=year,
    )


def two_way_sandwich(oracle, data, first, second):
    both = data[first].astype(str) + "/" + data[second].astype(str)
    return oracle.sandwich(data[first]) + oracle.sandwich(data[second]) - oracle.sandwich(both)


@pytest.mark.parametrize(("missing_share", "weights"), [(0, None), (0.2, "w")])
@pytest.mark.parametrize("clusters", ["industry", "cell", "period"])
def test_cr0_is_the_sandwich_of_the_dummy_regression(clusters, missing_share, weights, layout):
    data = panel(missing_share=missing_share).sample(frac=1, random_state=0)
    oracle = DummyRegression(data, weights=weights, entity_effects=True)
    model = PanelIFE.from_formula(FORMULA + " + EntityEffects", data, n_basis=4, weights=weights)
    results = model.fit(clusters=clusters, correction="CR0")
    assert_allclose(results.cov, oracle.sandwich(data[clusters]), rtol=1e-8)
    assert set(results.tidy().df) == {data[clusters].nunique() - 1}
    assert str(data[clusters].nunique()) in str(pife.compare([results], stats=["Clusters"]))


@pytest.mark.parametrize("pair", [("state", "industry"), ("industry", "cell"), ("period", "state")])
def test_two_groupings(pair, layout):
    data = panel(missing_share=0.1)
    oracle = DummyRegression(data, entity_effects=True)
    model = PanelIFE.from_formula(FORMULA + " + EntityEffects", data, n_basis=4)
    columns = data[list(pair)]
    for given in [list(pair), pair, [data[name] for name in pair], columns]:
        results = model.fit(clusters=given, correction="CR0")
        assert_allclose(results.cov, two_way_sandwich(oracle, data, *pair), rtol=1e-8)
    assert set(results.tidy().df) == {columns.nunique().min() - 1}


def test_the_second_grouping_of_two_way_is_the_periods():
    model = PanelIFE.from_formula(FORMULA + " + EntityEffects", panel(), n_basis=4)
    for first in ["firm", "state", "industry"]:
        expected = model.fit("two-way", clusters=first).tidy()
        assert_allclose(model.fit(clusters=[first, "year"]).tidy(), expected)
        assert_allclose(model.fit(clusters=["year", first]).tidy(), expected)
    assert_allclose(model.fit(clusters=["firm", "year"]).tidy(), model.fit("two-way").tidy())


@pytest.mark.parametrize("clusters", ["industry", "period", ["state", "industry"]])
def test_cce_and_pcife_with_factors(clusters):
    data = panel(n_periods=12)
    entity, time = data.index.codes
    cce = CCE.from_formula("y ~ x1 + x2", data).fit(
        "clustered", clusters=clusters, correction="CR0"
    )
    averages = data.groupby("year")[["y", "x1", "x2"]].transform("mean").assign(one=1).to_numpy()
    oracles = {cce: DummyRegression(data, np.zeros((len(data), 1)), observed_factors=averages)}
    pcife = PCIFE.from_formula("y ~ x1 + x2", data, n_factors=1).fit(
        clusters=clusters, correction="CR0"
    )
    parts = pcife.factors()
    loadings, factors = parts.loadings.to_numpy()[entity], parts.factors.to_numpy()[time]
    oracles[pcife] = DummyRegression(data, loadings, observed_factors=factors)
    for results, oracle in oracles.items():
        if isinstance(clusters, str):
            assert_allclose(results.cov, oracle.sandwich(data[clusters]), rtol=1e-6)
        else:
            assert_allclose(results.cov, two_way_sandwich(oracle, data, *clusters), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::pife.exceptions.PifeWarning")
def test_dell_jones_and_olken_as_in_fixest():
    data = pd.read_csv(require_data(SHARED_DATA / "studies" / "temperature_shocks.csv"))
    data["region_year"] = data.region + data.year.astype(str)
    formula = "g ~ wtem + wtem:poor + EntityEffects + loadings(~ C(region) + poor)"
    model = PanelIFE.from_formula(formula, data, entity="cc", time="year")
    one_way = model.fit(clusters="region_year", correction="CR0")
    assert_allclose(one_way.params, [0.260943635, -1.655145683], rtol=1e-8)
    assert_allclose(one_way.std_errors, [0.214461050, 0.445914677], rtol=1e-8)
    two_way = model.fit(clusters=["parent", "region_year"], correction="CR0")
    assert_allclose(two_way.std_errors, [0.292172376, 0.456630802], rtol=1e-8)


def rank(*blocks):
    return np.linalg.matrix_rank(np.hstack(blocks)) if blocks else 0


@pytest.mark.parametrize("missing_share", [0, 0.1])
@pytest.mark.parametrize(
    ("loadings", "clusters", "nested"),
    [
        ("C(state)", "state", {"firm", "cell"}),
        ("C(state) + linear(z1)", "state", {"firm", "cell"}),
        ("C(state)", "region", {"firm", "cell"}),
        ("C(region)", "state", {"firm"}),
        ("C(state)", "cell", {"cell"}),
        ("C(state)", "industry", set()),
        ("C(state) + linear(z1)", "period", {"cell", "z1"}),
        ("C(state)", ["firm", "cell"], {"firm", "cell"}),
    ],
)
@pytest.mark.filterwarnings("ignore::pife.exceptions.PifeWarning")
def test_cr1_counts_the_parameters_that_the_clusters_do_not_nest(
    loadings, clusters, nested, missing_share
):
    data = panel(160, 5, missing_share=missing_share).assign(region=lambda d: d.state // 2)
    firm, year = (dummies(data.index.get_level_values(level)) for level in (0, 1))
    category = "region" if "region" in loadings else "state"
    blocks = {"firm": firm, "cell": dummies(data[category] * 10_000 + data.period)}
    if "z1" in loadings:
        blocks["z1"] = year * data[["z1"]].to_numpy()
    k = 2 + rank(*blocks.values()) - rank(*(blocks[name] for name in nested))
    formula = f"y ~ x1 + x2 + EntityEffects + loadings(~ {loadings})"
    for model in [
        PanelIFE.from_formula(formula, data),
        PCIFE.from_formula(formula, data, n_factors=0),
    ]:
        cr0, cr1 = (model.fit(clusters=clusters, correction=c) for c in ("CR0", "CR1"))
        n_clusters, n = cr1.tidy().df.iloc[0] + 1, len(data)
        factor = n_clusters / (n_clusters - 1) * (n - 1) / (n - k)
        assert_allclose(cr1.cov, factor * cr0.cov, rtol=1e-10)


@pytest.mark.filterwarnings("ignore::pife.exceptions.PifeWarning", "ignore::Warning:pyfixest")
@pytest.mark.parametrize("clusters", ["state", "cell", "industry", "period"])
def test_cr1_is_close_to_pyfixests(clusters):
    # Early versions leave all of the effects out of CR1's count of parameters.
    pyfixest = pytest.importorskip("pyfixest", minversion="0.40")

    data = panel(80).reset_index()
    theirs = pyfixest.feols("y ~ x1 + x2 | firm + cell", data, vcov={"CRV1": clusters})
    model = PanelIFE.from_formula(
        "y ~ x1 + x2 + EntityEffects + loadings(~ C(state))", data, **FLAT
    )
    # pyfixest does not find the 39 further collinearities between the firms and the cells.
    assert_allclose(model.fit(clusters=clusters).std_errors, theirs.se(), rtol=0.1)


@pytest.mark.parametrize("missing_share", [0, 0.1])
@pytest.mark.filterwarnings("ignore::pife.exceptions.PifeWarning")
def test_dask_counts_the_same_nested_effects(missing_share):
    import dask.dataframe as dd

    data = panel(80, missing_share=missing_share).reset_index()
    formula = "y ~ x1 + x2 + EntityEffects + loadings(~ C(state) + linear(z1))"
    on_dask, in_memory = (
        PanelIFE.from_formula(formula, rows, **FLAT) for rows in (dd.from_pandas(data, 3), data)
    )
    assert_allclose(on_dask.fit(clusters="state").cov, in_memory.fit(clusters="state").cov, 1e-7)
    for clusters, named in [
        ("industry", "varies within entity"),
        (["state", "year"], "two groupings"),
    ]:
        with pytest.raises(OptionError, match=f"{named}.* not available on a Dask frame"):
            on_dask.fit(clusters=clusters)


@pytest.mark.parametrize(
    ("clusters", "fault"), [("industry", "cuts across"), (["state", "year"], "has two groupings")]
)
def test_what_needs_whole_entities_is_refused_by_name(clusters, fault):
    data = panel(n_periods=10)
    ols, gls = (PanelIFE.from_formula(FORMULA, data, n_basis=4, method=m) for m in ("ols", "gls"))
    pcife = PCIFE.from_formula(TWO_WAY, data, n_factors=0)
    mean_group = CCE.from_formula("y ~ x1", data, method="mean-group")
    for model, options, named in [
        (ols, {"correction": "CR2"}, "correction='CR2'"),
        (pcife, {"correction": "CR2"}, "correction='CR2'"),
        (ols, {"cov_type": "jackknife"}, "cov_type='jackknife'"),
        (ols, {"cov_type": "bootstrap"}, "cov_type='bootstrap'"),
        (pcife, {"cov_type": "bootstrap"}, "cov_type='bootstrap'"),
        (gls, {}, "This estimator"),
        (mean_group, {"cov_type": "jackknife"}, "This estimator"),
    ]:
        with pytest.raises(OptionError, match=f"{named} needs .* whole entities.* {fault}"):
            model.fit(clusters=clusters, **options)


def test_bad_groupings():
    data = panel()
    model = PCIFE.from_formula(TWO_WAY, data, n_factors=0)
    with pytest.raises(OptionError, match="3 groupings"):
        model.fit(clusters=["state", "industry", "year"])
    with pytest.raises(pife.exceptions.DataError, match="'industy'"):
        model.fit(clusters=["state", "industy"])
    with pytest.raises(IdentificationError, match="in one group"):
        model.fit(clusters=["state", pd.Series(1, data.index)])


def test_a_row_with_no_label_in_either_grouping_is_dropped():
    data = panel().astype({"industry": float})
    data.iloc[[3, 50], data.columns.get_loc("industry")] = np.nan
    clusters = ["state", "industry"]
    with pytest.warns(MissingValueWarning, match="Dropped 2 of"):
        found = PCIFE.from_formula(TWO_WAY, data, n_factors=0).fit(clusters=clusters)
    expected = PCIFE.from_formula(TWO_WAY, data.dropna(), n_factors=0).fit(clusters=clusters)
    assert_allclose(found.tidy(), expected.tidy())


def test_driscoll_kraay_for_pcife_and_cce_is_statsmodels():
    data = make_panel(20, 40)
    entity, time = data.index.codes
    averages = data.groupby("year")[["y", "x1", "x2"]].transform("mean").assign(one=1).to_numpy()
    pcife = PCIFE.from_formula("y ~ x1 + x2", data, n_factors=1).fit("driscoll-kraay", bandwidth=2)
    parts = pcife.factors()
    loadings, factors = parts.loadings.to_numpy()[entity], parts.factors.to_numpy()[time]
    cce = CCE.from_formula("y ~ x1 + x2", data).fit("driscoll-kraay", bandwidth=2)
    for results, oracle in [
        (pcife, DummyRegression(data, loadings, observed_factors=factors)),
        (cce, DummyRegression(data, np.zeros((len(data), 1)), observed_factors=averages)),
    ]:
        options = {"time": time.astype(int), "maxlags": 2, "use_correction": False}
        theirs = sm.OLS(oracle.y, oracle.x).fit(cov_type="hac-groupsum", cov_kwds=options)
        assert_allclose(results.cov, theirs.cov_params() * len(data) / oracle.df_resid, rtol=1e-6)


@pytest.mark.parametrize("name", ["PanelIFE", "PCIFE"])
@pytest.mark.parametrize(
    "options", [{"cov_type": "two-way"}, {"cov_type": "clustered", "clusters": "cell"}]
)
@pytest.mark.filterwarnings("ignore:Too few entities for a basis")
def test_clusters_that_are_fitted_exactly_do_not_count(name, options, layout):
    flat = flat_panel(30, 10)
    alone = flat[(flat.firm <= 4) & (flat.year == 2001)].assign(year=lambda d: 2020 + d.firm)
    fits = [
        build(name, "x1", data.assign(cell=100 * data.year + data.firm % 2)).fit(
            correction="CR0", **options
        )
        for data in (flat, pd.concat([flat, alone], ignore_index=True))
    ]
    assert_allclose(fits[1].tidy(), fits[0].tidy())
