"""Marks that tests in several modules carry."""

import pytest

from tests.helpers.panels import MODELS

EVERYWHERE = pytest.mark.parametrize("name", [*MODELS, "Dask"])
drops_rows = pytest.mark.filterwarnings("ignore::pife.exceptions.MissingValueWarning")
ignore_warnings = pytest.mark.filterwarnings("ignore::pife.exceptions.PifeWarning")
ignore_leverage = pytest.mark.filterwarnings("ignore::pife.exceptions.LeverageWarning")
ignore_few_clusters = pytest.mark.filterwarnings("ignore:In effect, only")
