"""CR2, Satterthwaite and HTZ for PCIFE and pooled CCE."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pife import CCE, PCIFE, PanelIFE
from pife._pcife import fit as pcife_fit
from pife.exceptions import OptionError
from tests.helpers.dummy_regression import basis_by_row, dummies, matrix_power
from tests.helpers.marks import ignore_leverage
from tests.helpers.panels import FORMULA, make_panel
from tests.helpers.references import MUNNELL, drop_patterned_cells, munnell, reference

TWO_WAY = " + EntityEffects + TimeEffects"
STORED = dict(list(reference("cr2_munnell").groupby(["model", "unbalanced", "n_clusters"])))


def dense_cr2(resid, x, absorbed, clusters, scale):
    """Return CR2 and each coefficient's degrees of freedom, from the whole hat matrix."""
    design = np.hstack([x, absorbed]) * scale[:, None]
    weights = np.linalg.pinv(design, rcond=1e-11)
    maker, a = np.eye(len(x)) - design @ weights, []
    for rows in dummies(clusters).T.astype(bool):
        a.append(np.zeros(x.T.shape))
        a[-1][:, rows] = weights[: x.shape[1], rows] @ matrix_power(maker[np.ix_(rows, rows)], -0.5)
    a = np.stack(a, axis=2)
    scores, o = (resid * scale) @ a, a.transpose(0, 2, 1) @ maker @ a
    return scores @ scores.T, np.einsum("qgg->q", o) ** 2 / np.sum(o**2, axis=(1, 2))


def interact(labels, columns):
    return (dummies(labels)[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)


def assert_is_dense_cr2(results, data, absorbed, clusters, weights=None, rtol=1e-6):
    entity = data.index.get_level_values(0)
    scale = np.sqrt(data[weights].to_numpy()) if weights else np.ones(len(data))
    x, groups = data[["x1", "x2"]].to_numpy(), data[clusters] if clusters else entity
    cov, df = dense_cr2(results.resids.to_numpy(), x, absorbed, groups, scale)
    assert_allclose(results.std_errors[["x1", "x2"]], np.sqrt(np.diag(cov)), rtol=rtol)
    assert_allclose(results.tidy().df[["x1", "x2"]], df, rtol=rtol)


@pytest.mark.filterwarnings("ignore:The periods' averages of", "ignore:Of what two-way effects")
@pytest.mark.parametrize("case", STORED, ids=str)
def test_it_is_clubsandwichs_on_munnells_states(case):
    (model, unbalanced, n_clusters), expected, data = case, STORED[case], munnell()
    data["group"] = data.index.get_level_values(0).factorize()[0] % n_clusters
    data = drop_patterned_cells(data, 29, 2) if unbalanced else data
    if model == "CCE":
        model = CCE.from_formula(MUNNELL, data)
    else:
        model = PCIFE.from_formula(MUNNELL + TWO_WAY, data, n_factors=0)
    results = model.fit(
        "clustered", correction="CR2", clusters="group" if n_clusters < 48 else None
    )
    table, joint = results.tidy(), results.wald_test("pcap = pc = unemp = 0")
    assert_allclose(
        table[["estimate", "std_error", "df"]], expected[["coef", "std_error", "df"]], 1e-6
    )
    assert_allclose(
        [joint.stat, joint.df_denom], expected[["joint_stat", "joint_df"]].iloc[0], 1e-6
    )


@ignore_leverage
@pytest.mark.parametrize("clusters", [None, "group"])
@pytest.mark.parametrize(("missing_share", "weights"), [(0, None), (0, "v"), (0.1, "w")])
@pytest.mark.parametrize(
    ("terms", "n_factors", "options"),
    [
        (TWO_WAY, 1, {}),
        (" + EntityTrends + loadings(~ z1 + z2)", 1, {"n_basis": 4}),
        ("", 2, {}),
        ("", 0, {"center": True}),
        ("", 1, {"center": True}),
        ("", 0, {"intercept": True}),
    ],
)
@pytest.mark.slow_except(clusters=None, weights=None)
@pytest.mark.slow_except(terms=TWO_WAY, weights="w")
def test_pcife_is_least_squares_on_its_factors_and_loadings(
    terms, n_factors, options, missing_share, weights, clusters
):
    data = make_panel(30, 10, missing_share=missing_share)
    model = PCIFE.from_formula(
        "y ~ x1 + x2" + terms, data, n_factors=n_factors, weights=weights, **options
    )
    results = model.fit(correction="CR2", clusters=clusters, n_starts=3)
    entity, time = data.index.codes
    one = np.ones((len(data), 1))
    by_entity, by_period = results._fit.factors[time], results._fit.loadings[entity]
    if terms == TWO_WAY:
        by_entity, by_period = np.hstack([by_entity, one]), np.hstack([by_period, one])
    elif terms:
        by_entity = np.hstack([by_entity, one, time[:, None]])
        by_period = np.hstack([by_period, basis_by_row(data)])
    absorbed = [interact(entity, by_entity), interact(time, by_period)]
    if options.keys() & {"center", "intercept"}:
        absorbed.append(one)
    assert_is_dense_cr2(results, data, np.hstack(absorbed), clusters, weights)


@pytest.mark.filterwarnings("ignore:The periods' averages of")
@pytest.mark.parametrize("clusters", [None, "group"])
@pytest.mark.parametrize(("n_entities", "missing_share"), [(30, 0), (30, 0.1), (210, 0.1)])
@pytest.mark.slow_except(n_entities=30)
def test_cce_is_least_squares_on_its_averages(n_entities, missing_share, clusters):
    data = make_panel(n_entities, 10 if n_entities > 30 else 14, missing_share=missing_share)
    results = CCE.from_formula("y ~ x1 + x2", data).fit(
        "clustered", correction="CR2", clusters=clusters
    )
    averages = data.groupby("year")[["y", "x1", "x2"]].transform("mean").assign(one=1).to_numpy()
    assert_is_dense_cr2(results, data, interact(data.index.codes[0], averages), clusters)


@ignore_leverage
def test_an_entity_that_the_factors_fit_exactly_changes_nothing():
    data = make_panel(30, 10)
    short = (data.index.get_level_values(0) == 4) & (data.index.get_level_values(1) > 2002)
    with_it, without = (
        PCIFE.from_formula("y ~ x1 + x2" + TWO_WAY, rows, n_factors=1).fit(correction="CR2")
        for rows in (data[~short], data.drop(4))
    )
    assert_allclose(with_it.tidy(), without.tidy(), rtol=1e-6)


@pytest.mark.parametrize("missing_share", [0, 0.15])
def test_with_many_entities_and_no_factors_it_is_panel_ifes(missing_share, monkeypatch):
    data, formula = make_panel(60, 8, missing_share=missing_share), FORMULA + " + EntityEffects"
    model = PCIFE.from_formula(formula, data, n_factors=0, n_basis=4)
    exact = model.fit(correction="CR2")
    monkeypatch.setattr(pcife_fit, "_MOST_FOR_EXACT_BLOCKS", 0)
    approximate = model.fit(correction="CR2")
    assert_allclose(
        approximate.tidy(), PanelIFE.from_formula(formula, data, n_basis=4).fit().tidy()
    )
    assert_allclose(approximate.std_errors, exact.std_errors, rtol=0.01)


def test_the_defaults_stay_and_the_mean_group_has_no_cr2():
    data = make_panel(40, 12)
    assert "CR1" in str(PCIFE.from_formula("y ~ x1 + x2", data, n_factors=1).fit())
    assert "CR1" in str(CCE.from_formula("y ~ x1 + x2", data).fit("clustered"))
    with pytest.raises(OptionError, match="is for method='pooled'"):
        CCE.from_formula("y ~ x1 + x2", data, method="mean-group").fit(
            "clustered", correction="CR2"
        )
