"""CR1, CR2 and the studentized bootstrap for groups of entities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pife import PanelIFE
from pife._absorb import solvers
from pife._inference import cr2_groups
from pife.exceptions import (
    BootstrapWarning,
    IdentificationError,
    LeverageWarning,
    OptionError,
    SpecificationWarning,
)
from tests.helpers.dummy_regression import DummyRegression, dummies, matrix_power
from tests.helpers.marks import ignore_leverage
from tests.helpers.panels import FORMULA, MODELS, build, make_panel
from tests.helpers.references import drop_patterned_cells, europe_and_americas, reference

EFFECT_TERMS = {"none": "", "entity": " + EntityEffects", "trends": " + EntityTrends"}
GROUPS = dict(list(reference("groups").groupby(["effects", "gaps", "weights"])))


def regions_model(effects, unbalanced, weights):
    """Regions own some of the basis's knots, so their leverage is near one, or one."""
    data = (
        drop_patterned_cells(europe_and_americas(), 11, 3) if unbalanced else europe_and_americas()
    )
    formula = "life ~ np.log(gdp) + np.log(pop) + loadings(~ lat + lon)" + EFFECT_TERMS[effects]
    return PanelIFE.from_formula(formula, data, n_basis=6, weights="w" if weights else None)


@pytest.mark.slow_except(layout="grid")
@ignore_leverage
@pytest.mark.parametrize("case", GROUPS, ids=str)
def test_cr2_is_clubsandwichs(case, layout):
    results, expected = regions_model(*case).fit(clusters="region", correction="CR2"), GROUPS[case]
    found = results.tidy()[["estimate", "std_error", "df"]]
    assert_allclose(found, expected[["coef", "se", "df"]], rtol=1e-6)
    joint = results.wald_test(np.eye(2))
    assert_allclose([joint.stat, joint.df_denom], expected.iloc[0, -2:].astype(float), rtol=1e-6)
    assert "approximate" not in str(results.summary)


@ignore_leverage
@pytest.mark.parametrize("effects", EFFECT_TERMS)
def test_cr2_as_large_panels_compute_it(effects, monkeypatch):
    monkeypatch.setattr(cr2_groups, "_FEW_ROWS", 0)
    monkeypatch.setattr(solvers, "_worth_factoring", lambda _: 0)
    found = regions_model(effects, 1, 1).fit(clusters="region", correction="CR2").tidy()
    assert_allclose(found[["std_error", "df"]], GROUPS[effects, 1, 1][["se", "df"]], rtol=1e-3)


def exact_cr2(oracle, groups):
    """Return the groups' influences, and the first coefficient's degrees of freedom."""
    maker, members, rows = oracle.residual_maker(), dummies(groups), np.empty(oracle.x.shape)
    for own in members.T.astype(bool):
        rows[own] = matrix_power(maker[np.ix_(own, own)], -0.5) @ oracle.x[own] @ oracle.bread
    omega = (members * rows[:, :1]).T @ maker @ (members * rows[:, :1])
    return members.T @ (rows * oracle.e[:, None]), np.trace(omega) ** 2 / np.sum(omega**2)


@pytest.mark.slow_except(layout="grid")
@ignore_leverage
@pytest.mark.parametrize("kind", ["one treated", "short entities", "spells", "many regressors"])
def test_cr2_on_awkward_panels(kind, layout):
    data, names = make_panel(45, 8, missing_share=0.1), ["x1", "x2"]
    firm, year = (data.index.get_level_values(level) for level in (0, 1))
    if kind == "one treated":
        data["x2"] = 1.0 * ((data.group == 0) & (year > 2004))
    elif kind == "short entities":
        data = data[(data.group > 0) | ~firm.duplicated()]
    elif kind == "spells":
        data = data[(year > 2000 + data.group % 3) & (year < 2007 + data.group % 3)]
    else:
        names += [f"n{j}" for j in range(12)]
        data[names[2:]] = np.random.default_rng(0).standard_normal((len(data), 12))
    formula = f"y ~ {' + '.join(names)} + EntityEffects + loadings(~ z1 + z2)"
    model = PanelIFE.from_formula(formula, data, n_basis=4)
    results = model.fit(clusters="group", correction="CR2")
    oracle = DummyRegression(data, regressors=names, entity_effects=True)
    influences, df = exact_cr2(oracle, data.group)
    assert_allclose(results.cov, influences.T @ influences, rtol=1e-6, atol=1e-10)
    assert_allclose(results.tidy().df.iloc[0], df, rtol=1e-6)


def test_entities_as_groups_give_the_default(data):
    model = PanelIFE.from_formula(FORMULA, data, n_basis=4)
    for cov_type, options in [("clustered", {"correction": "CR2"}), ("jackknife", {})]:
        by_group = model.fit(cov_type, clusters="firm", **options)
        assert_allclose(by_group.tidy(), model.fit(cov_type).tidy(), rtol=1e-7)


def test_the_studentized_bootstrap_resamples_the_cr2_influences(data):
    model = PanelIFE.from_formula(FORMULA, data, n_basis=4)
    options = {"interval": "studentized", "clusters": "group", "reps": 199, "seed": 1}
    results = model.fit("bootstrap", correction="CR2", **options)
    influences = exact_cr2(DummyRegression(data), data.group)[0]
    drawn = (influences - influences.mean(axis=0))[
        np.random.default_rng(1).integers(9, size=(199, 9))
    ]
    t = np.abs(drawn.sum(axis=1)) / (3 * drawn.std(axis=1))
    margin = np.sort(t, axis=0)[-9] * np.linalg.norm(influences, axis=0)
    assert_allclose(results.conf_int().upper - results.params, margin, rtol=1e-7)
    assert "Bootstrap, CR1" in str(model.fit("bootstrap", **options).summary)
    with pytest.raises(OptionError, match="belongs to interval='studentized'"):
        model.fit("bootstrap", correction="CR2")


def test_too_few_groups_to_draw_from(data):
    model, options = build("PanelIFE", "x1", data), {"interval": "studentized", "seed": 0}
    with pytest.raises(IdentificationError, match="too few distinct draws"):
        model.fit("bootstrap", clusters=data.group % 2, **options)
    with pytest.warns(BootstrapWarning) as caught:
        model.fit("bootstrap", clusters=data.group % 5, **options)
    assert "5 entities or clusters give too few" in str(caught[0].message)
    for name in ("PanelIFE", "PCIFE"):
        with pytest.warns(SpecificationWarning, match="only 9 clusters, 'Bootstrap'"):
            build(name, "x1", data).fit("bootstrap", clusters="group", reps=20)


@pytest.mark.filterwarnings("error:With only")
@pytest.mark.parametrize("name", [*MODELS, "Dask"])
def test_cr1_warns_below_thirty_groups(name):
    flat = make_panel(90, 8).reset_index()
    model = build(name, "x1", flat.assign(few=flat.firm % 29, enough=flat.firm % 30))
    model.fit("clustered", clusters="enough")
    with pytest.warns(SpecificationWarning, match="only 29 clusters") as caught:
        model.fit("clustered", clusters="few")
    assert "correction='CR2'" in str(caught[0].message)
    assert ("data.compute()" in str(caught[0].message)) == (name == "Dask")
    assert caught[0].filename == __file__


def test_dask_refuses_what_needs_a_groups_rows():
    model = build("Dask", "x1", make_panel().reset_index())
    for options in [
        {"correction": "CR2"},
        {"cov_type": "jackknife"},
        {"cov_type": "bootstrap", "interval": "studentized", "correction": "CR2"},
    ]:
        with pytest.raises(OptionError, match="with clusters= is not available on a Dask frame"):
            model.fit(clusters="group", **options)


def test_one_treated_group_is_flagged_under_cr2_too():
    data = make_panel(45, 8)
    data["policy"] = 1.0 * ((data.group == 4) & (data.index.get_level_values(1) > 2004))
    with pytest.warns(LeverageWarning, match="'policy' rests mostly"):
        build("PanelIFE", "policy", data).fit(clusters="group", correction="CR2")
