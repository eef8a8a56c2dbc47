"""Weights and characteristics, in each form in which a model takes them."""

import pandas as pd
import pytest
from linearmodels.panel.data import PanelData

from pife import PanelIFE
from pife.exceptions import DataError, MissingValueWarning
from tests.helpers.marks import ignore_leverage
from tests.helpers.panels import assert_same, fit, make_panel


def test_weights_in_every_form(data):
    expected = fit(data, weights="v")
    by_entity = data.v.groupby("firm").first()
    for weights in (
        data.v[::-1],
        data[["v"]],
        data.v.to_numpy(),
        list(data.v),
        by_entity,
        data.v * 1e12,
    ):
        assert_same(fit(data, weights=weights), expected)


def test_characteristics_from_their_own_frame(data):
    table = data[["z1", "z2"]].groupby("firm").first().iloc[::-1]
    for given in (table, table.reset_index()):
        assert_same(fit(data[["y", "x1", "x2"]], characteristics=given), fit(data))
    with pytest.warns(MissingValueWarning, match="z1: 6"):
        assert fit(data[["y", "x1", "x2"]], characteristics=table.iloc[1:]).n_entities == 39
    with pytest.raises(DataError, match="one row per entity"):
        fit(data[["y", "x1", "x2"]], characteristics=pd.concat([table, table]))


@ignore_leverage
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
