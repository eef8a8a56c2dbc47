"""Rules that the tests themselves keep."""

import ast
import os
import subprocess
import sys

import pytest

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


# Runs pytest, and stops at the moment at which NumPy is first imported.
THREADS_AT_IMPORT = """
import os, sys, pytest

def report(event, arguments):
    if event == "import" and arguments[0].startswith("numpy"):
        os.write(output, os.environ.get("OMP_NUM_THREADS", "not set").encode())
        os._exit(0)

output = os.dup(1)
sys.addaudithook(report)
pytest.main(["--collect-only", "-p", "xdist"])
"""


@pytest.mark.parametrize(("setting", "expected"), [({}, "1"), ({"OMP_NUM_THREADS": "3"}, "3")])
def test_threads_are_limited_before_numpy_loads_unless_the_user_chose(setting, expected):
    environment = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    # Other packages' plugins may import NumPy themselves.
    environment |= setting | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_ADDOPTS": ""}
    command = [sys.executable, "-c", THREADS_AT_IMPORT]
    assert subprocess.check_output(command, cwd=ROOT, env=environment, text=True) == expected
