"""Fitted values and residuals, added to the caller's own frame."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from pife.exceptions import MissingValueWarning, SpecificationWarning
from tests.helpers.panels import MODELS, estimate, flat_panel

FLAT_DATA = flat_panel()
SHUFFLED = FLAT_DATA.sample(frac=1, random_state=0)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    "form",
    [
        lambda f: f,
        lambda f: f.set_index(["firm", "year"]),
        lambda f: f.set_axis([7] * len(f)),
        pl.from_pandas,
    ],
)
def test_augment_keeps_the_callers_rows(name, form):
    flat = SHUFFLED.assign(x1=SHUFFLED.x1.mask(SHUFFLED.index % 41 == 0))
    data = form(flat)
    with pytest.warns(MissingValueWarning):
        results = estimate(name, "x1", data)
    found = results.augment()
    given = data.to_pandas() if isinstance(data, pl.DataFrame) else data
    pd.testing.assert_frame_equal(found.drop(columns=["fitted", "resid"]), given)
    assert_allclose(
        found.resid, results.resids.reindex(pd.MultiIndex.from_frame(flat[["firm", "year"]]))
    )
    assert_allclose(found.fitted + found.resid, flat.y.where(flat.x1.notna()))


def test_augment_says_when_it_replaces_a_column():
    first = estimate("CCE", "x1", FLAT_DATA).augment().drop(columns="fitted")
    results = estimate("CCE", "x2", first)
    with pytest.warns(SpecificationWarning, match="'resid'"):
        assert_allclose(results.augment().resid, results.resids)
    assert not np.allclose(first.resid, results.resids)
