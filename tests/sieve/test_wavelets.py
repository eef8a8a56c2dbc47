"""The Haar wavelet basis."""

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import orth

from pife import PanelIFE
from tests.helpers.absorbed_effects import LOADINGS
from tests.helpers.dummy_regression import DummyRegression
from tests.helpers.panels import FLAT, assert_same, fit, flat_panel, make_panel


def haar(u, size):
    """The first Haar functions, written out."""
    columns = [np.ones(len(u))]
    for j in range(1, size):
        level = int(np.log2(j))
        v = u * 2**level - (j - 2**level)
        columns.append(((v >= 0) & (v < 0.5)) * 1.0 - ((v >= 0.5) & (v < 1)))
    return np.column_stack(columns)


@pytest.mark.slow_except(size=[3, 11])
@pytest.mark.parametrize("size", [1, 2, 3, 6, 8, 11])
@pytest.mark.parametrize("ties", [False, True])
def test_wavelets_are_haar_functions_of_the_rank(size, ties):
    data = make_panel(101, 5, missing_share=0.05)
    data["z1"] = data.z1.round(1) if ties else data.z1
    ranks = (data[["z1", "z2"]].groupby("firm").first().rank() - 0.5) / 101
    columns = np.hstack([haar(ranks[name].to_numpy(), size) for name in ranks])
    oracle = DummyRegression(data, columns[data.index.get_level_values("firm")])
    results = fit(data, basis="wavelet", n_basis=size)
    assert_allclose(results.params, oracle.params)
    assert (results.df_resid, results.basis_rank) == (oracle.df_resid, orth(columns).shape[1])
    assert_same(fit(data.assign(z2=np.exp(5 * data.z2)), basis="wavelet", n_basis=size), results)
    new = data.rename(lambda firm: firm + 1000, level="firm")
    assert_allclose(results.predict(new), results.fitted_values)


def test_wavelets_elsewhere():
    flat = flat_panel(6000, 3)
    formula = f"y ~ x1 + {LOADINGS}"
    results = PanelIFE.from_formula(formula, flat, **FLAT, basis="wavelet").fit()
    frame = dd.from_pandas(flat, npartitions=3)
    assert_same(
        PanelIFE.from_formula(formula, frame, **FLAT, basis="wavelet").fit(), results, rtol=1e-8
    )
    assert "Haar wavelet" in str(results)
    model = results.model
    assert list(model.sensitivity(n_basis=[4]).index.unique("basis")) == [
        "bspline",
        "polynomial",
        "fourier",
    ]
    assert_allclose(
        model.sensitivity(basis="wavelet", n_basis=results.n_basis).estimate, results.params
    )
