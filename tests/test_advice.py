"""Each warning is given once, and the advice in a warning or a refusal works when followed.

Any warning outside `advice` is an error, so a call that follows the advice shows that it is gone.
"""

from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife import CCE, PCIFE, PanelIFE, cd_test, compare
from pife.exceptions import DataError, FormulaError, IdentificationError, PifeError, PifeWarning
from tests.helpers.marks import ignore_few_clusters
from tests.helpers.panels import FLAT, MODELS, assert_same, build, flat_panel, staggered

TWO_WAY = " + EntityEffects + TimeEffects"


@contextmanager
def advice(pattern):
    """Require exactly one warning, which matches the pattern."""
    with pytest.warns(PifeWarning, match=pattern) as caught:
        yield caught
    assert len(caught) == 1, [str(warning.message) for warning in caught]


def projected(terms, data, **options):
    return PanelIFE.from_formula(f"y ~ {terms}", data, **FLAT, **options)


def principal(terms, data, **options):
    return PCIFE.from_formula(f"y ~ {terms}", data, **FLAT, **options)


def slope_with_dummies(data, *groupings, controls=()):
    """The coefficient of x1 beside a dummy for each group of each grouping."""
    dummies = [pd.get_dummies(data.groupby(by).ngroup()) for by in groupings]
    design = np.column_stack([data.x1, *dummies, *controls]).astype(float)
    return np.linalg.lstsq(design, data.y, rcond=1e-10)[0][0]


@pytest.fixture
def wide():
    return flat_panel(60, 10)


@pytest.fixture
def one_treated(wide):
    policy = 1.0 * ((wide.firm == 1) & (wide.year > 2006))
    return wide.assign(policy=policy, lat=40 * wide.z1, lon=90 * wide.z2)


# One warning for each cause


@pytest.mark.parametrize("name", ["PanelIFE", "PCIFE"])
@pytest.mark.parametrize(
    ("cov_type", "options"),
    [("bootstrap", {"reps": 20, "seed": 0}), ("two-way", {}), ("conley", {"cutoff": 2000})],
)
def test_one_treated_entity_gets_one_warning(one_treated, name, cov_type, options):
    with advice("'policy' rests mostly on entity 1"):
        build(name, "policy + x1", one_treated).fit(cov_type, **options)


@pytest.mark.slow_except(name="PanelIFE")
@pytest.mark.parametrize(
    ("name", "refits"), [("PanelIFE", {"n_basis": [2, 3]}), ("PCIFE", {"n_factors": [0, 1]})]
)
def test_refits_do_not_repeat_each_other_or_the_fit(one_treated, name, refits):
    def model():
        if name == "PCIFE":
            return build(name, "policy + x1", one_treated)
        return projected("policy + x1 + loadings(~ z1)", one_treated)

    refitted, fitted = model(), model()
    with advice("'policy' rests mostly.* The first such refit has"):
        refitted.sensitivity(**refits)
    refitted.sensitivity(**refits)
    for _ in range(2):
        with advice("^The coefficient of 'policy' rests mostly"):
            results = fitted.fit()
    fitted.sensitivity(**refits)
    compare([results]).as_text()


def test_refits_pass_on_a_cause_that_the_fit_did_not_have(one_treated):
    model = projected("policy + x1 + loadings(~ z1)", one_treated)
    with advice("rests mostly"):
        model.fit()
    with advice("^No two entities.* refit has basis='bspline' and n_basis=2"):
        model.sensitivity(n_basis=[2, 3], cov_type="conley", cutoff=0.01)


def test_a_warning_that_is_an_error_is_raised_every_time(wide):
    results = projected("x1 + loadings(~ z1)", wide).fit("bootstrap", reps=10, seed=0)
    for _ in range(2):
        with pytest.raises(PifeWarning, match="too few for an interval"):
            results.conf_int()


@ignore_few_clusters
def test_an_event_study_warns_once_of_its_dropped_dummy():
    with advice("Dropped 1 regressor"):
        model = build("PCIFE", "event(first)", staggered().dropna(), drop_absorbed=True)
    results = model.fit()
    with advice("act as more references"):
        results.event_study()
    results.event_study(level=0.9)


# The basis


@pytest.mark.parametrize("inside", ["kind", "kind + poor", "kind + linear(z1)"])
@pytest.mark.parametrize("make", [projected, principal])
def test_a_basis_of_categories_is_shrunk_by_merging_them(wide, make, inside):
    options = {"n_factors": 0} if make is principal else {}
    wide["poor"] = 1.0 * (wide.z2 > 0)
    rare = wide.assign(kind=wide.kind.mask(wide.firm == 11, "rare"))
    with advice("near one for entity 11.*merge rare categories") as caught:
        make(f"x1 + loadings(~ {inside})", rare, **options).fit()
    assert "n_basis" not in str(caught[0].message)
    make(f"x1 + loadings(~ {inside})", rare.replace({"kind": {"rare": "a"}}), **options).fit()


def test_a_thin_period_is_used_with_a_smaller_basis(wide):
    thin = wide[(wide.year != 2003) | (wide.firm <= 6)]
    with advice("period 2003.*To use them, merge rare categories or use fewer"):
        projected("x1 + loadings(~ C(group))", thin)
    projected("x1 + loadings(~ C(group % 2))", thin)
    with advice("period 2003.*To use them, lower n_basis or use fewer"):
        projected("x1 + loadings(~ z1)", thin, n_basis=6)
    projected("x1 + loadings(~ z1)", thin, n_basis=2)


def test_a_skewed_characteristic_is_transformed(wide):
    wide["size"] = np.exp(np.where(wide.firm == 11, 5, 2 * wide.z1))
    with advice("near one for entity 11.*transform it"):
        projected("x1 + loadings(~ size)", wide, basis="polynomial", n_basis=3)
    projected("x1 + loadings(~ np.log(size))", wide, basis="polynomial", n_basis=3)


@pytest.mark.parametrize(
    ("inside", "options"),
    [("C(firm)", {}), ("C(firm % 59)", {"method": "gls"}), ("C(firm):C(firm + 0):kind", {})],
)
def test_no_refusal_of_categories_mentions_n_basis(wide, inside, options):
    with pytest.raises(PifeError, match="Merge rare categories") as error:
        projected(f"x1 + loadings(~ {inside})", wide, **options)
    assert "n_basis" not in str(error.value)


# The regressors and the entities


@pytest.mark.parametrize("name", MODELS)
def test_an_outlier_is_left_out(name):
    flat = flat_panel(200, 10)
    wild = flat.assign(y=flat.y + 40 * flat.x1 * (flat.firm == 7))
    with advice("Entity 7 is an outlier .* 'x1'.*holds without them"):
        build(name, "x1 + x2", wild).fit("clustered")
    build(name, "x1 + x2", wild[wild.firm != 7]).fit("clustered")


@pytest.mark.parametrize("name", MODELS)
def test_an_entity_with_too_few_rows_is_dropped(wide, name):
    short = wide[(wide.firm != 7) | (wide.year < 2003)]
    with advice("(?i)Too few rows for entity 7.*drop them"):
        build(name, "x1 + EntityTrends", short).fit("clustered")
    build(name, "x1 + EntityTrends", short[short.firm != 7]).fit("clustered")


def test_a_smaller_model_leaves_more_of_a_regressor(wide):
    wide["x2"] = wide.z1**2 * (wide.year - 2004) + 0.1 * wide.x2
    with advice("leaves only .* of 'x2'.*smaller model"):
        projected("x2 + loadings(~ z1)", wide)
    assert projected("x2 + loadings(~ linear(z1))", wide).fit("robust").variation_left.x2 > 0.5


def test_regressors_with_huge_levels_share_a_warning_and_can_be_demeaned(wide):
    huge = wide.assign(x1=wide.x1 + 3e6 * wide.v, x2=wide.x2 + 3e6 * wide.v)
    with advice("Almost nothing of 'x1', 'x2' .*each entity's mean"):
        build("PCIFE", "x1 + x2", huge)
    huge[["x1", "x2"]] -= huge.groupby("firm")[["x1", "x2"]].transform("mean")
    assert_same(*(build("PCIFE", "x1 + x2", data).fit() for data in (huge, wide)), rtol=1e-6)


@pytest.mark.parametrize(
    ("wrong", "right", "n_columns"), [("x1**2", "x1 + I(x1**2)", 2), ("x1 - x2", "I(x1 - x2)", 1)]
)
def test_arithmetic_goes_inside_i(wide, wrong, right, n_columns):
    with advice(r"I\("):
        build("PCIFE", wrong, wide)
    assert len(build("PCIFE", right, wide).exog_names) == n_columns


def test_augment_keeps_a_renamed_column(wide):
    with advice("Rename that column"):
        build("PCIFE", "x1", wide.assign(resid=1)).fit().augment()
    assert (build("PCIFE", "x1", wide.assign(old=1)).fit().augment().old == 1).all()


# PCIFE


@pytest.mark.parametrize(
    ("more", "options"),
    [("", {"intercept": True}), ("", {"center": True}), (" + TimeEffects", {})],
)
def test_a_model_with_no_level_gets_one(wide, more, options):
    with advice("the 1 is left out, and .* level of 'kind', 'C.firm % 2.'.*intercept=True"):
        principal("1 + x1 + kind + C(firm % 2)", wide, n_factors=0)
    principal("1 + x1 + kind + C(firm % 2)" + more, wide, n_factors=0, **options)


def test_a_cap_that_binds_is_raised_or_replaced_by_a_number():
    flat = flat_panel(60, 30)
    with advice("give n_factors as a number; or raise max_factors"):
        principal("x1 + x2", flat, max_factors=1).fit(n_starts=2)
    assert principal("x1 + x2", flat, max_factors=4).fit(n_starts=2).n_factors == 2
    chosen = principal("x1 + x2", flat, max_factors=4).fit(n_starts=2)
    with advice("Give n_factors as a number"):
        chosen.weak_factor_intervals()
    chosen.weak_factor_intervals(level=0.9)
    principal("x1 + x2", flat, n_factors=3).fit(n_starts=2).weak_factor_intervals()


@ignore_few_clusters
def test_a_search_with_no_minimum_has_one_without_the_named_entity():
    flat = flat_panel(12, 8)
    own = (flat.firm == 8) * np.cos(flat.year) + (flat.year == 2003) * np.sin(flat.firm)
    flat = flat.assign(y=flat.x1 + own)[(flat.firm != 8) | (flat.year != 2003)]
    with pytest.warns(PifeWarning, match="entity 8 in period 2003.*Lower n_factors, drop those"):
        assert not principal("x1", flat, n_factors=1).fit(n_starts=1).converged
    flat = flat.assign(y=flat.y + 0.01 * flat.x2)
    assert principal("x1", flat[flat.firm != 8], n_factors=1).fit(n_starts=1).converged
    assert principal("x1", flat, n_factors=0).fit().converged


@ignore_few_clusters
def test_an_event_study_beside_factors_needs_a_window():
    flat = flat_panel(80, 12, noise=0.1)
    flat["first"] = np.where(flat.firm % 2, 2007, np.nan)
    flat["y"] += flat.year >= flat["first"]
    with pytest.raises(IdentificationError, match=r"window=\(-3, 3\)"):
        principal("x1 + x2 + event(first)" + TWO_WAY, flat, n_factors=2).fit(n_starts=2)
    model = principal("x1 + x2 + event(first, window=(-3, 3))" + TWO_WAY, flat, n_factors=2)
    effects = model.fit(n_starts=2).event_study().estimate
    assert_allclose(effects, effects.index >= 0, atol=0.15)


# CCE


def test_entities_with_few_periods_are_pooled(wide):
    for last, fault in [(2005, "leaves out entity 4"), (2006, "entity 4, so those slopes")]:
        short = wide[(wide.firm != 4) | (wide.year <= last)]
        with advice(f"{fault}.*method='pooled' with cov_type='clustered'"):
            build("CCE", "x1 + x2", short, method="mean-group").fit()
        assert build("CCE", "x1 + x2", short).fit("clustered").n_entities == 60


def test_short_halves_get_one_warning():
    model = build("CCE", "x1", flat_panel(30, 9), method="mean-group")
    with advice("Half of a typical entity.*Leave out bias_correction"):
        model.fit(bias_correction="jackknife")
    model.fit()


def test_a_lagged_outcome_gets_lagged_averages():
    flat = flat_panel(30, 30)
    with advice("lags='auto'"):
        CCE.from_formula("y ~ lag(y) + x1", flat, **FLAT)
    assert CCE.from_formula("y ~ lag(y) + x1", flat, **FLAT, lags="auto").fit().lags == 3


# Covariances and tests


def test_conleys_options_are_mended(one_treated):
    model = build("CCE", "x1", one_treated)
    for cutoff, fix in [(0.01, "Raise the cutoff"), (15_000, "Lower the cutoff")]:
        with advice(fix):
            model.fit("conley", cutoff=cutoff)
    with advice("Leave lags out"):
        model.fit("conley", cutoff=2000, lags=1)
    model.fit("conley", cutoff=2000)


def test_five_clusters_are_not_studentized(wide):
    model, five = build("PanelIFE", "x1", wide), wide.group % 5
    with advice("correction='CR2', or cov_type='jackknife'"):
        model.fit("bootstrap", interval="studentized", clusters=five, seed=0, reps=99)
    model.fit("clustered", correction="CR2", clusters=five)
    model.fit("jackknife", clusters=five)


def test_the_cd_test_is_given_fewer_periods_or_the_results(wide):
    long = flat_panel(20, 30)
    with advice("at most 20 of the periods"):
        build("PanelIFE", "x1", long).fit().cd_test()
    results = build("PanelIFE", "x1", long[long.year <= 2020]).fit()
    with advice(r"results' own cd_test\(\)"):
        cd_test(results.resids)
    assert 0 <= results.cd_test().pval <= 1


# What pife does not estimate, and the way around it


@pytest.mark.slow_except(name="PanelIFE")
@pytest.mark.parametrize("name", ["PanelIFE", "Dask"])
@pytest.mark.parametrize("term", ["C(sic)", "label"])
def test_firms_that_change_industry_become_pairs(wide, name, term):
    wide["sic"] = np.where((wide.firm < 9) & (wide.year > 2005), 23, 20 + wide.firm % 4)
    wide["label"] = "SIC " + wide.sic.astype(str)

    def model(data, inside, entity="firm"):
        if name == "Dask":
            import dask.dataframe as dd

            data = dd.from_pandas(data.sort_values("year", ignore_index=True), npartitions=2)
        formula = f"y ~ x1 + EntityEffects + loadings(~ {inside})"
        return PanelIFE.from_formula(formula, data, entity=entity, time="year")

    with pytest.raises(DataError, match=r"each pair of firm and .* cluster by firm") as error:
        model(wide, term)
    assert "entity_mean" not in str(error.value)
    pairs = wide.assign(pair=wide.groupby(["firm", "sic"]).ngroup())
    results = model(pairs, term, "pair").fit(clusters="firm")
    assert_allclose(results.params.x1, slope_with_dummies(pairs, "pair", ["sic", "year"]))
    first = wide.assign(sic=20 + wide.firm % 4)
    results = model(wide, "C(initial(sic))").fit()
    assert_allclose(results.params.x1, slope_with_dummies(first, "firm", ["sic", "year"]))


@ignore_few_clusters
def test_a_characteristic_that_varies_becomes_regressors(wide):
    import patsy

    with pytest.raises(DataError, match=r"initial\(w\).*bs\(w, df=5\):C\(year\) with drop_abs"):
        projected("x1 + loadings(~ kind + w)", wide)
    first = wide.assign(w=wide.groupby("firm").w.transform("first"))
    assert_same(
        projected("x1 + loadings(~ initial(w))", wide, n_basis=3).fit(),
        projected("x1 + loadings(~ w)", first, n_basis=3).fit(),
    )
    model = projected("x1 + bs(w, df=5):C(year) + loadings(~ kind)", wide, drop_absorbed=True)
    splines = np.asarray(patsy.dmatrix("0 + bs(w, df=5)", wide))
    by_year = [splines * (wide.year == year).to_numpy()[:, None] for year in wide.year.unique()]
    expected = slope_with_dummies(wide, ["kind", "year"], controls=by_year)
    assert_allclose(model.fit("unadjusted").params.x1, expected)


@pytest.mark.parametrize(
    "terms",
    [
        "x1 | firm + year + g",
        "np.exp(x1) | firm",
        "lag(g) | firm",
        "x1 + loadings(~ z1) | firm^g",
        "x1 + TimeEffects:C(g)",
    ],
)
def test_other_effects_are_refused_with_the_way_to_write_them(wide, terms):
    with pytest.raises(FormulaError, match=r"EntityEffects.*regressor C\(g\).*loadings\(~ C\(g"):
        principal(terms, wide.assign(g=wide.year % 3))


def test_a_third_effect_is_a_regressor(wide):
    wide["g"] = np.random.default_rng(0).integers(4, size=len(wide))
    with pytest.raises(PifeError, match=r"regressor C\(g\)"):
        build("PCIFE", "x1", wide, other_effects="g")
    results = build("PCIFE", "x1 + C(g)", wide).fit()
    assert_allclose(results.params.x1, slope_with_dummies(wide, "firm", "year", "g"))


def test_a_bar_between_conditions_still_means_or(wide):
    terms = ["np.signbit(x1) | (x2 > 0)", "I((x1 < 0) | (x2 > 0))"]
    assert_allclose(*(build("PCIFE", term, wide).fit().params for term in terms))


@pytest.mark.slow
def test_an_xarray_dataset_is_converted(wide):
    pytest.importorskip("xarray")
    dataset = wide.set_index(["firm", "year"])[["y", "x1", "z1"]].to_xarray()
    with pytest.raises(DataError, match=r"xarray Dataset\. Call \.to_dataframe"):
        projected("x1 + loadings(~ z1)", dataset)
    found, expected = (projected("x1 + loadings(~ z1)", d) for d in (dataset.to_dataframe(), wide))
    assert_same(found.fit(), expected.fit())
