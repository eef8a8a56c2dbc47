"""What the studies share: their command line, and where their results go.

A design's class name, field names and field values seed its replications, so renaming any of them
changes the results. A field `gaps` describes the missing cells. show.py relabels it for display.
"""

import argparse
import os
from pathlib import Path

import pandas as pd

RESULTS = Path(__file__).parent / "results"
_BESIDE_THE_PROJECT = Path(__file__).parents[3] / "shared" / "data" / "studies"
STUDY_DATA = Path(os.environ.get("PIFE_STUDIES_DIR", _BESIDE_THE_PROJECT))
PAPER = Path(__file__).parents[2] / "datasets" / "paper"


def arguments(description: str | None, reps: int) -> argparse.Namespace:
    """Read the options that every study takes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--reps", type=int, default=reps, help="replications of each design")
    parser.add_argument("--n-jobs", type=int, default=-1, help="processes; by default all cores")
    parser.add_argument("--cells", default="cells", help="folder from which a killed run resumes")
    parser.add_argument("--out", type=Path, default=RESULTS, help="folder for the results")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    return options


def save(table: pd.DataFrame, path: Path) -> None:
    """Write a table of results, and show it."""
    table.to_csv(path, index=False, float_format="%.5g")
    print(table.to_string(index=False, max_rows=60, float_format="{:.4g}".format))
