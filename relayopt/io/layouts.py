"""Axis orders and picks: other tools' presets, the user's own, and the names in a file."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from relayopt.cell.channels import AXES
from relayopt.io.text import lower_keys
from relayopt.support.arrays import without_tensors
from relayopt.support.errors import RelayoptError, unknown
from relayopt.support.units import checked_count

Order = tuple[str, ...]
"""Axis names. Those that index cells may stand in braces."""
LINK_AXES = ("relay", "user")
SYNONYMS = {"subcarrier": "block", "rx_antenna": "rx", "tx_antenna": "tx"}
OWN = "block relay user rx tx"
KNOWN = ("sample", "part", *OWN.split())
# What files call the axes, without any leading n_ or num_ and any plural s.
FILE_NAMES = {
    "sample": "sample|realization|realisation|drop|batch|trial",
    "block": "block|sub_?carrier|carrier|freq|frequency|frequencie|tone|rb|prb",
    "relay": "relay",
    "user": "user|ue",
    "rx": "rx|(rx|receive|ue|user)_?ant(enna)?",
    "tx": "tx|(tx|transmit|bs)_?ant(enna)?",
    "part": "part|complex|re_?im|real_?imag|ri|iq",
}


def _sionna(template: str) -> dict[str, str]:
    ends = (("user", "transmitter"), ("relay", "transmitter"), ("user", "relay"))
    return {link: template.format(*end) for link, end in zip(AXES, ends, strict=True)}


# Each preset lists the orders that the tool's users save.
PRESETS: dict[str, list[Any]] = {
    "sionna": [_sionna("sample {} rx {} tx time block")],
    "sionna-rt": [_sionna("{} rx {} tx sample block"), _sionna("part {} rx {} tx sample block")],
    "deepmimo": ["relay user rx tx block"],
    "quadriga": ["rx tx block sample user relay", "rx tx block sample relay user"],
    "matlab-5g": ["block sample rx tx user relay", "block sample rx tx relay user"],
}
TIME_AS_SAMPLES = {"sionna-rt": "time steps", "quadriga": "snapshots", "matlab-5g": "OFDM symbols"}
WITH_SAMPLES = [f"sample {OWN}", f"{OWN} sample", f"part {OWN}", f"{OWN} part"]


def by_link(option: Any, name: str) -> dict[str, Any]:
    """A table whose keys are bs_ue, bs_relay and relay_ue."""
    table = lower_keys(option, name)
    for key in table.keys() - AXES.keys():
        raise unknown(f"key in {name}", key, AXES)
    return table


def _axis(name: object) -> str:
    word = str(name).strip().lower()
    if word.removesuffix("s") in ("sample", *OWN.split(), *SYNONYMS):
        word = word.removesuffix("s")
    return SYNONYMS.get(word, word)


def names_in_file(names: Sequence[str], link: str) -> Order:
    """A file's dimension names as relayopt's. Those that it does not know stay as they are."""
    relay_end = {"bs_relay": "rx", "relay_ue": "tx"}.get(link)
    patterns = {
        axis: pattern + "|relay_?ant(enna)?" * (axis == relay_end)
        for axis, pattern in FILE_NAMES.items()
    }

    def own(name: str) -> str:
        fits = (a for a, p in patterns.items() if re.fullmatch(f"(n_?|num_?)?({p})s?", name))
        return next(fits, name)

    return tuple(own(name.lower()) for name in names)


def order_of(axes: Any, link: str) -> Order:
    """One order for all three arrays loses the axes that an array lacks."""
    shared = not isinstance(axes, Mapping)
    if not shared:
        axes = by_link(axes, "axes").get(link, AXES[link])
    if not isinstance(axes, Sequence):
        raise RelayoptError(f"axes = {axes!r}: expected names, as in 'user rx tx block'")
    text = axes if isinstance(axes, str) else " ".join(re.sub(r"\b \b", "_", str(a)) for a in axes)
    if re.search("[{}]", re.sub(r"\{[^{}]*\}", "", text)):
        raise RelayoptError(f"axes = {axes!r} has a brace without its partner")
    words = list(re.finditer(r"[\w-]+", text))
    order = [_axis(word[0]) for word in words]
    braced = [text.count("{", 0, w.start()) > text.count("}", 0, w.start()) for w in words]
    if len(set(order)) < len(order):
        raise RelayoptError(f"axes = {axes!r} names an axis twice")
    if shared and link == "bs_relay" and "relay" not in order:
        order = ["relay" if axis == "user" else axis for axis in order]
    return tuple(
        f"{{{axis}}}" if in_braces else axis
        for axis, in_braces in zip(order, braced, strict=True)
        if not shared or axis not in LINK_AXES or axis in AXES[link]
    )


def picks_of(pick: Any, subcarriers: Any, link: str) -> dict[str, Any]:
    """What to keep of each axis. A key that names an array holds picks for that array alone."""
    table = lower_keys({} if pick is None else pick, "pick")
    own = lower_keys(table.get(link, {}), f"pick.{link}")
    picks = {_axis(axis): kept for axis, kept in (table | own).items() if axis not in AXES}
    if "part" in picks:
        raise RelayoptError("the axis 'part' holds both halves of a number, and cannot be picked")
    return picks if subcarriers is None else picks | {"block": subcarriers}


def indices(name: str, kept: Any, length: int) -> Sequence[int]:
    if isinstance(kept, str) and ":" in kept:
        ends = [checked_count(name, end) if end.strip() else None for end in kept.split(":", 2)]
        kept = slice(*ends)
    if isinstance(kept, slice):
        if kept.step == 0 or (kept.stop or 0) > length or not range(length)[kept]:
            raise RelayoptError(f"the range for {name} must pick some of the file's {length}")
        return range(length)[kept]
    if isinstance(kept, str):
        kept = kept.split(",")
    entries = np.ravel(np.array(without_tensors(kept), object))
    chosen = [checked_count(name, i, most=length - 1) for i in entries]
    if not chosen:
        raise RelayoptError(f"the pick for {name} is empty")
    return chosen
