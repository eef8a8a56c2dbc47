"""LaTeX's own commands for characters. None of them needs a package."""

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
TEXT = {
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
MATHS = _pairs(r"""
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
ACCENTS = {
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
MARKS_BELOW = {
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
DRAWN_MARKS = {
    "\u0309": r"$\mathop{\mbox{@}}\limits^{\smash{,}}$",
    "\u0313": r"$\mathop{\mbox{@}}\limits^{\smash{,}}$",
    "\u0314": r"$\mathop{\mbox{@}}\limits^{\raisebox{-1.1ex}[.3ex][0pt]{\scriptsize`}}$",
    "\u031b": r"@\kern-.15em\raisebox{-.3ex}[0pt]{'}\kern-.08em{}",
}
