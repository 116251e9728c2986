"""The parameters of a cell."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from relayopt.support import units
from relayopt.support.errors import RelayoptError, unknown
from relayopt.support.spec import normalise_spec

SIZE_FIELDS = ("blocks", "users", "relays", "bs_antennas", "relay_antennas", "user_antennas")
SILENT_DBM = -400.0


def _in(unit: units.Units | None) -> BeforeValidator:
    return BeforeValidator(partial(units.quantity, units=unit))


def _word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _weights(value: Any) -> tuple[float, ...]:
    if isinstance(value, str | Mapping) or not hasattr(value, "__iter__"):
        raise ValueError("expected a list with one weight for each user")
    weights = tuple(units.quantity(weight) for weight in value)
    if not weights or min(weights) < 0 or not 1e-100 < max(weights) < 1e100:
        raise ValueError("weights must not be negative, and one must be above 0")
    return weights


def _level(value: Any) -> float:
    """Here no power at all makes sense."""
    silent = re.fullmatch(r"-inf(inity)?(dbm)?|0+\.?0*[mk]?w", "".join(str(value).lower().split()))
    return SILENT_DBM if silent else max(units.quantity(value, units.DBM), SILENT_DBM)


def _demands(value: Any) -> float | tuple[float, ...]:
    if isinstance(value, Mapping):
        raise ValueError("expected one rate, or a list with one for each user")
    many = not isinstance(value, str) and np.iterable(value)
    rates = tuple(units.quantity(rate, units.RATE) for rate in (value if many else [value]))
    if not all(rate == 0 or 1e-30 <= rate <= 1e12 for rate in rates):
        raise ValueError("a rate must not be negative; it is 0, or from 1e-30 to 1e12")
    return rates if many else rates[0]


Count = Annotated[int, BeforeValidator(units.count)]
Antennas = Annotated[Count, Field(ge=1, le=1024)]
Number = Annotated[float, _in(None)]
Budget = Annotated[float, _in(units.DBM), Field(ge=-200, le=120)]
Watts = Annotated[float, _in(units.WATTS), Field(ge=0, le=1e12)]
Factor = Annotated[Number, Field(gt=0, le=1e12)]


class Parameters(BaseModel):
    """The fields of a `Scenario`, each with the one description that help and the manual show."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", use_attribute_docstrings=True, defer_build=True
    )

    blocks: Annotated[Count, Field(ge=1, le=10**7)] = 6
    """Subcarrier blocks, N."""
    users: Annotated[Count, Field(ge=1, le=10**6)] = 10
    """Users, K."""
    relays: Annotated[Count, Field(ge=0)] = 2
    """Relays, M, by default evenly spaced on a ring. It may be 0."""
    bs_antennas: Antennas = 4
    """Antennas at the BS."""
    relay_antennas: Antennas = 4
    """Antennas at each relay."""
    user_antennas: Antennas = 2
    """Antennas at each user."""
    radius_km: Annotated[float, _in(units.KM), Field(gt=0, le=1e5)] = 1.75
    """The cell's radius."""
    relay_distance_ratio: Annotated[Number, Field(gt=0, le=1)] = 0.5
    """The relays' distance from the BS, over the radius."""
    min_distance_m: Annotated[float, _in(units.METRES), Field(gt=0)] = 35.0
    """The least distance from the BS to a user."""
    path_loss: Annotated[str, BeforeValidator(normalise_spec)] = "3gpp-36.814"
    """A path-loss model, with any options."""
    fading: Annotated[str, BeforeValidator(normalise_spec)] = "rayleigh"
    """A fading model, with any options."""
    placement: Annotated[str, BeforeValidator(normalise_spec)] = "uniform"
    """Where users and relays stand, with any options."""
    neighbour_cells: Annotated[Literal[0, 6, 18], BeforeValidator(units.count)] = 0
    """Cells around this one whose BSs interfere: 0, 6 or 18."""
    neighbour_power_dbm: (
        Annotated[float, BeforeValidator(_level), Field(ge=SILENT_DBM, le=120)] | None
    ) = None
    """What each neighbour sends in each phase, over all blocks; by default the BS's budget."""
    alpha: Annotated[Number, Field(ge=0, le=1)] = 0.1
    """The most overlap of two rows in a group, from 0 to 1."""
    orthogonality: Annotated[Literal["real", "modulus"], BeforeValidator(_word)] = "real"
    """The part of an inner product that is the overlap: 'real' (the paper) or 'modulus'."""
    bs_power_dbm: Budget = 40.0
    """The BS's budget in each phase, over all blocks."""
    relay_power_dbm: Budget = 40.0
    """Each relay's budget, over all blocks."""
    block_bandwidth_hz: Annotated[float, _in(units.HZ), Field(ge=1e-3, le=1e12)] = 180e3
    """The bandwidth of one block."""
    noise_dbm_per_hz: Annotated[float, _in(units.DBM_PER_HZ), Field(ge=-300, le=100)] = -174.0
    """The noise density. Add any noise figure to it."""
    snr_gap_db: Annotated[float, _in(units.DB), Field(ge=0, le=100)] = 0.0
    """What coding loses against capacity. Every SINR is divided by it."""
    bs_fixed_power_w: Annotated[Watts, Field(ge=1e-12)] | None = None
    """What the BS dissipates when silent; in the paper 32.306 W an antenna."""
    relay_fixed_power_w: Watts | None = None
    """The same for each relay; in the paper 21.874 W an antenna."""
    bs_amplifier_factor: Factor | None = None
    """Watts dissipated for each watt that the BS sends; in the paper 3.24 an antenna."""
    relay_amplifier_factor: Factor | None = None
    """The same for a relay; in the paper 4.04 an antenna."""
    power_model: Annotated[Literal["paper", "earth"], BeforeValidator(_word)] = "paper"
    """Where the defaults of the four fields above come from: 'paper', or 'earth' for the EARTH
    model's macro site at the BS and its micro site at each relay."""
    relay_sleep_power_w: Watts | None = None
    """What a relay that carries no stream dissipates in place of its fixed power; by default
    relays never sleep."""
    min_rates: Annotated[float | tuple[float, ...], BeforeValidator(_demands)] | None = None
    """The rate that each user must get, in bit/s/Hz over all blocks: one number, or one for each
    user."""
    user_weights: Annotated[tuple[float, ...], BeforeValidator(_weights)] | None = None
    """A weight for each user's rate in the objective; equal by default."""
    csi_error: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    """The share of each link's power that the scheduler's estimate misses."""
    max_relays: Annotated[Count, Field(ge=0, le=24)] = 8
    """A limit on relays, since each doubles the work of grouping."""
    max_groups: Annotated[Count, Field(ge=1, le=10**15)] = 20_000_000
    """A limit on ESGA's groups before pruning, over all blocks."""
    max_memory_mb: Annotated[Count, Field(ge=1, le=10**9)] = 768
    """A limit on each of the channels, the combiners and the groups of one sample."""

    def __init__(self, /, **fields: Any) -> None:
        for name in fields:
            if name not in Parameters.model_fields:
                raise unknown("scenario key", name, Parameters.model_fields)
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise RelayoptError(describe(error, fields)) from None
        self._check_together()

    def _check_together(self) -> None:
        if self.relays > self.max_relays:
            raise RelayoptError(
                f"relays = {self.relays} is past the limit max_relays = {self.max_relays}: "
                "each relay doubles the work. Use fewer relays, or raise max_relays"
            )
        if self.min_distance_m >= 1000 * self.radius_km:
            raise RelayoptError(
                f"radius_km = {self.radius_km:g} leaves no room for users, who are at least "
                f"min_distance_m = {self.min_distance_m:g} m from the BS"
            )
        for name in ("user_weights", "min_rates"):
            values = getattr(self, name)
            if isinstance(values, tuple) and len(values) != self.users:
                raise RelayoptError(f"{name} has {len(values)} entries, but users = {self.users}")
        sleep_w, awake_w = self.relay_sleep_power_w, fixed_powers_w(self)[1]
        if sleep_w is not None and self.relays and sleep_w > awake_w:
            raise RelayoptError(
                f"relay_sleep_power_w = {sleep_w:g} is above the {awake_w:g} W of a relay that is "
                "awake"
            )

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenError(f"a Scenario is frozen; use scenario.replace({name}=...)")

    def __repr__(self) -> str:
        changed = self.model_dump(exclude_defaults=True)
        return f"Scenario({', '.join(f'{key}={value!r}' for key, value in changed.items())})"

    @property
    def noise_w(self) -> float:
        """The noise power in one block."""
        return units.dbm_to_w(self.noise_dbm_per_hz) * self.block_bandwidth_hz

    @property
    def budgets_w(self) -> tuple[float, ...]:
        """The budgets of the BS in phase 1, the BS in phase 2, then each relay."""
        bs, relay = units.dbm_to_w(self.bs_power_dbm), units.dbm_to_w(self.relay_power_dbm)
        return (bs, bs) + (relay,) * self.relays

    @property
    def amplifier_factors(self) -> tuple[float, ...]:
        """Watts dissipated for each watt sent, in the order of `budgets_w`."""
        bs, relay = 3.24 * self.bs_antennas, 4.04 * self.relay_antennas
        if self.power_model == "earth":
            bs, relay = 4.7, 2.6
        bs, relay = self.bs_amplifier_factor or bs, self.relay_amplifier_factor or relay
        return (bs, bs) + (relay,) * self.relays

    @property
    def fixed_power_w(self) -> float:
        """What the BS and all relays dissipate when silent but awake."""
        bs, relay = fixed_powers_w(self)
        return bs + self.relays * relay


def fixed_powers_w(s: Parameters) -> tuple[float, float]:
    """Of the BS, and of one relay that is awake. Each antenna has a radio chain."""
    bs, relay = (130.0, 56.0) if s.power_model == "earth" else (32.306, 21.874)
    relay_w = s.relay_fixed_power_w
    return (
        s.bs_fixed_power_w or bs * s.bs_antennas,
        relay * s.relay_antennas if relay_w is None else relay_w,
    )


P = TypeVar("P", bound=Parameters)


class FrozenError(RelayoptError, AttributeError):
    """An assignment to a frozen object."""


def validated_field(name: str, value: Any) -> Any:
    """One field's clean value, without the checks that span fields."""
    if name not in Parameters.model_fields:
        raise unknown("scenario key", name, Parameters.model_fields)
    holder = Parameters.model_construct()
    try:
        Parameters.__pydantic_validator__.validate_assignment(holder, name, value)
    except ValidationError as error:
        raise RelayoptError(describe(error, {name: value})) from None
    return getattr(holder, name)


def describe(error: ValidationError, given: Mapping[str, Any]) -> str:
    """One line for each bad field: its name, its value and the cause."""
    lines = []
    for problem in error.errors():
        name = str(problem["loc"][0])
        cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if name.endswith("_dbm") and problem["type"] == "less_than_equal":
            cause += ' dBm; for a linear power give the unit, as in "10 W"'
        lines.append(f"{name} = {given.get(name)!r}: {cause}")
    return "\n".join(lines)


def require_memory(scenario: Parameters, size_bytes: float, what: str) -> None:
    if size_bytes > scenario.max_memory_mb * 2**20:
        raise RelayoptError(
            f"{what} would take {size_bytes / 2**20:,.0f} MB, past the limit max_memory_mb = "
            f"{scenario.max_memory_mb}. Use fewer relays, blocks, users or antennas, "
            "or raise max_memory_mb"
        )


def unwarned(kind: type[P], fields: Mapping[str, Any]) -> P:
    """For values that were checked for a linear look when they still had their units."""
    made = kind.__new__(kind)
    Parameters.__init__(made, **fields)
    return made
