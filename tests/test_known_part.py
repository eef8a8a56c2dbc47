"""Effects, trends, observed factors and loadings, against the regression with every dummy."""

import tracemalloc
from pathlib import Path

import dask.dataframe as dd
import hypothesis
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import orth

from pife import CCE, PCIFE, PanelIFE, compare
from pife._absorb import conjugate_gradients, solvers
from pife._layout import choose
from pife.exceptions import (
    AbsorbedWarning,
    DataError,
    FormulaError,
    IdentificationError,
    LeverageWarning,
    MissingValueWarning,
)
from tests.conftest import SHARED_DATA, require_data
from tests.oracle import DummyRegression, basis_by_row, dummies, matrix_power
from tests.panels import (
    FLAT,
    MODELS,
    MUNNELL,
    assert_same,
    build,
    estimate,
    fit,
    flat_panel,
    make_panel,
    munnell,
    reference,
)
from tests.seeds import ABSORBED_EFFECTS_SEED

ignore_leverage = pytest.mark.filterwarnings("ignore::pife.exceptions.LeverageWarning")
LOADINGS = "loadings(~ z1 + z2)"
# Each term with the observed factors on which it gives each entity a slope, beside a level.
BY_ENTITY = {
    "EntityEffects": [],
    "EntityTrends": ["t"],
    "factors(~ oil)": ["oil"],
    "factors(~ I(year**2) + C(late))": ["square", "late"],
}
SOLVERS = {
    "factored": {},
    "by entity": {"choose_solver": solvers.WoodburySolver},
    "banded": {"choose_solver": solvers.BandedSolver},
    "iterated": {
        "choose_solver": lambda equations: conjugate_gradients.ConjugateGradientSolver(
            equations, 5000, 500
        )
    },
}


def with_observed_factors(data):
    year = data.index.get_level_values("year").to_numpy()
    t = year - 2005.0
    # The square is the calendar year's, less a constant and in other units.
    return data.assign(t=t, oil=np.sin(1.7 * t), late=1.0 * (t > 1), square=t + t**2 / 4010)


def observed_factors_of(data, terms):
    names = [name for term in terms for name in BY_ENTITY[term]]
    return data[names].assign(one=1.0).to_numpy() if terms else None


def thinned(data, pattern, seed):
    firm, year = (data.index.get_level_values(level).to_numpy() for level in range(2))
    first = 1998 + np.random.default_rng(seed).integers(12, size=firm.max() + 1)[firm]
    kept = {
        "whole": year > 0,
        "no 2003": year != 2003,
        "spells": (year >= first) & (year < first + 7),
        "split": (firm < 22) == (year < 2007),
        "thin": (year != 2001) | (firm < 4),
    }
    return data[kept[pattern]]


@ignore_leverage
@hypothesis.seed(ABSORBED_EFFECTS_SEED)
@settings(max_examples=150)
@given(
    seed=st.integers(0, 999),
    missing_share=st.sampled_from([0, 0.1, 0.4]),
    pattern=st.sampled_from(["whole", "no 2003", "spells", "split", "thin"]),
    weights=st.sampled_from([None, "v", "w"]),
    terms=st.lists(st.sampled_from(list(BY_ENTITY)), unique=True),
    by_period=st.sampled_from(
        [None, "TimeEffects", LOADINGS, "loadings(~ kind)", f"TimeEffects + {LOADINGS}"]
    ),
    listed=st.booleans(),
    solver=st.sampled_from(list(SOLVERS)),
)
def test_any_absorbed_effects_give_the_dummy_regression(
    seed, missing_share, pattern, weights, terms, by_period, listed, solver
):
    data = thinned(with_observed_factors(make_panel(44, 12, seed, missing_share)), pattern, seed)
    if by_period is None:
        basis = np.zeros((len(data), 1))
    elif "kind" in by_period:
        basis = dummies(data.kind)
    else:
        basis = basis_by_row(data) if LOADINGS in by_period else np.ones((len(data), 1))
    try:
        oracle = DummyRegression(
            data, basis, weights=weights, observed_factors=observed_factors_of(data, terms)
        )
    except np.linalg.LinAlgError:
        assume(False)
    assume(oracle.df_resid > 15)
    formula = " + ".join(["y ~ x1 + x2", *terms, *filter(None, [by_period])])
    sieve = {"n_basis": 4} if "loadings" in formula else {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choose, "_LEAST_FILLED", 2 if listed else 0)
        for name, value in SOLVERS[solver].items():
            patch.setattr(f"pife._absorb.absorber.{name}", value)
        models = [PCIFE.from_formula(formula, data, weights=weights, n_factors=0, **sieve)]
        if sieve:
            models.append(PanelIFE.from_formula(formula, data, weights=weights, **sieve))
        for model in models:
            results = model.fit("unadjusted")
            assert results.df_resid == oracle.df_resid
            assert_allclose(results.params, oracle.params, rtol=1e-8)
            assert_allclose(results.resids * oracle.scale, oracle.e, atol=1e-7)
            assert_allclose(results.predict(data), results.fitted_values, atol=1e-6)


TRENDS = ["EntityTrends", "factors(~ oil)"]
TRENDS_FORMULA = " + ".join(["y ~ x1 + x2", *TRENDS, LOADINGS])


@pytest.mark.parametrize("weights", [None, "v"])
def test_covariances_with_trends(weights):
    data = with_observed_factors(make_panel(40, 9))
    model = fit(data, TRENDS_FORMULA, weights=weights).model
    observed_factors, basis = observed_factors_of(data, TRENDS), basis_by_row(data)
    oracle = DummyRegression(data, weights=weights, observed_factors=observed_factors)
    n, dof = len(data), oracle.df_resid
    assert_allclose(model.fit("robust").cov, oracle.sandwich(range(n)) * n / dof)
    assert_allclose(
        model.fit(correction="CR1").cov,
        oracle.sandwich(oracle.entity) * 40 / 39 * (n - 1) / (dof + 120),
    )
    # Bell and McCaffrey's correction, from each entity's whole block of I - H.
    maker, rows = oracle.residual_maker(), np.empty(oracle.x.shape)
    for own in oracle.members.T.astype(bool):
        rows[own] = matrix_power(maker[np.ix_(own, own)], -0.5) @ oracle.x[own] @ oracle.bread
    influences = oracle.members.T @ (rows * oracle.e[:, None])
    assert_allclose(model.fit().cov, influences.T @ influences)
    omegas = [
        (oracle.members * row[:, None]).T @ maker @ (oracle.members * row[:, None])
        for row in rows.T
    ]
    assert_allclose(model.fit().tidy()["df"], [np.trace(o) ** 2 / np.sum(o**2) for o in omegas])
    shifts = np.array(
        [
            DummyRegression(
                data[rest], basis[rest], weights=weights, observed_factors=observed_factors[rest]
            ).params
            - oracle.params
            for rest in ~oracle.members.T.astype(bool)
        ]
    )
    assert_allclose(model.fit("jackknife").cov, shifts.T @ shifts * 39 / 40)
    draws = np.random.default_rng(3).integers(40, size=(50, 40))
    picks = [np.concatenate([np.flatnonzero(oracle.entity == i) for i in draw]) for draw in draws]
    refits = [np.linalg.lstsq(oracle.x[rows], oracle.y[rows], rcond=None)[0] for rows in picks]
    assert_allclose(model.fit("bootstrap", reps=50, seed=3).cov, np.cov(np.transpose(refits)))


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_approximate_leverage_with_trends_and_missing_cells(weights):
    data = with_observed_factors(make_panel(60, 10, missing_share=0.1))
    oracle = DummyRegression(
        data, weights=weights, observed_factors=observed_factors_of(data, TRENDS)
    )
    maker, rows = oracle.residual_maker(), np.empty(oracle.x.shape)
    for own in oracle.members.T.astype(bool):
        rows[own] = matrix_power(maker[np.ix_(own, own)], -0.5) @ oracle.x[own] @ oracle.bread
    exact = np.linalg.norm(oracle.members.T @ (rows * oracle.e[:, None]), axis=0)
    results = fit(data, TRENDS_FORMULA, weights=weights)
    assert_allclose(results.std_errors, exact, rtol=0.03)
    assert "approximate" in str(results)


def everything(name, data):
    """Return the numbers of every covariance, test and prediction that a model has."""
    kinds = {
        "PanelIFE": [
            "clustered",
            "jackknife",
            "plugin",
            "robust",
            "unadjusted",
            "driscoll-kraay",
            "bootstrap",
        ],
        "PCIFE": ["clustered", "robust", "unadjusted", "bootstrap"],
        "CCE": ["clustered", "nonparametric"],
    }
    options = {"n_factors": 1} if name == "PCIFE" else {}
    model = build(name, "x1 + x2 + " + " + ".join(TRENDS), data, **options)
    numbers = []
    for kind in kinds[name]:
        more = {"reps": 20, "seed": 0} if kind == "bootstrap" else {}
        results = model.fit(kind, **more, **({"n_starts": 1} if options else {}))
        numbers += [results.params, results.cov]
    parts = results.factors(1)
    numbers += [
        results.resids,
        parts.factors,
        parts.loadings,
        results.cd_test().stat,
        results.df_resid,
    ]
    if name == "PanelIFE":
        numbers += [results.loadings_test(reps=9).stat, model.fit().tidy()["df"]]
    return np.concatenate([np.ravel(part) for part in numbers])


@pytest.mark.filterwarnings("ignore::pife.exceptions.PifeWarning")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("missing_share", [0, 0.1])
def test_nothing_depends_on_entity_specific_slopes_or_on_the_layout(
    name, missing_share, monkeypatch
):
    data = with_observed_factors(make_panel(30, 16, missing_share=missing_share))
    expected = everything(name, data)
    own = np.random.default_rng(0).normal(size=(3, 30))[:, data.index.get_level_values("firm")]
    if name != "CCE" or not missing_share:
        # In an unbalanced panel, CCE's averages are over other entities in each period.
        moved = data.assign(y=data.y + 10 * (own[0] + own[1] * data.t + own[2] * data.oil))
        assert_allclose(everything(name, moved), expected, rtol=1e-5, atol=1e-7)
    monkeypatch.setattr(choose, "_LEAST_FILLED", 2)
    assert_allclose(everything(name, data), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.usefixtures("layout")
def test_predictions_follow_an_entitys_trend_into_its_missing_cells(name):
    full, rng = with_observed_factors(make_panel(30, 14)), np.random.default_rng(1)
    own = rng.normal(size=(3, 30))[:, full.index.get_level_values("firm")]
    full["y"] = 2 * full.x1 + own[0] + own[1] * full.t + own[2] * full.oil + 1e-7 * full.y
    results = estimate(name, "x1 + " + " + ".join(TRENDS), full[rng.uniform(size=len(full)) > 0.1])
    assert_allclose(results.predict(full.drop(columns="oil")), full.y, atol=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_an_entity_with_too_few_rows_is_named(name):
    flat = flat_panel(30, 12)
    flat = flat[(flat.firm != 7) | (flat.year < 2003)]
    with pytest.warns(LeverageWarning, match="Too few rows for entity 7:"):
        results = estimate(name, "x1 + EntityTrends + factors(~ I(year**2))", flat)
    assert "1 entity is fitted exactly" in str(results)
    with pytest.warns(MissingValueWarning, match="No prediction for 10 rows"):
        results.predict(flat_panel(30, 12))


def test_the_trend_is_in_calendar_time():
    flat = flat_panel(30, 8)
    years = np.array([1990, 1993, 1995, 2000, 2002, 2007, 2009, 2020])[flat.year - 2001]
    uneven = flat.assign(year=years, count=flat.year)
    for labels in (years, [f"FY{year}" for year in years], pd.to_datetime(years.astype(str))):
        found = estimate("PCIFE", "x1 + EntityTrends", uneven.assign(year=labels))
        assert_same(found, estimate("PCIFE", "x1 + factors(~ year)", uneven))
    counted = estimate("PCIFE", "x1 + EntityTrends", uneven, consecutive=True)
    assert_same(counted, estimate("PCIFE", "x1 + factors(~ count)", uneven))
    with pytest.raises(DataError, match="EntityTrends needs the order"):
        build(
            "PCIFE",
            "x1 + EntityTrends",
            flat.assign(year=np.array(list("hgfedcba"))[flat.year - 2001]),
        )


@ignore_leverage
def test_a_quadratic_over_short_spells_in_a_long_calendar():
    flat = flat_panel(200, 6)
    long = flat.assign(year=flat.year + 6 * (flat.firm // 2) * 7)
    found, expected = (
        PCIFE.from_formula(
            "y ~ x1 + EntityTrends + factors(~ I(year**2))", data, **FLAT, n_factors=0
        ).fit()
        for data in (long, flat)
    )
    assert_same(found, expected, rtol=1e-7)


def test_where_an_observed_factor_comes_from():
    flat = with_observed_factors(make_panel(30, 10)).reset_index()
    expected = estimate("CCE", "x1 + factors(~ oil)", flat)
    price = flat.groupby("year").oil.first()[::-1]  # noqa: F841
    assert_same(
        CCE.from_formula("y ~ x1 + factors(~ price)", flat, **FLAT).fit("clustered"), expected
    )
    assert_same(
        estimate("CCE", "x1 + factors(~ oil)", flat.assign(oil=flat.oil.where(flat.firm == 3))),
        expected,
    )
    assert_same(
        *(
            estimate("CCE", f"x1 + {t}", flat)
            for t in ("factors(~ oil) + factors(~ t)", "factors(~ oil + t)")
        )
    )
    with pytest.warns(MissingValueWarning, match=r"lag\(oil\): 30"):
        assert estimate("CCE", "x1 + factors(~ lag(oil))", flat).n_periods == 9


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        ("x1 + factors(~ oil + x2)", DataError, "'x2' varies within period 2001"),
        ("x1 + factors(~ kind)", DataError, "'kind' varies within period 2001"),
        ("x1 + factors(~ I(0 * oil))", DataError, "same in all periods"),
        ("x1 + factors(~ np.log(late))", DataError, "infinite.*period 2001"),
        ("x1 + factors()", FormulaError, "one or more series"),
        ("x1:factors(~ oil)", FormulaError, "inside an interaction"),
        ("x1 + kind:EntityTrends", FormulaError, "inside an interaction"),
        ("x1 + v:year + EntityTrends", IdentificationError, "'v:year' is absorbed.*trends"),
        ("x1 + v:oil + factors(~ oil)", IdentificationError, r"'v:oil' is absorbed.*factors\(~"),
    ],
)
def test_refusals(name, terms, error, message):
    with pytest.raises(error, match=message):
        build(name, terms, with_observed_factors(make_panel(20, 12)))


@pytest.mark.parametrize("name", ["PanelIFE", "PCIFE", "CCE"])
@pytest.mark.parametrize(
    ("terms", "needed"),
    [
        ("factors(~ celsius + fahrenheit)", "factors(~ celsius)"),
        ("factors(~ celsius + other + total)", "factors(~ celsius + other)"),
        ("EntityTrends + factors(~ decimal)", "EntityTrends"),
        ("EntityTrends + factors(~ year)", "EntityTrends"),
        ("factors(~ oil + I(oil + 1e9))", "factors(~ oil)"),
    ],
)
def test_an_observed_factor_that_adds_only_rounding_is_left_out(name, terms, needed):
    flat = flat_panel(30, 14)
    flat["oil"] = np.sin(flat.year)
    celsius, other = flat.oil.astype("float32"), np.cos(3 * flat.year).astype("float32")
    flat = flat.assign(celsius=celsius, fahrenheit=1.8 * celsius + 32, other=other)
    flat = flat.assign(total=celsius + other, decimal=(flat.year / 12 + 1800).astype("float32"))
    with pytest.warns(AbsorbedWarning, match="adds nothing but rounding"):
        found = estimate(name, f"x1 + {terms}", flat)
    assert_same(found, estimate(name, f"x1 + {needed}", flat))


@pytest.mark.parametrize("kind", ["float32", "int64"])
def test_powers_of_the_calendar_year_are_kept(kind):
    flat = flat_panel(30, 14).assign(t=lambda d: d.year - 2007, u=lambda d: d.year.astype(kind))
    found, expected = (
        estimate("PCIFE", f"x1 + factors(~ {t} + I({t}**2) + I({t}**3) + I({t}**4))", flat)
        for t in "ut"
    )
    assert_same(found, expected, rtol=1e-4)


@pytest.mark.parametrize("name", ["PanelIFE", "PCIFE", "CCE"])
def test_more_observed_factors_than_periods(name):
    with pytest.raises(IdentificationError, match="With 3 periods, each entity's effect and its"):
        build(name, "x1 + EntityTrends + factors(~ np.sin(year))", flat_panel(30, 3))


@ignore_leverage
@pytest.mark.parametrize(
    ("terms", "n_rows"),
    [("EntityTrends", 1), ("EntityTrends", 2), ("factors(~ I(year > 2006))", 4)],
)
def test_an_entity_without_measured_slopes_leaves_new_entities_their_predictions(terms, n_rows):
    flat = flat_panel(32, 12)
    new, rest = flat[flat.firm >= 30], flat[flat.firm < 30]
    formula = f"y ~ x1 + {terms} + loadings(~ linear(z1))"
    short = rest[(rest.firm != 3) | (rest.year < rest.year.min() + n_rows)]
    found, expected = (
        PanelIFE.from_formula(formula, data, **FLAT).fit().predict(new)
        for data in (short, rest[rest.firm != 3])
    )
    assert found.notna().all()
    if terms == "EntityTrends":
        assert_allclose(found, expected)


def test_trends_written_as_dummies_and_loadings_in_cce_are_refused():
    flat = flat_panel()
    with pytest.raises(IdentificationError, match="write EntityTrends"):
        build("PCIFE", "x1 + C(firm):year", flat)
    with pytest.raises(FormulaError, match="Only PanelIFE and PCIFE"):
        build("CCE", "x1 + loadings(~ z1)", flat)


def test_a_users_own_names_keep_their_meaning():
    def factors(x):
        return 2.0 * x

    flat = flat_panel().assign(flag=lambda d: d.w > 1, EntityTrends=lambda d: d.x2)
    found = CCE.from_formula("y ~ factors(~flag) + EntityTrends", flat, **FLAT).fit()
    assert_same(found, build("CCE", "I(2 * ~flag) + x2", flat).fit())
    assert_same(
        *(
            estimate("CCE", f"{name} + factors(~ year)", flat.assign(factors=flat.x1))
            for name in ("factors", "x1")
        )
    )


@pytest.mark.parametrize("name", MODELS)
def test_the_summary_and_the_table_name_the_absorbed_effects(name):
    results = estimate(
        name, "x1 + EntityTrends + factors(~ oil)", with_observed_factors(make_panel(20, 12))
    )
    assert "Observed factors: oil" in str(results)
    assert "Entity trends" in results.summary.as_csv()
    assert "Observed factors,Oil" in compare([results], labels={"oil": "Oil"}).as_csv()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore::pife.exceptions.PifeWarning")
def test_cost_follows_the_rows(name):
    flat = flat_panel(6000, 6)
    flat["year"] += np.random.default_rng(0).integers(1500, size=6000).repeat(6)
    tracemalloc.start()
    try:
        results = estimate(name, "x1 + EntityTrends", flat)
        results.tidy(), results.predict(flat)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # One variable on the grid would take 72 MB.
    assert peak < 30e6


@ignore_leverage
@pytest.mark.parametrize("term", ["EntityEffects", "EntityTrends"])
@pytest.mark.parametrize("pattern", ["cohorts", "entry"])
def test_iterating_where_the_missing_cells_follow_a_characteristic(term, pattern, monkeypatch):
    flat = make_panel(2000, 30).reset_index()
    since = flat.year - 2001 - 14 * (flat.z1 + 1)
    flat = flat[since.abs() < 8 if pattern == "cohorts" else since > 0]
    formula, found = f"y ~ x1 + x2 + {term} + loadings(~ z1 + z2 + kind)", []
    for solver in (
        solvers.BandedSolver,
        lambda equations: conjugate_gradients.ConjugateGradientSolver(equations, 400, 5),
    ):
        monkeypatch.setattr("pife._absorb.absorber.choose_solver", solver)
        found.append(PanelIFE.from_formula(formula, flat, **FLAT, n_basis=12).fit("unadjusted"))
    assert_same(*found, rtol=1e-8)


def test_a_solver_that_stalls_gives_way_to_factoring(monkeypatch):
    data, formula = make_panel(missing_share=0.2), f"y ~ x1 + x2 + EntityEffects + {LOADINGS}"
    expected = fit(data, formula)

    def stall(*_):
        raise IdentificationError

    monkeypatch.setattr(solvers, "_CHEAP", 0)
    monkeypatch.setattr(conjugate_gradients.ConjugateGradientSolver, "solve", stall)
    assert_same(fit(data, formula), expected)


@ignore_leverage
def test_a_regressor_that_the_effects_absorb_does_not_stall_the_iteration(monkeypatch):
    monkeypatch.setattr("pife._absorb.absorber.choose_solver", SOLVERS["iterated"]["choose_solver"])
    with pytest.raises(IdentificationError, match="'v' is absorbed"):
        fit(make_panel(missing_share=0.2), f"y ~ x1 + v + EntityEffects + {LOADINGS}")


@ignore_leverage
@pytest.mark.parametrize("n_entities", [600, 601])
def test_few_entities_in_short_spells(n_entities):
    flat = make_panel(n_entities, 3).reset_index()
    flat["year"] += np.random.default_rng(0).integers(28, size=n_entities).repeat(3)
    data = flat.set_index(["firm", "year"])
    results, oracle = fit(data, entity_effects=True), DummyRegression(data, entity_effects=True)
    assert results.df_resid == oracle.df_resid
    assert_allclose(results.params, oracle.params, rtol=1e-8)


@ignore_leverage
def test_rows_scattered_over_many_dates_cost_what_the_rows_do(monkeypatch):
    flat = make_panel(12_000, 4).reset_index()
    flat["year"] = np.random.default_rng(0).integers(1500, size=len(flat))
    # The grid alone would take 0.14 GB for each column.
    monkeypatch.setenv("PIFE_MEMORY_LIMIT_GB", "0.1")
    results = fit(flat.drop_duplicates(["firm", "year"]), **FLAT, entity_effects=True)
    resids = results.resids
    for level in range(2):
        assert resids.groupby(level=level).sum().abs().max() < 1e-8


@ignore_leverage
@pytest.mark.parametrize("terms", [["EntityEffects"], ["EntityTrends"]])
def test_a_rotating_panel(terms):
    data = with_observed_factors(make_panel(320, 5))
    first = np.random.default_rng(0).integers(35, size=320).repeat(5)
    flat = data.reset_index().assign(year=lambda d: d.year + first)
    data = with_observed_factors(flat.set_index(["firm", "year"]))
    oracle = DummyRegression(data, observed_factors=observed_factors_of(data, terms))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solvers, "_MOST_TO_INVERT", 100)
        results = fit(data, f"y ~ x1 + x2 + {terms[0]} + {LOADINGS}")
    assert isinstance(results._fit.absorber.solver, solvers.BandedSolver)
    assert results.df_resid == oracle.df_resid
    assert_allclose(results.params, oracle.params, rtol=1e-7)


@pytest.mark.parametrize("model", [PCIFE, PanelIFE])
@pytest.mark.parametrize(
    ("trends", "terms"),
    [
        ("none", "EntityEffects"),
        ("linear", "EntityTrends"),
        ("quadratic", "EntityTrends + factors(~ I(year**2))"),
    ],
)
def test_wolfers(model, trends, terms):
    data = pd.read_csv(require_data(SHARED_DATA / "studies" / "divorce_wolfers.csv")).dropna(
        subset="div_rate"
    )
    rest, options = (
        ("TimeEffects", {"n_factors": 0}) if model is PCIFE else ("loadings(~ lat)", {"n_basis": 1})
    )
    formula = f"div_rate ~ C(bin) + {terms} + {rest}"
    results = model.from_formula(
        formula, data, entity="st", time="year", weights="stpop", **options
    ).fit("unadjusted")
    printed = pd.read_csv(Path(__file__).parent / "reference" / "wolfers.csv", dtype=str).query(
        "trends == @trends"
    )
    for found, column in [(results.params, "coefficient"), (results.std_errors, "std_error")]:
        for value, text in zip(found, printed[column], strict=True):
            assert round(value, len(text.partition(".")[2])) == float(text)
    results.model.fit()


@ignore_leverage
@pytest.mark.parametrize("unbalanced", [0, 1])
@pytest.mark.parametrize(("method", "stat"), [("mean-group", "mg"), ("pooled", "pooled")])
def test_cce_with_trends_on_munnell(unbalanced, method, stat):
    data, (i, t) = munnell(), np.divmod(np.arange(816), 17)
    if unbalanced:
        data = data[((5 * i + 3 * t) % 29 > 0) & ((i % 6 > 0) | (t > 1))]
    results = CCE.from_formula(MUNNELL + " + EntityTrends", data, method=method).fit()
    expected = reference("cce_trends_munnell").query("gaps == @unbalanced").set_index("stat").value
    assert_allclose(results.params, expected[stat], atol=1e-6, rtol=0)
    assert_allclose(results.std_errors, expected[f"{stat}_se"], atol=1e-6, rtol=0)


def haar(u, size):
    """The first Haar functions, written out."""
    columns = [np.ones(len(u))]
    for j in range(1, size):
        level = int(np.log2(j))
        v = u * 2**level - (j - 2**level)
        columns.append(((v >= 0) & (v < 0.5)) * 1.0 - ((v >= 0.5) & (v < 1)))
    return np.column_stack(columns)


@pytest.mark.parametrize("size", [1, 2, 3, 6, 8, 11])
@pytest.mark.parametrize("ties", [False, True])
def test_wavelets_are_haar_functions_of_the_rank(size, ties):
    data = make_panel(101, 5, missing_share=0.05)
    data["z1"] = data.z1.round(1) if ties else data.z1
    ranks = (data[["z1", "z2"]].groupby("firm").first().rank() - 0.5) / 101
    columns = np.hstack([haar(ranks[name].to_numpy(), size) for name in ranks])
    oracle = DummyRegression(data, columns[data.index.get_level_values("firm")])
    results = fit(data, basis="wavelet", n_basis=size)
    assert_allclose(results.params, oracle.params)
    assert (results.df_resid, results.basis_rank) == (oracle.df_resid, orth(columns).shape[1])
    assert_same(fit(data.assign(z2=np.exp(5 * data.z2)), basis="wavelet", n_basis=size), results)
    new = data.rename(lambda firm: firm + 1000, level="firm")
    assert_allclose(results.predict(new), results.fitted_values)


def test_wavelets_elsewhere():
    flat = flat_panel(6000, 3)
    formula = f"y ~ x1 + {LOADINGS}"
    results = PanelIFE.from_formula(formula, flat, **FLAT, basis="wavelet").fit()
    frame = dd.from_pandas(flat, npartitions=3)
    assert_same(
        PanelIFE.from_formula(formula, frame, **FLAT, basis="wavelet").fit(), results, rtol=1e-8
    )
    assert "Haar wavelet" in str(results)
    model = results.model
    assert list(model.sensitivity(n_basis=[4]).index.unique("basis")) == [
        "bspline",
        "polynomial",
        "fourier",
    ]
    assert_allclose(
        model.sensitivity(basis="wavelet", n_basis=results.n_basis).estimate, results.params
    )
