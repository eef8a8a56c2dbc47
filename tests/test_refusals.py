"""Each fault in the data is refused, or warned of, by name."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from pife import PanelIFE
from pife.exceptions import (
    AbsorbedWarning,
    DataError,
    FormulaError,
    IdentificationError,
    LeverageWarning,
    OptionError,
    PifeError,
    SpecificationWarning,
)
from tests.panels import FORMULA, assert_same, fit, make_panel


def with_value(data, name, value, row=7):
    column = data[name].astype(object if isinstance(value, str) else float)
    column.iloc[row] = value
    return data.assign(**{name: column})


def with_label(data, name, value):
    flat = data.reset_index().astype({name: object})
    flat.loc[7, name] = value
    return flat.set_index(["firm", "year"])


FAULTS = {
    "no index": (lambda d: d.reset_index(), r"data.set_index\(\['country', 'year'\]\)"),
    "one level": (lambda d: d.reset_index("year"), "set_index"),
    "an array": (lambda d: d.to_numpy(), "Pass a pandas"),
    "duplicates": (lambda d: pd.concat([d, d.iloc[[7]]]), "Duplicate.*entity 1, period 2002"),
    "no entity": (lambda d: with_label(d, "firm", None), "entity label 'firm' is missing in 1 row"),
    "no period": (lambda d: with_label(d, "year", np.nan), "time label 'year' is missing"),
    "blank entity": (lambda d: with_label(d, "firm", " "), "'firm' is missing"),
    "one label twice": (lambda d: with_label(d, "firm", "1 "), "differ only in spaces or type"),
    "infinite x": (
        lambda d: with_value(d, "x1", np.inf),
        "'x1' has 1 infinite.*entity 1, period 2002",
    ),
    "infinite y": (lambda d: with_value(d, "y", -np.inf), "'y' has 1 infinite"),
    "infinite z": (
        lambda d: with_value(d, "z1", np.inf, slice(6, 12)),
        "'z1' has 1 infinite.*entity 1",
    ),
    "negative weight": (
        lambda d: with_value(d, "w", -1),
        "weights are negative.*entity 1, period 2002",
    ),
    "infinite weight": (lambda d: with_value(d, "w", np.inf), "weights are negative or infinite"),
    "empty": (lambda d: d.iloc[:0], "no rows"),
    "nothing left": (lambda d: d.assign(x2=np.nan), r"No rows are left.*x2: 240"),
    "one entity": (lambda d: d.loc[[0]], "one entity"),
    "two dots": (
        lambda d: with_value(d, "x1", ".."),
        r"'x1' is text that is nearly numbers.*'\.\.'.*na_values",
    ),
    "a word": (lambda d: with_value(d, "x1", "unknown"), "'x1' is text that is nearly.*'unknown'"),
    "decimal commas": (
        lambda d: d.assign(x1=d.x1.astype(str).str.replace(".", ",")),
        "'x1' is text.*decimal=",
    ),
    "few percentages": (
        lambda d: d.assign(x1=np.where(d.x1 > 0, "12%", "5%")),
        r"'x1' is text.*C\(x1\)",
    ),
    "units": (lambda d: d.assign(x1=d.x1.astype(str) + " kg"), "'x1' is text"),
    "as a category": (
        lambda d: with_value(d.astype({"x1": str}), "x1", "..").astype({"x1": "category"}),
        "'x1' is text",
    ),
    "text y": (lambda d: with_value(d, "y", "1,5"), "'y' is text.*'1,5'"),
    "text z": (lambda d: with_value(d, "z1", "..", slice(6, 12)), "'z1' is text"),
    "text weights": (lambda d: with_value(d, "w", ".."), "'weights' must hold numbers"),
    "dates": (lambda d: d.assign(x1=pd.date_range("2001", periods=len(d))), "'x1' holds datetime"),
    "varying z": (
        lambda d: with_value(d, "z1", 0.5),
        r"'z1' varies within entity 1.*entity_mean\(z1\).*initial\(z1\)",
    ),
    "constant z": (lambda d: d.assign(z2=3.0), "'z2' is the same for all"),
    "swapped": (lambda d: d.swaplevel(), r"looks like \(time, entity\).*swaplevel"),
    "swapped, unnamed": (lambda d: d.swaplevel().rename_axis([None, None]), "swaplevel"),
    "swapped, other names": (
        lambda d: d.swaplevel().rename(lambda t: t - 2000, level=0).rename_axis(["a", "b"]),
        "swaplevel",
    ),
    "a name twice": (lambda d: pd.concat([d, d.x1], axis=1), "2 columns are named 'x1'"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_in_the_data(data, fault):
    spoil, message = FAULTS[fault]
    with pytest.raises(DataError, match=message):
        fit(spoil(data), weights="w")


def test_every_error_is_a_value_error():
    assert issubclass(PifeError, ValueError)
    assert issubclass(DataError, PifeError)


def test_nearly_numbers_inside_a_function_and_in_frames(data):
    spoiled = with_value(data, "w", "..")
    for term in ("np.log(w)", "center(w)", "lag(w)", "I(w * 2)", "x1:w"):
        with pytest.raises(DataError, match=r"w.*'\.\.'"):
            fit(spoiled, f"y ~ {term} + loadings(~ z1)")
    with pytest.raises(DataError, match="'w' is text"):
        PanelIFE(spoiled.y, spoiled[["w"]], spoiled.z1)


def test_declared_categories_may_look_like_numbers(data):
    data["rate"] = np.where(data.x2 > 0, "12%", "5%")
    assert list(fit(data, "y ~ C(rate) + loadings(~ z1)").params.index) == ["C(rate)[T.5%]"]


def test_faults_in_flat_frames_and_clusters(data):
    with pytest.raises(DataError, match="both entity= and time="):
        fit(data.reset_index(), entity="firm")
    with pytest.raises(DataError, match="Did you mean 'year'"):
        fit(data.reset_index(), entity="firm", time="Year")
    with pytest.raises(DataError, match="5 values for 240 rows"):
        fit(data, weights=np.ones(5))
    with pytest.raises(DataError, match="clusters vary within entity"):
        fit(data).model.fit(clusters="year")
    with pytest.raises(IdentificationError, match="one group"):
        fit(data).model.fit(clusters=np.ones(240))


@pytest.mark.parametrize(
    ("column", "effects", "message"),
    [
        (lambda _: 1.0, False, "'extra' is absorbed by the basis"),
        (lambda _: 0.0, False, "'extra' is absorbed"),
        (
            lambda d: d.index.get_level_values("year") * 1e9,
            False,
            "absorbed by the basis.*period effects",
        ),
        (lambda d: d.z1**2 * 1e-12, False, "'extra' is absorbed"),
        (lambda d: d.z1 + 1e6, False, "'extra' is absorbed"),
        (lambda d: d.v, True, "absorbed by the basis .* and the entity effects"),
        (lambda d: d.v + d.index.get_level_values("year"), True, "'extra' is absorbed"),
        (lambda d: 1e9 * (d.x1 - 3 * d.x2) + 5, False, "'extra' is collinear with 'x1', 'x2'"),
        (lambda d: d.x2 + d.z1, True, "'extra' is collinear with 'x2' and"),
    ],
)
@pytest.mark.parametrize("missing_share", [0, 0.15])
def test_absorbed_and_collinear_regressors(column, effects, message, missing_share):
    data = make_panel(missing_share=missing_share).assign(extra=column)
    formula, options = FORMULA + " + extra + w", {"entity_effects": effects}
    with pytest.raises(IdentificationError, match=message + ".*drop_absorbed=True"):
        fit(data, formula, **options)
    with pytest.warns(AbsorbedWarning, match=message):
        results = fit(data, formula, drop_absorbed=True, **options)
    assert_same(results, fit(data, FORMULA + " + w", **options))
    assert results.predict(data).sub(results.fitted_values).abs().max() < 1e-9


def test_nothing_left_to_estimate(data):
    with pytest.raises(IdentificationError, match="No regressor is left"):
        fit(data, "y ~ z1 + loadings(~ z1)", drop_absorbed=True)
    with pytest.raises(IdentificationError, match="dependent variable is absorbed"):
        fit(data, "z1 ~ x1 + loadings(~ z1)")


@pytest.mark.parametrize(
    ("term", "size"), [("z1", 40), ("z1 + z2", 30), ("z1", 10**9), ("C(firm)", 4)]
)
def test_a_basis_that_leaves_no_degrees_of_freedom(data, term, size):
    with pytest.raises(IdentificationError, match=r"No degrees of freedom.*Lower n_basis"):
        fit(data, f"y ~ x1 + loadings(~ {term})", n_basis=size)


def test_a_thin_period_is_named_and_changes_nothing(data):
    thin = data.drop([(firm, 2003) for firm in range(5, 40)])
    with pytest.warns(LeverageWarning, match="rank 7 in period 2003"):
        results = fit(thin)
    pd.testing.assert_frame_equal(results.tidy(), fit(data.drop(2003, level="year")).tidy())


def test_an_entity_with_leverage_near_one_is_named(data):
    data.loc[11, "kind"] = "alone"
    with pytest.warns(LeverageWarning, match="basis is near one for entity 11:"):
        results = fit(data, "y ~ x1 + x2 + loadings(~ kind)")
    pd.testing.assert_frame_equal(
        results.tidy(), fit(data.drop(11), "y ~ x1 + x2 + loadings(~ kind)").tidy()
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (
            "y ~ x1 + C(firm) + loadings(~ z1)",
            r"limit is 8 GB.*'C\(firm\)' alone makes 30,000 columns",
        ),
        ("y ~ x1 + loadings(~ C(firm))", r"30,000 columns for 'C\(firm\)'.*limit is 8 GB"),
    ],
)
def test_a_design_too_large_is_refused_before_it_is_made(formula, message):
    data = make_panel(30_000, 2)
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match=message):
            fit(data, formula)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6


def test_the_memory_limit_can_be_set(data, monkeypatch):
    monkeypatch.setenv("PIFE_MEMORY_LIMIT_GB", "1e-6")
    with pytest.raises(DataError, match="PIFE_MEMORY_LIMIT_GB"):
        fit(data)


@pytest.mark.parametrize(
    ("term", "hint"),
    [
        ("x2.shift(1)", r"Use lag\(x\)"),
        ("np.log(w).diff()", r"Use lag\(x\)"),
        ("x2 | firm", "EntityEffects"),
        ("i.year", r"C\(x\)"),
        ("L.x2", r"lag\(x\)"),
        ("[x2 ~ w]", "no instrumental"),
        ("mean(x2)", r"entity_mean\(\)"),
    ],
)
def test_other_packages_terms_get_pifes_name(data, term, hint):
    with pytest.raises(FormulaError, match=hint):
        fit(data, f"y ~ x1 + {term} + loadings(~ z1)")


def test_names_and_groupby_are_not_mistaken_for_such_terms(data):
    data["a.shift(b | c)"] = data.x2
    terms = ["Q('a.shift(b | c)')", "x2.groupby('firm').cumsum()"]
    assert len(fit(data, f"y ~ {' + '.join(terms)} + loadings(~ z1)").params) == 2


def test_other_packages_options_get_pifes_name(data):
    results = fit(data)
    with pytest.raises(OptionError, match="by entity is the default"):
        results.model.fit(cluster_entity=True)
    with pytest.raises(OptionError, match="kernel covariance is"):
        results.model.fit("kernel")
    with pytest.raises(AttributeError, match="f_test"):
        _ = results.f_statistic
    with pytest.warns(SpecificationWarning, match="6 are too few"):
        results.model.fit("driscoll-kraay")
