"""PC-IFE's intervals that allow for weak factors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pife import PCIFE
from pife._pcife.weak_factors import _optimal_weights
from pife.exceptions import OptionError, SpecificationWarning
from tests.helpers.panels import make_panel
from tests.helpers.references import munnell_peers

MUNNELL, CASES = munnell_peers("weak_factors_munnell")
QUICK_CASES = ["x=lemp; K=1; entity=0; time=0", "x=lpcap+lpc+lemp+unemp; K=2; entity=1; time=1"]


def fit(data, formula="y ~ x1 + x2", **options):
    return PCIFE.from_formula(formula, data, **{"n_factors": 2} | options).fit(n_starts=3)


@pytest.mark.slow_except(case=QUICK_CASES)
@pytest.mark.parametrize("case", CASES)
def test_the_intervals_are_the_authors(case):
    given = dict(part.split("=") for part in case.split("; "))
    effects = {f"{side}_effects": given[side] == "1" for side in ("entity", "time")}
    k = int(given["K"])
    results = PCIFE.from_formula(f"y ~ {given['x']}", MUNNELL, n_factors=k, **effects).fit()
    expected = CASES[case].pivot(index="variable", columns="stat", values="value")
    expected = expected.loc[results.params.index]
    expected["bias"] = k * expected.bias_per_weak_factor
    found = results.weak_factor_intervals(clustered=False)
    assert list(found) == ["estimate", "std_error", "bias_bound", "lower", "upper"]
    columns = ["coef", "se", "bias", "lower95_all_weak", "upper95_all_weak"]
    assert_allclose(found, expected[columns], rtol=0, atol=1e-6)
    by_entity = results.weak_factor_intervals(n_weak=1, level=0.9)
    margin = expected.bias_per_weak_factor + 1.6448536 * expected.se_clustered
    assert_allclose(by_entity.upper, expected.coef + margin, rtol=0, atol=1e-6)


def test_the_weights_meet_their_constraints_and_no_neighbour_does_better():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((3, 20, 8)) + 3 * rng.standard_normal((3, 20, 1))
    x = np.linalg.qr(x.reshape(3, -1).T)[0].T.reshape(x.shape)
    target = np.array([2.0, -1, 0.5])
    best = _optimal_weights(x, target, 5)
    assert_allclose(np.tensordot(x, best), target, rtol=1e-12)

    def cost(weights):
        return 25 * np.linalg.norm(weights, 2) ** 2 + np.sum(weights**2)

    for step in 1e-4 * rng.standard_normal((50, 20, 8)):
        assert cost(best + step - np.tensordot(np.tensordot(x, step), x, 1)) > cost(best)


def test_the_absorbed_effects_are_removed_first():
    data = make_panel(30, 12)
    by_hand = data.copy()
    trend, basis = np.vander(np.arange(12.0), 2), np.vander(data.z1.groupby("firm").first(), 2)
    for name in ("y", "x1", "x2"):
        grid = data[name].unstack().to_numpy()
        grid = grid - basis @ np.linalg.pinv(basis) @ grid
        by_hand[name] = (grid - grid @ trend @ np.linalg.pinv(trend)).ravel()
    absorbed = fit(data, "y ~ x1 + x2 + EntityTrends + loadings(~ linear(z1))")
    assert_allclose(
        absorbed.weak_factor_intervals(), fit(by_hand).weak_factor_intervals(), rtol=1e-5
    )


def test_an_intercept_is_one_more_regressor():
    data = make_panel(30, 12)
    found = fit(data.assign(y=data.y + 3), intercept=True).weak_factor_intervals()
    moved = fit(data.assign(y=data.y + 8, x2=data.x2 * 1e6), intercept=True).weak_factor_intervals()
    assert_allclose(moved.estimate * [1, 1, 1e6], found.estimate.add([5, 0, 0]), rtol=1e-5)
    assert_allclose(moved.bias_bound * [1, 1, 1e6], found.bias_bound, rtol=1e-5)


def test_a_bias_correction_and_the_covariance_play_no_part():
    model = PCIFE.from_formula("y ~ x1 + x2", make_panel(30, 12), n_factors=2)
    other = model.fit("robust", bias_correction=True)
    assert_allclose(other.weak_factor_intervals(), model.fit().weak_factor_intervals())


def test_refusals_and_warnings():
    data = make_panel(40, 25)
    for results, options, message in [
        (fit(data.iloc[1:]), {}, "has missing cells\\."),
        (fit(data, weights="v"), {}, "has weights\\."),
        (fit(data.iloc[1:], weights="w"), {}, "has missing cells and weights"),
        (fit(data, n_factors=0), {}, "this fit has none"),
        (fit(data), {"n_weak": 3}, "more than the fit's 2 factors"),
        (fit(data), {"n_weak": 0.95}, "whole number"),
        (fit(data), {"level": 95}, "fraction"),
        (fit(data), {"clustered": "group"}, "True or False"),
    ]:
        with pytest.raises(OptionError, match=message):
            results.weak_factor_intervals(**options)
    with pytest.warns(SpecificationWarning, match="IC2, which chose 2, tends to miss"):
        fit(data, n_factors="IC2").weak_factor_intervals()
    dynamic = fit(data, "y ~ lag(y) + x1")
    with pytest.warns(SpecificationWarning, match="strictly exogenous"):
        dynamic.weak_factor_intervals()
