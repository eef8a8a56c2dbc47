"""The results object: its names, intervals, tests and copies."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pife
from pife.exceptions import FormulaError, IdentificationError, OptionError
from tests.helpers.panels import assert_same, fit, make_panel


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
