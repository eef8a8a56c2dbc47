"""Decide when two labels of entities, periods, clusters or categories are the same."""

import re
import unicodedata

import numpy as np
import pandas as pd

from pife._messages import listing, show
from pife._typing import Ints
from pife.exceptions import DataError

_WHOLE_NUMBER = re.compile(r"\+?(-?)0*(\d+)(?:\.0+)?")
# Stata's and the World Bank's marks for a missing value, and a spreadsheet's errors.
_MISSING_MARK = re.compile(r"\.|\.\.|\.[a-z]|#(N/A|NULL!|VALUE!|REF!|DIV/0!|NUM!|NAME\?)")


def plain_labels(labels: pd.Index) -> pd.Index:
    """Convert categorical, nullable and Arrow labels to plain types, so that equal labels match."""
    wrapped = isinstance(labels.dtype, pd.CategoricalDtype | pd.ArrowDtype)
    if wrapped or (labels.dtype.kind in "iufb" and not isinstance(labels.dtype, np.dtype)):
        labels = pd.Index(labels.tolist(), name=labels.name, tupleize_cols=False)
    if labels.dtype == object and labels.inferred_type == "date":
        return pd.DatetimeIndex(labels)
    return labels


def spelling(label: object) -> str:
    """Return a label's standard spelling, which is the same for 7, 7.0, "7", "007" and " 7"."""
    text = str(label).strip()
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\u2212", "-").replace("\u00a0", " ")
    if text[:1] in "+-0" or text[-1] == "0":
        number = _WHOLE_NUMBER.fullmatch(text)
        return number[1] + number[2] if number else text
    return text


def refuse_lookalikes(labels: pd.Index, name: object) -> None:
    """Refuse a set of distinct `labels` if two of them have the same standard spelling."""
    if labels.dtype.kind not in "OU":
        return
    spellings = pd.Index([spelling(label) for label in labels.tolist()], dtype=object)
    if not spellings.is_unique:
        lookalikes = labels[spellings == spellings[spellings.duplicated()][0]]
        raise DataError(
            f"The labels {listing(lookalikes)} in {show(name)} differ only in spaces or type, or "
            "in padding with zeros. Write each label in one way: with pd.to_numeric if they are "
            "numbers, or else with .astype(str).str.strip(). If they do differ, rename one."
        )


def refuse_missing_marks(labels: pd.Index, name: object) -> None:
    """Refuse a label that another program wrote for a missing value."""
    if labels.dtype.kind not in "OU":
        return
    marks = [
        label
        for label in labels.tolist()
        if isinstance(label, str) and _MISSING_MARK.fullmatch(label.strip())
    ]
    if marks:
        raise DataError(
            f"{show(name)} has the label {listing(marks)}, which marks a missing value. Make it "
            f"missing with .replace({marks[0]!r}, None), or give that group a name."
        )


def positions_among(known: pd.Index, wanted: pd.Index, role: str) -> Ints:
    """Return the position of each `wanted` label among the distinct `known` ones; -1 if absent.

    A label that is present under another spelling is refused, and not treated as absent. `role`
    names the source of `known` in that message.
    """
    known = plain_labels(known)
    found = known.get_indexer(wanted)
    if (found < 0).any() and "O" in {known.dtype.kind, wanted.dtype.kind}:
        unmatched = known.delete(found[found >= 0])
        by_spelling = {spelling(label): label for label in unmatched.tolist()}
        for label in wanted[found < 0].tolist():
            if spelling(label) in by_spelling:
                raise DataError(
                    f"The label {show(label)} is written {show(by_spelling[spelling(label)])} in "
                    f"{role}. Give both the same type, spaces and padding with zeros."
                )
    return found
