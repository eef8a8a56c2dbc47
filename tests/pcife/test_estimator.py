"""PCIFE's options, factors, predictions and refusals."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pife import PCIFE
from pife.exceptions import (
    AbsorbedWarning,
    DataError,
    IdentificationError,
    LeverageWarning,
    MissingValueWarning,
    OptionError,
    SpecificationWarning,
)
from tests.helpers.marks import drops_rows
from tests.helpers.panels import assert_same, make_panel
from tests.helpers.pcife import PCIFE_FORMULA, pcife_model


def test_frames_formula_and_row_order_agree(data):
    expected = pcife_model(data, PCIFE_FORMULA + " + TimeEffects").fit()
    assert_same(PCIFE(data.y, data[["x1", "x2"]], n_factors=2, time_effects=True).fit(), expected)
    flat = data.sample(frac=1, random_state=0).reset_index()
    assert_same(pcife_model(flat, entity="firm", time="year", time_effects=True).fit(), expected)
    assert_same(pickle.loads(pickle.dumps(expected)).model.fit(), expected)


def test_center_subtracts_the_grand_means(data):
    columns = data[["y", "x1", "x2"]]
    results = pcife_model(columns + 1e6, center=True).fit()
    assert_allclose(results.params, pcife_model(columns - columns.mean()).fit().params, rtol=1e-6)
    assert_allclose(results.predict(columns + 1e6), results.fitted_values, rtol=1e-12)


@pytest.mark.slow_except(missing_share=0)
@pytest.mark.parametrize("missing_share", [0, 0.1])
def test_units_do_not_matter(missing_share):
    data = make_panel(30, 12, missing_share=missing_share)
    scaled = pcife_model(data.assign(x1=data.x1 * 1e8, y=data.y * 1e-6)).fit()
    assert_allclose(scaled.tstats, pcife_model(data).fit().tstats, rtol=1e-6)


def test_factors_are_the_principal_components(data):
    results = pcife_model(data, entity_effects=True).fit()
    rest = (data.y - data[["x1", "x2"]] @ results.params).unstack().to_numpy()
    rest = rest - rest.mean(axis=1, keepdims=True)
    _, values, vectors = np.linalg.svd(rest, full_matrices=False)
    parts = results.factors()
    assert_allclose(np.abs(parts.factors), np.abs(vectors[:2].T) * np.sqrt(6), atol=1e-8)
    assert_allclose(parts.loadings, rest @ parts.factors.to_numpy() / 6, atol=1e-8)
    assert_allclose(parts.eigenvalues, values[:5] ** 2 / 240)
    assert_allclose(results.factors(1).factors, parts.factors[["f1"]])
    with pytest.raises(OptionError, match="at most 2"):
        results.factors(3)


def test_predict_fills_missing_cells_where_it_can():
    full = make_panel(20, 10, noise=0)
    lone = (full.index.get_level_values(0) == 3) & (full.index.get_level_values(1) > 2001)
    with pytest.warns(LeverageWarning, match="entity 3"):
        results = pcife_model(full[~lone & (np.arange(200) % 13 > 0)]).fit()
    with pytest.warns(MissingValueWarning, match="9 rows"):
        assert_allclose(results.predict(full), full.y.mask(lone), atol=1e-6)
    with pytest.raises(DataError, match="new entity 99"):
        results.predict(full.rename(index={0: 99}))


def test_levels_that_only_a_factor_could_absorb(data):
    with pytest.raises(DataError, match=r"mean of 'x1'.*center=True"):
        pcife_model(data.assign(x1=data.x1 + 1e5))
    with pytest.warns(SpecificationWarning, match="the 1 is left out"):
        pcife_model(data, "y ~ 1 + x1")
    with pytest.warns(SpecificationWarning, match="level of 'kind'"):
        pcife_model(data, PCIFE_FORMULA + " + kind")
    first, last = (
        pcife_model(data, f"{PCIFE_FORMULA} + C(kind, Treatment({j}))", center=True).fit()
        for j in (0, 2)
    )
    assert_allclose(first.params[:2], last.params[:2])


@drops_rows
@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        ({"n_factors": "ic2"}, {}, "Did you mean 'IC2'"),
        ({"n_factors": -1}, {}, "at least 0"),
        ({"n_factors": 6}, {}, "at most 5"),
        ({"max_factors": 1}, {}, "above max_factors"),
        ({"formula": "y ~ lag(y) + x1"}, {"bias_correction": True}, "'dynamic'"),
        ({"formula": "diff(Q('y')) ~ lag(np.abs(y))"}, {"bias_correction": True}, "'dynamic'"),
        ({"formula": "y ~ lag(y.fillna(0))"}, {"bias_correction": True}, "'dynamic'"),
        ({"formula": "y.clip(-9, 9) ~ lag(y.clip(-9, 9))"}, {"bias_correction": True}, "'dynamic'"),
        ({}, {"bias_correction": "yes"}, "'dynamic'"),
        ({}, {"bandwidth": 2}, "belongs to"),
        ({}, {"correction": "CR3"}, "'CR0', 'CR1', 'CR2'"),
        ({}, {"cov_type": "plugin"}, "Choose from"),
        ({}, {"cov_type": "bootstrap", "interval": "studentized"}, "Choose from"),
        ({}, {"cov_type": "bootstrap", "n_jobs": 0}, "n_jobs"),
        ({}, {"n_starts": 0}, "n_starts"),
        ({}, {"reps": 10}, "no option 'reps'"),
    ],
)
def test_refusals(data, build, options, message):
    with pytest.raises(OptionError, match=message):
        pcife_model(data, **build).fit(**options)


def test_terms_that_cannot_be_estimated(data):
    with pytest.raises(IdentificationError, match=r"'z1' is absorbed by the basis"):
        pcife_model(data, "y ~ x1 + z1 + loadings(~ z1)")
    with pytest.raises(IdentificationError, match="no intercept"):
        pcife_model(data.assign(one=1), "y ~ x1 + one")
    with pytest.warns(AbsorbedWarning, match="'z1'"):
        dropped = pcife_model(data, "y ~ x1 + z1 + x2 + EntityEffects", drop_absorbed=True)
    assert_same(dropped.fit(), pcife_model(data, entity_effects=True).fit())
