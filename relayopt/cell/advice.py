"""Warnings about settings without an effect, and about channels that do not suit the noise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from relayopt.cell.channels import Complex, link_gains
from relayopt.cell.field_types import NO_PATH_LOSS
from relayopt.cell.parameters import DRAWING_ONLY_FIELDS, Parameters
from relayopt.support.errors import is_collecting, warn

NORMALISED_GAIN_DB = -25.0
"""No real link has a higher gain."""
THERMAL_NOISE_LIMIT_DBM_PER_HZ = -140.0
"""A lower density is a receiver's real noise; a higher one was chosen to set an SNR."""
HOPELESS_SNR_DB = -40.0
"""Below the low end of any published curve."""
DECIBEL_LOOK = -10.0
"""Real entries that all lie below this are losses in dB, not amplitudes."""
SAMPLES_LOOKED_AT = 16

_GEOMETRY = ("radius_km", "relay_distance_ratio", "min_distance_m", "placement", "association")
_DEFAULTS = {name: Parameters.model_fields[name].default for name in DRAWING_ONLY_FIELDS}


def mark_drawn(scenario: Parameters) -> None:
    """Channels that later come with this very object are taken to be made from its draws."""
    object.__setattr__(scenario, "_has_drawn", True)


def has_drawn(scenario: Parameters) -> bool:
    return getattr(scenario, "_has_drawn", False)


def _changed(s: Parameters) -> set[str]:
    """The fields that only drawing uses, and that differ from their defaults."""
    defaults = _DEFAULTS if s.snr_db is None else _DEFAULTS | {"path_loss": NO_PATH_LOSS}
    given = s.model_fields_set & defaults.keys()
    return {name for name in given if getattr(s, name) != defaults[name]}


def _warn_of_drawing(points: Sequence[Parameters], given: bool, stacklevel: int) -> None:
    if given:
        reason = "on channels that are given, not drawn"
        idle = {name for point in points for name in _changed(point)}
        if all(point.path_loss == NO_PATH_LOSS for point in points):  # and none is applied
            idle.discard("path_loss")
    elif all(point.path_loss == NO_PATH_LOSS and point.fading == "rayleigh" for point in points):
        reason = "on the channels while path_loss is 'none', its default with snr_db"
        idle = {name for point in points for name in _changed(point) if name in _GEOMETRY}
    else:
        return
    if idle:
        verb = "has" if len(idle) == 1 else "have"
        warn(f"{' and '.join(sorted(idle))} {verb} no effect {reason}", stacklevel + 1)


def warn_of_absent_neighbours(points: Sequence[Parameters], stacklevel: int = 1) -> None:
    powered = any(point.neighbour_power_dbm is not None for point in points)
    if powered and not any(point.neighbour_cells for point in points):
        warn("neighbour_power_dbm has no effect while neighbour_cells is 0", stacklevel + 1)


def warn_of_idle_settings(points: Sequence[Parameters], given: bool, stacklevel: int = 1) -> None:
    """Name the fields that have no effect at any point of a study, whose channels may be given."""
    _warn_of_drawing(points, given, stacklevel + 1)
    warn_of_absent_neighbours(points, stacklevel + 1)


def advise(s: Parameters, bs_ue: Complex, drawn: bool, stacklevel: int) -> None:
    """Warn of what is probably not meant. `bs_ue` has the samples first."""
    # A sweep collects its warnings, and its study has looked at the settings of all points.
    if not (s.model_fields_set.isdisjoint(_DEFAULTS) or is_collecting()):
        _warn_of_drawing([s], not (drawn or has_drawn(s)), stacklevel + 1)
    # A scenario's own draws surprise only if it mixes the textbook's scale with a real one.
    if drawn and (s.snr_db is None) != (s.path_loss == NO_PATH_LOSS):
        return
    if problem := _scale_problem(s, bs_ue[:SAMPLES_LOOKED_AT], drawn):
        warn(problem, stacklevel + 1)


def _scale_problem(s: Parameters, bs_ue: Complex, drawn: bool) -> str | None:
    if bs_ue.size > 1 and bs_ue.real.max() < DECIBEL_LOOK and not bs_ue.imag.any():
        return (
            "the channels look like decibels: every entry is real and far below 0. They are read "
            "as complex amplitudes, so convert them with 10 ** (x / 20)"
        )
    gains = link_gains(bs_ue, batched=True)
    if not gains.any():
        return None
    gain_db = 10 * float(np.mean(np.log10(gains[gains > 0])))
    if s.snr_db is not None:
        if gain_db < NORMALISED_GAIN_DB and gain_db + s.snr_db < HOPELESS_SNR_DB:
            remedy = "Set path_loss='none'" if drawn else "Normalise the channels"
            return (
                "snr_db is the SNR before path loss, and with these channels' path loss the users' "
                f"SNR is below {HOPELESS_SNR_DB:g} dB. {remedy}, or leave snr_db out"
            )
        return None
    density = s.noise_dbm_per_hz
    if gain_db <= NORMALISED_GAIN_DB or density is None or density > THERMAL_NOISE_LIMIT_DBM_PER_HZ:
        return None
    if drawn:
        return "with path_loss='none' and thermal noise the SNR is absurdly high; set snr_db"
    near = abs(gain_db) < -NORMALISED_GAIN_DB
    look = "normalised: their gain is near" if near else "unscaled: their gain is far above"
    return (
        f"the channels look {look} 0 dB, where path loss gives -60 to -160 dB, so the SNR is "
        "absurdly high. Set snr_db, export them with path loss (in Sionna, normalize=False), load "
        "them with gain_db=-100 or so, or raise noise_dbm_per_hz"
    )
