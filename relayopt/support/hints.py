"""Which known name a wrong one was meant to be.

A hint that is followed must give what the user wanted. So it mends only the spelling, the unit or
a missing word, and never swaps one word for another: `max_rate` does not lead to `min_rates`.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from difflib import SequenceMatcher

LEAST_LIKENESS = 0.66
"""Of two spellings of one word: one wrong letter in three."""
# What other tools and papers call things.
OTHER_NAMES = {
    "max_stream_se": ("max_se", "max_stream_rate", "rate_cap", "max_spectral_efficiency"),
    "min_rates": ("demand", "demands", "qos"),
    "snr_db": ("snr", "snrs", "snr_dbm"),
    "rzf": ("mmse", "lmmse", "rci"),
    "mrt": ("mf",),
}
# Alike in spelling, and different in meaning.
_DISTINCT = (
    {"min", "max"},
    {"se", "ese"},
    {"sem", "esem"},
    {"rx", "tx"},
    {"rate", "ratio"},
    {"cap", "gap"},
    {"snr", "sinr", "sir", "inr", "slnr"},
)
# A name that has one of these means something else than the same name without it.
_QUALIFIERS = {"min", "max", "sleep", "fixed", "gap", "ratio", "per", "error", "block"}
_SHORT_FORMS = {"ue": "user", "ues": "users", "rn": "relay", "ant": "antennas"}
_UNIT_WORDS = {"db", "dbm", "dbw", "w", "mw", "m", "km", "hz", "khz", "mhz", "ghz", "s", "us", "ns"}
_COUNT_WORDS = {"n", "num", "number", "of"}


def _words(name: str) -> list[str]:
    spaced = re.sub("(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower()
    return [_SHORT_FORMS.get(word, word) for word in re.findall(r"[^\W_]+", spaced)]


def _stem(name: str) -> list[str]:
    """The words that carry the meaning."""
    words = _words(name)
    while len(words) > 1 and words[-1] in _UNIT_WORDS:
        words.pop()
    return [word for word in words if word not in _COUNT_WORDS] or words


def _likeness(first: str, second: str) -> float:
    pair = {first.removesuffix("s"), second.removesuffix("s")}
    if len(pair) == 2 and any(pair <= words for words in _DISTINCT):
        return 0.0
    if first != second and (first.isdigit() or second.isdigit()):
        return 0.0
    swapped = len(first) > 2 and sorted(first) == sorted(second)
    return max(SequenceMatcher(None, first, second).ratio(), LEAST_LIKENESS * swapped)


def _as_misspelling(typed: list[str], known: list[str]) -> float:
    if "".join(typed) == "".join(known) or sorted(typed) == sorted(known):
        return 1.0
    if len(typed) != len(known):
        return 0.0
    return min(map(_likeness, typed, known), default=0.0)


def _as_part(typed: list[str], known: list[str]) -> bool:
    """Whether each typed word starts one of the known words, and no qualifier is missing."""
    matched = [{word for word in known if word.startswith(part)} for part in typed]
    return bool(typed) and all(matched) and _QUALIFIERS.isdisjoint(set(known).difference(*matched))


def differ_in_unit(typed: str, known: str) -> bool:
    units = {word for name in (typed, known) for word in _words(name)[-1:]}
    return len(units) == 2 and units <= _UNIT_WORDS


def meant(typed: str, known: Sequence[str]) -> list[str]:
    """The one name that `typed` misspells, or else all names of which it is a part."""
    for name, others in OTHER_NAMES.items():
        if name in known and "_".join(_words(typed)) in others:
            return [name]
    for words_of in (_words, _stem):
        likeness = {name: _as_misspelling(words_of(typed), words_of(name)) for name in known}
        best = max(likeness.values(), default=0.0)
        if best >= LEAST_LIKENESS:
            return [name for name in known if likeness[name] == best][:1]
    return [name for name in known if _as_part(_stem(typed), _words(name))]
