"""The growth panel from a user's own downloads. The small files here are made up."""

import csv
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife.datasets import growth_from_files
from pife.exceptions import DataError, MissingValueWarning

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


@pytest.fixture
def folder(tmp_path):
    PENN.to_stata(tmp_path / "pwt.dta", write_index=False, version=118)
    (tmp_path / "places.csv").write_text(
        "country,latitude,longitude\nCI,7,-5\nKOR,36,128\nNA,-23,18"
    )
    for code in INDICATORS:
        (tmp_path / f"{code}.csv").write_text(world_bank(code), "utf-8-sig", newline="")
    return tmp_path


def build(folder, pwt="pwt.dta", **options):
    return growth_from_files(folder / pwt, folder, coordinates=folder / "places.csv", **options)


def test_the_values(folder):
    panel = build(folder)
    assert list(panel.index) == [(code, year) for code in COUNTRIES for year in YEARS[1:]]
    expected = [0.5, 0.5, 0.25, 0.125, 0.75, 74.25, 8.125, 64.5, 0.25, -23, 18, 0, 1]
    assert_allclose(panel.loc["NAM", 1992].iloc[1:].astype(float), expected)
    assert build(folder, first_year=1990).growth.isna().sum() == 3


def test_the_workbook_and_zip_files(folder):
    expected = build(folder)
    with pd.ExcelWriter(folder / "pwt.xlsx") as book:
        pd.DataFrame({"Penn World Table": ["notes"]}).to_excel(book, sheet_name="Info")
        PENN[::-1].to_excel(book, sheet_name="Data", index=False)
    for code in INDICATORS:
        with zipfile.ZipFile(folder / f"{code}.zip", "w") as archive:
            archive.writestr("API.csv", world_bank(code))
            archive.writestr("Metadata_Country.csv", '"Country Code","Region"\n"CIV","Africa"\n')
        (folder / f"{code}.csv").unlink()
    pd.testing.assert_frame_equal(build(folder, "pwt.xlsx"), expected)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "mac-roman", "utf-16", "utf-16-le"])
@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (",", ","), (";", ","), ("\t", ".")])
def test_as_saved_by_a_spreadsheet(folder, encoding, separator, mark):
    expected = build(folder)
    for code in INDICATORS:
        text = world_bank(code, separator, mark, csv.QUOTE_MINIMAL, blank=[[], [""] * 8])
        (folder / f"{code}.csv").write_bytes(text.encode(encoding))
    pd.testing.assert_frame_equal(build(folder), expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("5.125", "5125", r"line 6, column '1991': '5125' is not a number from 0 to 15"),
        ("5.125", "05. Dez", "misread a decimal mark"),
        ('"5.125"', "5,125,1,1", "more cells than the header"),
        ('"5.125"', "5,125", "more cells than the header"),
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
    ],
)
def test_a_damaged_penn_world_table_is_named(folder, change, message):
    change(PENN).to_excel(folder / "pwt.xlsx", index=False)
    with pytest.raises(DataError, match=message):
        build(folder, "pwt.xlsx")


def test_nothing_is_lost_silently(folder):
    PENN.drop(index=1).to_stata(folder / "pwt.dta", version=118)
    assert np.isnan(build(folder).growth["CIV", 1992])
    text = world_bank("SP.DYN.LE00.IN")
    (folder / "SP.DYN.LE00.IN.csv").write_bytes(text[: text.index('"Namibia')].encode())
    with pytest.warns(MissingValueWarning, match="SP.DYN.LE00.IN has no row for 'NAM'"):
        build(folder)
    (folder / "places.csv").write_text("country,latitude,longitude\nCI,7,-5\nKR,36,128")
    with pytest.warns(MissingValueWarning, match="Left out 'NAM'"):
        build(folder)
    with pytest.raises(DataError, match="no file or folder"):
        build(folder, "absent.xlsx")


@pytest.mark.parametrize("kind", ["dta", "xlsx"])
def test_the_real_files_give_the_same_panel(growth, upstream, tmp_path, kind):
    import rdata

    (penn,) = rdata.read_rda(upstream / "pwt10.0.rda", default_encoding="utf-8").values()
    penn = penn.rename(columns={"isocode": "countrycode"})[PENN.columns].query("year > 1985")
    penn = penn.astype({"countrycode": str, "country": str, "year": int}).rename(columns=str)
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
