"""Refits under each of joblib's backends."""

import joblib
import pytest
from numpy.testing import assert_allclose

from tests.helpers.marks import ignore_warnings
from tests.helpers.panels import build, flat_panel

pytestmark = ignore_warnings
DATA = flat_panel()


@pytest.mark.slow_except(backend="threading")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_other_backends_of_joblib(backend):
    model = build("PCIFE", "x1", DATA, n_factors=1)
    expected = model.fit("bootstrap", reps=95, n_starts=1)
    with joblib.parallel_config(backend=backend):
        found = model.fit("bootstrap", reps=95, n_starts=1, n_jobs=2)
    assert_allclose(found.std_errors, expected.std_errors)
