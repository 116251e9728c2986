"""Brings work of formats 1 and 2 into today's form. `corrections` says what cannot be brought."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from relayopt.cell.channels import Real
from relayopt.cell.parameters import silent_power_w
from relayopt.registry.lookup import Entry
from relayopt.registry.sources import SETTINGS, UNKNOWN_SOURCE, FileSource, InstalledSource, digest
from relayopt.schedule.energy import throughput_mbps
from relayopt.study.defining.cases import Case
from relayopt.study.reporting.quantities import attributes
from relayopt.study.reporting.selection import coordinates
from relayopt.study.storing.sheets import Layout
from relayopt.support.spec import parse_spec

if TYPE_CHECKING:
    import xarray as xr

_SHIPPED = ("relayopt-tr38901", "relayopt-sus", "relayopt-slnr", "relayopt-ese-floor")
"""relayopt's own plugin packages, whose later releases are to give the same numbers."""
_DIRECT_METHODS = ("mrt", "rzf", "bd", "successive", "wmmse")
"""The built-in methods of formats 1 and 2 that leave every relay silent."""
LEAST_VARYING_SHARE = 1e-10
"""Of the power dissipated. Below it, a difference from the fixed power keeps under six digits."""
_OLD_DIGEST = re.compile(r"(, )?code \w+$")


def may_be_same(stored: str, entry: Entry, now: str) -> bool:
    """Whether a stored version may describe this plugin, whose version is `now`.

    Formats 1 and 2 end in a digest of all that the code read, which is no longer computed. What
    stands before it is compared, and the rest is left to the runs that are computed again.
    """
    source, head = entry.source, _OLD_DIGEST.sub("", stored)
    if isinstance(source, FileSource):
        without_helpers = "file " + digest(source.text.replace(b"\r\n", b"\n"))  # as in format 1
        return head in (now, without_helpers)
    if isinstance(source, InstalledSource):
        package, _, release = head.partition(" ")
        comparable = head != stored and package == source.label
        return stored == now or (comparable and (release == source.release or package in _SHIPPED))
    stored, now = (version.partition(SETTINGS)[0] for version in (stored, now))
    unknown = UNKNOWN_SOURCE in (stored, now) and stored.startswith("source ")
    return stored == now or not head or unknown


def _sent_w(case: Case, se: Real, power_w: Real) -> Real:
    """From the power dissipated, where one amplifier factor and the fixed power are known."""
    s = case.scenario
    silent_relays = not s.relays or parse_spec(case.method.method)[0] in _DIRECT_METHODS
    may_sleep = s.relay_sleep_power_w is not None
    if not silent_relays and (may_sleep or len(set(s.amplifier_factors)) > 1):
        return np.full_like(power_w, math.nan)
    varying_w = power_w - silent_power_w(s, sleeping_relays=s.relays if may_sleep else 0)
    known = (varying_w > LEAST_VARYING_SHARE * power_w) | (se == 0)
    return np.where(known, np.maximum(varying_w, 0) / s.amplifier_factors[0], math.nan)


def upgraded_values(case: Case, stored: Mapping[str, Real]) -> dict[str, Real]:
    """What follows from the samples of one case of format 1 or 2, or is to be put right."""
    s = case.scenario
    values = {"sent_w": _sent_w(case, stored["se"], stored["power_w"])}
    if case.method.proportional_fair:  # it was stored with the scheduler's own weights
        rates = stored["user_rates"][..., : s.users]
        values["weighted_se"] = np.sum(rates * (s.user_weights or 1), axis=-1)
    return values


def upgraded_results(results: xr.Dataset) -> xr.Dataset:
    """Results as they are stored, with today's variables as far as the stored ones give them."""
    if results.attrs["format_version"] >= 3:
        return results
    identity = json.loads(results.attrs["identity"])
    axes = {key: coordinates(values) for key, values in identity["sweep"]}
    axes = {"method": [method["label"] for method in identity["methods"]]} | axes
    dims, needed = (*axes, "sample"), ("se", "weighted_se", "power_w", "user_rates")
    laid_out = all(name in results and results[name].dims[: len(dims)] == dims for name in needed)
    if not laid_out or any(results[key].values.tolist() != axes[key] for key in axes):
        return results  # the user has selected or sorted them, and saved them again
    cases, se = Layout(identity).cases, results["se"]
    stored = {
        name: results[name].values.reshape(len(cases), *results[name].shape[len(dims) - 1 :])
        for name in needed
    }
    new = {name: np.empty_like(stored["se"]) for name in ("sent_w", "throughput_mbps")}
    for row, case in enumerate(cases):
        values = upgraded_values(case, {name: array[row] for name, array in stored.items()})
        new["sent_w"][row] = values["sent_w"]
        new["throughput_mbps"][row] = throughput_mbps(case.scenario, stored["se"][row])
        stored["weighted_se"][row] = values.get("weighted_se", stored["weighted_se"][row])
    new["mbit_per_joule"] = new["throughput_mbps"] / stored["power_w"]
    new = {k: v for k, v in new.items() if k not in results and not np.isnan(v).all()}
    new["weighted_se"] = stored["weighted_se"]
    return results.assign({k: (dims, v.reshape(se.shape), attributes(k)) for k, v in new.items()})
