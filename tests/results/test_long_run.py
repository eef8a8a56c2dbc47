"""Long-run effects, however the dynamics are spelled."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pife import PCIFE
from pife.exceptions import FormulaError, SpecificationWarning
from tests.helpers.panels import FLAT, MODELS, build

pytestmark = pytest.mark.filterwarnings("ignore:Dropped", "ignore:With a lagged outcome")


def simulate(phi=(0.5, -0.2), n=30, periods=24, noise=0.5, seed=0):
    """Let y follow x and its own lags `phi`, and add lags and differences as columns."""
    rng = np.random.default_rng(seed)
    x, w, u = rng.normal(size=(3, n, periods))
    y = x + 0.5 * np.roll(x, 1, axis=1) + noise * u
    for t in range(len(phi), periods):
        y[:, t] += y[:, t - len(phi) : t] @ phi[::-1]
    firm, year = np.indices((n, periods)).reshape(2, -1)
    data = pd.DataFrame({"firm": firm, "year": 2000 + year, "y": y.ravel(), "x": x.ravel()})
    data = data.assign(w=np.exp(w.ravel() / 3), big=firm % 2, z1=np.sin(firm))
    data = data.assign(g=np.array(list("abc"))[firm % 3], size=np.where(data.w > 1, "l", "s"))
    by_firm = data.groupby("firm")
    for name in ("y", "x", "w", "size"):
        data[f"{name}_1"], data[f"{name}_2"] = by_firm[name].shift(1), by_firm[name].shift(2)
    return data.assign(dy=data.y - data.y_1, dx=data.x - data.x_1, dy_1=data.y_1 - data.y_2)


DATA = simulate()


def within(formula, data=DATA, k=1, ahead=-1, lags=(1, 2)):
    """Fit with entity effects. The formula may use the other arguments as numbers of periods."""
    return PCIFE.from_formula(f"{formula} + EntityEffects", data, n_factors=0, **FLAT).fit(
        "unadjusted"
    )


def by_least_squares(outcome_lags, groups, data=DATA):
    """Return each group's sum over 1 - the lags' sum, and its standard error, using dummies."""
    columns = [*outcome_lags, *(column for group in groups for column in group)]
    x = np.column_stack([*(data.eval(c) for c in columns), pd.get_dummies(data.firm)]).astype(float)
    rows = np.isfinite(x).all(axis=1)
    b, ssr, *_ = np.linalg.lstsq(x[rows], data.y[rows], rcond=None)
    cov = ssr / (rows.sum() - len(b)) * np.linalg.inv(x[rows].T @ x[rows])
    is_lag = np.arange(len(b)) < len(outcome_lags)
    found, start = [], len(outcome_lags)
    for group in groups:
        in_group = np.isin(np.arange(len(b)), range(start, start + len(group)))
        effect, start = b @ in_group / (1 - b @ is_lag), start + len(group)
        gradient = (in_group + effect * is_lag) / (1 - b @ is_lag)
        found.append([effect, np.sqrt(gradient @ cov @ gradient)])
    return np.array(found)


def assert_effects(formula, labels, expected, data=DATA):
    found = within(formula, data).long_run()
    assert list(found.index) == labels
    assert_allclose(found[["estimate", "std_error"]], expected, rtol=1e-6)


def lags_of(v):
    """Spellings of a variable's first lag, second lag, difference and lagged difference."""
    return (
        [
            *(f"lag({v}{k})" for k in ("", ", 1", ", +1", ", k", ", k=k", ", -ahead", ", lags[0]")),
            *(f"lag(Q('{v}'))", f"I({v} - diff({v}))", f"{v}_1", f"lag(I(2 * {v}))"),
        ],
        [f"lag({v}, k=2)", f"lag(lag({v}))", f"lag({v}, k + 1)", f"{v}_2", f"lag({v}_1)"],
        [f"diff({v})", f"I({v} - lag({v}))", f"d{v}", f"I({v} - {v}_1)", f"I(-lag({v}) + {v})"],
        [f"lag(diff({v}))", f"diff(lag({v}))", f"I(lag({v}) - lag({v}, 2))", f"lag(d{v})"],
    )


@st.composite
def spellings(draw):
    """Spell y ~ lag(y) + lag(y, 2) + x + lag(x), perhaps with x's terms also times big."""

    def one_of(*choices):
        return draw(st.sampled_from([spelling for choice in choices for spelling in choice]))

    (y_1, y_2, dy, dy_1), (x_1, _, dx, _) = lags_of("y"), lags_of("x")
    x, plain_x_1 = ["x", "Q('x')", "I(x)"], x_1[:-1]

    def two_terms_of_x():
        first, second = draw(st.sampled_from([(x, x_1), (x, dx), (plain_x_1, dx)]))
        return [one_of(first), one_of(second)]

    terms = [one_of(y_1[:-1]), one_of(y_2, dy_1, ["dy_1"]), *two_terms_of_x()]
    interacted = draw(st.booleans())
    for term in two_terms_of_x() if interacted else []:
        terms.append(one_of(["{}:big", "big:{}", "I(big * {})", "{}:lag(big)"]).format(term))
    return f"{one_of(['y'], dy)} ~ {' + '.join(draw(st.permutations(terms)))}", interacted


@pytest.mark.parametrize("n_examples", [5, pytest.param(300, marks=pytest.mark.slow)])
def test_equivalent_spellings_give_the_same_effects(n_examples):
    plain = by_least_squares(["y_1", "y_2"], [["x", "x_1"]])
    both = by_least_squares(["y_1", "y_2"], [["x", "x_1"], ["x * big", "x_1 * big"]])

    @settings(max_examples=n_examples)
    @given(spellings())
    def check(spelling):
        formula, interacted = spelling
        found = within(formula).long_run()
        found = found.iloc[np.argsort(found.index.str.contains("big"))]
        assert_allclose(found[["estimate", "std_error"]], both if interacted else plain, rtol=1e-6)

    check()


@pytest.mark.parametrize(
    ("terms", "labels", "groups"),
    [
        ("I(x**2) + lag(x**2)", ["I(x ** 2)"], [["x**2", "x_1**2"]]),
        ("I(x * x) + x:lag(x)", ["I(x * x)"], [["x**2", "x * x_1"]]),
        ("np.log(lag(w)) + lag(np.log(w), 2)", ["np.log(w)"], [["log(w_1)", "log(w_2)"]]),
        ("np.log(w) + np.log(w / lag(w))", ["np.log(w)"], [["log(w)", "log(w_1)"]]),
        ("np.log(w) + np.log(w_1)", ["np.log(w)"], [["log(w)", "log(w_1)"]]),
        ("I(x / 100) + lag(x)", ["x"], [["x", "x_1"]]),
        ("I(x - x.mean()) + lag(x)", ["x"], [["x", "x_1"]]),
        ("DATA.x + lag(DATA.x)", ["DATA.x"], [["x", "x_1"]]),
        ("center(x) + lag(x)", ["x"], [["x", "x_1"]]),
        ("I(x - entity_mean(x)) + lag(x)", ["x"], [["x", "x_1"]]),
        ("I(x - initial(x)) + lag(x)", ["x"], [["x", "x_1"]]),
        ("I(x / w) + I(diff(x) / w)", ["I(x / w)"], [["x / w", "x_1 / w"]]),
        ("x:big + big:diff(x)", ["x:big"], [["x * big", "x_1 * big"]]),
        ("size + size_1", ["size[T.s]"], [["size == 's'", "(size_1 == 's') + 0 * x_1"]]),
        ("diff(x) + diff(x, 2)", ["diff(x)"], [["dx", "x_1 - x_2"]]),
        ("I(x - lag(x)) + lag(diff(x))", ["I(x - lag(x))"], [["dx", "x_1 - x_2"]]),
        ("dx + lag(dx)", ["dx"], [["dx", "x_1 - x_2"]]),
        ("diff(x):big + lag(diff(x)):big", ["diff(x):big"], [["dx*big", "(x_1 - x_2) * big"]]),
        ("I(x - w) + lag(x - w) + w", ["I(x - w)", "w"], [["x - w", "x_1 - w_1"], ["w"]]),
        ("I((x + lag(x)) / 2)", ["I((x + lag(x)) / 2)"], [["(x + x_1) / 2"]]),
        ("I(x / w) + diff(w)", ["I(x / w)", "diff(w)"], [["x / w"], ["w - w_1"]]),
        ("x + I(w / y)", ["x", "I(w / y)"], [["x"], ["w / y"]]),
        (
            "x * C(g, Sum) - C(g, Sum) + lag(x):C(g)",
            [f"x:C(g)[{level}]" for level in "abc"],
            [[f"{x} * (g == '{level}')" for x in ("x", "x_1")] for level in "abc"],
        ),
    ],
)
# A model that leaves out the level of x is misspecified, and looks persistent.
@pytest.mark.filterwarnings("ignore:The outcome's lag polynomial")
@pytest.mark.slow_except(terms=["I(x**2) + lag(x**2)", "x:big + big:diff(x)", "dx + lag(dx)"])
def test_each_underlying_variable_has_one_effect(terms, labels, groups):
    assert_effects(f"y ~ lag(y) + {terms}", labels, by_least_squares(["y_1"], groups))


@pytest.mark.parametrize(
    "change",
    [
        *("diff(x):big", "diff(x):C(g, Sum)", "I(diff(x)**2)", "np.maximum(diff(x), 0)", "dx:w"),
        *("C(diff(x) > 0)", "diff(np.exp(x))", "I(diff(x) / lag(w))", "I(x / lag(x) - 1)"),
    ],
)
@pytest.mark.slow_except(change=["diff(x):big", "np.maximum(diff(x), 0)"])
def test_a_change_in_a_variable_whose_level_is_in_the_model_has_no_effect(change):
    results = within(f"y ~ lag(y) + x + {change}")
    b = results.params
    assert results.long_run().estimate.to_dict() == pytest.approx({"x": b.x / (1 - b["lag(y)"])})


@pytest.mark.parametrize(
    ("formula", "label", "scale"),
    [
        ("diff(y) ~ lag(y - x) + lag(x) + diff(x)", "x", 1),
        ("diff(y) ~ I(lag(y) - 2 * lag(x)) + lag(x) + diff(x)", "x", 1),
        ("I(100 * diff(y)) ~ lag(y) + x + lag(x)", "x", 1),
        ("I(100 * y) ~ lag(y) + x + lag(x)", "x", 100),
        ("diff(100 * y) ~ lag(100 * y) + x + lag(x)", "x", 100),
        ("y ~ center(lag(y)) + x + lag(x)", "x", 1),
        ("y ~ I(lag(y) - y.mean()) + x + lag(x)", "x", 1),
        ("DATA['y'] ~ lag(DATA['y']) + x + lag(x)", "x", 1),
        ("y ~ standardize(y_1) + x + lag(x)", "x", 1),
        ("lead(y) ~ y + lag(x, ahead) + x", "x", 1),
        ("dy ~ y_1 + x + x_1", "x", 1),
        ("I(y - x + x) ~ lag(y) + x_1 + dx", "x_1", 1),
    ],
)
@pytest.mark.slow_except(formula=["dy ~ y_1 + x + x_1", "I(100 * y) ~ lag(y) + x + lag(x)"])
def test_forms_of_the_outcome(formula, label, scale):
    assert_effects(formula, [label], scale * by_least_squares(["y_1"], [["x", "x_1"]]))


def test_an_error_correction_term_alone_fixes_the_effect():
    found = within("diff(y) ~ lag(y - 2 * x) + diff(x)").long_run()
    assert found[["estimate", "std_error"]].to_dict("index") == {
        "x": {"estimate": 2, "std_error": 0}
    }


@pytest.mark.parametrize("outcome", ["diff(y)", "diff(y, 4)", "dy", "I(y - x)", "I(y / lag(w))"])
@pytest.mark.slow_except(outcome="diff(y, 4)")
def test_the_effect_is_on_the_dependent_variable_if_its_level_is_absent(outcome):
    results = within(f"{outcome} ~ lag({outcome}) + x")
    phi, beta = results.params
    assert results.long_run().estimate.to_dict() == pytest.approx({"x": beta / (1 - phi)})


def test_a_distributed_lag_is_a_plain_sum_and_needs_no_warning():
    assert_effects("y ~ x + diff(x)", ["x"], by_least_squares([], [["x", "x_1"]]))


@pytest.mark.slow_except(name="CCE")
@pytest.mark.parametrize("name", [*MODELS, "Dask"])
def test_every_model_finds_the_lags_built_by_hand(name):
    data = DATA.sample(frac=1, random_state=0)
    expected = build(name, "lag(y) + x + lag(x)", data).fit().long_run()
    results = pickle.loads(pickle.dumps(build(name, "y_1 + x + dx", data).fit()))
    assert_allclose(results.long_run(), expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::pife.exceptions.AbsorbedWarning")
def test_a_category_that_was_absorbed_and_dropped_has_no_effect():
    expected = build("PCIFE", "lag(y) + x", DATA).fit().long_run()
    found = build("PCIFE", "lag(y) + C(g) + x", DATA, drop_absorbed=True).fit().long_run()
    assert_allclose(found, expected)


@pytest.mark.parametrize(("name", "shift"), [("a", 1), ("x_next", -1)])
def test_a_shifted_column_takes_the_label_of_its_original(name, shift):
    data = DATA.assign(**{name: DATA.groupby("firm").x.shift(shift)})
    expected = by_least_squares(["y_1"], [[name, "x"]], data)
    assert_effects(f"y ~ lag(y) + {name} + x", ["x"], expected, data)


def test_lags_in_single_precision_are_found():
    data = DATA.astype({"y_1": "float32", "dx": "float32"})
    found = within("y ~ y_1 + x + dx", data).long_run()
    assert_allclose(found.estimate, by_least_squares(["y_1"], [["x", "x_1"]])[:, 0], rtol=1e-5)


def test_a_lag_from_before_the_first_period_of_the_data_is_found():
    data = DATA[DATA.year > 2002]
    assert_effects("y ~ y_1 + x + dx", ["x"], by_least_squares(["y_1"], [["x", "x_1"]], data), data)


@pytest.mark.parametrize(
    "column", [DATA.y_1.round(2), DATA.y_1.clip(-3, 3)], ids=["rounded", "winsorised"]
)
def test_an_inexact_lag_is_refused_with_a_spelling_that_works(column):
    formula = "y ~ before + x + lag(x)"
    with pytest.raises(FormulaError, match=r"'before' is nearly lag\(y\).* write lag\(y\) in its"):
        within(formula, DATA.assign(before=column)).long_run()
    assert list(within(formula.replace("before", "lag(y)")).long_run().index) == ["x"]


@pytest.mark.parametrize(
    ("formula", "made"),
    [
        ("diff(y) ~ made + diff(x)", "y_1 - 2 * x_1"),
        ("dy ~ lag(made) + dx", "y - 2 * x"),
        ("y ~ made + x + lag(x)", "(y_1 + y_2) / 2"),
        ("y ~ made + x + lag(x)", "exp(y_1)"),
        ("y ~ lag(made) + x", "exp(y)"),
        ("made ~ lag(w) + x", "w / w_1 - 1"),
        ("w ~ lag(w) + lag(made) + x", "log(w / w_1)"),
        ("y ~ lag(y) + made + x", "y_1 * big"),
        ("y ~ lag(y) + y_2:big + x", "x"),
        ("y ~ lag(y) + I(y_1**2) + x", "x"),
    ],
)
@pytest.mark.slow_except(made=["y_1 - 2 * x_1", "exp(y_1)"])
def test_an_outcome_hidden_in_another_column_is_refused(formula, made):
    with pytest.raises(FormulaError, match="delta_method"):
        within(formula, DATA.assign(made=DATA.eval(made))).long_run()


@pytest.mark.parametrize(
    "terms",
    [
        *("lag(y) + lag(y):big", "lag(y):C(g)", "lag(y) + lag(diff(y)):big", "np.abs(lag(y))"),
        *("lag(y, ahead)", "lag(y) + lead(y, +1)", "C(lag(y) > 0)", "lag(y) + I(y**2)"),
        *("lag(w / y)", "I(w - y) + lag(w - y)"),
    ],
)
@pytest.mark.slow_except(terms=["lag(y) + lag(y):big", "lag(y, ahead)"])
def test_an_outcome_that_is_not_a_plain_lag_is_refused(terms):
    with pytest.raises(FormulaError, match=r"not a plain lag.*delta_method"):
        within(f"y ~ x + {terms}").long_run()


def test_the_advice_for_an_interacted_lag_works():
    data = DATA.assign(g=DATA.big)
    results = within("y ~ x + lag(y) + lag(y):g", data)
    with pytest.raises(FormulaError) as refusal:
        results.long_run()
    advice = str(refusal.value).partition("as in ")[2].partition(" for the group")[0]
    expected = by_least_squares(["y_1 * big"], [["x"], ["y_1 * (1 - big)"]])[0]
    assert_allclose(results.delta_method(eval(advice)).iloc[0, :2], expected, rtol=1e-6)


def test_a_slope_that_switches_with_a_change_is_refused():
    with pytest.raises(FormulaError, match=r"does not state.*delta_method"):
        within("y ~ lag(y) + x + I(diff(x) >= 0):x").long_run()


def test_trends_seasons_and_near_duplicates_are_not_taken_for_lags():
    data = DATA.eval("t = year - 2000").eval("t2 = t**2\nt3 = t**3\ntwin = x + w / 100")
    data = data.assign(spring=1.0 * (data.t % 4 == 0), summer=1.0 * (data.t % 4 == 1))
    names = ["x", "twin", "t", "t2", "t3", "spring", "summer"]
    expected = by_least_squares(["y_1"], [[name] for name in names], data)
    found = within(f"y ~ lag(y) + {' + '.join(names)}", data).long_run()
    assert list(found.index) == names
    assert_allclose(found[["estimate", "std_error"]], expected, rtol=1e-5)


@pytest.mark.parametrize("term", ["x", "x_1", "dx"])
@pytest.mark.parametrize("size", [1e2, 1e6])
@pytest.mark.slow_except(term="x_1", size=1e6)
def test_a_regressor_that_predicts_the_outcome_closely_is_no_copy(term, size):
    data = DATA.assign(y=DATA.w + size * DATA[term])
    results = within("y ~ x + lag(x)", data)
    assert results.long_run().estimate.to_dict() == pytest.approx({"x": results.params.sum()})


@pytest.mark.parametrize("phi", [(1.5, -1.1), (-1.1,), (0, -1.1), (2.2, -1.21)])
@pytest.mark.parametrize("outcome", ["y", "diff(y)"])
@pytest.mark.slow_except(phi=[(1.5, -1.1)])
def test_an_explosive_root_is_reported_whatever_the_sum(phi, outcome):
    results = within(f"{outcome} ~ lag(y) + lag(y, 2) + x + lag(x)", simulate(phi, noise=0.01))
    modulus = np.abs(np.roots([1, *-np.array(phi)])).max()
    with pytest.warns(SpecificationWarning, match=r"'lag\(y\)'.*does not settle") as caught:
        results.long_run()
    (warning,) = caught
    reported = float(str(warning.message).partition("modulus ")[2][:5])
    assert reported == pytest.approx(modulus, abs=0.02)


@pytest.mark.parametrize("phi", [(0.9999,), (-0.9999,), (1, -0.9999)])
def test_a_root_that_may_be_on_the_unit_circle_is_reported(phi):
    results = within("y ~ lag(y) + lag(y, 2) + x + lag(x)", simulate(phi, noise=0.05))
    with pytest.warns(SpecificationWarning, match="no long run"):
        results.long_run()


@pytest.mark.parametrize("phi", [(1.4, -0.49), (1.2, -0.8), (-0.8,)])
def test_stable_roots_need_no_warning(phi):
    found = within("y ~ lag(y) + lag(y, 2) + x + lag(x)", simulate(phi, noise=0.05)).long_run()
    assert found.estimate.item() == pytest.approx(1.5 / (1 - sum(phi)), rel=0.05)
