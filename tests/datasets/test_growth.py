"""The growth panel from its pinned files, and the paper's tables on it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pife
from pife import PCIFE, PanelIFE
from pife.exceptions import OptionError
from tests.helpers.marks import ignore_warnings
from tests.helpers.references import GROWTH, ROOT, SHARED_GROWTH, require_data

TABLES = pd.read_csv(ROOT / "datasets/paper/growth_tables.csv", index_col=[0, 1])
SAMPLES = [("paper", "all"), ("oecd", "oecd")]


def test_the_build_is_the_expected_panel(growth):
    path = require_data(SHARED_GROWTH / "growth.csv")
    expected = pd.read_csv(path, index_col=["iso3", "year"])
    pd.testing.assert_frame_equal(growth["full"], expected, rtol=1e-9, atol=1e-12)


def test_samples(growth):
    assert [growth[s].index.levshape for s in growth] == [(181, 29), (129, 29), (30, 29)]
    assert growth["paper"].notna().all(axis=None)
    changed = pife.datasets.growth("full")
    changed.iloc[:, 1] = 0
    assert pife.datasets.growth("full").equals(growth["full"])
    with pytest.raises(OptionError, match="'paper', 'oecd', 'full'"):
        pife.datasets.growth("all")


@pytest.mark.slow_except(sample="paper")
@ignore_warnings
@pytest.mark.parametrize(("sample", "table"), SAMPLES)
def test_the_printed_tables(growth, sample, table):
    data, formula = growth[sample], f"{GROWTH} + loadings(~ lat + lon)"
    model = PanelIFE.from_formula(formula, data, basis="polynomial")
    printed = TABLES.loc[table].loc[model.exog_names]
    pcife = PCIFE.from_formula(GROWTH, data, n_factors="PC1", center=True).fit()
    assert_allclose(model.fit().params.round(4), printed.pife_paper, atol=1e-12)
    assert_allclose(pcife.params.round(4), printed.pcife_paper, atol=1e-12)

    # The printed limits are one run of 1,000 draws, rounded; 40 runs give their spread.
    runs = [model.fit("bootstrap", interval="percentile", seed=s).conf_int() for s in range(40)]
    differences = np.abs(
        printed[["pife_lo_paper", "pife_hi_paper"]].to_numpy() - np.mean(runs, axis=0)
    )
    assert (differences <= 3.5 * np.std(runs, axis=0, ddof=1) + 0.00005).all()
