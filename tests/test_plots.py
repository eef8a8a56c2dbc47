"""Each figure renders, is labelled, and draws the fit's own numbers."""

import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from pife import CCE, PCIFE, compare
from pife.exceptions import OptionError
from tests.panels import fit, make_panel

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _render_and_close():
    yield
    for number in pyplot.get_fignums():
        figure = pyplot.figure(number)
        figure.canvas.draw()
        assert figure.axes[0].get_xlabel()
    pyplot.close("all")


def test_coefficients(data):
    fits = {"_$^$": fit(data), "CCE": CCE.from_formula("y ~ x2", data).fit()}
    ax = pyplot.subplots()[1]
    assert compare(fits, level=0.9).plot(ax) is ax
    for results, bars in zip(fits.values(), ax.collections, strict=True):
        assert_allclose(np.array(bars.get_segments())[:, :, 0], results.conf_int(level=0.9))
    assert round(ax.lines[2].get_ydata()[0]) == 1
    assert len(ax.get_legend().get_texts()) == 2
    assert_allclose(
        fit(data).plot_coefficients(variables=["x2"]).lines[1].get_xdata(), fit(data).params.x2
    )


@pytest.mark.parametrize("label", [int, str, lambda year: pd.Period(str(year), "Y")])
def test_factors_and_scree(data, label):
    results = PCIFE.from_formula("y ~ x1", data.rename(index=label, level=1), n_factors=2).fit()
    drawn = [line.get_ydata() for line in results.plot_factors().lines[1:]]
    assert_allclose(drawn, results.factors().factors.T)
    assert_allclose(results.plot_scree().lines[1].get_ydata(), results.factors().eigenvalues[:2])


def test_loadings_average_over_the_other_characteristic():
    data = make_panel(120)
    results, z = fit(data), data.groupby("firm")[["z1", "z2"]].first()
    ax, parts = (
        results.plot_loadings(characteristic="z2", factor=2, n_factors=2),
        results.factors(2),
    )
    grid, curve = ax.lines[0].get_data()
    assert_allclose(curve[50], parts.loading_functions(z.assign(z2=grid[50])).f2.mean())
    dots = ax.collections[0].get_offsets()
    assert_allclose(dots[:, 1] - np.interp(z.z2, grid, curve), parts.idiosyncratic.f2)


def test_surface_is_a_map(data):
    results = fit(data.rename(columns={"z1": "lat", "z2": "lon"}), "y ~ x1 + loadings(~ lat * lon)")
    ax = results.plot_surface()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "lat")
    mesh = ax.collections[0]
    lon, lat = np.asarray(mesh.get_coordinates()[70:72, 90:92]).mean(axis=(0, 1))
    expected = results.factors().loading_functions({"lat": [lat], "lon": [lon]}).f1
    assert_allclose(mesh.get_array().reshape(150, 150)[70, 90], expected)


def test_bootstrap_and_sensitivity(data):
    results = fit(data).model.fit("bootstrap", reps=200, seed=0, interval="percentile")
    ax = results.plot_bootstrap(variable="x2")
    assert sum(bar.get_height() for bar in ax.patches) == 200
    assert_allclose([line.get_xdata()[0] for line in ax.lines[1:]], results.conf_int().loc["x2"])
    ax = results.model.plot_sensitivity(variable="x2", basis="bspline", n_basis=[4])
    assert_allclose(ax.lines[1].get_ydata(), results.params.x2)


def test_refusals(data, monkeypatch):
    results = fit(data, "y ~ x1 + loadings(~ z1 + kind)")
    for plot, message in [
        (results.plot_bootstrap, "cov_type='bootstrap'"),
        (results.plot_surface, "2 different numeric"),
        (lambda: results.plot_loadings(factor=9), "Raise n_factors"),
        (lambda: results.plot_loadings("z1"), "by keyword"),
        (PCIFE.from_formula("y ~ x1", data, n_factors=0).fit().plot_factors, "no factors"),
    ]:
        with pytest.raises(OptionError, match=message):
            plot()
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        results.plot_scree()
