"""Which kernels each kernel uses, read from their text."""

import re

from helpers import ROOT

FOLDER = ROOT / "relayopt" / "_kernels"
DEFINITION = re.compile(
    r"^(?:cdef|ctypedef|class|def) (?:class |struct )?[^\n(=:]*?(\w+) *(?:[(=:]|$)", re.MULTILINE
)


def kernels():
    return {p.relative_to(FOLDER).as_posix()[:-4]: p.read_text() for p in FOLDER.rglob("*.pxi")}


def uses():
    """All use base/common, which goes without saying."""
    code = {
        k: re.sub(r'""".*?"""|"[^"\n]*"|#[^\n]*', "", t, flags=re.S) for k, t in kernels().items()
    }
    offers = {name: set(DEFINITION.findall(text)) for name, text in code.items()}
    words = {
        name: set(re.findall(r"(?<![.\w])(?:[A-Z]\w+|\w+(?=\())", t)) for name, t in code.items()
    }
    for name, text in code.items():
        words[name] -= offers[name] | set(re.findall(r"(\w+)\(\s*self\b(?!\.)", text))
    return {a: sorted(b for b in code if offers[b] & words[a] and b != "base/common") for a in code}
