"""The manual: its examples print what it shows, its tables are current, and its links lead on."""

import re

import pytest

from tests.helpers.references import ROOT

DOCS = ROOT / "docs"
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text("utf-8")
    for path in [*DOCS.glob("*.md"), *sorted(DOCS.glob("[!_]*/*.md")), ROOT / "CHANGELOG.md"]
}
GENERATED = [name for name, text in PAGES.items() if "\n<!-- [[[cog" in text]


@pytest.fixture
def update(monkeypatch):
    monkeypatch.syspath_prepend(DOCS)
    monkeypatch.setenv("MPLBACKEND", "agg")
    import update

    update.plt.close("all")
    return update


@pytest.mark.slow_except(
    name=[name for name in GENERATED if "/guide/" not in name or "getting-started" in name]
)
@pytest.mark.parametrize("name", GENERATED)
def test_a_page_is_up_to_date(name, update):
    assert update.Page(ROOT / name, check=True).update(), "run python docs/update.py"


@pytest.mark.parametrize("name", ["docs/guide/dask.md", "docs/evidence/basis-size.md"])
def test_a_stale_page_fails_the_check_until_it_is_updated(name, update, tmp_path):
    page = tmp_path / "page.md"
    stale = re.sub(r"(cog .*-->\n[^<]*?\d\.\d)\d", r"\1x", PAGES[name], count=1)
    page.write_text(stale, "utf-8")
    assert not update.Page(page, check=True).update()
    assert page.read_text("utf-8") == stale
    update.Page(page, check=False).update()
    assert page.read_text("utf-8") == PAGES[name]


@pytest.mark.parametrize("name", [name for name in PAGES if "/guide/" in name])
def test_every_example_in_the_guide_is_run(name):
    assert PAGES[name].count("```python") == PAGES[name].count("[[[cog run(")


def anchors(text):
    """The names that GitHub and Sphinx give to a page's headings."""
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", [*PAGES, "README.rst"])
def test_every_link_leads_to_a_file_and_a_heading(name):
    text = re.sub(r"```.*?```", "", (ROOT / name).read_text("utf-8"), flags=re.DOTALL)
    pattern = (
        r"(?:<|:: )(docs/[^>\s]*)" if name.endswith(".rst") else r"\]\(([\w./-]*[.#][\w#-]+)\)"
    )
    for link in re.findall(pattern, text):
        file, _, anchor = link.partition("#")
        target = (ROOT / name).parent / file if file else ROOT / name
        assert target.exists(), link
        assert not anchor or anchor in anchors(target.read_text("utf-8")), link


def test_every_stored_figure_is_shown():
    shown = set(re.findall(r"figures/(.*\.png)", "".join(PAGES.values())))
    assert shown == {file.name for file in (DOCS / "figures").iterdir()}
