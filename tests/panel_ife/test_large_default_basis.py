"""The warning that the default basis takes too many of the entities."""

import re
import warnings

import numpy as np
import pytest

from pife import PCIFE, PanelIFE
from pife._panel_ife import basis_size
from pife.exceptions import SpecificationWarning
from tests.helpers.marks import ignore_leverage
from tests.helpers.panels import FLAT, flat_panel

pytestmark = ignore_leverage
FOUR = "c0 + c1 + c2 + c3"


def build(loadings, n_entities=30, name="ols", **options):
    """Make a model. Of the characteristics, c0, c1, ... are continuous, and b0, b1, ... binary."""
    flat, rng = flat_panel(n_entities, 6), np.random.default_rng(0)
    for j in range(14):
        flat[f"c{j}"] = rng.uniform(size=n_entities)[flat.firm - 1]
        flat[f"b{j}"] = rng.integers(2, size=n_entities)[flat.firm - 1]
    flat["pair"] = (flat.firm - 1) // 2
    formula = f"y ~ x1 + EntityEffects + loadings(~ {loadings})"
    if name == "PCIFE":
        return PCIFE.from_formula(formula, flat, n_factors=1, **FLAT, **options)
    if name == "Dask":
        import dask.dataframe as dd

        flat, name = dd.from_pandas(flat, npartitions=2), "ols"
    return PanelIFE.from_formula(formula, flat, method=name, **FLAT, **options)


def fit_and_warnings(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = build(*arguments, **options).fit()
    return results, [w for w in caught if w.category is SpecificationWarning]


@pytest.mark.parametrize("name", ["ols", "gls", "PCIFE", "Dask"])
def test_every_model_warns_once_and_each_piece_of_advice_works(name):
    default, (warning,) = fit_and_warnings(FOUR, name=name)
    message = str(warning.message)
    assert "rank 17 for 30 entities" in message
    assert "n_basis=3, which gives rank 9" in message
    assert "give n_basis=5" in message
    assert warning.filename == __file__
    assert build(FOUR, name=name, n_basis=3).fit().basis_rank == 9
    assert build(FOUR, name=name, n_basis=5).fit().tidy().equals(default.tidy())
    assert ("'cv'" in message) == (name != "Dask")
    if name != "Dask":
        assert build(FOUR, name=name, n_basis="cv").fit().basis_rank < 17


@pytest.mark.parametrize("basis", ["bspline", "polynomial", "fourier", "wavelet"])
def test_the_threshold_is_a_third_of_the_entities_that_the_constant_leaves(basis):
    # Both have six functions, so that the three characteristics add 15 dimensions.
    assert not fit_and_warnings("c0 + c1 + c2", 46, basis=basis)[1]
    assert fit_and_warnings("c0 + c1 + c2", 45, basis=basis)[1]


@pytest.mark.parametrize(
    "loadings",
    [
        "C(pair)",
        "C(pair) + c0",
        "c0 + " + " + ".join(f"linear(c{j})" for j in range(1, 14)),
        "c0 + " + " + ".join(f"b{j}" for j in range(14)),
        "c0:c1:c2:c3",
    ],
    ids=["category", "category and smooth", "linear", "binary", "smallest tensor product"],
)
def test_no_warning_where_the_size_is_not_the_cause(loadings):
    results, caught = fit_and_warnings(loadings)
    assert results.basis_rank >= 15
    assert not caught


@pytest.mark.parametrize(
    ("loadings", "n_entities"),
    [
        ("C(pair) + c0 + c1", 40),
        ("kind:c0", 30),
        ("b0:c0 + c1 + c2", 30),
        ("c0 * c1 + c2", 30),
        (" + ".join(f"c{j}" for j in range(6)), 50),
    ],
)
def test_the_ranks_in_the_message_are_those_of_the_fits(loadings, n_entities):
    results, (warning,) = fit_and_warnings(loadings, n_entities)
    rank, n_shown, size, smaller_rank, _ = map(int, re.findall(r"\d+", str(warning.message)))
    assert (rank, n_shown) == (results.basis_rank, n_entities)
    assert build(loadings, n_entities, n_basis=size).fit().basis_rank == smaller_rank < rank


@pytest.mark.parametrize("loadings", ["c0 * c1", "c0:c1:c2", "C(pair)", "C(pair) + c0"])
def test_an_ordinary_fit_builds_no_second_basis(loadings, monkeypatch):
    monkeypatch.delattr(basis_size, "build_basis")
    build(loadings, 400)
