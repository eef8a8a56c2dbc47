"""The growth panel from a user's own downloads. The small files here are made up."""

import csv
import io
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife.datasets import growth_from_files
from pife.exceptions import DataError, MissingValueWarning, OptionError, PifeWarning

COUNTRIES = {"CIV": "Côte d'Ivoire", "KOR": "Korea, Rep.", "NAM": "Namibia"}
YEARS = [1990, 1991, 1992]
INDICATORS = {"SP.DYN.TFRT.IN": 4.125, "SP.DYN.LE00.IN": 60.5, "SP.POP.DPND.YG": 70.25}
PENN = pd.DataFrame(
    [
        [code, name, year, 100 * 1.5**t * 1.25**t, 4 * 1.25**t, 0.5, 0.25, 0.125, 0.75]
        for code, name in COUNTRIES.items()
        for t, year in enumerate(YEARS)
    ],
    columns=["countrycode", "country", "year", "rgdpe", "pop", "csh_c", "csh_g", "csh_i", "pl_i"],
)


def world_bank(code, separator=",", mark=".", quoting=csv.QUOTE_ALL, blank=()):
    rows = [["Data Source", "World Development Indicators", ""], [], ["Last Updated Date", "x"], []]
    rows.append(["Country Name", "Country Code", "Indicator Name", "Indicator Code", *YEARS, ""])
    for i, (country, name) in enumerate(COUNTRIES.items()):
        values = [str(INDICATORS[code] + i + t).replace(".", mark) for t in range(3)]
        rows += [[name, country, "A rate, total", code, *values, ""], *blank]
    text = io.StringIO()
    csv.writer(text, delimiter=separator, quoting=quoting).writerows(rows)
    return text.getvalue()


def write_files(folder):
    PENN.to_stata(folder / "pwt.dta", write_index=False, version=118)
    (folder / "places.csv").write_text("country,latitude,longitude\nCI,7,-5\nKOR,36,128\nNA,-23,18")
    for code in INDICATORS:
        (folder / f"{code}.csv").write_text(world_bank(code), "utf-8-sig", newline="")
    return folder


def build(folder, pwt="pwt.dta", **options):
    return growth_from_files(folder / pwt, folder, coordinates=folder / "places.csv", **options)


@pytest.fixture
def folder(tmp_path):
    return write_files(tmp_path)


@pytest.fixture(scope="module")
def clean_panel(tmp_path_factory):
    """The panel from the files as they are first written."""
    return build(write_files(tmp_path_factory.mktemp("clean")))


def test_the_values(folder):
    panel = build(folder)
    assert list(panel.index) == [(code, year) for code in COUNTRIES for year in YEARS[1:]]
    expected = [0.5, 0.5, 0.25, 0.125, 0.75, 74.25, 8.125, 64.5, 0.25, -23, 18, 0, 1]
    assert_allclose(panel.loc["NAM", 1992].iloc[1:].astype(float), expected)
    with pytest.warns(MissingValueWarning, match="pwt.dta has nothing for 1989.*the year before"):
        assert build(folder, first_year=1990).growth.isna().sum() == 3


def test_the_workbook_and_zip_files(folder, clean_panel):
    with pd.ExcelWriter(folder / "pwt.xlsx") as book:
        pd.DataFrame({"Penn World Table": ["notes"]}).to_excel(book, sheet_name="Info")
        PENN[::-1].to_excel(book, sheet_name="Data", index=False)
    for code in INDICATORS:
        with zipfile.ZipFile(folder / f"{code}.zip", "w") as archive:
            archive.writestr("API.csv", world_bank(code))
            archive.writestr("Metadata_Country.csv", '"Country Code","Region"\n"CIV","Africa"\n')
        (folder / f"{code}.csv").unlink()
    pd.testing.assert_frame_equal(build(folder, "pwt.xlsx"), clean_panel)


@pytest.mark.slow_except(separator=";")
@pytest.mark.slow_except(encoding="utf-8")
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "mac-roman", "utf-16", "utf-16-le"])
@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (",", ","), (";", ","), ("\t", ".")])
def test_as_saved_by_a_spreadsheet(folder, clean_panel, encoding, separator, mark):
    for code in INDICATORS:
        text = world_bank(code, separator, mark, csv.QUOTE_MINIMAL, blank=[[], [""] * 8])
        (folder / f"{code}.csv").write_bytes(text.encode(encoding))
    pd.testing.assert_frame_equal(build(folder), clean_panel)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("5.125", "5125", r"line 6, column '1991': '5125' is not a number from 0 to 15"),
        ("5.125", "05. Dez", "misread a decimal mark"),
        ('"5.125"', "5,125,1,1", "more cells than the header"),
        ('"5.125"', "5,125", "more cells than the header"),
        ("5.125", "0", "cannot be zero"),
        ('"Korea, Rep."', "Korea, Rep.", "line 7 has more cells"),
        ('"KOR"', '"KR"', "three-letter country code.*'KR'"),
        ("Country Code", "Code du pays", "No World Bank file holds 'SP.DYN.TFRT.IN'.*in English"),
        ('"KOR"', '"CIV"', "a second time"),
        ('"1992"', '"1991"', "'1991' twice"),
        ('8.125",""\r\n', "8.1", "cut short"),
        (',"8.125",""\r\n', "", "middle of a row"),
    ],
)
def test_damaged_files_are_named(folder, old, new, message):
    text = world_bank("SP.DYN.TFRT.IN").replace(old, new)
    (folder / "SP.DYN.TFRT.IN.csv").write_bytes(text.encode())
    with pytest.raises(DataError, match=message):
        build(folder)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="pl_i"), "no column 'pl_i'"),
        (lambda t: t.assign(csh_c="0,5"), "'0,5' in the column 'csh_c'"),
        (lambda t: pd.concat([t, t[:1]]), "CIV in 1990 twice"),
        (lambda t: t.assign(year=t.year.mask(t.index == 2)), "no whole year"),
        (lambda t: t.assign(year=t.year - 1900), "the year 90"),
        (lambda t: t.assign(POP=1), "'pop' twice"),
    ],
)
def test_a_damaged_penn_world_table_is_named(folder, change, message):
    change(PENN).to_excel(folder / "pwt.xlsx", index=False)
    with pytest.raises(DataError, match=message):
        build(folder, "pwt.xlsx")


def test_nothing_is_lost_silently(folder):
    PENN.drop(index=1).to_stata(folder / "pwt.dta", version=118)
    with pytest.warns(MissingValueWarning, match="no entry for 'CIV' in 1991"):
        assert np.isnan(build(folder).growth["CIV", 1992])
    PENN.to_stata(folder / "pwt.dta", version=118)
    text = world_bank("SP.DYN.LE00.IN")
    (folder / "SP.DYN.LE00.IN.csv").write_bytes(text[: text.index('"Namibia')].encode())
    with pytest.warns(MissingValueWarning, match="SP.DYN.LE00.IN has no row for 'NAM'"):
        build(folder)
    (folder / "places.csv").write_text("country,latitude,longitude\nCI,7,-5\nKR,36,128")
    with pytest.warns(MissingValueWarning, match="Left out 'NAM'"):
        build(folder)
    with pytest.raises(DataError, match="no file or folder"):
        build(folder, "absent.xlsx")


def said(folder, **options):
    """Return the panel, and its warnings as one text."""
    with pytest.warns(PifeWarning) as caught:
        panel = build(folder, **options)
    return panel, "\n".join(str(warning.message) for warning in caught)


def save_penn(folder, table):
    table.to_stata(folder / "pwt.dta", write_index=False, version=118)


@pytest.mark.parametrize("value", [0, -4])
@pytest.mark.parametrize("column", ["pop", "rgdpe"])
def test_a_level_of_zero_or_less_gives_no_rate(folder, column, value):
    save_penn(folder, PENN.assign(**{column: PENN[column].mask(PENN.index == 3, value)}))
    panel, text = said(folder)
    assert f"zero or less in the column '{column}', for 'KOR' in 1990" in text
    assert_allclose(panel.growth, [0.5, 0.5, np.nan, 0.5, 0.5, 0.5])
    assert_allclose(panel["pop"]["KOR"], [np.nan if column == "pop" else 0.25, 0.25])
    assert build(folder, first_year=1992).notna().all().all()


@pytest.mark.slow_except(precision="float32")
@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize(
    ("column", "levels", "message"),
    [
        ("pop", [0.38, 0.39, 0.39], "few digits in the column 'pop', for 'NAM',.* 2.6 percentage"),
        ("pop", [57, 57, 58], "few digits in the column 'pop', for 'NAM',.* 1.8 percentage"),
        ("rgdpe", [9.9e5, 1.0e6, 1.1e6], "few digits in the column 'rgdpe', for 'NAM',"),
        ("pop", [1.43252, 1461.37, 1.49218], "'pop' changes more than 8-fold.*'NAM' in 1991, 1992"),
    ],
)
def test_levels_that_a_spreadsheet_spoiled(folder, column, levels, message, precision):
    table = PENN.copy()
    table.loc[6:, column] = levels
    save_penn(folder, table.astype({column: precision}))
    with pytest.warns(PifeWarning, match=message):
        build(folder)


def test_one_round_level_is_not_rounding(folder):
    save_penn(folder, PENN.assign(pop=[0.398765, 0.4, 0.401234] * 3))
    assert_allclose(build(folder)["pop"]["NAM"], [0.4 / 0.398765 - 1, 0.401234 / 0.4 - 1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t[t.year != 1990], "pwt.dta has nothing for 1990."),
        (lambda t: t[t.year != 1991], "pwt.dta has nothing for 1991."),
        (lambda t: t[t.year != 1992], "pwt.dta has nothing for 1992."),
        (lambda t: t[t.countrycode != "KOR"], "pwt.dta has no row for 'KOR'."),
        (lambda t: t[:-1], "pwt.dta has no entry for 'NAM' in 1992."),
        (lambda t: t.assign(pl_i=t.pl_i.mask(t.year == 1991)), "blanks for 1991 under 'pl_i'."),
        (lambda t: t.assign(pop=t["pop"].mask(t.index < 3)), "blanks for 'CIV' under 'pop'."),
    ],
)
def test_what_the_penn_world_table_lacks_is_named(folder, change, message):
    save_penn(folder, change(PENN))
    assert message in said(folder)[1]


def test_a_sample_names_its_absent_countries(folder):
    panel, text = said(folder, sample="paper")
    assert list(panel.index.unique(0)) == ["NAM"]
    assert "no row for 'ABW', 'AGO'" in text
    with pytest.raises(DataError, match="no country of the sample 'oecd'"):
        build(folder, sample="oecd")


LONG = pd.DataFrame(
    [
        [name, country, "A rate, total", code, year, f"YR{year}", level + i + t]
        for code, level in INDICATORS.items()
        for i, (country, name) in enumerate(COUNTRIES.items())
        for t, year in enumerate(YEARS)
    ],
    columns="Country Name,Country Code,Series Name,Series Code,Time,Time Code,Value".split(","),  # noqa: SIM905
)
FOOTER = (
    ",,,\n,,,\nData from database: World Development Indicators,,,\nLast Updated: 01/02/2025,,,\n"
)
NOTES = """
Code,License Type,Indicator Name,Long definition,Source,Topic,Periodicity,Method,Comments
SP.DYN.TFRT.IN,CC BY-4.0,"A "total" rate","Several lines,
one of which opens a " quote,1,2,3,4,5,6,7,8,9

Country Code,Series Code,Description
KOR,SP.DYN.LE00.IN,"An "estimate
"""


def databank(table=LONG, across="Time"):
    """Return an export with time, series, countries or nothing across its header."""
    if across:
        name, code = ("Time" if across == "Time" else f"{across} Name"), f"{across} Code"
        heads = table[name].astype(str) + " [" + table[code] + "]"
        keys = list(table.columns.drop([name, code, "Value"]))
        table = table.assign(head=heads).pivot(index=keys, columns="head", values="Value")
    return table.to_csv(index=bool(across), na_rep="..", lineterminator="\n") + FOOTER


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def put(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)


@pytest.fixture
def expected(folder, clean_panel):
    """The panel, after which the World Bank's files are removed for a test to put its own."""
    for code in INDICATORS:
        (folder / f"{code}.csv").unlink()
    return clean_panel


@pytest.mark.parametrize("across", ["Time", "Series", "Country", None])
def test_databanks_layouts_with_their_notes(folder, expected, across):
    data = databank(across=across)
    members = {
        "1_Series - Metadata.csv": data + NOTES,
        "1_Country-Series - Metadata.csv": NOTES[NOTES.index("Country Code") :],
        "1_Country - Metadata.csv": 'Country Code,Notes\nNAM,"A "stray" quote\n',
    }
    put(folder, {"extract.zip": zipped(members)})
    pd.testing.assert_frame_equal(build(folder), expected)


def test_rows_below_a_footer_are_read(folder, expected):
    head, *rows = databank().splitlines()
    early, late = LONG[LONG.Time < 1992], LONG[LONG.Time == 1992]
    for text in ("\n".join([head, *sorted(rows), ""]), databank(early) + NOTES + databank(late)):
        put(folder, {"wb.csv": text})
        pd.testing.assert_frame_equal(build(folder), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (databank().replace("Series Code", "Series"), "wb.csv has no header.*names and codes"),
        (databank(across="Series").replace("YR1991", "YR1991Q1"), "needs a year.*'YR1991Q1'"),
    ],
    ids=["no codes", "quarters"],
)
def test_other_exports_are_refused(folder, expected, text, message):
    put(folder, {"wb.csv": text})
    with pytest.raises(DataError, match=message):
        build(folder)


LIFE, KOREA, LAST = (
    LONG["Series Code"] == "SP.DYN.LE00.IN",
    LONG["Country Code"] == "KOR",
    LONG.Time == 1992,
)


@pytest.mark.slow_except(across="Time")
@pytest.mark.parametrize("across", ["Time", "Series"])
@pytest.mark.parametrize(
    ("lost", "blank", "message"),
    [
        (LAST, False, "SP.POP.DPND.YG has nothing for 1992."),
        (KOREA, False, "SP.POP.DPND.YG has no row for 'KOR'."),
        (LAST, True, "SP.POP.DPND.YG has only blanks for 1992."),
        (LAST & LIFE, True, "SP.DYN.LE00.IN has only blanks for 1992."),
        (KOREA & LIFE, True, "SP.DYN.LE00.IN has only blanks for 'KOR'."),
    ],
)
def test_what_an_export_lacks_is_named(folder, expected, across, lost, blank, message):
    table = LONG.assign(Value=LONG.Value.mask(lost)) if blank else LONG[~lost]
    put(folder, {"wb.csv": databank(table, across)})
    panel, text = said(folder)
    assert message in text
    assert panel.isna().sum().sum() == (lost & (LONG.Time > 1990)).sum()
    pd.testing.assert_frame_equal(panel.fillna(expected), expected)


def test_exports_combine(folder, expected):
    put(folder, {"a.csv": databank(LONG[~LAST]), "b.csv": databank(LONG[~KOREA], "Series")})
    assert "has no entry for 'KOR' in 1992." in said(folder)[1]
    # A blank, and a difference in the last digits, are no conflict.
    overlap = LONG.assign(Value=(LONG.Value + 1e-12).where(LAST))
    put(folder, {"c.csv": databank(overlap)})
    pd.testing.assert_frame_equal(build(folder), expected)
    put(folder, {"d.csv": databank(LONG[LIFE & KOREA & LAST].assign(Value=63.6))})
    with pytest.raises(DataError, match=r"d.csv, line 2 .* KOR in 1992 .* 63.6, where c.csv"):
        build(folder)


def test_a_folder_as_a_desktop_leaves_it(folder, expected):
    fertility, life, young = map(world_bank, INDICATORS)
    fork, stale = b"\0\5\26\7" + bytes(40), life.replace("61.5", "61.6")
    files = {
        "wdi/a/deep/API.CSV": fertility,
        "wdi/a/deep/Metadata_Indicator.csv": "INDICATOR_CODE,SOURCE_NOTE\n",
        "life.zip": zipped({"API.csv": life, "__MACOSX/._inner.zip": fork}),
        "life/API.csv": life,
        "outer.zip": zipped({"in/inner.zip": zipped({"API.csv": young})}),
        "mine.csv": 'Country Code,Year,my.index\nKOREA,1990,"a"b\n',
        **dict.fromkeys(["._life.zip", "__MACOSX/life.zip", "~$API.csv", ".DS_Store"], fork),
        ".ipynb_checkpoints/API-checkpoint.csv": stale,
    }
    put(folder, files)
    (folder / "wdi/loop").symlink_to(folder)
    (folder / "gone.csv").symlink_to(folder / "nowhere")
    pd.testing.assert_frame_equal(build(folder), expected)
    listed = [path for path in folder.rglob("*") if path.is_file() and "ipynb" not in str(path)]
    panel = growth_from_files(folder / "pwt.dta", listed, coordinates=folder / "places.csv")
    pd.testing.assert_frame_equal(panel, expected)


def test_zip_files_that_cannot_be_read(folder):
    whole = nested = zipped({"API.csv": databank()})
    for _ in range(5):
        nested = zipped({"again.zip": nested})
    for content, message in [
        (whole[:-30], "wb.zip is not a whole zip"),
        (whole[:40] + bytes(20) + whole[60:], "wb.zip is not a whole zip"),
        (nested, "too deep"),
    ]:
        put(folder, {"wb.zip": content})
        with pytest.raises(DataError, match=message):
            build(folder)


@pytest.mark.parametrize("argument", ["pwt", "world_bank", "coordinates"])
def test_arguments_that_are_not_paths(folder, argument):
    good = {"pwt": folder / "pwt.dta", "world_bank": folder, "coordinates": folder / "places.csv"}
    for bad in (5, PENN, b"pwt.dta", io.StringIO("a"), [None], []):
        with pytest.raises(OptionError, match=f"{argument} (takes a path|is empty)"):
            growth_from_files(**good | {argument: bad})
    for bad in ("a,b\n" * 2000, "a\0b", "~no such user/a"):
        with pytest.raises(DataError, match=f"Check the path in {argument}"):
            growth_from_files(**good | {argument: bad})
    if argument != "world_bank":
        with pytest.raises(DataError, match=f"{argument} needs a file"):
            growth_from_files(**good | {argument: folder})


@pytest.mark.slow
def test_the_publishers_own_missing_values_raise_no_warning(growth, upstream):
    with warnings.catch_warnings(record=True, action="always") as caught:
        panel = growth_from_files(upstream / "pwt10.0.rda", upstream)
    assert [str(warning.message)[:21] for warning in caught] == ["Left out 'CUW', 'SXM'"]
    pd.testing.assert_frame_equal(panel, growth["full"])


@pytest.fixture(scope="module")
def penn(upstream):
    import rdata

    (penn,) = rdata.read_rda(upstream / "pwt10.0.rda", default_encoding="utf-8").values()
    penn = penn.rename(columns={"isocode": "countrycode"})[PENN.columns].query("year > 1985")
    return penn.astype({"countrycode": str, "country": str, "year": int}).rename(columns=str)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dta", "xlsx"])
def test_the_real_files_give_the_same_panel(growth, upstream, penn, tmp_path, kind):
    path = tmp_path / f"pwt.{kind}"
    penn.to_stata(path, version=118) if kind == "dta" else penn.to_excel(path, sheet_name="Data")
    for file in upstream.glob("API*"):
        text = io.StringIO()
        csv.writer(text, delimiter=";").writerows(
            [cell.replace(".", ",") if cell[:1].isdigit() else cell for cell in row]
            for row in csv.reader(io.StringIO(file.read_text("utf-8-sig")))
        )
        (tmp_path / file.name).write_bytes(text.getvalue().encode("cp1252"))
    with pytest.warns(MissingValueWarning, match="Left out 'CUW', 'SXM'"):
        panel = growth_from_files(path, list(tmp_path.glob("API*")))
    pd.testing.assert_frame_equal(panel, growth["full"], rtol=1e-9, atol=1e-12)
