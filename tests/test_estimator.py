"""The estimate against the dummy regression, and what it must ignore."""

import hypothesis
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from linearmodels import PanelOLS
from linearmodels.panel.data import PanelData
from numpy.testing import assert_allclose

from pife import PanelIFE
from pife._absorb import solvers
from tests.oracle import DummyRegression, basis_by_row
from tests.panels import FORMULA, assert_same, fit, make_panel
from tests.seeds import MISSING_CELLS_SEED, ROW_ORDER_SEED, SIEVE_TERM_SEED

pytestmark = pytest.mark.filterwarnings("ignore::pife.exceptions.LeverageWarning")
seeds = st.integers(0, 2**32 - 1)
bases = st.sampled_from(["bspline", "polynomial", "fourier"])


def assert_matches(results, oracle):
    assert_allclose(results.params, oracle.params, rtol=1e-8)
    assert results.df_resid == oracle.df_resid
    assert_allclose(results.resids, oracle.e / oracle.scale, atol=1e-7)


def spline(name, size):
    return f"bs({name}, df={size}, degree={min(3, size - 1)}, include_intercept=True)"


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


def test_a_constant_basis_is_two_way_fixed_effects():
    data = make_panel(missing_share=0.2)
    ours = fit(data, n_basis=1, entity_effects=True, weights="w")
    theirs = PanelOLS.from_formula(
        "y ~ x1 + x2 + EntityEffects + TimeEffects", data, weights=data.w
    ).fit()
    assert_allclose(ours.params, theirs.params)
    assert_allclose(ours.rsquared, theirs.rsquared)
    assert_allclose(ours.model.fit("unadjusted").std_errors, theirs.std_errors)


@pytest.mark.parametrize(
    ("n_entities", "size"), [(8, 3), (27, 5), (64, 6), (65, 7), (216, 9), (1000, 15)]
)
def test_default_size(n_entities, size):
    results = PanelIFE.from_formula("y ~ x1 + loadings(~ z1)", make_panel(n_entities, 3)).fit()
    assert results.n_basis == size


def test_cross_validation_leaves_each_entity_out(data):
    results = fit(data, "y ~ x1 + x2 + loadings(~ z1)", n_basis="cv", basis="polynomial")
    z = data.z1.groupby("firm").first().to_numpy()
    for size in (2, 3, 5):
        at_size = fit(data, "y ~ x1 + x2 + loadings(~ z1)", n_basis=size, basis="polynomial")
        outcome = (data.y - data[["x1", "x2"]] @ at_size.params).unstack().to_numpy()
        errors = [
            outcome[i]
            - np.polyval(np.polyfit(np.delete(z, i), np.delete(outcome, i, 0), size - 1), z[i])
            for i in range(len(z))
        ]
        assert_allclose(results.cv_errors[size], np.mean(np.square(errors)))
    assert results.n_basis == results.cv_errors.idxmin()
    assert f"{results.n_basis}, by CV" in str(results.summary)


def test_cross_validation_finds_a_cubic():
    data = make_panel(300, 8, missing_share=0.1, gamma=0, noise=0.3)
    assert fit(data, n_basis="cv", basis="polynomial").n_basis == 4


@pytest.mark.parametrize("missing_share", [0, 0.15])
def test_frames_and_paneldata_give_the_formulas_numbers(missing_share):
    data = make_panel(missing_share=missing_share)
    expected, x, z = fit(data), data[["x1", "x2"]], data[["z1", "z2"]]
    for parts in [
        (data.y, x, z),
        (data[["y"]], x.iloc[::-1], z.groupby("firm").first().iloc[::-1]),
        (PanelData(data.y), PanelData(x), PanelData(z)),
    ]:
        results = PanelIFE(*parts, n_basis=4).fit()
        assert_same(results, expected)
        assert list(results.params.index) == ["x1", "x2"]


@hypothesis.seed(ROW_ORDER_SEED)
@settings(max_examples=25)
@given(seed=seeds, basis=bases, missing_share=st.sampled_from([0, 0.2]))
def test_row_order_and_entity_labels_do_not_matter(seed, basis, missing_share):
    data, rng = make_panel(seed=seed, missing_share=missing_share), np.random.default_rng(seed)
    labels = {firm: f"firm {code}" for firm, code in enumerate(rng.permutation(40))}
    changed = data.sample(frac=1, random_state=rng).rename(labels, level="firm")
    assert_same(fit(changed, basis=basis), fit(data, basis=basis), 1e-7)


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
