"""Characters beyond ASCII, as commands that LaTeX has without any package."""

from __future__ import annotations

import re
import unicodedata


def _pairs(characters: str, commands: str, form: str) -> dict[str, str]:
    pairs = zip(characters.split(), commands.split(), strict=True)
    return {character: form % command for character, command in pairs}


# A font encoding with more letters than LaTeX's usual one, for one letter at a time.
_IN_T1 = r"{\fontencoding{T1}\selectfont%s}"
_MATH, _TEXT = r"\ensuremath{\%s}", r"\%s{}"
_COMMANDS = {
    **_pairs(
        "α β γ δ ε ϵ ζ η θ ϑ ι κ λ μ µ ν ξ π ϖ ρ ϱ σ ς τ υ φ ϕ χ ψ ω Γ Δ ∆ Θ Λ Ξ Π Σ Υ Φ Ψ Ω",
        "alpha beta gamma delta varepsilon epsilon zeta eta theta vartheta iota kappa lambda mu mu "
        "nu xi pi varpi rho varrho sigma varsigma tau upsilon varphi phi chi psi omega Gamma Delta "
        "Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega",
        _MATH,
    ),
    **_pairs("Α Β Ε Ζ Η Ι Κ Μ Ν Ο Ρ Τ Χ ο", "A B E Z H I K M N O P T X o", "%s"),
    **_pairs(
        "≥ ≤ ⩾ ⩽ ≧ ≦ ≠ ≈ ≃ ≅ ∼ ≡ ∝ ≪ ≫ ± ∓ × ÷ · ⋅ ∗ • ∘ ∞ √ ∂ ∇ ∑ ∏ ∫ ℓ",
        "geq leq geq leq geq leq neq approx simeq cong sim equiv propto ll gg pm mp times div cdot "
        "cdot ast bullet circ infty surd partial nabla sum prod int ell",
        _MATH,
    ),
    **_pairs(
        "∈ ∉ ⊂ ⊆ ⊃ ⊇ ∩ ∪ ∅ ∀ ∃ ¬ ∧ ∨ ⊥ ∣ → ← ↔ ↑ ↓ ⇒ ⇐ ⇔ † ‡ § ¶ ✓ ✔ ✗",
        "in notin subset subseteq supset supseteq cap cup emptyset forall exists neg wedge vee "
        "perp mid rightarrow leftarrow leftrightarrow uparrow downarrow Rightarrow Leftarrow "
        "Leftrightarrow dagger ddagger mathsection mathparagraph surd surd times",
        _MATH,
    ),
    **_pairs("− ° ′ ″", r"- ^\circ ' ''", r"\ensuremath{%s}"),
    **_pairs(
        "ß æ Æ œ Œ ø Ø ł Ł ı … £ € ¥ ¢ ₩ ₦ ₱ ₫ ‰ © ® № ¡ ¿ – — ‒ ― ‘ ’ “ ”",
        "ss ae AE oe OE o O l L i dots pounds texteuro textyen textcent textwon textnaira textpeso "
        "textdong textperthousand textcopyright textregistered textnumero textexclamdown "
        "textquestiondown textendash textemdash textendash textemdash textquoteleft "
        "textquoteright textquotedblleft textquotedblright",
        _TEXT,
    ),
    **_pairs(
        "ð Ð þ Þ đ Đ ŋ Ŋ « » ‹ › „ ‚",
        "dh DH th TH dj DJ ng NG guillemotleft guillemotright guilsinglleft guilsinglright "
        "quotedblbase quotesinglbase",
        _IN_T1 % r"\%s",
    ),
    **_pairs("‐ ‑ ⁄ ʻ ʼ ₹", "- - / ` ' Rs", "%s"),
}
_ACCENTS = {
    unicodedata.lookup(f"COMBINING {name}"): command
    for name, command in {
        "GRAVE ACCENT": "`",
        "ACUTE ACCENT": "'",
        "CIRCUMFLEX ACCENT": "^",
        "TILDE": "~",
        "MACRON": "=",
        "BREVE": "u",
        "DOT ABOVE": ".",
        "DIAERESIS": '"',
        "RING ABOVE": "r",
        "DOUBLE ACUTE ACCENT": "H",
        "CARON": "v",
        "DOT BELOW": "d",
        "COMMA BELOW": "textcommabelow",
        "CEDILLA": "c",
        "OGONEK": "k",
        "MACRON BELOW": "b",
    }.items()
}
# A hat on a Greek letter is an estimate, and not a spelling.
_MATH_ACCENTS = {"^": "hat", "~": "tilde", "=": "bar", ".": "dot", "'": "acute", '"': "ddot"}
_MARKED = re.compile(r"[^\W\d_][\u0300-\u036f]+|[^\x00-\x7f]")  # a letter with its accents


def as_commands(text: str) -> str:
    """A character for which LaTeX has no command stays as it is, for an engine that can set it."""
    return _MARKED.sub(lambda found: _command(found[0]), unicodedata.normalize("NFC", text))


def _command(character: str) -> str:
    if character in _COMMANDS:
        return _COMMANDS[character]
    if unicodedata.category(character[0]) == "Cf":  # invisible, such as a soft hyphen
        return ""
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if marks:
        return _accented(letter, marks) or character
    simpler = unicodedata.normalize("NFKC", character)
    if simpler == character or not all(c.isalnum() or c in "+−=()⁄ " for c in simpler):
        return character
    kind, plain = unicodedata.decomposition(character).split()[0], as_commands(simpler)
    if kind in ("<super>", "<sub>"):
        return rf"\ensuremath{{{{}}{'^' if kind == '<super>' else '_'}{{\mathrm{{{plain}}}}}}}"
    return rf"\,{plain}" if kind == "<fraction>" else plain


def _accented(letter: str, marks: list[str]) -> str | None:
    accents, written = [_ACCENTS.get(mark) for mark in marks], as_commands(letter)
    if None in accents or not written.isascii():
        return None
    if written.startswith(r"\ensuremath"):
        if not _MATH_ACCENTS.keys() >= set(accents):
            return None
        for accent in accents:
            written = rf"\{_MATH_ACCENTS[str(accent)]}{{{written}}}"
        return rf"\ensuremath{{{written}}}"
    written = written.removesuffix("{}")
    for accent in accents:
        written = rf"\{accent}{{{written}}}"
    return _IN_T1 % written if "k" in accents else written
