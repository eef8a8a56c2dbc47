"""Small PanelIFE models beside their dummy regressions, for the tests of covariances."""

from tests.helpers.dummy_regression import DummyRegression
from tests.helpers.panels import fit, make_panel

# The share of missing cells, the column of weights, and whether there are entity effects.
DESIGNS = [
    (missing_share, weights, effects)
    for missing_share in (0, 0.15)
    for weights in (None, "v", "w")
    for effects in (False, True)
]
# The designs in which pife computes the leverage exactly.
EXACT = [d for d in DESIGNS if not (d[2] and (d[0] or d[1] == "w"))]


def prepare(missing_share=0, weights=None, effects=False):
    data, options = (
        make_panel(missing_share=missing_share),
        {"weights": weights, "entity_effects": effects},
    )
    return data, fit(data, **options).model, DummyRegression(data, **options)
