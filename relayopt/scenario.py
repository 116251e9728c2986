"""The parameters of a cell."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from relayopt import units
from relayopt.errors import RelayoptError, unknown
from relayopt.spec import normalise_spec

if TYPE_CHECKING:
    from relayopt.channels import Channels

SIZE_FIELDS = ("blocks", "users", "relays", "bs_antennas", "relay_antennas", "user_antennas")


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


Count = Annotated[int, BeforeValidator(units.count)]
Antennas = Annotated[Count, Field(ge=1, le=1024)]
Number = Annotated[float, _in(None)]
Budget = Annotated[float, _in(units.DBM), Field(ge=-200, le=120)]
Watts = Annotated[float, _in(units.WATTS), Field(ge=0, le=1e12)]
Factor = Annotated[Number, Field(gt=0, le=1e12)]


class Scenario(BaseModel):
    """A cell's sizes, geometry, budgets and power model. Frozen and validated.

    docs/scenario.md describes each field. Powers and distances also take text with a unit.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    blocks: Annotated[Count, Field(ge=1, le=10**7)] = 6
    users: Annotated[Count, Field(ge=1, le=10**6)] = 10
    relays: Annotated[Count, Field(ge=0)] = 2
    bs_antennas: Antennas = 4
    relay_antennas: Antennas = 4
    user_antennas: Antennas = 2
    radius_km: Annotated[float, _in(units.KM), Field(gt=0, le=1e5)] = 1.75
    relay_distance_ratio: Annotated[Number, Field(gt=0, le=1)] = 0.5
    min_distance_m: Annotated[float, _in(units.METRES), Field(gt=0)] = 35.0
    path_loss: Annotated[str, BeforeValidator(normalise_spec)] = "3gpp-36.814"
    alpha: Annotated[Number, Field(ge=0, le=1)] = 0.1
    orthogonality: Annotated[Literal["real", "modulus"], BeforeValidator(_word)] = "real"
    bs_power_dbm: Budget = 40.0
    relay_power_dbm: Budget = 40.0
    block_bandwidth_hz: Annotated[float, _in(units.HZ), Field(ge=1e-3, le=1e12)] = 180e3
    noise_dbm_per_hz: Annotated[float, _in(units.DBM_PER_HZ), Field(ge=-300, le=100)] = -174.0
    snr_gap_db: Annotated[float, _in(units.DB), Field(ge=0, le=100)] = 0.0
    bs_fixed_power_w: Annotated[Watts, Field(ge=1e-12)] | None = None
    relay_fixed_power_w: Watts | None = None
    bs_amplifier_factor: Factor | None = None
    relay_amplifier_factor: Factor | None = None
    user_weights: Annotated[tuple[float, ...], BeforeValidator(_weights)] | None = None
    csi_error: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    max_relays: Annotated[Count, Field(ge=0, le=24)] = 8
    max_groups: Annotated[Count, Field(ge=1, le=10**15)] = 20_000_000
    max_memory_mb: Annotated[Count, Field(ge=1, le=10**9)] = 768

    def __init__(self, /, **fields: Any) -> None:
        self._validate(fields)
        for name, value in fields.items():
            units.warn_if_linear(name, value)

    def _validate(self, fields: Mapping[str, Any]) -> None:
        for name in fields:
            if name not in Scenario.model_fields:
                raise unknown("scenario key", name, Scenario.model_fields)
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
        if self.user_weights is not None and len(self.user_weights) != self.users:
            raise RelayoptError(
                f"user_weights has {len(self.user_weights)} entries, but users = {self.users}"
            )

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenError(f"a Scenario is frozen; use scenario.replace({name}=...)")

    def __repr__(self) -> str:
        changed = self.model_dump(exclude_defaults=True)
        return f"Scenario({', '.join(f'{key}={value!r}' for key, value in changed.items())})"

    def replace(self, **fields: Any) -> Scenario:
        """A validated copy with some fields changed."""
        copy = Scenario.__new__(Scenario)
        copy._validate(self.model_dump(exclude_unset=True) | fields)
        for name, value in fields.items():
            units.warn_if_linear(name, value)
        return copy

    def draw(self, seed: int = 0, sample: int = 0, slot: int = 0) -> Channels:
        """User positions and fading. `sample` picks the same draw as in a study with `seed`.

        The slots of a sample share positions and path loss, and differ in fading.
        """
        from relayopt.drawing import draw

        return draw(self, seed, sample, slot)

    @property
    def noise_w(self) -> float:
        """The noise power in one block."""
        return units.dbm_to_w(self.noise_dbm_per_hz) * self.block_bandwidth_hz

    @property
    def budgets_w(self) -> tuple[float, ...]:
        """The power budgets: the BS in phase 1, the BS in phase 2, then each relay."""
        bs, relay = units.dbm_to_w(self.bs_power_dbm), units.dbm_to_w(self.relay_power_dbm)
        return (bs, bs) + (relay,) * self.relays

    @property
    def amplifier_factors(self) -> tuple[float, ...]:
        """Watts dissipated for each watt sent, in the order of `budgets_w`."""
        bs = self.bs_amplifier_factor or 3.24 * self.bs_antennas
        relay = self.relay_amplifier_factor or 4.04 * self.relay_antennas
        return (bs, bs) + (relay,) * self.relays

    @property
    def fixed_power_w(self) -> float:
        """What the BS and all relays dissipate when silent."""
        relay = self.relay_fixed_power_w
        if relay is None:
            relay = 21.874 * self.relay_antennas
        return (self.bs_fixed_power_w or 32.306 * self.bs_antennas) + self.relays * relay


class FrozenError(RelayoptError, AttributeError):
    """An assignment to a frozen object."""


def validated_field(name: str, value: Any) -> Any:
    """One field's clean value, without the checks that span fields."""
    if name not in Scenario.model_fields:
        raise unknown("scenario key", name, Scenario.model_fields)
    holder = Scenario.model_construct()
    try:
        Scenario.__pydantic_validator__.validate_assignment(holder, name, value)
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


def require_memory(scenario: Scenario, size_bytes: float, what: str) -> None:
    if size_bytes > scenario.max_memory_mb * 2**20:
        raise RelayoptError(
            f"{what} would take {size_bytes / 2**20:,.0f} MB, past the limit max_memory_mb = "
            f"{scenario.max_memory_mb}. Use fewer relays, blocks, users or antennas, "
            "or raise max_memory_mb"
        )


def require_type(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise RelayoptError(f"{name} must be a {kind.__name__}, got {type(value).__name__}")
