"""Turn plain text into LaTeX that pdflatex sets with no package."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator

from pife._messages import listing, warn
from pife._tables.latex_symbols import ACCENTS, DRAWN_MARKS, MARKS_BELOW, MATHS, TEXT
from pife.exceptions import PifeWarning

# Soft hyphens, joiners, direction marks and variation selectors, none of which has ink.
_INVISIBLE = re.compile("[\xad\u034f\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufe00-\ufe0f\ufeff]")
_SCRIPTS = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}
# By a word in the names of Unicode's mathematical alphabets. Blackboard bold needs a package.
_FONTS = {"BOLD": r"\textbf", "DOUBLE-STRUCK": r"\textbf", "ITALIC": r"\textit"}


def escape_text(text: str) -> str:
    """Return `text` as LaTeX. A character that pdflatex cannot set is kept as it is."""
    pieces = []
    for script, run in itertools.groupby(_clusters(text), _script):
        latex = "".join(cluster if (set_ := _set(cluster)) is None else set_ for cluster in run)
        pieces.append(f"{script}{{{latex}}}" if script else latex)
    # Two hyphens would join into a dash.
    return re.sub("-(?=-)", "-{}", "".join(pieces))


def warn_unsettable(texts: Iterable[str]) -> None:
    """Name the characters that `escape_text` has to keep as they are."""
    found = {text: [c for c in _clusters(text) if _set(c) is None] for text in texts}
    clusters = dict.fromkeys(itertools.chain(*found.values()))
    if clusters:
        named = [f"{cluster!r} ({_name(cluster)})" for cluster in clusters]
        more = f" and {len(named) - 10:,} more" if len(named) > 10 else ""
        warn(
            f"pdflatex cannot set {', '.join(named[:10])}{more}, in "
            f"{listing(text for text in found if found[text])}. The table keeps them as they "
            "are. Compile it with xelatex or lualatex and a font that has them, or use other "
            "names, as with compare's labels=.",
            PifeWarning,
        )


def _name(cluster: str) -> str:
    return " + ".join(unicodedata.name(c, f"U+{ord(c):04X}") for c in cluster)


def _clusters(text: str) -> Iterator[str]:
    """Yield each character together with the marks that belong to it."""
    cluster = ""
    for character in text:
        joins = unicodedata.category(character).startswith("M") or _INVISIBLE.match(character)
        if cluster and not joins:
            yield cluster
            cluster = ""
        cluster += character
    if cluster:
        yield cluster


def _script(cluster: str) -> str:
    """Return the command that lowers or raises `cluster`, if it needs one."""
    command = _SCRIPTS.get(unicodedata.decomposition(cluster[0]).partition(" ")[0], "")
    return command if command and _set(cluster) is not None else ""


def _set(cluster: str) -> str | None:
    """Return the LaTeX for one character with its marks, or None if there is none."""
    cluster = unicodedata.normalize("NFC", _INVISIBLE.sub("", cluster))
    if len(cluster) == 1 and (cluster in TEXT or cluster in MATHS):
        return _plain(cluster)
    parts = unicodedata.normalize("NFD", cluster)
    base = "" if not parts or unicodedata.category(parts[0]).startswith("M") else parts[0]
    marks, latex = parts[len(base) :], _plain(base)
    return latex if latex is None or not marks else _accented(base, latex, marks)


def _plain(character: str) -> str | None:
    if character in TEXT:
        return TEXT[character]
    if character in MATHS:
        return f"${MATHS[character]}$"
    if character.isspace():
        return " "
    if character.isascii():
        return character if character.isprintable() else None
    return _compatible(character)


def _compatible(character: str) -> str | None:
    """Set a ligature, a fraction, or a wide or styled form, by the characters that it is of."""
    simpler = unicodedata.normalize("NFKC", character)
    kind, words = unicodedata.decomposition(character), unicodedata.name(character, "").split()
    if simpler == character or kind.startswith("<circle>"):
        return None
    if kind.startswith("<fraction>"):
        return r"$\frac{{{}}}{{{}}}$".format(*simpler.split("\u2044"))
    if kind.startswith("<font>") and "SCRIPT" in words and simpler.isupper():
        return rf"$\mathcal{{{simpler}}}$"
    pieces = [_set(cluster) for cluster in _clusters(simpler)]
    if None in pieces:
        return None
    latex = "".join(filter(None, pieces))
    if kind.startswith("<square>"):
        # In a unit such as the square metre, the full decomposition flattens the exponent.
        return escape_text("".join(chr(int(code, 16)) for code in kind.split()[1:]))
    font = next((_FONTS[word] for word in words if word in _FONTS), None)
    return f"{font}{{{latex}}}" if font and kind.startswith("<font>") else latex


def _accented(base: str, latex: str, marks: str) -> str | None:
    # TeX's text accents sit on one letter only. Those of mathematics sit on anything.
    is_letter = base.isascii() or bool(base.isalpha() and re.fullmatch(r"[A-Z]|\{\\\w+\}", latex))
    if base in {"i", "j"} and any(unicodedata.combining(mark) == 230 for mark in marks):
        latex = "\\" + base
    elif is_letter and not base.isascii():
        latex = latex.strip("{}")
    for mark in sorted(marks, key=lambda mark: mark in MARKS_BELOW):
        if mark in ACCENTS:
            text, maths = ACCENTS[mark]
            inner = latex[1:-1] if re.fullmatch(r"\$[^$]*\$", latex) else rf"\mbox{{{latex}}}"
            if is_letter and text:
                latex = f"{text}{{{latex}}}"
            elif maths:
                latex = f"${maths}{{{inner}}}$"
            else:
                return None
        elif template := MARKS_BELOW.get(mark) or DRAWN_MARKS.get(mark):
            # An accent command takes a leading group for a letter, and fails on it.
            latex = template.replace("@", rf"\mbox{latex}" if latex.startswith("{") else latex)
        else:
            return None
        is_letter = False
    return latex
