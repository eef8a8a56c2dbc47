"""Tables of several fits: pife's own, statsmodels' and maketables'."""

import csv
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from linearmodels import PanelOLS, RandomEffects
from maketables import ETable
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

from pife import CCE, PCIFE, PanelIFE, compare, hausman
from pife._pcife import balanced
from pife.exceptions import ConvergenceWarning, OptionError, PifeWarning
from tests.helpers.panels import fit, make_panel
from tests.helpers.tables import AWKWARD, assert_compiles, awkward_results, html_text


@pytest.fixture(scope="module")
def fits():
    data = make_panel(40, 12)
    return {
        "P-IFE": fit(data).model.fit("bootstrap", seed=0, interval="percentile"),
        "PC-IFE": PCIFE.from_formula("y ~ x2 + x1 + w", data, n_factors=2).fit(),
        "CCE": CCE.from_formula("y ~ x1", data).fit(),
        "FE": PanelOLS.from_formula("y ~ x1 + x2 + EntityEffects", data).fit(),
        "RE": RandomEffects.from_formula("y ~ 1 + x1", data).fit(),
    }


def cells(table):
    return list(csv.reader(io.StringIO(table.as_csv())))[1:]


def test_numbers_are_each_fits_own(fits):
    frame = compare(fits, level=0.9).to_frame()
    for name, results in fits.items():
        own = frame.loc[name].loc[results.params.index]
        assert_allclose(own[["estimate", "std_error"]].T, [results.params, results.std_errors])
        assert_allclose(own[["lower", "upper"]], results.conf_int(level=0.9))
        assert_allclose(own.p_value, results.pvalues)


@pytest.mark.parametrize("precision", ["std_errors", "tstats", "pvalues", "intervals"])
def test_cells(fits, precision):
    rows = cells(compare(fits, precision=precision, digits=3, stars=False))
    assert rows[0] == ["", *fits]
    assert [row[0] for row in rows[1:9:2]] == ["x1", "x2", "w", "Intercept"]
    for results, above, below in zip(fits.values(), rows[1][1:], rows[2][1:], strict=True):
        assert above == f"{results.params['x1']:.3f}"
        if precision == "intervals":
            assert below == "[{:.3f}, {:.3f}]".format(*results.conf_int().loc["x1"])
        else:
            assert below == f"({getattr(results, precision)['x1']:.3f})"
    assert rows[3][3] == ""
    assert ["No. Observations", *["480"] * 5] in rows


def test_stars_labels_and_order(fits):
    p = fits["PC-IFE"].pvalues["w"]
    table = compare(
        [fits["PC-IFE"]],
        stars=[p * 0.99, p * 1.01],
        variables=["w", "x1"],
        labels={"w": "Weight", "y": "Output"},
    )
    rows = cells(table)
    assert [(row[0], row[1].count("*")) for row in rows[1:5:2]] == [("Weight", 1), ("x1", 2)]
    assert ["Dep. Variable", "Output"] in rows
    assert list(table.to_frame().index) == [("(1)", "Weight"), ("(1)", "x1")]
    assert max(map(len, str(compare(list(fits.values())[:4])).splitlines())) <= 80


def test_the_foot(fits):
    assert ["Loadings", "z1, Size", *[""] * 4] in cells(compare(fits, labels={"z2": "Size"}))
    own = {"Test": [None, 0.12345, "=x", 3, None]}
    rows = cells(compare(fits, variables=["x1"], stats=["R-squared"], rows=own, digits=2))
    assert rows[3] == ["R-squared", *(f"{results.rsquared:.2f}" for results in fits.values())]
    assert rows[4] == ["Test", "", "0.12", "'=x", "3", ""]
    assert "Nonparametric" in str(compare(fits).summary)
    with pytest.raises(OptionError, match="list of 5"):
        compare(fits, rows={"Test": [1]})


def test_names_stay_text(fits, tmp_path):
    table = compare({"=<i>_%": awkward_results(), "FE": fits["FE"]})
    tags, text = html_text(table._repr_html_())
    assert not tags & {"b", "i"}
    assert {*AWKWARD, "=<i>_%"} <= set(text)
    assert not any(cell.startswith(("=", "@")) for row in cells(table) for cell in row)
    assert r"\toprule" in table.as_latex()
    assert_compiles(table.as_latex(), tmp_path)


def test_refusals(fits):
    for results, options, message in [
        (fits["FE"], {}, "a dict or a list"),
        ([fits["CCE"].model], {}, r"\.fit\(\)"),
        (fits, {"variables": ["x3"]}, "Choose from 'x1'"),
        (fits, {"stars": [5]}, "between 0 and 1"),
        (fits, {"labels": {"x1": "x2"}}, "same name"),
        (fits, {"precision": "se"}, "'std_errors'"),
    ]:
        with pytest.raises(OptionError, match=message):
            compare(results, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"labels": bad}, "labels must be a dict") for bad in ("x1", ["x1", "x2"], 5, str.upper)),
        ({"labels": {"x1": None}}, "'x1' the label None"),
        ({"labels": {"x1": ["a"]}}, "Give text"),
        ({"labels": {1: "a", "1": "b"}}, "labels has two keys that read '1'"),
        *(({"rows": bad}, "rows must be a dict") for bad in ([1, 2], "a", 5, pd.DataFrame([1]))),
        *(
            ({"rows": {"r": bad}}, "'r' needs a list of 2")
            for bad in ({1, 2}, {"FE": 1, "RE": 2}, b"ab", np.array(1), None, iter([1, 2]))
        ),
        ({"rows": {"r": pd.Series({"RE": 1, "FE": 2})}}, "another order"),
        ({"rows": {1: [1, 2], "1": [3, 4]}}, "rows has two keys that read '1'"),
        *(({"stars": bad}, "True, False or a list") for bad in (None, "0.05", {0.05: "*"})),
        ({"stars": [0.1, [0.05, 0.01]]}, "between 0 and 1"),
        *(({"digits": bad}, "whole number") for bad in (-1, 2.5, "2", None, True)),
        *(({"digits": bad}, "at most 100") for bad in (101, 10**9, 10**400)),
        *(({"variables": bad}, "list of names") for bad in (5, True, np.array("x1"))),
        ({"variables": [["x1"]]}, "not known"),
        *(({"stats": bad}, "list of names") for bad in (5, False)),
    ],
)
def test_options_of_the_wrong_kind(fits, options, message):
    with pytest.raises(OptionError, match=message):
        compare({name: fits[name] for name in ("FE", "RE")}, **options)


def test_no_column_replaces_another(fits):
    with pytest.raises(OptionError, match="results has two keys that read '1'"):
        compare({1: fits["FE"], "1": fits["RE"]})


@pytest.mark.parametrize("labels", [pd.Series({"x1": "Capital"}), [("x1", "Capital")]])
def test_options_in_other_containers(fits, labels):
    table = compare(
        [fits["FE"]],
        labels=labels,
        variables=pd.Index(["x1"]),
        stats=iter(["Entities"]),
        stars=np.array([0.5]),
        rows={2020: np.array([0.25])},
        digits=np.int64(2),
    )
    rows = cells(table)
    assert rows[1] == ["Capital", f" {fits['FE'].params['x1']:.2f}*"]
    assert rows[3:5] == [["Entities", "40"], ["2020", "0.25"]]


@pytest.fixture
def unconverged(data, monkeypatch):
    monkeypatch.setattr(balanced, "_MOST_STEPS", 1)
    with pytest.warns(ConvergenceWarning):
        return PCIFE.from_formula("y ~ x1 + x2", data, n_factors=2).fit(n_starts=3)


def test_a_table_marks_a_fit_that_did_not_converge(fits, unconverged):
    table = compare({"Good": fits["PC-IFE"], "$k_2$": unconverged}, stats=[])
    for text in (table.as_text(), table.as_html(), table.as_csv(), table.as_latex(escape=False)):
        assert "Did not converge: $k_2$." in text
    assert r"Did not converge: \$k\_2\$." in table.as_latex()
    assert "converge" not in compare(fits).as_text()


def test_hausman_and_maketables_tell_of_a_fit_that_did_not_converge(data, unconverged):
    panel_ife = fit(data)
    for pair in [(panel_ife, unconverged), (unconverged, panel_ife)]:
        assert "PCIFE fit did not converge" in " ".join(str(hausman(*pair)).split())
    with pytest.warns(ConvergenceWarning, match="PCIFE fit of 'y'.*n_factors") as caught:
        unconverged.for_maketables()
    unconverged.for_maketables()
    assert [warning.filename for warning in caught] == [__file__]


def test_statsmodels_summary_col(fits):
    ours = list(fits.values())[:3]
    table = summary_col(ours, stars=True, info_dict={"N": lambda r: str(r.nobs)}).tables[0]
    position = list(table.index).index("x1")
    for results, (_, column) in zip(ours, table.items(), strict=True):
        assert column.iloc[position] == f"{results.params['x1']:.4f}***"
        assert column.iloc[position + 1] == f"({results.std_errors['x1']:.4f})"


def test_maketables(fits):
    ours = list(fits.values())[:3]
    direct = ETable(ours, coef_fmt="b:.4f (se:.4f)").df.to_string()
    views = [results.for_maketables() for results in ours]
    viewed = ETable(views, coef_fmt="b:.4f [ci95l:.4f, ci95u:.4f]").df.to_string()
    for results in ours:
        assert f"{results.params['x1']:.4f} ({results.std_errors['x1']:.4f})" in direct
        assert "[{:.4f}, {:.4f}]".format(*results.conf_int().loc["x1"]) in viewed
    assert all(word in viewed for word in ("Entities", "480", "year", "firm"))


def test_statsmodels_and_pyfixest_keep_their_own_numbers(data):
    import pyfixest
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    flat = data.reset_index()
    groups = {"cov_type": "cluster", "cov_kwds": {"groups": flat.firm}, "use_t": True}
    fits = {
        "formula": smf.wls("y ~ x1 + x2", flat, weights=flat.w).fit(**groups),
        "arrays": sm.OLS(flat.y.to_numpy(), flat[["x1", "x2"]].to_numpy()).fit(cov_type="HC1"),
        "fixest": pyfixest.feols("y ~ x1 + x2 | firm + year", flat, vcov={"CRV1": "firm"}),
        "ours": fit(data),
    }
    table = compare(
        fits, level=0.9, stats=["Estimator", "Effects", "No. Observations", "R-squared"]
    )
    found = table.to_frame()
    for name in ("formula", "arrays"):
        theirs = fits[name]
        expected = np.column_stack(
            [theirs.params, theirs.bse, theirs.pvalues, theirs.conf_int(0.1)]
        )
        assert_allclose(found.loc[name].drop(columns=["statistic", "df"]), expected)
    assert_allclose(found.loc["fixest"].drop(columns="df"), fits["fixest"].tidy(alpha=0.1))
    assert found.df.xs("x1", level=1).tolist()[:2] == [39, np.inf]
    # Early versions of pyfixest do not keep their degrees of freedom.
    assert found.df.loc["fixest"].dropna().eq(39).all()
    assert all(text in str(table) for text in ("WLS", "feols", "firm, year"))
    for other in (smf.ols("y ~ x1", flat), pyfixest.feols("y + w ~ x1", flat), flat):
        with pytest.raises(OptionError, match="compare takes what"):
            compare([other])


@pytest.mark.slow
def test_a_comparison_imports_no_other_package():
    code = """
import sys, pife
fit = pife.CCE.from_formula("life ~ gdp", pife.datasets.gapminder()).fit()
try:
    pife.compare([fit, 1])
except ValueError:
    print(*{name.split(".")[0] for name in sys.modules})
"""
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "pife" in loaded
    assert not loaded & {"statsmodels", "pyfixest", "linearmodels"}


def test_the_foot_can_count_each_fits_clusters(data):
    model = fit(data).model
    fits = [
        model.fit(),
        model.fit("jackknife", clusters="group"),
        CCE.from_formula("y ~ x1", data).fit("clustered", clusters="kind"),
        model.fit("robust"),
    ]
    rows = list(csv.reader(io.StringIO(compare(fits, stats=["Clusters"]).as_csv())))
    assert ["Clusters", "40", "9", "3", ""] in rows


@pytest.mark.parametrize("clusters", [None, "pair"])
@pytest.mark.parametrize("cov_type", ["clustered", "bootstrap"])
def test_the_tables_mark_a_coefficient_that_rests_on_one_cluster(data, cov_type, clusters):
    entity, time = data.index.codes
    pair = entity // 2
    data = data.assign(pair=pair, policy=1.0 * ((pair if clusters else entity) == 0) * (time > 3))
    model = PanelIFE.from_formula(
        "y ~ x1 + policy + EntityEffects + loadings(~ z1)", data, n_basis=2
    )
    with pytest.warns(PifeWarning, match="rests mostly on"):
        results = model.fit(cov_type, clusters=clusters)
    assert "tests are not valid: policy." in " ".join(str(results.summary).split())
    fits = {"Good": fit(data), "One": results}
    table = compare(fits, labels={"policy": "Law"})
    for text in (table.as_text(), table.as_html(), table.as_csv(), table.as_latex()):
        assert "Rests on one entity or cluster: Law in One." in text
    assert "valid" not in compare(fits, variables=["x1"]).as_text() + str(fits["Good"].summary)
