"""Text as pdfLaTeX sets it without any package."""

from __future__ import annotations

import unicodedata

from relayopt.support.errors import RelayoptError

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "varsigma sigma tau upsilon phi chi psi omega"
)
_LATIN_CAPITALS = {
    **{"alpha": "A", "beta": "B", "epsilon": "E", "zeta": "Z", "eta": "H", "iota": "I"},
    **{"kappa": "K", "mu": "M", "nu": "N", "omicron": "O", "rho": "P", "tau": "T", "chi": "X"},
}
"""The Greek capitals that LaTeX has no command for, as they look like Latin ones."""
_MATHS = {
    **{0x2264: "leq", 0x2265: "geq", 0x2260: "neq", 0x2248: "approx", 0x2261: "equiv"},
    **{0x2A7D: "leq", 0x2A7E: "geq", 0x226A: "ll", 0x226B: "gg", 0x223C: "sim", 0x2243: "simeq"},
    **{0xB1: "pm", 0x2213: "mp", 0xD7: "times", 0xF7: "div", 0xB7: "cdot", 0x22C5: "cdot"},
    **{0x2192: "rightarrow", 0x2190: "leftarrow", 0x2194: "leftrightarrow", 0x2191: "uparrow"},
    **{0x2193: "downarrow", 0x21D2: "Rightarrow", 0x221E: "infty", 0x221A: "surd", 0x2211: "sum"},
    **{0x220F: "prod", 0x222B: "int", 0x2202: "partial", 0x2207: "nabla", 0x2206: "Delta"},
    **{0x2208: "in", 0x2209: "notin", 0x2282: "subset", 0x2286: "subseteq", 0x2229: "cap"},
    **{0x222A: "cup", 0x2205: "emptyset", 0x2200: "forall", 0x2203: "exists", 0x221D: "propto"},
    **{0x2295: "oplus", 0x2297: "otimes", 0x22A5: "perp", 0x2225: "parallel", 0x2016: "|"},
    **{0x2113: "ell", 0x2217: "ast", 0x2605: "star", 0x22C6: "star", 0x2022: "bullet", 0xAC: "neg"},
    **{0x2020: "dagger", 0x2021: "ddagger", 0x3D1: "vartheta", 0x3D5: "phi", 0x3F5: "epsilon"},
    **{0x27E8: "langle", 0x27E9: "rangle"},
}
"""Commands of maths mode, by code point."""
_ACCENTS = {
    **{0x300: "`", 0x301: "'", 0x302: "^", 0x303: "~", 0x304: "=", 0x306: "u", 0x307: "."},
    **{0x308: '"', 0x30A: "r", 0x30B: "H", 0x30C: "v", 0x323: "d", 0x327: "c", 0x331: "b"},
}
"""Commands for combining marks, by code point."""
_LETTERS = {
    **{0xDF: "ss", 0xE6: "ae", 0xC6: "AE", 0x153: "oe", 0x152: "OE", 0xF8: "o", 0xD8: "O"},
    **{0x142: "l", 0x141: "L", 0x131: "i", 0xA7: "S", 0xB6: "P", 0xA3: "pounds", 0x2026: "ldots"},
    **{0xA9: "copyright"},
}
"""Commands of text mode, by code point."""


def _table() -> dict[str, str]:
    table = {character: f"\\{character}" for character in "&%$#_{}"}
    table |= {character: f"{{{character}}}" for character in "[]*-`"}  # no ligature or option
    table |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    table |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    table |= {'"': r"\texttt{\char34}", "\N{DEGREE SIGN}": r"$^\circ$", "\N{PRIME}": "$'$"}
    table |= {"\N{MINUS SIGN}": "$-$", "\N{EN DASH}": "{--}", "\N{EM DASH}": "{---}"}
    table |= {"\N{HYPHEN}": "{-}", "\N{FRACTION SLASH}": "/", "\N{ZERO WIDTH SPACE}": ""}
    table |= {"\u2018": "{`}", "\u2019": "{'}", "\u201c": "{``}", "\u201d": "{''}"}
    table |= {chr(code): f"$\\{name}$" for code, name in _MATHS.items()}
    table |= {chr(code): f"\\{name}{{}}" for code, name in _LETTERS.items()}
    for code, name in enumerate(_GREEK.split(), ord("\N{GREEK SMALL LETTER ALPHA}")):
        table[chr(code)] = "o" if name == "omicron" else f"$\\{name}$"
        if name != "varsigma":
            table[chr(code).upper()] = _LATIN_CAPITALS.get(name, f"$\\{name.capitalize()}$")
    return table


_TABLE = _table()
_RAISED = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}


def _character(character: str) -> str | None:
    if character in _TABLE:
        return _TABLE[character]
    if character.isspace():
        return " "
    if character.isascii():
        return character if character.isprintable() else None
    parts = unicodedata.normalize("NFKD", character)
    if parts == character:
        return None
    text = ""
    for part in parts:
        if ord(part) in _ACCENTS and text:
            text = f"\\{_ACCENTS[ord(part)]}{{{text}}}"
        elif (piece := _character(part)) is None:
            return None
        else:
            text += piece
    command = _RAISED.get(unicodedata.decomposition(character).partition(" ")[0])
    return f"{command}{{{text}}}" if command else text


def escaped(text: str) -> str:
    """The same text in ASCII and LaTeX's own commands."""
    pieces: list[str] = []
    for character in unicodedata.normalize("NFC", text):
        if ord(character) in _ACCENTS and pieces:
            pieces[-1] = f"\\{_ACCENTS[ord(character)]}{{{pieces[-1]}}}"
        elif (piece := _character(character)) is not None:
            pieces.append(piece)
        else:
            name = unicodedata.name(character, "unnamed").lower()
            raise RelayoptError(
                f"pdfLaTeX cannot set {character!r} (U+{ord(character):04X}, {name}) in {text!r} "
                "without a package; use another label, which computes nothing again"
            )
    return "".join(pieces)
