"""Turn plain text into LaTeX that pdflatex can typeset without any package.

The tables at the top give LaTeX's own command for each character and accent. `escape_text`
applies them to one grapheme at a time, which is a character together with its combining marks.
"""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator

from pife._messages import listing, warn
from pife.exceptions import PifeWarning

# ruff: noqa: RUF001

# LaTeX always loads this encoding, which has letters that its default one lacks.
_T1 = r"\fontencoding{T1}\selectfont"


def _pairs(table: str) -> dict[str, str]:
    """Read words that are each a character followed by its LaTeX."""
    return {word[0]: word[1:] for word in table.split()}


_ASCII = {
    **{character: "\\" + character for character in "&%$#_{}"},
    # After a line break, LaTeX would read these as that command's options.
    **{character: "{" + character + "}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "`": r"\textasciigrave{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_COMMANDS = _pairs(r"""
    ß\ss ẞ\SS æ\ae Æ\AE œ\oe Œ\OE ø\o Ø\O ł\l Ł\L ı\i ȷ\j
    –\textendash ‒\textendash —\textemdash ―\textemdash …\dots
    ‘\textquoteleft ’\textquoteright ʻ\textquoteleft ʼ\textquoteright
    “\textquotedblleft ”\textquotedblright ¡\textexclamdown ¿\textquestiondown
    €\texteuro £\pounds ₤\textlira ¥\textyen ¢\textcent ¤\textcurrency ₩\textwon ₦\textnaira
    ₱\textpeso ₫\textdong ₡\textcolonmonetary ₲\textguarani ฿\textbaht ƒ\textflorin
    §\S ¶\P †\dag ‡\ddag ©\textcopyright ®\textregistered °\textdegree •\textbullet
    ‰\textperthousand ‱\textpertenthousand №\textnumero ¦\textbrokenbar ※\textreferencemark
""")
_T1_COMMANDS = _pairs(r"""
    ð\dh Ð\DH þ\th Þ\TH đ\dj Đ\DJ ŋ\ng Ŋ\NG „\quotedblbase ‚\quotesinglbase
    «\guillemotleft »\guillemotright ‹\guilsinglleft ›\guilsinglright
""")
_BAR = r"\textendash"
# Signs that the fonts lack, drawn as a letter with strokes.
_STRUCK = {
    "₹": ("R", "=", ".75ex"),
    "₽": ("P", _BAR, "-.25ex"),
    "₺": ("t", "=", "0ex"),
    "₴": ("S", "=", ".2ex"),
    "₵": ("C", "$|$", ".2ex"),
    "₭": ("K", r"\textemdash", ".15ex"),
    "₮": ("T", "=", "0ex"),
    "₸": ("T", _BAR, "1.2ex"),
    "ħ": ("h", _BAR, ".65ex"),
    "Ħ": ("H", _BAR, ".55ex"),
    "ŧ": ("t", "-", "0ex"),
    "Ŧ": ("T", "-", ".25ex"),
}
_TEXT = {
    **_ASCII,
    # The braces end the command, and keep it from forming a ligature with a neighbour.
    **{character: f"{{{command}}}" for character, command in _COMMANDS.items()},
    **{character: f"{{{_T1}{command}}}" for character, command in _T1_COMMANDS.items()},
    **{
        character: rf"\mbox{{\ooalign{{\hfil {letter}\hfil\cr\hfil"
        rf"\raisebox{{{height}}}{{{stroke}}}\hfil\cr}}}}"
        for character, (letter, stroke, height) in _STRUCK.items()
    },
    # Greek capitals that look like Latin ones have no command.
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧϜ", "ABEZHIKMNOPTXF", strict=True)),
    **_pairs("‐- ‑- ⁃- ⁄/ ∕/"),
}
_MATHS = _pairs(r"""
    α\alpha β\beta γ\gamma δ\delta ε\varepsilon ζ\zeta η\eta θ\theta ι\iota κ\kappa λ\lambda
    μ\mu ν\nu ξ\xi οo π\pi ρ\rho σ\sigma τ\tau υ\upsilon φ\varphi χ\chi ψ\psi ω\omega
    ϵ\epsilon ϑ\vartheta ϖ\varpi ϱ\varrho ς\varsigma ϕ\phi µ\mu ϝ{\scriptstyle{F}}
    Γ\Gamma Δ\Delta Θ\Theta Λ\Lambda Ξ\Xi Π\Pi Σ\Sigma Υ\Upsilon Φ\Phi Ψ\Psi Ω\Omega ∆\Delta
    −- ±\pm ∓\mp ×\times ✕\times ÷\div ·\cdot ⋅\cdot ∙\bullet ∘\circ ◦\circ ∗\ast ⋆\star ★\star
    ⊕\oplus ⊖\ominus ⊗\otimes ⊙\odot √\surd ∑\sum ∏\prod ∫\int ∮\oint ∂\partial ∇\nabla ∞\infty
    ≤\leq ≥\geq ⩽\leq ⩾\geq ≦\leq ≧\geq ≠\neq ≈\approx ≡\equiv ∼\sim ≃\simeq ≅\cong ∝\propto
    ≪\ll ≫\gg ≺\prec ≻\succ ⪯\preceq ⪰\succeq ≼\preceq ≽\succeq ≍\asymp ≐\doteq ≔:= ∶:
    ≲\stackrel{<}{\sim} ≳\stackrel{>}{\sim} ≜\stackrel{\triangle}{=}
    ∈\in ∉\notin ∋\ni ⊂\subset ⊃\supset ⊆\subseteq ⊇\supseteq ∪\cup ∩\cap ∖\setminus ∅\emptyset
    ∀\forall ∃\exists ¬\neg ∧\wedge ∨\vee ⊥\perp ⟂\perp ⊤\top ∣\mid ∥\parallel ‖\| ∠\angle
    →\rightarrow ←\leftarrow ↔\leftrightarrow ↑\uparrow ↓\downarrow ↕\updownarrow ↦\mapsto
    ⇒\Rightarrow ⇐\Leftarrow ⇔\Leftrightarrow ⇑\Uparrow ⇓\Downarrow ⟶\longrightarrow
    ↗\nearrow ↘\searrow ↙\swarrow ↖\nwarrow ′' ″'' ‴''' ʹ' ⋯\cdots ⋮\vdots
    ⟨\langle ⟩\rangle ⌊\lfloor ⌋\rfloor ⌈\lceil ⌉\rceil △\triangle ▽\bigtriangledown ⋄\diamond
    ℓ\ell ℏ\hbar ℵ\aleph ℜ\Re ℑ\Im ✓\surd ✔\surd ✗\times ✘\times ○\circ ●\bullet
    ₪{\sqcap}\mkern-8mu{\sqcup}
""")
# Each mark's command in text and in mathematics.
_ACCENTS = {
    "\u0300": (r"\`", r"\grave"),
    "\u0301": (r"\'", r"\acute"),
    "\u0302": (r"\^", r"\hat"),
    "\u0303": (r"\~", r"\tilde"),
    "\u0304": (r"\=", r"\bar"),
    "\u0305": ("", r"\overline"),
    "\u0306": (r"\u", r"\breve"),
    "\u0307": (r"\.", r"\dot"),
    "\u0308": (r"\"", r"\ddot"),
    "\u030a": (r"\r", r"\mathring"),
    "\u030b": (r"\H", ""),
    "\u030c": (r"\v", r"\check"),
    "\u0338": ("", r"\not\mathrel"),
    "\u0342": (r"\~", r"\tilde"),
    "\u20d7": ("", r"\vec"),
}
# In these two, @ stands for the letter.
_MARKS_BELOW = {
    "\u0323": r"\d{@}",
    "\u0326": r"\textcommabelow{@}",
    "\u0327": r"\c{@}",
    "\u0328": "{" + _T1 + r"\k{@}}",
    "\u0324": r"\mbox{\oalign{@\crcr\hidewidth\raisebox{-1.3ex}[.3ex]{\"{}}\hidewidth}}",
    "\u0325": r"\mbox{\oalign{@\crcr\hidewidth\raisebox{-1.3ex}[.3ex]{\r{}}\hidewidth}}",
    "\u032d": r"\mbox{\oalign{@\crcr\hidewidth\raisebox{-1.3ex}[.3ex]{\^{}}\hidewidth}}",
    "\u032e": r"\mbox{\oalign{@\crcr\hidewidth\raisebox{-1.3ex}[.3ex]{\u{}}\hidewidth}}",
    "\u0330": r"\mbox{\oalign{@\crcr\hidewidth\raisebox{-1.3ex}[.3ex]{\~{}}\hidewidth}}",
    "\u0331": r"\b{@}",
    "\u0332": r"\underline{@}",
    "\u0345": r"$\mathop{\mbox{@}}\limits_{\iota}$",
}
# Vietnamese's hook and horn and Greek's breathings, which the fonts lack.
_DRAWN_MARKS = {
    "\u0309": r"$\mathop{\mbox{@}}\limits^{\smash{,}}$",
    "\u0313": r"$\mathop{\mbox{@}}\limits^{\smash{,}}$",
    "\u0314": r"$\mathop{\mbox{@}}\limits^{\raisebox{-1.1ex}[.3ex][0pt]{\scriptsize`}}$",
    "\u031b": r"@\kern-.15em\raisebox{-.3ex}[0pt]{'}\kern-.08em{}",
}
# Soft hyphens, joiners, direction marks and variation selectors, none of which is visible.
_INVISIBLE = re.compile("[\xad\u034f\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufe00-\ufe0f\ufeff]")
_SCRIPTS = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}
# The font for each of Unicode's mathematical alphabets, keyed by a word in its name. Blackboard
# bold needs a package, so plain bold stands in for it.
_FONTS = {"BOLD": r"\textbf", "DOUBLE-STRUCK": r"\textbf", "ITALIC": r"\textit"}


def escape_text(text: str) -> str:
    """Return `text` as LaTeX. A character that pdflatex cannot set is kept as it is."""
    pieces = []
    for script, run in itertools.groupby(_graphemes(text), _script):
        latex = "".join(
            grapheme if (written := _to_latex(grapheme)) is None else written for grapheme in run
        )
        pieces.append(f"{script}{{{latex}}}" if script else latex)
    # Two hyphens would join into a dash.
    return re.sub("-(?=-)", "-{}", "".join(pieces))


def warn_of_unsupported_characters(texts: Iterable[str]) -> None:
    """Warn of the characters for which `escape_text` has no LaTeX."""
    found = {text: [c for c in _graphemes(text) if _to_latex(c) is None] for text in texts}
    graphemes = dict.fromkeys(itertools.chain(*found.values()))
    if graphemes:
        named = [f"{grapheme!r} ({_name(grapheme)})" for grapheme in graphemes]
        more = f" and {len(named) - 10:,} more" if len(named) > 10 else ""
        warn(
            f"pdflatex cannot set {', '.join(named[:10])}{more}, in "
            f"{listing(text for text in found if found[text])}. The table keeps them as they "
            "are. Compile it with xelatex or lualatex and a font that has them, or use other "
            "names, as with compare's labels=.",
            PifeWarning,
        )


def _name(grapheme: str) -> str:
    return " + ".join(unicodedata.name(c, f"U+{ord(c):04X}") for c in grapheme)


def _graphemes(text: str) -> Iterator[str]:
    """Yield each character together with the marks that belong to it."""
    grapheme = ""
    for character in text:
        joins = unicodedata.category(character).startswith("M") or _INVISIBLE.match(character)
        if grapheme and not joins:
            yield grapheme
            grapheme = ""
        grapheme += character
    if grapheme:
        yield grapheme


def _script(grapheme: str) -> str:
    """Return the command that lowers or raises `grapheme`, if it needs one."""
    command = _SCRIPTS.get(unicodedata.decomposition(grapheme[0]).partition(" ")[0], "")
    return command if command and _to_latex(grapheme) is not None else ""


def _to_latex(grapheme: str) -> str | None:
    """Return the LaTeX for one character with its marks, or None if there is none."""
    grapheme = unicodedata.normalize("NFC", _INVISIBLE.sub("", grapheme))
    if len(grapheme) == 1 and (grapheme in _TEXT or grapheme in _MATHS):
        return _plain(grapheme)
    parts = unicodedata.normalize("NFD", grapheme)
    base = "" if not parts or unicodedata.category(parts[0]).startswith("M") else parts[0]
    marks, latex = parts[len(base) :], _plain(base)
    return latex if latex is None or not marks else _accented(base, latex, marks)


def _plain(character: str) -> str | None:
    """Return the LaTeX for a character without marks, or None if there is none."""
    if character in _TEXT:
        return _TEXT[character]
    if character in _MATHS:
        return f"${_MATHS[character]}$"
    if character.isspace():
        return " "
    if character.isascii():
        return character if character.isprintable() else None
    return _compatible(character)


def _compatible(character: str) -> str | None:
    """Write a ligature, a fraction, or a wide or styled form by its Unicode decomposition."""
    simpler = unicodedata.normalize("NFKC", character)
    kind, words = unicodedata.decomposition(character), unicodedata.name(character, "").split()
    if simpler == character or kind.startswith("<circle>"):
        return None
    if kind.startswith("<fraction>"):
        return r"$\frac{{{}}}{{{}}}$".format(*simpler.split("\u2044"))
    if kind.startswith("<font>") and "SCRIPT" in words and simpler.isupper():
        return rf"$\mathcal{{{simpler}}}$"
    pieces = [_to_latex(grapheme) for grapheme in _graphemes(simpler)]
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
    """Add combining `marks` to the `latex` of a `base` character; None if one has no LaTeX."""
    is_letter = base.isascii() or bool(base.isalpha() and re.fullmatch(r"[A-Z]|\{\\\w+\}", latex))
    if base in {"i", "j"} and any(unicodedata.combining(mark) == 230 for mark in marks):
        latex = "\\" + base
    elif is_letter and not base.isascii():
        latex = latex.strip("{}")
    for mark in sorted(marks, key=lambda mark: mark in _MARKS_BELOW):
        if mark in _ACCENTS:
            text, maths = _ACCENTS[mark]
            inner = latex[1:-1] if re.fullmatch(r"\$[^$]*\$", latex) else rf"\mbox{{{latex}}}"
            if is_letter and text:
                latex = f"{text}{{{latex}}}"
            elif maths:
                latex = f"${maths}{{{inner}}}$"
            else:
                return None
        elif template := _MARKS_BELOW.get(mark) or _DRAWN_MARKS.get(mark):
            # An accent command takes a leading group for a letter, and fails on it.
            latex = template.replace("@", rf"\mbox{latex}" if latex.startswith("{") else latex)
        else:
            return None
        is_letter = False
    return latex
