"""The size of the basis: the default, and cross-validation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pife import PanelIFE
from tests.helpers.marks import ignore_leverage
from tests.helpers.panels import fit, make_panel

pytestmark = ignore_leverage


@pytest.mark.parametrize(
    ("n_entities", "size"), [(8, 3), (27, 5), (64, 6), (65, 7), (216, 9), (1000, 15)]
)
def test_default_size(n_entities, size):
    results = PanelIFE.from_formula("y ~ x1 + loadings(~ z1)", make_panel(n_entities, 3)).fit()
    assert results.n_basis == size


def test_cross_validation_leaves_each_entity_out(data):
    results = fit(data, "y ~ x1 + x2 + loadings(~ z1)", n_basis="cv", basis="polynomial")
    z = data.z1.groupby("firm").first().to_numpy()
    for size in (2, 3, 5):
        at_size = fit(data, "y ~ x1 + x2 + loadings(~ z1)", n_basis=size, basis="polynomial")
        outcome = (data.y - data[["x1", "x2"]] @ at_size.params).unstack().to_numpy()
        errors = [
            outcome[i]
            - np.polyval(np.polyfit(np.delete(z, i), np.delete(outcome, i, 0), size - 1), z[i])
            for i in range(len(z))
        ]
        assert_allclose(results.cv_errors[size], np.mean(np.square(errors)))
    assert results.n_basis == results.cv_errors.idxmin()
    assert f"{results.n_basis}, by CV" in str(results.summary)


def test_cross_validation_finds_a_cubic():
    data = make_panel(300, 8, missing_share=0.1, gamma=0, noise=0.3)
    assert fit(data, n_basis="cv", basis="polynomial").n_basis == 4
