"""In every plot, at every size and under every layout, no text is cut off or lies on other text."""

import io
import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from pife import compare
from tests.helpers.dense_imputation import counterfactual
from tests.helpers.legibility import assert_legible
from tests.helpers.panels import build, fit, make_panel, staggered

matplotlib.use("Agg")

LONG = "log_real_income_per_head_in_2005_dollars"
COLUMN = (3.3, 2.6)
LAYOUTS = ["constrained", "tight_layout", None]
PLOTS = [
    "coefficients",
    "bootstrap",
    "event study",
    "overlay",
    "counterfactual",
    "dates",
    "quarters",
    "scree",
    "loadings",
    "groups",
    "surface",
    "sensitivity",
]


@pytest.fixture(autouse=True)
def _close():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def plots():
    """Each plot as a function of its axes, with long names and very small coefficients."""
    data = make_panel(120).assign(**{LONG: lambda d: 1e7 * d.x1})
    regions = {"a": "East South Central", "b": "Middle Atlantic", "c": "Mountain and Pacific"}
    data["region"] = data.kind.map(regions)
    formula = f"y ~ {LONG} + x2 + loadings(~ z1 + z2 + region)"
    results = fit(data, formula)
    draws = results.model.fit("bootstrap", reps=200, seed=0)
    fits = compare({"Projected interactive effects": results, "The same, by bootstrap": draws})
    dates = fit(data.rename(index=lambda year: pd.Timestamp(2001, 1, year - 1999), level=1))
    quarters = fit(data.rename(index=lambda year: f"{year}, first quarter", level=1))
    flat = staggered(120)
    event = build("PCIFE", "event(first, window=(-10, 11), reference=-3)", flat).fit()
    imputed = counterfactual(
        flat.assign(policy=1 * (flat.year >= flat["first"])).set_index(["firm", "year"])
    ).fit()
    overlay = compare(
        {"Two-way fixed effects": event, "Imputation": imputed},
        labels={"y": "divorces per 1,000 people"},
    )
    return {
        "coefficients": fits.plot,
        "bootstrap": draws.plot_bootstrap,
        "event study": event.plot_event_study,
        "overlay": overlay.plot_event_study,
        "counterfactual": imputed.plot_counterfactual,
        "dates": lambda ax: dates.plot_factors(ax, n_factors=3),
        "quarters": quarters.plot_factors,
        "scree": results.plot_scree,
        "loadings": lambda ax: results.plot_loadings(ax, labels=[data.z1.idxmax()[0]]),
        "groups": lambda ax: results.plot_loadings(ax, characteristic="region"),
        "surface": fit(data).plot_surface,
        "sensitivity": lambda ax, **options: results.model.plot_sensitivity(
            ax, n_basis=[4, 5], **options
        ),
    }


def draw(layout, shape, size, plot):
    engine = layout if layout == "constrained" else None
    figure, grid = pyplot.subplots(*shape, figsize=size, layout=engine, squeeze=False)
    plot(grid.ravel())
    if layout == "tight_layout":
        figure.tight_layout()
    return figure


@pytest.mark.slow
@pytest.mark.parametrize("name", PLOTS)
def test_the_default_figure_and_that_figure_resized(plots, name):
    figure = plots[name](None).figure
    assert_legible(figure)
    figure.set_size_inches(COLUMN)
    assert_legible(figure)


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", PLOTS)
def test_a_journal_column(plots, name, layout):
    assert_legible(draw(layout, (1, 1), COLUMN, lambda grid: plots[name](grid[0])), 1.1)


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("names", [PLOTS[:6], PLOTS[6:]], ids=["first", "last"])
def test_a_grid_of_six_with_titles(plots, names, layout):
    def plot(grid):
        for ax, name in zip(grid, names, strict=True):
            plots[name](ax).set_title(name)

    assert_legible(draw(layout, (2, 3), (7, 5), plot))


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", ["coefficients", "sensitivity"])
def test_panels(plots, name, layout):
    def plot(grid):
        return plots[name](grid, panels=True)

    assert_legible(draw(layout, (2, 1), (3.3, 4), plot))
    assert_legible(draw(layout, (1, 2), (4.6, 2.4), plot))
    if layout == "constrained":
        assert_legible(plot(None)[0].figure, 0.4)


def test_a_long_name_is_wrapped_and_whole(data):
    results = fit(data.assign(**{LONG: data.x1}), f"y ~ {LONG} + x2 + loadings(~ z1)")
    figure = draw(None, (1, 1), COLUMN, lambda grid: results.plot_coefficients(grid[0]))
    assert_legible(figure, 1.3)
    assert figure.axes[0].get_yticklabels()[0].get_text().replace("\n", "") == LONG


@pytest.mark.slow
def test_what_the_user_sets_is_kept(plots):
    figure, (ax, other, gone) = pyplot.subplots(1, 3, figsize=(7, 2.6))
    plots["overlay"](ax).set(xlim=(-4, 4), ylabel="My own label, which is too long for the axes")
    ax.get_legend().get_texts()[0].set_text("Mine")
    plots["event study"](other).set_xticks([-3, 7])
    other.get_legend().remove()
    plots["surface"](gone).remove()
    figure.subplots_adjust(left=0.01)
    figure.canvas.draw()
    assert ax.get_xlim() == (-4, 4)
    assert ax.get_ylabel() == "My own label, which is too long for the axes"
    assert ax.get_legend().get_texts()[0].get_text() == "Mine"
    assert (list(other.get_xticks()), other.get_legend()) == ([-3, 7], None)
    assert_allclose(ax.get_position().x0, 0.01)


def test_a_figure_with_room_keeps_its_margins(data):
    figure, ax = pyplot.subplots(figsize=(8, 6))
    before = ax.get_position().bounds
    fit(data).plot_factors(ax)
    figure.canvas.draw()
    assert ax.get_position().bounds == before


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_saving_and_pickling_keep_the_layout(plots, layout):
    figure = draw(layout, (1, 1), COLUMN, lambda grid: plots["overlay"](grid[0]))
    figure.canvas.draw()
    before = np.array(figure.axes[0].get_position().bounds)
    for kind in ("pdf", "svg", "png"):
        figure.savefig(io.BytesIO(), format=kind, dpi=300, bbox_inches="tight")
    assert_legible(pickle.loads(pickle.dumps(figure)))
    assert_allclose(figure.axes[0].get_position().bounds, before, atol=0.02)
