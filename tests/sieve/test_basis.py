"""Each basis spans the functions that it should, in any units and any storage."""

import hypothesis
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pife import PanelIFE
from tests.helpers.dummy_regression import DummyRegression, assert_matches, basis_by_row
from tests.helpers.marks import ignore_leverage
from tests.helpers.panels import FORMULA, assert_same, fit, make_panel
from tests.helpers.seeds import SIEVE_TERM_SEED

seeds = st.integers(0, 2**32 - 1)


def spline(name, size):
    return f"bs({name}, df={size}, degree={min(3, size - 1)}, include_intercept=True)"


@ignore_leverage
@pytest.mark.parametrize(
    ("term", "options", "columns", "rank"),
    [
        ("z1 + z2", {"n_basis": None}, f"{spline('z1', 6)} + {spline('z2', 6)}", 11),
        ("z1 + z2", {"n_basis": 3}, "z1 + z2 + I(z1**2) + I(z2**2)", 5),
        ("z1 + z2", {"n_basis": 2}, "z1 + z2", 3),
        ("z1", {"n_basis": 1}, "1", 1),
        (
            "z1",
            {"basis": "polynomial", "n_basis": 6},
            "+".join(f"I(z1**{p})" for p in range(1, 6)),
            6,
        ),
        (
            "z1",
            {"basis": "fourier", "n_basis": 5},
            "z1 + np.sin(2 * np.pi * u) + np.cos(2 * np.pi * u) + np.sin(4 * np.pi * u)",
            5,
        ),
        ("np.exp(z1)", {"n_basis": 6}, spline("np.exp(z1)", 6), 6),
        ("z1 + linear(z2)", {}, f"{spline('z1', 4)} + z2", 5),
        ("linear(z1)", {}, "z1", 2),
        ("z1 + kind", {}, f"{spline('z1', 4)} + kind", 6),
        ("C(group)", {}, "C(group)", 9),
        ("bs(z1, df=5)", {}, "bs(z1, df=5)", 6),
        ("z1:z2", {"n_basis": 5}, f"{spline('z1', 3)}:{spline('z2', 3)}", 9),
        ("z1 * z2", {"n_basis": 5}, f"{spline('z1', 3)}:{spline('z2', 3)}", 9),
        ("z1:kind", {"n_basis": 2}, "z1 * kind", 6),
        ("linear(z1):kind", {}, "z1:kind", 4),
        ("linear(z1) * linear(z2)", {}, "z1 * z2", 4),
        ("entity_mean(x1)", {"n_basis": 5}, spline("mean", 5), 5),
        ("initial(x1)", {"n_basis": 5}, spline("x1", 5), 5),
        ("z1 + I(2 * z1 + 1)", {}, spline("z1", 4), 4),
        ("I(z1 > 0) + z2", {}, f"I(z1 > 0) + {spline('z2', 4)}", 5),
        ("I(group % 4)", {"n_basis": 6, "basis": "fourier"}, "C(group % 4)", 4),
    ],
)
def test_each_kind_of_term_spans_what_it_should(data, term, options, columns, rank):
    data["u"] = (data.z1 - data.z1.min()) / np.ptp(data.z1)
    data["mean"] = data.x1.groupby("firm").transform("mean")
    results = fit(data, f"y ~ x1 + x2 + loadings(~ {term})", **options)
    assert results.basis_rank == rank
    assert_matches(results, DummyRegression(data, basis_by_row(data, columns)))


@ignore_leverage
@pytest.mark.parametrize("missing_share", [0, 0.2])
@pytest.mark.parametrize("effects", [False, True])
def test_sparse_basis_equals_dense(monkeypatch, missing_share, effects):
    data = make_panel(300, 4, missing_share=missing_share)
    options = {"n_basis": 14, "weights": "v", "entity_effects": effects}
    dense = fit(data, **options)
    monkeypatch.setattr("pife._sieve.basis._MOST_DENSE_CELLS", 0)
    sparse = fit(data, **options)
    assert type(sparse._fit.absorber.effects.basis) is not type(dense._fit.absorber.effects.basis)
    assert_same(sparse, dense, 1e-8)
    assert_allclose(sparse.factors(2).explained, dense.factors(2).explained, atol=1e-8)
    assert_allclose(sparse.predict(data), dense.fitted_values, atol=1e-8)


@ignore_leverage
@settings(max_examples=40)
@given(
    seed=seeds,
    basis=st.sampled_from(["bspline", "polynomial", "fourier"]),
    size=st.integers(2, 7),
    slope=st.floats(1e-3, 1e6),
    sign=st.sampled_from([-1, 1]),
    shift=st.floats(-1e3, 1e3),
)
def test_affine_changes_of_a_characteristic_do_not_matter(seed, basis, size, slope, sign, shift):
    data = make_panel(60, seed=seed)
    changed = data.assign(z1=sign * slope * data.z1 + shift)
    options = {"basis": basis, "n_basis": size}
    assert_allclose(fit(changed, **options).params, fit(data, **options).params, rtol=1e-7)


@ignore_leverage
@hypothesis.seed(SIEVE_TERM_SEED)
@settings(max_examples=25)
@given(seed=seeds, size=st.floats(0, 1e3), missing_share=st.sampled_from([0, 0.2]))
def test_any_sieve_term_added_to_y_does_not_matter(seed, size, missing_share):
    data = make_panel(seed=seed, missing_share=missing_share)
    basis = basis_by_row(data, f"{spline('z1', 5)} + {spline('z2', 5)}")
    coefficients = np.random.default_rng(seed).normal(0, size, (6, basis.shape[1]))
    term = (basis * coefficients[pd.factorize(data.index.get_level_values("year"))[0]]).sum(axis=1)
    changed = PanelIFE.from_formula(FORMULA, data.assign(y=data.y + term), n_basis=5).fit()
    assert_same(changed, fit(data, n_basis=5), 1e-6)


@ignore_leverage
def test_heavily_tied_characteristics():
    data = make_panel(100)
    data["z1"] = data.z1.clip(lower=0.4)
    results = fit(data, "y ~ x1 + x2 + loadings(~ z1)", n_basis=8)
    knots = np.quantile(data.z1.groupby("firm").first(), [0.2, 0.4, 0.6, 0.8])
    basis = basis_by_row(data, f"bs(z1, knots={knots[knots > 0.4].tolist()})")
    assert results.basis_rank == basis.shape[1] < 8
    assert_allclose(results.params, DummyRegression(data, basis).params)
