"""A sparse panel takes memory in proportion to its rows, and not to its grid."""

import tracemalloc

import numpy as np
import pytest

from tests.helpers.marks import ignore_leverage, ignore_warnings
from tests.helpers.panels import FLAT, MODELS, estimate, fit, flat_panel, make_panel


@pytest.mark.slow_except(name="CCE")
@pytest.mark.parametrize("name", MODELS)
@ignore_warnings
def test_cost_follows_the_rows(name):
    flat = flat_panel(6000, 6)
    flat["year"] += np.random.default_rng(0).integers(1500, size=6000).repeat(6)
    tracemalloc.start()
    try:
        results = estimate(name, "x1 + EntityTrends", flat)
        results.tidy(), results.predict(flat)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # One variable on the grid would take 72 MB.
    assert peak < 30e6


@ignore_leverage
def test_rows_scattered_over_many_dates_cost_what_the_rows_do(monkeypatch):
    flat = make_panel(12_000, 4).reset_index()
    flat["year"] = np.random.default_rng(0).integers(1500, size=len(flat))
    # The grid alone would take 0.14 GB for each column.
    monkeypatch.setenv("PIFE_MEMORY_LIMIT_GB", "0.1")
    results = fit(flat.drop_duplicates(["firm", "year"]), **FLAT, entity_effects=True)
    resids = results.resids
    for level in range(2):
        assert resids.groupby(level=level).sum().abs().max() < 1e-8
