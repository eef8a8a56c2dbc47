"""A category's base level is the one that the formula names."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from pife.exceptions import AbsorbedWarning, FormulaError
from tests.helpers.marks import EVERYWHERE, drops_rows
from tests.helpers.panels import MODELS, build, estimate, flat_panel

pytestmark = drops_rows


@pytest.fixture
def flat():
    flat = flat_panel(40, 14)
    return flat.assign(rel=np.random.default_rng(0).integers(-2, 2, len(flat)))


def by_hand(name, flat, levels):
    dummies = {f"d{j}": flat.rel == level for j, level in enumerate(levels)}
    return estimate(name, " + ".join(dummies), flat.assign(**dummies)).params.to_numpy()


@pytest.mark.slow_except(name=MODELS)
@pytest.mark.slow_except(spell=str)
@EVERYWHERE
@pytest.mark.parametrize(
    ("spell", "base"),
    [
        (str, "-1"),
        (float, "-1"),
        (lambda k: str(float(k)), "-1"),
        (lambda k: f"{k:+03d}", "-1"),
        (lambda k: str(k).replace("-", "\u2212"), "-1"),
        (int, "'-1'"),
        (int, "reference=-1.0"),
    ],
)
def test_a_base_is_found_however_it_is_spelt(flat, name, spell, base):
    found = estimate(name, f"C(rel, Treatment({base}))", flat.assign(rel=flat.rel.map(spell)))
    assert_allclose(np.sort(found.params), np.sort(by_hand(name, flat, [-2, 0, 1])))


@EVERYWHERE
@pytest.mark.parametrize("contrast", ["Treatment(-1)", "Sum(-1)", "levels=[-1, -2, 0, 1]"])
def test_a_base_without_rows_is_refused(flat, name, contrast):
    for data in (flat.assign(y=flat.y.mask(flat.rel == -1)), flat[flat.rel != -1]):
        with pytest.raises(FormulaError, match="base level -1"):
            build(name, f"C(rel, {contrast})", data)


def test_a_number_is_a_position_only_where_it_cannot_be_a_level(flat):
    words = flat.assign(rel=flat.rel.map({-2: "a", -1: "b", 0: "c", 1: "d"}))
    for data in (words, *(flat.assign(rel=step * flat.rel + 4000) for step in (1, 900))):
        found = estimate("PanelIFE", "C(rel, Treatment(1))", data).params
        assert_allclose(found, by_hand("PanelIFE", flat, [-2, 0, 1]))
    for data, base in [
        (flat.assign(rel=flat.rel.map("t{:+d}".format)), -1),
        (flat.assign(rel=flat.rel.map({-2: "lead2", -1: "lead1", 0: "lag0", 1: "lag1"})), -1),
        (flat.assign(rel=flat.rel + 3), 0),
        (flat.assign(rel=100 * flat.rel + 300), 0),
        (words.astype({"rel": pd.CategoricalDtype(list("abcd"), ordered=True)}), -1),
        (words.assign(y=words.y.mask(words.rel == "a")), 1),
    ]:
        with pytest.raises(FormulaError, match="base level"):
            build("PanelIFE", f"C(rel, Treatment({base}))", data)


def test_a_contrast_matrix_must_fit_the_levels_that_are_left(flat):
    with pytest.raises(FormulaError, match="4 rows, and the sample has 3"):
        build(
            "PanelIFE", "C(rel, [[0], [1], [2], [4]])", flat.assign(y=flat.y.mask(flat.rel == -1))
        )


@pytest.mark.parametrize("name", ["PanelIFE", "PCIFE"])
@pytest.mark.parametrize(
    "term", ["C(year, Treatment(2003)):ever", "ever:C(year, Treatment('2003'))"]
)
def test_an_interaction_loses_its_base_and_no_other_level(flat, name, term):
    flat["ever"] = flat.firm % 2
    dummies = {f"d{t}": flat.ever * (flat.year == t) for t in range(2001, 2015) if t != 2003}
    expected = estimate(name, " + ".join(dummies), flat.assign(**dummies), entity_effects=True)
    with pytest.warns(AbsorbedWarning, match=r"Dropped 1 regressor: \S+ \S+\[2003\]"):
        found = estimate(name, term, flat, entity_effects=True, drop_absorbed=True)
    assert_allclose(found.params, expected.params)


@pytest.mark.parametrize("name", ["CCE", "Dask"])
def test_the_same_without_entity_effects(flat, name):
    flat["one"] = flat.year - 2000 if name == "Dask" else flat.v
    with pytest.warns(AbsorbedWarning, match=r"Dropped 1 regressor: '[^']*\[-1\]"):
        found = estimate(name, "C(rel, Treatment(-1)):one", flat, drop_absorbed=True)
    dummies = {f"d{j}": flat.one * (flat.rel == k) for j, k in enumerate([-2, 0, 1])}
    assert_allclose(
        found.params, estimate(name, " + ".join(dummies), flat.assign(**dummies)).params
    )


def test_a_second_base_is_pointed_out(flat):
    flat["rel"] = flat.year - 2005 - flat.firm % 3
    with pytest.warns(AbsorbedWarning, match="second base level"):
        build("PCIFE", "C(rel, Treatment(-1))", flat, drop_absorbed=True)


@pytest.mark.parametrize("name", MODELS)
def test_polars_and_arrow_categories_do_not_follow_the_rows(flat, name):
    flat["g"] = flat.rel.map({-2: "west", -1: "east", 0: "south", 1: "north"})
    expected = estimate(name, "g", flat).params
    for rows in (flat.sort_values("g", ascending=False), flat):
        frame = pl.from_pandas(rows).with_columns(pl.col("g").cast(pl.Categorical))
        pd.testing.assert_series_equal(estimate(name, "g", frame).params, expected)
    order = ["west", "east", "south", "north"]
    declared = pl.from_pandas(flat).with_columns(pl.col("g").cast(pl.Enum(order)))
    assert list(estimate(name, "g", declared).params.index) == [f"g[T.{g}]" for g in order[1:]]


def test_an_arrow_dictionary(flat):
    from pife import CCE

    flat["g"] = flat.rel.map({-2: "west", -1: "east", 0: "south", 1: "north"})
    rows = flat.sort_values("g", ascending=False)
    table = pa.table(
        {
            **{n: rows[n].to_numpy() for n in ("firm", "year", "y")},
            "g": pa.array(rows.g.tolist()).dictionary_encode(),
        }
    )
    found = CCE.from_formula("y ~ g", table, entity="firm", time="year").fit().params
    pd.testing.assert_series_equal(found, estimate("CCE", "g", flat).params)


@pytest.mark.parametrize("contrast", ["Treatment(-1)", "Treatment()", "Poly([1, 2, 4, 8])"])
def test_a_contrast_can_go_to_a_worker(flat, contrast):
    results = estimate("Dask", f"C(rel, {contrast})", flat)
    spec = pickle.loads(pickle.dumps(results._sample.spec))
    assert [c.name for c in spec.columns] == list(
        estimate("PanelIFE", f"C(rel, {contrast})", flat).params.index
    )
