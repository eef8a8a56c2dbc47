"""Rules that the tests themselves keep."""

import ast

from tests.helpers.references import ROOT


def imported_names(file):
    """Yield the dotted name of everything that a file imports."""
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module or ''}.{alias.name}" for alias in node.names)


def test_no_test_module_is_imported():
    files = list((ROOT / "tests").rglob("*.py"))
    forbidden = {"conftest", *(file.stem for file in files if file.stem.startswith("test_"))}
    found = [
        f"{file.relative_to(ROOT)} imports {name}"
        for file in files
        for name in imported_names(file)
        if forbidden & set(name.split("."))
    ]
    assert not found, "move what is shared to tests/helpers"
