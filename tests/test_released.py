"""The two promises: 0.1.0's calls give its numbers, and the cells that it stored are read."""

import json
import shutil

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife.simulation import _study, study
from tests.released.calls import CALLS, HERE, STUDY, numbers

STORED = json.loads((HERE / "numbers.json").read_text())
# These end a search where it has converged, and not at the last digit.
SEARCHED = ("PCIFE", "cd_test", "hausman", "factor", "compare", "study")


def test_every_call_is_stored():
    assert list(STORED) == list(CALLS)


@pytest.mark.parametrize("name", CALLS)
def test_a_released_call_gives_its_numbers(name):
    tolerance = 1e-6 if name.startswith(SEARCHED) else 1e-8
    assert_allclose(numbers(name), STORED[name], rtol=tolerance, atol=tolerance / 100)


def test_released_cells_are_read_whole_and_left_as_they_are(tmp_path, monkeypatch):
    folder = shutil.copytree(HERE / "stored_cells", tmp_path / "cells")
    before = {file: file.read_bytes() for file in folder.iterdir()}
    monkeypatch.setattr(_study, "replicate", lambda *_: pytest.fail("a cell was run again"))
    found = study(**STUDY, folder=folder)
    assert {file: file.read_bytes() for file in folder.iterdir()} == before
    stored = pd.concat(map(pd.read_csv, before))
    order = ["n_entities", "estimator", "fit", "variable"]
    found, stored = (table.sort_values(order, ignore_index=True) for table in (found, stored))
    assert len(found) == 16
    pd.testing.assert_frame_equal(found, stored, check_dtype=False)
