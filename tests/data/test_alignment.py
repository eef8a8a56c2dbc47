"""Values given beside the data are matched to them for certain, or refused."""

import dask.dataframe as dd
import pandas as pd
import polars as pl
import pytest

from pife import CCE, PCIFE, PanelIFE
from pife.exceptions import DataError, PifeError, SpecificationWarning
from tests.helpers.panels import FLAT, MODELS, assert_same, build, estimate, flat_panel

FLAT_DATA = flat_panel()
INDEXED = FLAT_DATA.set_index(["firm", "year"])
FIRMS = FLAT_DATA.groupby("firm").first()
SHUFFLED = FLAT_DATA.sample(frac=1, random_state=0)
Z = " + loadings(~ linear(z1))"
# Each would match some or all of the firms 1 to 30, and mean something else.
NOT_BY_ENTITY = {
    "every row": lambda name: FLAT_DATA[name],
    "rows from one": lambda name: FLAT_DATA[name].set_axis(FLAT_DATA.index + 1),
    "some rows": lambda name: FLAT_DATA[name][FLAT_DATA.year > 2001],
    "first rows": lambda name: FLAT_DATA.drop_duplicates("firm")[name],
    "a table's rows": lambda name: FIRMS.reset_index()[name],
    "a named row number": lambda name: FLAT_DATA[name].rename_axis("index"),
    "by group": lambda name: FLAT_DATA.groupby("group")[name].first(),
    "by group and year": lambda name: FLAT_DATA.groupby(["group", "year"])[name].first(),
}


@pytest.mark.slow_except(kind=["every row", "a table's rows", "by group"])
@pytest.mark.parametrize("kind", NOT_BY_ENTITY)
@pytest.mark.parametrize("data", [INDEXED, INDEXED.iloc[::-1]])
def test_other_numbers_are_not_taken_for_entities(kind, data):
    given = NOT_BY_ENTITY[kind]
    outside, table = given("z2"), given("z2").to_frame("z")  # noqa: F841
    for call in [
        lambda: build("PanelIFE", "x1", data, weights=given("v")),
        lambda: build("PCIFE", "x1", data, weights=given("v")),
        *(
            lambda n=n: build(n, "x1", data).fit("clustered", clusters=given("kind"))
            for n in MODELS
        ),
        lambda: PanelIFE(data.y, data[["x1"]], given("z1")),
        lambda: PanelIFE.from_formula("y ~ x1 + loadings(~ z)", data, characteristics=table),
    ]:
        with pytest.raises(DataError):
            call()
    for formula in [
        "x1:outside" + Z,
        "I(x1 * table.z)" + Z,
        "x1 + loadings(~ outside)",
        "x1 + loadings(~ np.abs(table['z']))",
    ]:
        with pytest.raises(PifeError):
            PanelIFE.from_formula("y ~ " + formula, data)


@pytest.mark.parametrize(
    "weights",
    [
        FIRMS.v,
        FIRMS.v[::-1].rename_axis(None),
        FIRMS.v.rename_axis("FIRM"),
        FIRMS.v.rename_axis("company"),
        pd.concat([FIRMS.v, pd.Series({99: 1.0})]).rename_axis("firm"),
        INDEXED.v.swaplevel().sort_index(),
        INDEXED.v[::-1].rename_axis(["entity", "time"]),
        FLAT_DATA.v.to_numpy(),
        pl.from_pandas(FLAT_DATA).select("v"),
        pl.from_pandas(FLAT_DATA)["v"],
    ],
)
def test_certain_matches_give_the_columns_numbers(weights):
    assert_same(
        estimate("PanelIFE", "x1", INDEXED, weights=weights),
        estimate("PanelIFE", "x1", INDEXED, weights="v"),
    )


def test_row_numbers_are_not_taken_for_periods():
    data = INDEXED.rename(lambda year: year - 2000, level="year")
    with pytest.raises(DataError, match="row numbers"):
        build("PanelIFE", "x1", data, weights=FLAT_DATA.set_index(["firm", FLAT_DATA.index]).w)


def test_beside_a_flat_frame():
    expected = estimate("PanelIFE", "x1", FLAT_DATA, weights="w")
    for weights in (FLAT_DATA.w, INDEXED.w, pl.from_pandas(SHUFFLED).select("w")):
        assert_same(estimate("PanelIFE", "x1", SHUFFLED, weights=weights), expected)
    head = FLAT_DATA.head(200)
    assert_same(*(estimate("PanelIFE", "x1", head, weights=w) for w in (FLAT_DATA.w, "w")))
    renumbered = FLAT_DATA[FLAT_DATA.year > 2003].reset_index(drop=True)
    for data, weights in [
        (renumbered, FLAT_DATA.w),
        (SHUFFLED.reset_index(drop=True), FLAT_DATA.w),
        (pl.from_pandas(SHUFFLED), SHUFFLED.w),
        (FLAT_DATA, FIRMS.v.to_dict()),
    ]:
        with pytest.raises(DataError, match="weights"):
            build("PanelIFE", "x1", data, weights=weights)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("name", ["PanelIFE", "Dask"])
def test_a_key_under_another_name_is_pointed_out(first, name):
    data = FLAT_DATA.assign(firm=FLAT_DATA.firm - 1 + first)
    table = data.groupby("firm").z1.first()[::-1].rename_axis("ID").reset_index()
    with pytest.raises(DataError, match=r"rename\(columns=\{'ID': 'firm'\}\)"):
        build(name, "x1", data.drop(columns="z1"), characteristics=table)
    fixed = build(
        name, "x1", data.drop(columns="z1"), characteristics=table.rename(columns={"ID": "firm"})
    )
    assert_same(fixed.fit(), build(name, "x1", data).fit())


def test_entities_that_are_numbered_like_rows(data):
    z = pd.DataFrame({"z1": data.z1.groupby("firm").first().to_numpy()})
    with pytest.warns(SpecificationWarning, match="rename_axis"):
        results = PanelIFE(data.y, data[["x1"]], z).fit()
    assert_same(results, PanelIFE(data.y, data[["x1"]], z.rename_axis("firm")).fit())
    with pytest.raises(DataError, match="row numbers"):
        PanelIFE(data.y[::-1], data[["x1"]][::-1], z)


def test_an_array_by_entity_needs_sorted_entities():
    z = FIRMS.z1.to_numpy()  # noqa: F841
    formula = "y ~ x1 + loadings(~ linear(z))"
    assert_same(
        PanelIFE.from_formula(formula, INDEXED).fit(), build("PanelIFE", "x1", INDEXED).fit()
    )
    with pytest.raises(DataError, match="not in sorted order"):
        PanelIFE.from_formula(formula, SHUFFLED, **FLAT)


@pytest.mark.parametrize(
    "term",
    [
        "I(x1 * by_firm)",
        "I(x1 * firm.map(by_firm))",
        "I(x1 * firm.map(by_firm.fillna(0)))",
        "I(x1 * by_firm[firm].to_numpy())",
        "I(x1 * other.v)",
        "I(x1 * v.groupby(firm).mean())",
        "I(x1 * v + 0 * other.w.mean())",
    ],
)
@pytest.mark.filterwarnings("ignore:The default standard error")
def test_a_callers_series_in_a_term(term):
    by_firm, other = FIRMS.v, FLAT_DATA  # noqa: F841
    found = CCE.from_formula(f"y ~ {term}", SHUFFLED, **FLAT).fit()
    assert_same(found, CCE.from_formula("y ~ x1:v", FLAT_DATA, **FLAT).fit())


@pytest.mark.parametrize(
    "term", ["np.digitize({}, [0])", "np.column_stack([{}, w])", "np.interp({}, [-1, 1], [0, 1])"]
)
@pytest.mark.parametrize("name", ["outside", "FLAT_DATA.x2", "outside.to_numpy()"])
def test_numpy_does_not_lose_a_series_labels(term, name):
    outside = FLAT_DATA.x2  # noqa: F841
    found = CCE.from_formula("y ~ " + term.format(name), SHUFFLED, **FLAT).fit()
    assert_same(found, build("CCE", term.format("x2"), FLAT_DATA).fit())
    with pytest.raises(DataError, match="in another order"):
        CCE.from_formula("y ~ outside", SHUFFLED.reset_index(drop=True), **FLAT)


def test_a_series_by_period():
    by_year = FLAT_DATA.groupby("year").w.mean()
    expected = estimate("PanelIFE", "x1", FLAT_DATA, weights=FLAT_DATA.year.map(by_year))
    assert_same(estimate("PanelIFE", "x1", SHUFFLED, weights=by_year[::-1]), expected)


def test_a_result_with_fresh_row_numbers_is_not_read_by_label():
    def doubled(x):
        return pd.Series(2 * x.to_numpy())

    with pytest.raises(PifeError, match="own labels"):
        CCE.from_formula("y ~ doubled(x1)", SHUFFLED, **FLAT)


def test_labels_that_are_spelt_otherwise_do_not_pass_for_absent():
    data = FLAT_DATA.assign(firm=FLAT_DATA.firm.astype(str))
    padded = FIRMS.v.rename(lambda firm: f"{firm:02d}")
    with pytest.raises(DataError, match="'1' is written '01' in weights"):
        build("PanelIFE", "x1", data, weights=padded)
    with pytest.raises(DataError, match="is written 1 in the fit"):
        build("PanelIFE", "x1", FLAT_DATA).fit().predict(data)


def test_clusters_on_dask():
    frame = dd.from_pandas(FLAT_DATA, npartitions=3)
    model = PanelIFE.from_formula("y ~ x1" + Z, frame, **FLAT)
    assert_same(model.fit(clusters=FIRMS.group[::-1]), model.fit(clusters="group"))
    for kind in ("every row", "a table's rows", "first rows"):
        with pytest.raises(DataError, match="row numbers"):
            model.fit(clusters=NOT_BY_ENTITY[kind]("group"))


def test_dependent_and_exog_with_their_levels_in_another_order(data):
    data = data.rename(lambda year: year - 2001, level="year").rename_axis(["a", "b"])
    found = PCIFE(data.y, data[["x1"]].swaplevel(), n_factors=1).fit()
    assert_same(found, PCIFE(data.y, data[["x1"]], n_factors=1).fit())
