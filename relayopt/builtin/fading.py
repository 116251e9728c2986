"""The built-in fading models."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from relayopt.builtin.delay_profiles import LTE, TDL, Profile
from relayopt.cell.channels import Complex, Real
from relayopt.cell.fading import FadingLink
from relayopt.registry.kinds import hookimpl


def rayleigh(link: FadingLink, correlation: Any = 0, correlation_model: Any = None) -> Complex:
    """Rayleigh fading, drawn anew for each block."""
    return link.correlated(link.rayleigh(), correlation, correlation_model)


def rician(
    link: FadingLink, k_db: Any = 10, correlation: Any = 0, correlation_model: Any = None
) -> Complex:
    """A direct ray, k_db above Rayleigh fading that is drawn anew for each block."""
    scattered = rayleigh(link, correlation, correlation_model)
    return _with_direct_ray(link, scattered, _k_db(link, k_db, -math.inf))


def _k_db(link: FadingLink, option: Any, default_db: float) -> float:
    """This link's K-factor, which may be infinite."""
    given = link.option("k_db", option)
    if isinstance(given, float) and math.isinf(given):
        return given
    return link.number("k_db", option, default_db, -300, 300)


def _with_direct_ray(link: FadingLink, scattered: Complex, k_db: float) -> Complex:
    if k_db == -math.inf:
        return scattered
    direct, rest = (1 / math.sqrt(1 + 10 ** (sign * k_db / 10)) for sign in (-1, 1))
    return direct * link.line_of_sight() + rest * scattered


def _powers(profile: Profile) -> Real:
    return 10 ** (np.array(profile.powers_db) / 10)


def _tapped(
    link: FadingLink, profile: Profile, unit_ns: float, k_db: Any, *correlation: Any
) -> Complex:
    powers = _powers(profile)
    taps = link.correlated(link.rayleigh(len(powers)), *correlation)
    scattered = np.zeros(link.shape, complex)
    angles = (-2e-9 * np.pi * np.array(profile.delays) * unit_ns)[:, None] * link.frequencies_hz
    responses = np.sqrt(powers / powers.sum())[:, None] * np.exp(1j * angles)
    # A matrix product would round differently for different numbers of blocks.
    for tap, response in zip(taps, responses[..., None, None, None, None], strict=True):
        scattered += response.real * tap + response.imag * (1j * tap)
    direct_db = -math.inf if profile.direct_db is None else profile.direct_db
    own_k_db = direct_db - 10 * math.log10(powers.sum())
    return _with_direct_ray(link, scattered, _k_db(link, k_db, own_k_db))


def _rms_delay(profile: Profile, k_db: float) -> float:
    """The profile's delay spread, with a direct ray at the delay 0 that is k_db above the rest."""
    powers, delays = _powers(profile), np.array(profile.delays)
    shares = powers / powers.sum() / (1 + 10 ** (k_db / 10))
    return math.sqrt(shares @ delays**2 - (shares @ delays) ** 2)


def _lte(name: str) -> Callable[..., Complex]:
    def model(
        link: FadingLink, k_db: Any = None, correlation: Any = 0, correlation_model: Any = None
    ) -> Complex:
        return _tapped(link, LTE[name], 1.0, k_db, correlation, correlation_model)

    model.__doc__ = f"The {name[4:].upper()} delay profile of 3GPP TS 36.101."
    return model


def _tdl(name: str) -> Callable[..., Complex]:
    def model(
        link: FadingLink,
        delay_spread_ns: Any = 100,
        k_db: Any = None,
        correlation: Any = 0,
        correlation_model: Any = None,
    ) -> Complex:
        unit_ns = link.number("delay_spread_ns", delay_spread_ns, 100, 0, 1e9)
        if link.option("k_db", k_db) is not None:
            # TR 38.901, 7.7.6: another K-factor changes the spread, so the delays are scaled back.
            unit_ns /= _rms_delay(TDL[name], _k_db(link, k_db, 0.0)) or 1.0
        return _tapped(link, TDL[name], unit_ns, k_db, correlation, correlation_model)

    model.__doc__ = f"The {name.upper()} delay profile of 3GPP TR 38.901."
    return model


@hookimpl
def relayopt_fading_models() -> dict[str, Callable[..., Complex]]:
    models: dict[str, Callable[..., Complex]] = {"rayleigh": rayleigh, "rician": rician}
    models |= {name: _lte(name) for name in LTE} | {name: _tdl(name) for name in TDL}
    for model in models.values():
        vars(model)["blockwise"] = True
    return models
