"""Published studies, against the figures that their authors printed."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife import PCIFE, PanelIFE
from tests.helpers.marks import ignore_few_clusters
from tests.helpers.references import ROOT, SHARED_DATA, require_data

STUDIES = ROOT / "docs" / "studies"
# Figures that were printed with eight digits or more carry their own programs' rounding: R's lm,
# run for each entity, agrees with pife where plm differs from it by 1.6e-7.
ROUNDING = 2e-7


@pytest.fixture(scope="module")
def table():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(STUDIES)
        import published

        patch.setattr(published, "STUDY_DATA", require_data(SHARED_DATA / "studies"))
        return published.beside_the_published()


def assert_as_printed(found, printed):
    half_a_digit = 0.5 * 10.0 ** -printed.str.split(".").str[1].str.len()
    off = (found - printed.astype(float)).abs() > np.maximum(half_a_digit, ROUNDING)
    assert not off.any(), pd.concat([found, printed], axis=1)[off]


def test_every_coefficient(table):
    assert len(table) == 67
    assert table.pife.notna().all()
    assert_as_printed(table.pife, table.coefficient)


def test_every_standard_error(table):
    found = table.pife_std_error.copy()
    # In an unbalanced panel, plm multiplies by the entities' mean number of rows over the least.
    n_rows = pd.read_csv(SHARED_DATA / "studies" / "rd_spillovers.csv").groupby("id").size()
    found[table.specification.str.contains("plm's error is")] *= n_rows.mean() / n_rows.min()
    # Stata counts a constant beside the entity effects: one degree of freedom fewer.
    y = pd.read_csv(SHARED_DATA / "studies" / "democracy.csv").set_index(["wbcode2", "year"])
    for n_lags in (1, 2, 4, 8):
        complete = y.y.groupby("wbcode2").transform(lambda v, n=n_lags: v.rolling(n + 1).sum())
        rows = y[complete.notna() & y.dem.notna()]
        df = len(rows) - n_lags - len(rows.index.unique("year"))
        found[table.specification.str.contains(f"dem \\+ {n_lags} lags")] *= (df / (df - 1)) ** 0.5
    given = table.std_error.notna()
    assert found[given].notna().all()
    assert_as_printed(found[given], table.std_error[given])


def test_the_manual_shows_these_figures(table):
    stored = pd.read_csv(STUDIES / "results" / "published.csv")
    assert_allclose(
        stored[["pife", "pife_std_error"]], table[["pife", "pife_std_error"]], atol=1e-8
    )


@pytest.mark.parametrize("model", [PCIFE, PanelIFE])
@pytest.mark.parametrize(
    ("trends", "terms"),
    [
        ("none", "EntityEffects"),
        ("linear", "EntityTrends"),
        ("quadratic", "EntityTrends + factors(~ I(year**2))"),
    ],
)
@ignore_few_clusters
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
    printed = pd.read_csv(ROOT / "tests" / "reference" / "wolfers.csv", dtype=str).query(
        "trends == @trends"
    )
    for found, column in [(results.params, "coefficient"), (results.std_errors, "std_error")]:
        for value, text in zip(found, printed[column], strict=True):
            assert round(value, len(text.partition(".")[2])) == float(text)
    results.model.fit()
