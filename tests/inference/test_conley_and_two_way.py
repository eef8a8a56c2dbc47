"""Conley's covariance and two-way clustering."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pife import CCE, PCIFE, PanelIFE, hausman
from pife._inference import conley
from pife.exceptions import DataError, OptionError, SpecificationWarning
from tests.helpers.dummy_regression import DummyRegression
from tests.helpers.marks import ignore_few_clusters
from tests.helpers.panels import FORMULA, MODELS, build, make_panel
from tests.helpers.references import drop_patterned_cells, munnell_peers

MUNNELL, CASES = munnell_peers("conley_munnell")
PLAIN = "y ~ lpcap + lpc + lemp + unemp + EntityEffects"


def on_the_globe(n_entities=60, n_periods=8, **options):
    """Entities around the north pole and across the date line; two share a place."""
    data = make_panel(n_entities, n_periods, **options)
    data = data.assign(lat=75 + 15 * data.z1, lon=180 * data.z2)
    data.loc[1, ["lat", "lon"]] = data.loc[0, ["lat", "lon"]].iloc[0].to_numpy()
    return data


def kernel_weights(places, cutoff, kernel="bartlett"):
    lat, lon = np.radians(places[["lat", "lon"]].to_numpy()).T
    haversine = np.sin((lat[:, None] - lat) / 2) ** 2
    haversine += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    distance = 2 * 6371.01 * np.arcsin(np.sqrt(haversine))
    return (distance <= cutoff) * (1 - distance / cutoff * (kernel == "bartlett"))


def sandwich(oracle, weights):
    influences = oracle.x * oracle.e[:, None] @ oracle.bread
    return influences.T @ weights @ influences


def same(labels):
    return np.equal.outer(np.asarray(labels), np.asarray(labels))


@pytest.mark.parametrize("case", [case for case in CASES if "cutoff" in case])
@ignore_few_clusters
def test_conley_is_conleyregs(case):
    given = dict(part.split("=") for part in case.split("; ")[1:])
    data = drop_patterned_cells(MUNNELL, 29, 2) if given["gaps"] == "1" else MUNNELL
    lags = None if given["lags"] == "all" else int(given["lags"])
    options = {"cutoff": int(given["cutoff"]), "kernel": given["kernel"], "lags": lags}
    for model in (
        PanelIFE.from_formula(PLAIN + " + loadings(~ lat)", data, n_basis=1),
        PCIFE.from_formula(PLAIN + " + TimeEffects", data, n_factors=0),
    ):
        indefinite = "cutoff=1000; kernel=uniform; lags=all" in case
        results = model.fit("conley", **options)
        # These fits are warned of too few clusters, so the eigenvalue is a note in the summary.
        assert ("1 negative eigenvalue" in " ".join(str(results).split())) == indefinite
        assert_allclose(results.std_errors, CASES[case].value, rtol=1e-6)
        assert np.linalg.eigvalsh(results.cov)[0] > -1e-15


@pytest.mark.slow_except(layout="grid", kernel="bartlett")
@pytest.mark.slow_except(layout="list", lags=2)
@pytest.mark.parametrize("lags", [None, 0, 2, 1000])
@pytest.mark.parametrize("kernel", ["bartlett", "uniform"])
def test_conley_in_many_blocks_is_the_sum_over_all_pairs(lags, kernel, layout, monkeypatch):
    monkeypatch.setattr(conley, "_SMALLEST_BLOCK", 7)
    monkeypatch.setattr(conley, "_LARGEST_BLOCK", 7)
    data = on_the_globe(missing_share=0.15).sample(frac=1, random_state=0)
    model = PanelIFE.from_formula(FORMULA, data, n_basis=4, weights="w")
    results = model.fit("conley", cutoff=600, kernel=kernel, lags=lags)
    weights = kernel_weights(data, 600, kernel)
    if lags is not None:
        firm, year = (data.index.get_level_values(level).to_numpy() for level in (0, 1))
        own = np.maximum(1 - np.abs(year[:, None] - year) / (lags + 1), 0)
        weights = np.where(same(firm), own, weights * same(year))
    assert_allclose(results.cov, sandwich(DummyRegression(data, weights="w"), weights), rtol=1e-8)


@ignore_few_clusters
def test_pcife_and_cce_use_their_own_regressors():
    data = on_the_globe(40, 10)
    y, *x = (data[name].unstack().to_numpy() for name in ("y", "x1", "x2"))
    pcife, pooled = (
        PCIFE.from_formula("y ~ x1 + x2", data, n_factors=2),
        CCE.from_formula("y ~ x1 + x2", data),
    )
    factors = pcife.fit().factors()

    def maker(columns):
        return np.eye(len(columns)) - columns @ np.linalg.pinv(columns)

    averages = np.column_stack([np.ones(10), *(values.mean(axis=0) for values in (y, *x))])
    firm, year = (same(data.index.get_level_values(level)) for level in (0, 1))
    for model, left, right in [
        (pcife, maker(factors.loadings.to_numpy()), maker(factors.factors.to_numpy())),
        (pooled, np.eye(40), maker(averages)),
    ]:
        z = np.column_stack([(left @ values @ right).ravel() for values in x])
        influences = z * model.fit().resids.to_numpy()[:, None] @ np.linalg.inv(z.T @ z)
        for results, weights in [
            (model.fit("conley", cutoff=900), kernel_weights(data, 900)),
            (model.fit("two-way", correction="CR0"), firm | year),
        ]:
            assert_allclose(results.cov, influences.T @ weights @ influences, rtol=1e-6)


def test_the_mean_group_weighs_the_entities_slopes():
    data = on_the_globe(40, 14)
    results = CCE.from_formula("y ~ x1 + x2", data, method="mean-group").fit("conley", cutoff=900)
    spread = (results.entity_params - results.params).to_numpy() / 40
    weights = kernel_weights(data.groupby("firm").first(), 900)
    assert_allclose(results.cov, spread.T @ weights @ spread, rtol=1e-8)


def test_gls_with_neighbours_in_cliques_is_its_clustered_covariance():
    data = make_panel(420, 25)
    pair = data.index.get_level_values(0) // 2
    data = data.assign(pair=pair, lat=0.0, lon=1.0 * pair)
    model = PanelIFE.from_formula(FORMULA, data, n_basis=4, method="gls")
    clustered = model.fit(clusters="pair")
    factor = 210 / 209 * (len(data) - 1) / clustered.df_resid
    assert_allclose(model.fit("conley", cutoff=10).cov * factor, clustered.cov, rtol=1e-8)


def test_what_is_not_valid_is_refused():
    data = on_the_globe(40, 14)
    gls = PanelIFE.from_formula(FORMULA, data, n_basis=4, method="gls")
    for model in (gls, CCE.from_formula("y ~ x1", data, method="mean-group")):
        with pytest.raises(OptionError, match="lags is not available"):
            model.fit("conley", cutoff=500, lags=1)
        with pytest.raises(OptionError, match=r"cov_type='two-way' is (not valid|for method)"):
            model.fit("two-way")
    on_dask = build("Dask", "x1", data.reset_index())
    for cov_type, options in [("conley", {"cutoff": 500}), ("two-way", {})]:
        with pytest.raises(OptionError, match="not available on a Dask frame"):
            on_dask.fit(cov_type, **options)


def test_coordinates_come_in_any_form():
    data = on_the_globe()
    places = data.groupby("firm")[["lat", "lon"]].first()
    expected = build("PanelIFE", "x1", data.drop(7)).fit("conley", cutoff=700).cov
    # Entity 7 leaves the sample, so it needs no place; another has its place in one row alone.
    data.loc[7, ["y", "lat"]] = np.nan
    data.loc[(3, slice(2002, None)), "lon"] = np.nan
    with pytest.warns(UserWarning, match="Dropped"):
        model = build("PanelIFE", "x1", data.assign(east=data.lon % 360))
    for coordinates in [
        ["lat", "east"],
        places.iloc[::-1],
        (places.lat, data.lon),
        (data.lat.to_numpy(), "lon"),
    ]:
        assert_allclose(model.fit("conley", coordinates=coordinates, cutoff=700).cov, expected)
    beside = PanelIFE.from_formula(
        "y ~ x1 + loadings(~ linear(z1))", data.drop(7)[["y", "x1", "z1"]], characteristics=places
    )
    assert_allclose(beside.fit("conley", cutoff=700).cov, expected)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"cutoff": None}, OptionError, "needs a cutoff"),
        ({"cutoff": "500km"}, OptionError, "needs a cutoff"),
        ({"cutoff": np.nan}, OptionError, "needs a cutoff"),
        ({"cutoff": 0}, OptionError, "needs a cutoff"),
        ({"kernel": "parzen"}, OptionError, "'bartlett', 'uniform'"),
        ({"lags": -1}, OptionError, "lags must be a whole number"),
        ({"clusters": "group"}, OptionError, "no option 'clusters'"),
        ({"coordinates": "lat"}, OptionError, "two names"),
        ({"coordinates": ("lon", "lat")}, OptionError, "latitude first"),
        ({"coordinates": ("capLng", "capLat")}, OptionError, "latitude first"),
        ({"coordinates": ("lat", "lng")}, DataError, "not a column"),
        ({"coordinates": ("lat", "kind")}, DataError, "must hold numbers"),
        ({"coordinates": ("lat", "x1")}, DataError, "'x1' varies within entity 0"),
        ({"coordinates": ("metres", "lon")}, DataError, "latitude lies from -90 to 90"),
        ({"coordinates": ("lat", "coded")}, DataError, "-999 for entity 5"),
        ({"coordinates": ("lat", "lacking")}, DataError, "missing for entity 5"),
    ],
)
def test_bad_options_and_coordinates_are_refused(name, options, error, message):
    data = on_the_globe()
    lacking = data.lon.drop(5)
    data = data.assign(metres=1e5 * data.lat, lacking=lacking)
    model = build(name, "x1", data.assign(coded=data.lacking.fillna(-999)))
    with pytest.raises(error, match=message):
        model.fit("conley", **{"cutoff": 500} | options)


def test_a_cutoff_that_takes_in_none_or_most_is_flagged():
    model = build("PanelIFE", "x1", on_the_globe().drop(1))
    with pytest.warns(SpecificationWarning, match="No two entities"):
        alone = model.fit("conley", cutoff=0.5)
    assert_allclose(alone.tidy(), model.fit(correction="CR0").tidy())
    with pytest.warns(SpecificationWarning, match="100% of all pairs"):
        model.fit("conley", cutoff=30_000)


def test_negative_eigenvalues_are_raised_whatever_the_units():
    data = make_panel(12, 5)
    data[list("abcdef")] = np.random.default_rng(0).standard_normal((60, 6))
    found = []
    for scale in (1, 1e6):
        with pytest.warns(SpecificationWarning, match="negative eigenvalue"):
            found.append(
                build("PCIFE", "a + b + c + d + e + f", data.assign(a=data.a * scale)).fit(
                    "two-way"
                )
            )
    assert_allclose(found[0].tstats, found[1].tstats, rtol=1e-6)
    assert np.linalg.eigvalsh(found[0].cov)[0] > -1e-12
    assert "raised to zero" in str(found[0].summary)


def test_a_negative_variance_gives_way_to_the_larger_one_way_one():
    data = make_panel(4, 4)
    firm, year = (data.index.get_level_values(level).to_numpy() for level in (0, 1))
    data = data.assign(y=(-1.0) ** (firm + year) + 0.1 * data.x2, x1=1 + 0.1 * data.x1)
    oracle = DummyRegression(data, np.zeros((16, 1)), regressors=["x1"])
    assert sandwich(oracle, same(firm) | same(year)) < 0
    with pytest.warns(SpecificationWarning, match="a one-way variance stands in"):
        found = PCIFE.from_formula("y ~ x1", data, n_factors=0).fit("two-way", correction="CR0")
    assert_allclose(found.cov, max(sandwich(oracle, same(firm)), sandwich(oracle, same(year))))


def test_lags_are_flagged_where_entities_spend_many_of_their_rows():
    model = build("CCE", "x1", on_the_globe(60, 10))
    with pytest.warns(SpecificationWarning, match="use up 30% of their rows"):
        model.fit("conley", cutoff=Fraction(500), lags=1)


def test_hausman_says_that_it_ignores_neighbours():
    data = on_the_globe()
    fits = [build(name, "x1", data).fit("conley", cutoff=500) for name in ("PanelIFE", "PCIFE")]
    assert "as independent" in repr(hausman(*fits))


@pytest.mark.slow
def test_conley_forms_no_matrix_of_all_pairs():
    data = make_panel(8000, 2)
    model = build("PanelIFE", "x1", data.assign(lat=data.z1, lon=data.z2))
    tracemalloc.start()
    with pytest.warns(SpecificationWarning, match="of all pairs"):
        model.fit("conley", cutoff=200)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8000**2 / 5


@pytest.mark.parametrize("clusters", [None, "pair"])
def test_two_way_counts_each_pair_of_rows_once(clusters, layout):
    data = make_panel(70, 12, missing_share=0.1)
    firm, year = (data.index.get_level_values(level) for level in (0, 1))
    data["pair"] = firm // 2
    model = PanelIFE.from_formula(FORMULA + " + EntityEffects", data, n_basis=4, weights="w")
    results = model.fit("two-way", clusters=clusters)
    oracle = DummyRegression(data, weights="w", entity_effects=True)
    raw = sandwich(oracle, same(data.pair if clusters else firm) | same(year))
    assert_allclose(results.cov, raw * 12 / 11 * (len(data) - 1) / (oracle.df_resid + 70))
    assert (results.tidy().df == 11).all()


def test_two_way_is_linearmodels():
    from linearmodels import PanelOLS

    formula = PLAIN + " + TimeEffects"
    expected = PanelOLS.from_formula(formula, MUNNELL).fit(
        cov_type="clustered",
        cluster_entity=True,
        cluster_time=True,
        debiased=False,
        auto_df=False,
        count_effects=False,
    )
    results = PCIFE.from_formula(formula, MUNNELL, n_factors=0).fit("two-way", correction="CR0")
    assert_allclose(results.cov, expected.cov, rtol=1e-8)
