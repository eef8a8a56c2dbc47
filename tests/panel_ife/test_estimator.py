"""The estimate against the dummy regression, and what it must ignore."""

import hypothesis
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from linearmodels import PanelOLS
from numpy.testing import assert_allclose

from pife._absorb import solvers
from tests.helpers.dummy_regression import DummyRegression, assert_matches
from tests.helpers.marks import drops_rows, ignore_leverage
from tests.helpers.panels import FORMULA, assert_same, fit, make_panel
from tests.helpers.seeds import MISSING_CELLS_SEED, ROW_ORDER_SEED

seeds = st.integers(0, 2**32 - 1)
bases = st.sampled_from(["bspline", "polynomial", "fourier"])


@ignore_leverage
@pytest.mark.filterwarnings("ignore:Of what two-way effects")
@hypothesis.seed(MISSING_CELLS_SEED)
@settings(max_examples=80)
@given(
    seed=seeds,
    n_periods=st.integers(3, 7),
    missing_share=st.sampled_from([0, 0.1, 0.3, 0.5]),
    weights=st.sampled_from([None, "w", "v"]),
    effects=st.booleans(),
    thin_period=st.booleans(),
    split=st.booleans(),
    large=st.booleans(),
)
def test_missing_cells_weights_and_effects(
    seed, n_periods, missing_share, weights, effects, thin_period, split, large
):
    data = make_panel(45, n_periods, seed, missing_share)
    firm, year = (data.index.get_level_values(level) for level in range(2))
    dropped = (thin_period & (year == 2001) & (firm > 4)) | (split & ((firm < 20) == (year < 2003)))
    data = data[~dropped]
    assume(len(data) > 60)
    options = {"weights": weights, "entity_effects": effects}
    try:
        oracle = DummyRegression(data, **options)
    except np.linalg.LinAlgError:
        assume(False)
    assume(oracle.df_resid > 2)
    with pytest.MonkeyPatch.context() as patch:
        if large:
            patch.setattr(solvers, "_CHEAP", 0)
        assert_matches(fit(data, **options), oracle)


@ignore_leverage
def test_a_constant_basis_is_two_way_fixed_effects():
    data = make_panel(missing_share=0.2)
    ours = fit(data, n_basis=1, entity_effects=True, weights="w")
    theirs = PanelOLS.from_formula(
        "y ~ x1 + x2 + EntityEffects + TimeEffects", data, weights=data.w
    ).fit()
    assert_allclose(ours.params, theirs.params)
    assert_allclose(ours.rsquared, theirs.rsquared)
    assert_allclose(ours.model.fit("unadjusted").std_errors, theirs.std_errors)


@ignore_leverage
@hypothesis.seed(ROW_ORDER_SEED)
@settings(max_examples=25)
@given(seed=seeds, basis=bases, missing_share=st.sampled_from([0, 0.2]))
def test_row_order_and_entity_labels_do_not_matter(seed, basis, missing_share):
    data, rng = make_panel(seed=seed, missing_share=missing_share), np.random.default_rng(seed)
    labels = {firm: f"firm {code}" for firm, code in enumerate(rng.permutation(40))}
    changed = data.sample(frac=1, random_state=rng).rename(labels, level="firm")
    assert_same(fit(changed, basis=basis), fit(data, basis=basis), 1e-7)


def test_a_single_period_is_a_partially_linear_regression():
    data = make_panel(80, 1)
    assert_allclose(fit(data, FORMULA).params, DummyRegression(data).params)


@drops_rows
def test_a_basis_of_one_function_is_two_way_effects_with_cr2():
    data = make_panel(missing_share=0.2)
    results = fit(data, entity_effects=True, n_basis=1)
    two_way = PanelOLS.from_formula("y ~ x1 + x2 + EntityEffects + TimeEffects", data).fit()
    assert_allclose(results.params, two_way.params)
    assert "CR2" in results.summary.as_text()
