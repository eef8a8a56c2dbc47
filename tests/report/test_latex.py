"""Tables under pdflatex, whatever their names hold."""

# ruff: noqa: RUF001

import re
import unicodedata
import warnings

import pandas as pd
import pytest
import statsmodels.formula.api as smf

from pife import CCE, PCIFE, PanelIFE, compare
from pife._report.tables.latex_text import escape_text
from pife.datasets import gapminder
from pife.exceptions import OptionError, PifeWarning
from tests.helpers.panels import make_panel
from tests.helpers.tables import assert_compiles


@pytest.fixture(scope="module")
def fits():
    data = gapminder().eval("log_gdp = log(gdp)").eval("log_pop = log(pop)")
    plain = "life ~ log_gdp + log_pop"
    return {
        "Pooled OLS": smf.ols(plain, data).fit(cov_type="HC1"),
        "GLS": PanelIFE.from_formula(plain + " + loadings(~ lat + lon)", data, method="gls").fit(),
        "PC-IFE": PCIFE.from_formula(plain + " + TimeEffects", data, n_factors=1).fit(
            bias_correction="dynamic"
        ),
        "CCE": CCE.from_formula(plain, data).fit(),
        "Mean group": CCE.from_formula(plain, data, method="mean-group").fit(),
    }


@pytest.mark.slow_except(options={})
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"labels": {"life": "Life expectancy", "log_gdp": "Log GDP per head, in 2005 dollars"}},
        {"precision": "intervals"},
        {"precision": "intervals", "digits": 2},
    ],
    ids=str,
)
def test_five_fits_stay_within_an_articles_text(options, fits, tmp_path):
    assert_compiles(rf"\noindent {compare(fits, **options).as_latex()}", tmp_path)
    assert b"Overfull" not in (tmp_path / "table.log").read_bytes()
    assert compare({"CCE": fits["CCE"]}, **options).as_latex().startswith(r"\begin{tabular}")


@pytest.mark.parametrize("precision", ["std_errors", "intervals"])
def test_five_fits_with_nested_calls_stay_within_an_articles_text(precision, tmp_path):
    formula = "np.log(life) ~ center(np.log(gdp)) + loadings(~ lat + initial(np.log(gdp)))"
    results = PanelIFE.from_formula(formula, gapminder(), n_basis=4).fit()
    latex = compare([results] * 5, precision=precision).as_latex()
    assert_compiles(rf"\noindent {latex}", tmp_path)
    assert b"Overfull" not in (tmp_path / "table.log").read_bytes()


def named(y="y", x=("x_1", "x_2"), z=("z_1", "z_2")):
    data = make_panel()
    exog, characteristics = (
        data[["x1", "x2"]].set_axis(x, axis=1),
        data[["z1", "z2"]].set_axis(z, axis=1),
    )
    return PanelIFE(data.y.rename(y), exog, characteristics).fit()


@pytest.fixture(scope="module")
def results():
    return named()


def span(first, last):
    return [chr(code) for code in range(first, last + 1) if unicodedata.name(chr(code), "")]


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("Δ CO₂ ≥ 1", r"$\Delta$ CO\textsubscript{2} $\geq$ 1"),
        ("\u00b5\u03bc \u2126\u03a9", r"$\mu$$\mu$ $\Omega$$\Omega$"),
        ("εϵ φϕ σς Α", r"$\varepsilon$$\epsilon$ $\varphi$$\phi$ $\sigma$$\varsigma$ A"),
        ("yₜ₋₁₂ 10⁻³", r"y\textsubscript{t$-$12} 10\textsuperscript{$-$3}"),
        ("σᵢ²", r"$\sigma$\textsubscript{i}\textsuperscript{2}"),
        ("1½ ㎡", r"1$\frac{1}{2}$ m\textsuperscript{2}"),
        ("€5–£6 −1", r"{\texteuro}5{\textendash}{\pounds}6 $-$1"),
        ("a\u00a0b\u2009c\u200bd\u00ade\ufeff", "a b cde"),
        ("\u00e9 e\u0301 í ç ǿ", r"\'{e} \'{e} \'{\i} \c{c} \'{\o}"),
        ("ệ ế", r"\d{\^{e}} $\acute{\mbox{\^{e}}}$"),
        ("β̂ x̄ Ά", r"$\hat{\beta}$ \={x} \'{A}"),
        ("％ ﬁ ‐-", r"\% fi -{}-"),
        ('a--b---c "*" <|>', r'a-{}-b-{}-{}-c "{*}" \textless{}\textbar{}\textgreater{}'),
    ],
)
def test_what_is_written(text, latex):
    assert escape_text(text) == latex


def test_the_characters_that_names_commonly_hold_are_all_set():
    greek = span(0x386, 0x3CE) + list("ϐϑϒϕϖϰϱϴϵϜϝ")
    latin = [c for c in span(0xA0, 0x17F) + span(0x1E00, 0x1E99) + span(0x1EA0, 0x1EF9) if c != "ĸ"]
    scripts = [c for c in span(0x2070, 0x209C) if c != "ₔ"]
    signs = list("≤≥≠≈≡∼∞∑∏√∂∈∉→⇒′‰€₹₩₽₺₦₪₫₱–—…“”‘’„ȘșȚț")
    assert [c for c in greek + latin + scripts + signs if not escape_text(c).isascii()] == []


def test_no_accent_loses_its_letter():
    for character in span(0xC0, 0x24F) + span(0x386, 0x3CE) + span(0x1E00, 0x1FFF):
        letter, latex = unicodedata.normalize("NFD", character)[0], escape_text(character)
        if latex.isascii() and character.isalpha() and letter != character:
            core = re.escape(escape_text(letter).strip("${}"))
            assert re.search(rf"(^|[{{$])\\?{core}[}}$\\]", latex), character


@pytest.mark.slow
def test_whatever_is_converted_compiles(tmp_path):
    marked = [base + mark for base in ("", "%", "α", "ø", "þ", "²") for mark in span(0x300, 0x36F)]
    written = [escape_text(text) for text in span(0x20, 0x1F1FF) + marked]
    cells = [latex for latex in written if latex.isascii()]
    assert len(cells) > 2500
    table = r"\begin{{tabular}}{{ll}} a \\ {0} & {0}{0} \\ \end{{tabular}}"
    assert_compiles("\n\n".join(map(table.format, cells)), tmp_path)


def test_summaries_and_comparisons_compile(tmp_path):
    results = named("Δ CO₂", ("PM₂.₅ (µg/m³)", "Côte\u202f€"), ("φ", "λ"))
    table = compare(
        {"β̂ ≥ 0 in São Tomé and Việt Nam": results},
        labels={"φ": "Latitude (°)"},
        rows={"χ² – test": ["≈ −1"]},
    )
    latex = results.summary.as_latex() + "\n" + table.as_latex()
    assert latex.isascii()
    assert r"$\chi$\textsuperscript{2} {\textendash} test & $\approx$ $-$1 \\" in latex
    assert_compiles(latex, tmp_path)


def test_other_scripts_are_kept_and_named():
    results = named("人口", ("доход й", "x"))
    for table in (results.summary, compare([results])):
        with pytest.warns(PifeWarning, match="CYRILLIC SMALL LETTER DE.*'人口'.*xelatex") as caught:
            latex = table.as_latex()
        assert [warning.filename for warning in caught] == [__file__]
        assert "人口" in latex
        assert "доход й &" in latex
    with warnings.catch_warnings(action="error"):
        compare([results], labels={"人口": "People", "доход й": "Income"}).as_latex()


def test_the_users_own_latex(results, tmp_path):
    head = r"$\hat\beta_{\mathrm{P}} + \alpha + \gamma$ at length"
    table = compare(
        {head: results},
        labels={"x_1": r"$\log y_{it}$", "z_1": "$z_1$", "y": r"\emph{y}"},
        rows={"[$R^2$]": [r"$\surd$ 5\%"], "p": [0.5]},
        digits=1,
    )
    latex = table.as_latex(escape=False)
    lines = latex.splitlines()
    assert rf" & {head} \\" in lines
    assert [line.split(" &")[0] for line in lines[4:7:2]] == [r"$\log y_{it}$", r"x\_2"]
    assert r"Dep. Variable & \emph{y} \\" in lines
    assert r"Loadings & $z_1$, z\_2 \\" in lines
    assert r"{}[$R^2$] & $\surd$ 5\% \\" in lines
    assert r"p & $0.5$ \\" in lines
    assert r"\$\textbackslash{}log y\_\{it\}\$ &" in table.as_latex()
    pd.testing.assert_index_equal(
        table.to_frame().index,
        pd.MultiIndex.from_product(
            [[head], [r"$\log y_{it}$", "x_2"]], names=["model", "variable"]
        ),
    )
    assert_compiles(latex, tmp_path)


def test_escape_is_a_flag(results):
    with pytest.raises(OptionError, match="True or False"):
        compare([results]).as_latex(escape="False")
