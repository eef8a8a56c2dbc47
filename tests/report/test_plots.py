"""Each figure renders, is labelled, and draws the fit's own numbers."""

import io
import pickle
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull

from pife import CCE, PCIFE, compare
from pife.exceptions import OptionError
from tests.helpers.dense_imputation import counterfactual
from tests.helpers.legibility import assert_legible
from tests.helpers.panels import build, fit, make_panel, staggered

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _render_and_close():
    yield
    for number in pyplot.get_fignums():
        figure = pyplot.figure(number)
        figure.canvas.draw()
        assert any(ax.get_xlabel() for ax in figure.axes)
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


@pytest.mark.slow_except(label=str)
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


def test_a_panel_for_each_coefficient(data):
    fits = {
        "both": fit(data.assign(x2=1e4 * data.x2)),
        "one": CCE.from_formula("y ~ x1", data).fit(),
    }
    first, second = compare(fits).plot(panels=True)
    assert_allclose(
        np.array(second.collections[0].get_segments())[0, :, 0], fits["both"].conf_int().loc["x2"]
    )
    assert np.ptp(second.get_xlim()) < 1e-3 * np.ptp(first.get_xlim())
    given = pyplot.subplots(1, 2)[1]
    assert list(fits["both"].model.plot_sensitivity(given, panels=True, n_basis=[2, 3])) == list(
        given
    )
    with pytest.raises(OptionError, match="must be 2 axes"):
        fits["both"].plot_coefficients(given[0], panels=True)


def assert_legend_above_titles(figure):
    assert_legible(figure)
    (legend,) = figure.legends
    box, page = legend.get_window_extent(), figure.bbox.padded(0.5)
    assert page.contains(*box.min)
    assert page.contains(*box.max)
    assert box.y0 > max(ax.title.get_window_extent().y1 for ax in figure.axes)
    assert min(text.get_fontsize() for text in legend.get_texts()) > 6.9


@pytest.mark.slow_except(shape=(1, 2), layout="constrained")
@pytest.mark.parametrize("layout", ["constrained", "tight", None])
@pytest.mark.parametrize(("shape", "size"), [((1, 2), (4.6, 2.4)), ((2, 1), (2.4, 4))])
def test_the_legend_of_sensitivity_panels_belongs_to_the_figure(data, shape, size, layout):
    figure, grid = pyplot.subplots(*shape, figsize=size, layout=layout)
    model = fit(data).model
    model.plot_sensitivity(grid, panels=True, n_basis=[4, 5])
    (legend,) = figure.legends
    assert [ax.get_legend() for ax in grid] == [None, None]
    bases = model.sensitivity(n_basis=[4, 5]).index.unique(0)
    assert [text.get_text() for text in legend.get_texts()] == [*bases, "The model's J"]
    assert_legend_above_titles(figure)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["remove", "set_loc", "set_bbox_to_anchor"])
def test_the_figures_legend_can_be_removed_or_moved(data, change):
    first, _ = fit(data).model.plot_sensitivity(panels=True, basis="bspline", n_basis=[4, 5])
    figure = first.figure
    figure.canvas.draw()
    (legend,), before = figure.legends, first.bbox.frozen()
    arguments = {"remove": [], "set_loc": ["lower right"], "set_bbox_to_anchor": [(0.5, 0)]}
    getattr(legend, change)(*arguments[change])
    figure.canvas.draw()
    # The panels take the room that it leaves, and give up none to it elsewhere.
    assert first.bbox.y1 > before.y1 + 5
    assert_allclose([first.bbox.y0, first.bbox.x1], [before.y0, before.x1], atol=5)
    if change != "remove":
        box = legend.get_window_extent().transformed(figure.transFigure.inverted())
        corner, expected = (box.x1, 1) if change == "set_loc" else (box.x0, 0.5)
        assert_allclose([corner, box.y0], [expected, 0], atol=0.01)
        assert legend in figure.get_default_bbox_extra_artists()


@pytest.mark.slow
def test_the_figures_legend_stays_in_place_when_saved_pickled_and_resized(data):
    first, _ = fit(data).model.plot_sensitivity(panels=True, n_basis=[4, 5])
    for kind in ("pdf", "svg", "png"):
        first.figure.savefig(io.BytesIO(), format=kind, dpi=300, bbox_inches="tight")
    figure = pickle.loads(pickle.dumps(first.figure))
    figure.set_size_inches(3.3, 2.6)
    assert_legend_above_titles(figure)


def test_the_legend_of_coefficient_panels_belongs_to_the_first(data):
    first, _ = compare({"a": fit(data), "b": fit(data)}).plot(panels=True)
    assert [text.get_text() for text in first.get_legend().get_texts()] == ["a", "b"]
    assert first.figure.legends == []


def test_sensitivity_to_the_number_of_factors():
    model = PCIFE.from_formula("y ~ x1 + x2 + TimeEffects", make_panel(40, 20))
    table = model.sensitivity(n_starts=2)
    for ax, name in zip(model.plot_sensitivity(panels=True, n_starts=2), ["x1", "x2"], strict=True):
        assert_allclose(ax.lines[1].get_ydata(), table.estimate.xs(name, level=1))
    shaded = model.plot_sensitivity(variable="x2", n_starts=2).patches[0]
    assert_allclose(
        shaded.get_extents().transformed(shaded.axes.transData.inverted()).intervalx, [1.5, 2.5]
    )


def test_event_studies():
    flat, term = staggered(), "event(first, window=(-3, 2))"
    fits = {name: build(name, term, flat).fit() for name in ("PanelIFE", "PCIFE")}
    ax = compare(fits, labels={"y": "output"}, level=0.9).plot_event_study()
    assert [tick.get_text() for tick in ax.get_xticklabels()][::5] == ["\u2264\u22123", "\u22652"]
    assert ax.get_ylabel() == "Effect on output, with 90% interval"
    for results, bars in zip(fits.values(), ax.collections, strict=True):
        ends, table = np.array(bars.get_segments()), results.event_study(level=0.9).drop(-1)
        assert_allclose(ends[:, :, 1], table[["lower", "upper"]])
        assert_allclose(ends[:, 0, 0].round(), table.index)
    alone = fits["PCIFE"].plot_event_study()
    assert_allclose(alone.lines[3].get_xydata(), [[-1, 0]])
    assert (
        f"p = {fits['PCIFE'].pretrend_test().pval:.3f}"
        in alone.get_legend().get_texts()[0].get_text()
    )
    with pytest.raises(OptionError, match="'plain' is neither a Counterfactual nor one of"):
        compare(fits | {"plain": build("CCE", "x1", flat).fit()}).plot_event_study()


@pytest.mark.slow_except(weights="v")
@pytest.mark.parametrize("weights", [None, "v"])
def test_the_band_is_that_of_the_loadings_regression(weights):
    data = make_panel(120)
    results = fit(data, "y ~ x1 + x2 + loadings(~ z1 + kind)", basis="polynomial", weights=weights)
    entities = data.groupby("firm").first().assign(loading=results.factors().loadings.f1)
    theirs = smf.wls(
        "loading ~ z1 + I(z1**2) + I(z1**3) + kind",
        entities,
        weights=entities[weights] if weights else 1,
    ).fit()
    # HC2, from the rows times their square-root weights.
    theirs, design = (
        sm.OLS(theirs.model.wendog, theirs.model.wexog).fit(cov_type="HC2"),
        theirs.model.exog,
    )

    def interval(row):
        return theirs.t_test(row).conf_int(0.1)[0]

    ax = results.plot_loadings(level=0.9, labels=[3, 7])
    z, band = entities.z1.max(), ax.collections[1].get_paths()[0].vertices
    at_end = band[band[:, 0] == z, 1]
    assert_allclose(
        [at_end.min(), at_end.max()], interval([*design.mean(axis=0)[:3], z, z**2, z**3])
    )
    assert [text.get_text() for text in ax.texts] == ["3", "7"]
    assert_allclose(ax.texts[1].xy, ax.collections[0].get_offsets()[7])

    ax = results.plot_loadings(characteristic="kind", level=0.9)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["a", "b", "c"]
    assert_allclose(
        ax.collections[1].get_segments()[1][:, 1], interval([1, 1, 0, *design.mean(axis=0)[3:]])
    )
    assert len(results.plot_loadings(level=None).collections) == 1


@pytest.mark.slow_except(references=[-3])
@pytest.mark.parametrize(
    ("references", "expected"),
    [
        ([-1], [-0.5]),
        ([-3], [-2.5]),
        ([[-4, -2]], [-1.5]),
        ([[-2, 2]], [-1.5]),
        ([0], [0.5]),
        ([None], [-0.5]),
        ([-1, None], [-0.5]),
        ([-3, -1, None], [-2.5, -0.5]),
    ],
)
def test_the_dividing_line_follows_the_reference(references, expected):
    flat = staggered(120)
    flat["policy"] = 1 * (flat.year >= flat["first"])
    fits = [
        build("PCIFE", f"event(first, window=(-4, 3), reference={reference})", flat).fit()
        if reference is not None
        else counterfactual(flat.set_index(["firm", "year"])).fit()
        for reference in references
    ]
    ax = compare(fits).plot_event_study() if fits[1:] else fits[0].plot_event_study()
    dashed = [line for line in ax.lines if line.get_linestyle() == "--"]
    assert [line.get_xdata()[0] for line in dashed] == expected
    # Only a line that belongs to one fit of several has that fit's colour.
    colours = [to_hex(colour) for colour in ("C0", "0.45")]
    assert [to_hex(line.get_color()) for line in dashed] == colours[-len(expected) :]


def test_the_surface_is_cut_along_the_convex_hull(data):
    ax = fit(data).plot_surface()
    mesh, z = ax.collections[0], data.groupby("firm")[["z1", "z2"]].first().to_numpy()
    assert not np.ma.is_masked(mesh.get_array())
    edge = ax.transData.inverted().transform(
        mesh.get_clip_path().get_fully_transformed_path().vertices
    )
    x, y = edge.T
    area = abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2
    assert_allclose(area, ConvexHull(z).volume)


def test_a_dummy_is_drawn_as_two_groups(data):
    ax = fit(data.assign(big=data.v > 1.5), "y ~ x1 + loadings(~ big)").plot_loadings()
    assert len(ax.get_xticks()) == len(ax.lines[0].get_xdata()) == 2


def test_a_surface_that_changes_sign_is_centred_on_zero(data):
    mesh = fit(data).plot_surface(labels=True).collections[0]
    assert (mesh.get_cmap().name, sum(mesh.get_clim())) == ("RdBu_r", 0)
    assert len(mesh.axes.texts) == 40
    assert (
        fit(data.assign(y=data.y + 100)).plot_surface().collections[0].get_cmap().name == "viridis"
    )


def test_refusals(data, monkeypatch):
    results = fit(data, "y ~ x1 + loadings(~ z1 + kind)")
    for plot, message in [
        (results.plot_bootstrap, "cov_type='bootstrap'"),
        (results.plot_surface, "2 different numeric"),
        (lambda: results.plot_loadings(labels=[3, 99]), "99, which is no entity"),
        (lambda: results.plot_loadings(factor=9), "Raise n_factors"),
        (lambda: results.plot_loadings("z1"), "by keyword"),
        (PCIFE.from_formula("y ~ x1", data, n_factors=0).fit().plot_factors, "no factors"),
    ]:
        with pytest.raises(OptionError, match=message):
            plot()
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        results.plot_scree()
