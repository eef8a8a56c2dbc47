"""The results object and its summary."""

import copy
import csv
import io
import pickle
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pife
from pife.exceptions import FormulaError, IdentificationError, MissingValueWarning, OptionError
from tests.panels import assert_same, fit, make_panel
from tests.test_latex import assert_compiles

AWKWARD = ["<b>x</b>", "a_b%&#$c", "=1+1", "[k]^~\\{"]


def awkward_results():
    data = make_panel()
    exog = pd.DataFrame(dict(zip(AWKWARD, [data.x1, data.x2, data.w, data.w**2], strict=True)))
    return pife.PanelIFE(data.y.rename("@y<i>"), exog, data.z1.rename("z_<u>")).fit()


def html_text(html):
    """Return the tags and the pieces of text that a browser would find."""
    parser, tags, text = HTMLParser(), set(), []
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), text.append
    parser.feed(html)
    return tags, text


def test_both_libraries_names(data):
    results = fit(data)
    for ours, theirs in [
        ("std_errors", "bse"),
        ("tstats", "tvalues"),
        ("resids", "resid"),
        ("fitted_values", "fittedvalues"),
    ]:
        assert getattr(results, ours).equals(getattr(results, theirs))
    assert results.cov.equals(results.cov_params())
    assert str(results.summary) == str(results.summary()) == repr(results)
    for same in (
        results.conf_int(0.1),
        results.conf_int(alpha=0.1),
        results.tidy(0.1)[["lower", "upper"]],
    ):
        assert same.equals(results.conf_int(level=0.9))
    assert results.conf_int().equals(results.conf_int(0.05))
    assert_allclose(results.resid_ss, (results.resids**2).sum())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 0.95}, "Did you mean level=0.95"),
        ({"level": 0.05}, "Did you mean alpha=0.05"),
        ({"level": 95}, "between 0 and 1"),
        ({"alpha": 0.1, "level": 0.9}, "not both"),
        ({"levels": 0.9}, "Did you mean 'level'"),
    ],
)
def test_bad_levels(data, options, message):
    with pytest.raises(OptionError, match=message):
        fit(data).conf_int(**options)


def test_fitted_values_and_residuals_make_y_in_the_users_order():
    data = make_panel(missing_share=0.1).sample(frac=1, random_state=0)
    results = fit(data, weights="w", entity_effects=True)
    pd.testing.assert_series_equal(
        results.fitted_values + results.resids, data.y, check_names=False
    )


def test_results_cannot_be_changed(data):
    results = fit(data)
    before = results.tidy()
    for name in ("params", "anything"):
        with pytest.raises(AttributeError):
            setattr(results, name, 0)
    for part in (results.params, results.cov, results.std_errors, results.tidy(), results.resids):
        part.iloc[:] = 0.0
    data["y"] = 0.0
    assert results.tidy().equals(before)
    assert results.model.fit().tidy().equals(before)


def test_contrasts(data):
    results = fit(data)
    row = results.contrast("x1 - x2").loc["x1 - x2"]
    assert_allclose(row["estimate"], results.params @ [1, -1])
    assert_allclose(row["std_error"] ** 2, [1, -1] @ results.cov @ [1, -1])
    assert_allclose(results.contrast(["x1", "x2"]), results.tidy())
    assert_allclose(results.contrast([[1, -1]]).iloc[0], row)
    assert_allclose(results.contrast("x1 = 2").loc["x1 - 2", "estimate"], results.params["x1"] - 2)


def test_wald_tests_in_every_form(data):
    results = fit(data)
    expected = results.wald_test("x1 = 2, x2 = -1")
    assert (expected.df, expected.null) == (2, "x1 = 2, x2 = -1")
    assert results.wald_test(np.eye(2), [2, -1]) == expected
    assert results.wald_test(formula=["x1 = 2", "x2 = -1"]) == expected
    assert f"P-value: {expected.pval:.4f}" in str(expected)
    with pytest.raises(FormulaError, match="'x1', 'x2'"):
        results.wald_test("x3 = 0")
    with pytest.raises(IdentificationError, match="follows from the others"):
        results.wald_test("x1 = 0, 2 * x1 = 0")


def test_the_summary_says_what_was_done(data):
    data.iloc[:3, 0] = np.nan
    with pytest.warns(MissingValueWarning):
        results = fit(data, weights="w").model.fit(
            "bootstrap", reps=500, seed=0, interval="percentile"
        )
    words = " ".join(str(results.summary(level=0.9)).split())
    lower, upper = results.conf_int(0.1).loc["x2"]
    for fact in [
        *(
            "Dep. Variable: y",
            "No. Observations: 237",
            "Rows dropped: 3",
            "Entities: 40",
            "Time periods: 6",
        ),
        *(
            "Unbalanced",
            "Weighted: Yes",
            "Basis: B-spline",
            "Basis rank: 7",
            "Loadings: z1 + z2",
            "Estimator: Bootstrap",
        ),
        *("percentile interval", "500 draws of entities", "level: 90%", f"{lower:.4f} {upper:.4f}"),
    ]:
        assert fact in words
    assert "500 draws" in results._repr_html_()


@pytest.mark.parametrize("scale", [1, -1e-120, -1e5, 1e120])
@pytest.mark.parametrize("cov_type", ["clustered", "bootstrap", "robust"])
def test_the_summary_fits_80_columns_and_cuts_no_name(data, scale, cov_type):
    long = "a_name_of_forty_characters_all_in_a_row_"
    data = data.assign(**{long: data.x1, "y" * 90: data.y * scale})
    results = fit(data, f"{'y' * 90} ~ {long} + x2 + loadings(~ z1 + z2)").model.fit(cov_type)
    text = str(results.summary)
    assert max(map(len, text.splitlines())) <= 80
    assert long in text
    printed = next(line for line in text.splitlines() if line.startswith("x2")).split()
    assert_allclose(float(printed[1]), results.params["x2"], rtol=0.05)


def test_names_stay_text_in_html():
    tags, text = html_text(awkward_results().summary.as_html())
    assert not tags & {"b", "i", "u"}
    assert {*AWKWARD, "@y<i>"} <= set(text)


def test_names_stay_text_in_csv():
    results = awkward_results()
    rows = {row[0]: row for row in csv.reader(io.StringIO(results.summary.as_csv()))}
    assert {"<b>x</b>", "a_b%&#$c", "'=1+1"} <= set(rows)
    assert rows["Dep. Variable:"][1] == "'@y<i>"
    assert_allclose(float(rows["a_b%&#$c"][1]), results.params["a_b%&#$c"], atol=1e-4)


def test_names_stay_text_in_latex():
    latex = awkward_results().summary.as_latex()
    assert r"a\_b\%\&\#\$c &" in latex
    assert r"\textless{}b\textgreater{}x" in latex
    assert r"{[}k{]}\textasciicircum{}\textasciitilde{}\textbackslash{}\{ &" in latex


def test_latex_compiles(tmp_path):
    assert_compiles(awkward_results().summary.as_latex(), tmp_path)


def test_pickle_and_deepcopy(data, tmp_path):
    def double(values):
        return 2 * values

    formula = "y ~ double(x1) + bs(x2, df=3) + C(kind, Sum):np.abs(x1) + loadings(~ center(z1))"
    results = pife.PanelIFE.from_formula(formula, data).fit()
    for clone in (copy.deepcopy(results), pickle.loads(pickle.dumps(results))):
        assert_same(clone, results)
        assert_same(clone.model.fit("jackknife"), results.model.fit("jackknife"))
    (tmp_path / "stored").write_bytes(pickle.dumps((results, data)))
    script = (
        "import pickle; results, data = pickle.load(open('stored', 'rb'));"
        "print(results.predict(data).iloc[5], results.model.fit().pvalues.iloc[1])"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    expected = [results.fitted_values.iloc[5], results.pvalues.iloc[1]]
    assert_allclose([float(word) for word in run.stdout.split()], expected, err_msg=run.stderr)


def test_inputs_and_the_global_random_state_are_left_alone():
    data = make_panel(missing_share=0.1).sample(frac=1, random_state=0)
    before, state = data.copy(), pickle.dumps(np.random.get_state())  # noqa: NPY002
    results = fit(data, weights=data.w, entity_effects=True).model.fit(
        "bootstrap", clusters=data.group
    )
    results.predict(data), results.factors(), results.summary
    pd.testing.assert_frame_equal(data, before)
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002
